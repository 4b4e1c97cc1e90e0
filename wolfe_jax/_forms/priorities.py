"""Ranked rows, as a sequence of problems of one shape.

A level gives its own rows a quadratic penalty, leaves out the later ones and the cost, and holds
the earlier ones to what they achieved. Its minimisers all violate its rows by the same amounts, and
all meet any limit that one of them presses on. So these become equalities, which spares the next
level most of its degeneracy.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from .._layout import Arrays, Fields, leading_shape, sizes, with_infinities
from .._solution import Status
from .soft_rows import Solve

_OPTIMAL = int(Status.OPTIMAL)
_PRESSED = 100  # the multiplier, in tolerances, that cannot be round-off


class Progress(NamedTuple):
    limits: dict[str, Any]  # as the levels so far have left them
    fields: Fields  # of the last level, or of the first that failed


def solve(
    inner: Solve, last: Solve, arrays: Arrays, priority: tuple[int, ...], tol: float, xp: Any
) -> Fields:
    """`inner` solves the levels and `last` the cost; one compiled solver serves if they are one."""
    levels = np.unique([0, *priority], return_inverse=True)[1][1:].astype(np.int32)
    stages = np.arange(1, levels.max() + 2, dtype=np.int32)
    arrays = {name: xp.asarray(X) for name, X in arrays.items()}

    def advance(solve: Solve, progress: Progress, stage: Any) -> Progress:
        problem = _problem(arrays, progress.limits, levels, stage, xp)
        new = Fields(*map(xp.asarray, solve(problem)))
        limits = _tightened(problem, new, levels <= stage, levels == stage, tol, xp)
        return Progress(limits, _combined(progress.fields, new, stage == 1, xp))

    progress = Progress(_limits(arrays, xp), _blank(arrays, xp))
    together = stages if inner is last else stages[:-1]
    progress = _fold(lambda progress, stage: advance(inner, progress, stage), progress, together)
    if inner is not last:
        progress = advance(last, progress, stages[-1])
    return _as_given(arrays, progress.fields, levels == 0, xp)


def _fold(step: Callable[[Progress, Any], Progress], state: Progress, stages: Any) -> Progress:
    if isinstance(state.fields.x, jax.core.Tracer):
        return lax.scan(lambda state, stage: (step(state, stage), None), state, stages)[0]
    for stage in stages:
        state = step(state, stage)
    return state


def _like_batch(arrays: Arrays, shape: tuple[int, ...], dtype: Any, xp: Any) -> Any:
    """Zeros for each problem. Inside `shard_map` they vary as the problems do."""
    return xp.zeros_like(arrays["q"], dtype, shape=(*leading_shape(arrays), *shape))


def _limits(arrays: Arrays, xp: Any) -> dict[str, Any]:
    (n, _, k), given, dtype = sizes(arrays), with_infinities(arrays, xp), arrays["q"].dtype
    pairs = [("h_lower", "h", k)] + [("lb", "ub", n)] * ("lb" in arrays or "ub" in arrays)
    return {
        name: _like_batch(arrays, (length,), dtype, xp) + xp.asarray(given.get(name, absent), dtype)
        for low, high, length in pairs
        for name, absent in ((low, -np.inf), (high, np.inf))
    }


def _blank(arrays: Arrays, xp: Any) -> Fields:
    shapes = Fields.shapes(*sizes(arrays), arrays["q"].dtype)
    return Fields(*(_like_batch(arrays, r.shape, r.dtype, xp) for r in shapes))


def _problem(arrays: Arrays, limits: dict[str, Any], levels: Any, stage: Any, xp: Any) -> Arrays:
    dtype, is_last = arrays["q"].dtype, stage > levels.max()
    counts = xp.asarray(is_last, dtype)
    problem = {name: X * counts for name, X in arrays.items() if name in ("P", "q", "R", "s")}
    if "warm_start" in arrays:
        problem["warm_start"] = xp.where(is_last, arrays["warm_start"], 0)
    # Any common weight gives the same minimisers. This one makes the level's largest entry count 1.
    size = xp.where(levels == stage, _row_sizes(arrays["G"], xp), 0).max(-1, keepdims=True)
    weight = xp.where((size > 0) & (size < xp.inf), size, 1) ** -2
    weight = xp.where(levels < stage, xp.inf, xp.where(levels == stage, weight, 0))
    return {**arrays, **problem, **limits, "quadratic_penalty": weight}


def _row_sizes(G: Any, xp: Any) -> Any:
    return abs(G if xp is np else lax.stop_gradient(G)).max(-1)


def _times(M: Any, v: Any, xp: Any) -> Any:
    return (M * v[..., None, :]).sum(-1)


def _tightened(
    problem: Arrays, new: Fields, reached: Any, own: Any, tol: float, xp: Any
) -> dict[str, Any]:
    """The limits within which the minimisers of a level lie."""
    ok = (new.status == _OPTIMAL)[..., None]
    x, G = xp.where(ok, new.x, 0), problem["G"]
    forces = abs(new.z) * _row_sizes(G, xp)
    least = _PRESSED * tol * (abs(x).max(-1, keepdims=True) + forces.max(-1, keepdims=True))

    def tighten(names: tuple[str, str], value: Any, fixed: Any, counts: Any) -> dict[str, Any]:
        low, high = (problem[name] for name in names)
        moves = counts & (fixed | (value < low)), counts & (fixed | (value > high))
        return {
            name: xp.where(move, value, problem[name])
            for name, move in zip(names, moves, strict=True)
        }

    tasks = own & (problem["h_lower"] >= problem["h"])
    fixed = (forces > least) | tasks | (problem["h_lower"] == problem["h"])
    limits = tighten(
        ("h_lower", "h"), _times(xp.where(xp.isfinite(G), G, 0), x, xp), fixed, ok & reached
    )
    if "lb" in problem:
        limits |= tighten(("lb", "ub"), x, abs(new.z_box) > least, ok)
    return limits


def _combined(old: Fields, new: Fields, first: Any, xp: Any) -> Fields:
    """The fields of `new` unless a level has failed. Only the first can find the limits at odds."""
    going = old.status == _OPTIMAL
    lost = going & ~first & (new.status == int(Status.INFEASIBLE))

    def latest(a: Any, b: Any) -> Any:
        return xp.where((going & ~lost).reshape(going.shape + (1,) * (a.ndim - going.ndim)), b, a)

    fields = Fields(*map(latest, old, new))
    return fields._replace(
        status=xp.where(lost, int(Status.INACCURATE), fields.status),
        iterations=old.iterations + xp.where(going, new.iterations, 0),
    )


def _as_given(arrays: Arrays, fields: Fields, hard: Any, xp: Any) -> Fields:
    """With the residual of the caller's hard limits, and the cost where a level gave up."""
    ok = fields.status == _OPTIMAL
    if xp is not np:
        arrays = lax.stop_gradient(arrays)
    x, limits = fields.x if xp is np else lax.stop_gradient(fields.x), _limits(arrays, xp)
    rows = _times(arrays["G"], x, xp)
    excess = xp.where(hard, xp.maximum(rows - limits["h"], limits["h_lower"] - rows), 0 * rows)
    residual = xp.maximum(excess.max(-1), 0)
    if "A" in arrays:
        residual = xp.maximum(residual, abs(_times(arrays["A"], x, xp) - arrays["b"]).max(-1))
    cost = (x * (arrays["q"] + (_times(arrays["P"], x, xp) / 2 if "P" in arrays else 0))).sum(-1)
    if "R" in arrays:
        cost = ((_times(arrays["R"], x, xp) - arrays["s"]) ** 2).sum(-1) / 2
    gave_up = fields.status >= int(Status.MAX_ITER)
    return fields._replace(
        x=xp.where(ok[..., None], fields.x, x),
        primal_residual=residual,
        objective=xp.where(gave_up, cost, fields.objective),
    )
