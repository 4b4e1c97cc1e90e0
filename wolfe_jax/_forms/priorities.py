"""Ranked rows, as a sequence of problems of one shape.

`_methods.levels` is tried first. What follows solves the problems that it leaves, and all of them
where a derivative is taken.

A level gives its own rows a quadratic penalty, leaves out the later ones and the cost, and holds
the earlier ones to what they achieved. Its minimisers all violate its rows by the same amounts, and
all meet any limit that one of them presses on. So these become equalities, which spares the next
level most of its degeneracy. Each level solves for a step from the point before, so that a step of
zero is exactly feasible, however dependent those equalities are. Once they leave a single point,
the remaining levels have nothing to choose, and are passed over.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from .._layout import Arrays, Fields, Solve, leading_shape, sizes, split_limits, with_infinities
from .._solution import Status
from .._tableau.answer import UNSETTLED
from .._tableau.program import FREE, PINNED
from .._tableau.tolerances import PRESSED
from . import leftovers

_OPTIMAL = int(Status.OPTIMAL)


class Progress(NamedTuple):
    limits: dict[str, Any]  # on a step from `fields.x`
    fields: Fields  # of the last level, or of the first that failed
    free: Any  # whether the limits may leave more than one point


def solve(
    quick: Solve, inner: Solve, arrays: Arrays, priority: tuple[int, ...], tol: float, xp: Any
) -> Fields:
    """By `quick`, and level by level with `inner` where that leaves a problem `UNSETTLED`."""
    if "P" not in arrays and "R" not in arrays:  # `x` is seldom unique, which `quick` requires
        return by_levels(inner, inner, arrays, priority, tol, xp)

    def careful(arrays: Arrays, wanted: Any) -> Fields:
        return by_levels(inner, inner, arrays, priority, tol, xp, wanted)

    fields = quick({**arrays, "levels": xp.asarray(_levels(priority))})
    return leftovers.settled(careful, arrays, fields, xp)


def by_levels(
    inner: Solve,
    last: Solve,
    arrays: Arrays,
    priority: tuple[int, ...],
    tol: float,
    xp: Any,
    wanted: Any = True,
    differentiated: bool = False,
) -> Fields:
    """`inner` solves the levels and `last` the cost; one compiled solver serves if they are one."""
    levels = _levels(priority)
    stages = np.arange(1, levels.max() + 2, dtype=np.int32)
    arrays = {name: xp.asarray(X) for name, X in arrays.items()}
    row_sizes = abs(_constant(arrays["G"], xp)).max(-1)
    # A failed problem's NaN must not reach the derivatives of what it shares with the others.
    cleaned = {*"PqRsG"} & arrays.keys() if differentiated else ()
    finite = arrays | {
        name: xp.where(xp.isfinite(X := arrays[name]), X, 0) for name in sorted(cleaned)
    }

    def advance(solve: Solve, progress: Progress, stage: Any) -> Progress:
        problem = {
            **arrays,
            **progress.limits,
            **_cost(arrays, finite, progress.fields, stage > levels.max(), xp),
        }
        problem["quadratic_penalty"] = _weights(levels, stage, row_sizes, xp)
        if "b" in arrays:
            problem["b"] = xp.where(stage == 1, arrays["b"], 0)
        going = (progress.fields.status == _OPTIMAL) & (progress.free | (stage > levels.max()))
        problem["wanted"] = going[..., None]
        new = Fields(*map(xp.asarray, solve(problem)))
        fields = _combined(progress.fields, new, stage == 1, xp)
        reach = xp.maximum(abs(new.x), abs(fields.x))
        ranks = levels <= stage, levels == stage
        limits = _tightened(progress.limits, finite["G"], row_sizes, new, reach, *ranks, tol, xp)
        return Progress(limits, fields, going & ~_is_single_point(limits, new))

    given = _limits(arrays, xp)
    shapes = Fields.shapes(*sizes(arrays), arrays["q"].dtype)
    zeros = Fields(*(_zeros(arrays, r.shape, r.dtype, xp) for r in shapes))
    going = (zeros.status == _OPTIMAL) & wanted
    start = zeros._replace(status=xp.where(going, zeros.status, UNSETTLED))
    progress = Progress(given, start, going)
    together = stages if inner is last else stages[:-1]
    progress = _fold(lambda progress, stage: advance(inner, progress, stage), progress, together)
    if inner is not last:
        progress = advance(last, progress, stages[-1])
    return _as_given({**arrays, **finite, **given}, progress.fields, levels == 0, xp)


def _levels(priority: tuple[int, ...]) -> Any:
    """The priorities, with no gaps between them."""
    return np.unique([0, *priority], return_inverse=True)[1][1:].astype(np.int32)


def _fold(step: Callable[[Progress, Any], Progress], state: Progress, stages: Any) -> Progress:
    if isinstance(state.fields.x, jax.core.Tracer):
        return lax.scan(lambda state, stage: (step(state, stage), None), state, stages)[0]
    for stage in stages:
        state = step(state, stage)
    return state


def _constant(X: Any, xp: Any) -> Any:
    return X if xp is np else lax.stop_gradient(X)


def _times(M: Any, v: Any) -> Any:
    return (M * v[..., None, :]).sum(-1)


def _curvature(P: Any, x: Any) -> Any:
    return (_times(P, x) + _times(P.mT, x)) / 2


def _zeros(arrays: Arrays, shape: tuple[int, ...], dtype: Any, xp: Any) -> Any:
    """For each problem. Inside `shard_map` they vary as the problems do."""
    return xp.zeros_like(arrays["q"], dtype, shape=(*leading_shape(arrays), *shape))


def _limits(arrays: Arrays, xp: Any) -> dict[str, Any]:
    (n, _, k), given, dtype = sizes(arrays), with_infinities(arrays, xp), arrays["q"].dtype
    pairs = [("h_lower", "h", k)] + [("lb", "ub", n)] * ("lb" in arrays or "ub" in arrays)
    return {
        name: _zeros(arrays, (length,), dtype, xp) + xp.asarray(given.get(name, absent), dtype)
        for low, high, length in pairs
        for name, absent in ((low, -np.inf), (high, np.inf))
    }


def _cost(arrays: Arrays, finite: Arrays, so_far: Fields, is_last: Any, xp: Any) -> dict[str, Any]:
    """The cost of a step, which counts only in the last stage, and the basis to start from.

    A level starts from the basis of the one before, which often settles it with no pivot.
    """
    x = xp.where((so_far.status == _OPTIMAL)[..., None], so_far.x, 0)
    cost = {name: arrays[name] for name in "PqRs" if name in arrays}
    if "P" in cost:
        cost["q"] = cost["q"] + _curvature(finite["P"], x)
    if "R" in cost:
        cost["s"] = cost["s"] - _times(finite["R"], x)
    cost = {name: X * xp.asarray(is_last, x.dtype) for name, X in cost.items()}
    return cost | {"warm_start": xp.where(is_last, arrays.get("warm_start", 0), so_far.basis)}


def _weights(levels: Any, stage: Any, row_sizes: Any, xp: Any) -> Any:
    # Any common weight gives the same minimisers. This one makes the level's largest entry count 1.
    size = xp.where(levels == stage, row_sizes, 0).max(-1, keepdims=True)
    weight = xp.where((size > 0) & (size < xp.inf), size, 1) ** -2
    return xp.where(levels < stage, xp.inf, xp.where(levels == stage, weight, 0))


def _tightened(
    limits: dict[str, Any],
    G: Any,
    row_sizes: Any,
    new: Fields,
    reach: Any,
    reached: Any,
    own: Any,
    tol: float,
    xp: Any,
) -> dict[str, Any]:
    """The limits on the next step, which keep it among the minimisers of this level."""
    step = xp.where((new.status == _OPTIMAL)[..., None], new.x, 0)
    forces = abs(new.z) * row_sizes
    least = PRESSED * tol * (reach.max(-1, keepdims=True) + forces.max(-1, keepdims=True))

    def moved(low: str, high: str, by: Any, fixed: Any, noise: Any, counts: Any) -> dict[str, Any]:
        below, above = limits[low] - by, limits[high] - by
        return {
            low: xp.where(counts & (fixed | (below > -noise)), 0, below),
            high: xp.where(counts & (fixed | (above < noise)), 0, above),
        }

    fixed = (forces > least) | (own & (limits["h_lower"] >= limits["h"]))
    noise = tol / 100 * _times(abs(G), reach)  # by its own terms, whatever the units of `x`
    result = moved("h_lower", "h", _times(G, step), fixed, noise, reached)
    if "lb" in limits:
        result |= moved("lb", "ub", step, abs(new.z_box) > least, 0, True)
    return result


def _is_single_point(limits: dict[str, Any], level: Fields) -> Any:
    """With no cost, the limits that a basis holds determine `x`. Are they all equalities now?"""
    _, rows, variables = split_limits(level.basis, level.x.shape[-1], level.y.shape[-1])
    loose = variables != FREE
    if "lb" in limits:
        loose &= (variables == PINNED) | (limits["lb"] != limits["ub"])
    # In poor units, round-off may pass for curvature and free a variable too many.
    enough = (level.basis != FREE).sum(-1) >= variables.shape[-1]
    return enough & ~loose.any(-1) & ((rows == FREE) | (limits["h_lower"] == limits["h"])).all(-1)


def _combined(old: Fields, new: Fields, first: Any, xp: Any) -> Fields:
    """The fields after the step `new`, unless a level has failed.

    Only the first can find the limits at odds.
    """
    going = old.status == _OPTIMAL
    lost = going & ~first & (new.status == int(Status.INFEASIBLE))
    fields = leftovers.chosen(going & ~lost, new._replace(x=old.x + new.x), old, xp)
    return fields._replace(
        status=xp.where(lost, int(Status.INACCURATE), fields.status),
        iterations=old.iterations + xp.where(going, new.iterations, 0),
    )


def _as_given(arrays: Arrays, fields: Fields, hard: Any, xp: Any) -> Fields:
    """With the cost, and the residual of the caller's hard limits, at the sum of the steps."""
    ok, x = (fields.status == _OPTIMAL)[..., None], fields.x
    if "lb" in arrays:  # which the sum may have missed by a rounding
        fixed = _constant(x, xp)
        x = _constant(xp.clip(fixed, arrays["lb"], arrays["ub"]), xp) + (x - fixed)
    x = xp.where(ok, x, _constant(x, xp))
    exists = xp.isfinite(x).all(-1)
    point = xp.where(exists[..., None], x, 0)
    cost = (point * arrays["q"]).sum(-1)
    if "P" in arrays:
        cost = cost + (point * _times(arrays["P"], point)).sum(-1) / 2
    if "R" in arrays:
        cost = ((_times(arrays["R"], point) - arrays["s"]) ** 2).sum(-1) / 2
    cost = xp.where(ok[..., 0], cost, _constant(xp.where(exists, cost, fields.objective), xp))

    rows = _times(arrays["G"], x)
    excess = xp.where(hard, xp.maximum(rows - arrays["h"], arrays["h_lower"] - rows), 0 * rows)
    residual = xp.maximum(excess.max(-1), 0)
    if "A" in arrays:
        residual = xp.maximum(residual, abs(_times(arrays["A"], x) - arrays["b"]).max(-1))
    return fields._replace(x=x, objective=cost, primal_residual=_constant(residual, xp))
