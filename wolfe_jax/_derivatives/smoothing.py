"""Derivatives of the log-barrier problem, in which every constraint has some pull.

Newton's method goes from the exact solution to the barrier problem's. Two more steps from there
leave the point where it is, and their derivatives are the implicit ones, up to the third order.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._arrays import Arrays, rank
from .._batching.primitive import vary_together
from .._jobs import ACTIVE, REDUNDANT
from . import symmetric
from .kkt import Tangent
from .products import Optimum

_MOST_STEPS = 60
_TO_BOUNDARY = 0.99


class Barrier(NamedTuple):
    """Inequalities are `sign * (Cx - side) <= 0`, stacked as (upper or lower, constraint)."""

    P: Array
    q: Array
    C: Array
    side: Array
    penalty: Array
    present: Array
    soft: Array
    equal: Array  # constraints with no room between their sides, which are equalities instead
    may_be_equal: Array  # the indices of those, and of others to fill the places
    compliance: Array  # of rows with a quadratic penalty


class Iterate(NamedTuple):
    x: Array
    y: Array  # multipliers of the constraints that may be equal
    z: Array  # multiplier * slack = weight
    slack: Array
    spare: Array  # (penalty - multiplier) * excess = weight, for soft rows
    excess: Array


def tangent(arrays: Arrays, moving: Arrays, at: Optimum, roles: Array, weight: float) -> Tangent:
    """At the barrier problem's minimiser. `roles` are those of the implicit equalities."""
    at, changes = lax.stop_gradient(at), moving.present()

    def smoothed(varied: dict[str, Array]) -> Tangent:
        data = arrays._replace(**varied).present()

        def one(ok: Array, x: Array, w: Array, roles: Array, *values: Array) -> tuple[Array, ...]:
            problem = Arrays(**dict(zip(data, values, strict=True)))
            return _minimizer(problem, Optimum(ok, x, w), roles, weight)

        axes = ["(" + ",".join(f"{name}{i}" for i in range(rank(name))) + ")" for name in data]
        batched = jnp.vectorize(one, signature=f"(),(n),(w),(w),{','.join(axes)}->(n),(w),()")
        return Tangent(*batched(*vary_together([*at, roles, *data.values()])))

    with jax.default_matmul_precision("highest"):
        primals = {name: getattr(arrays, name) for name in changes}
        changes = {name: jnp.broadcast_to(v, primals[name].shape) for name, v in changes.items()}
        return jax.jvp(smoothed, (primals,), (changes,))[1]


def _minimizer(arrays: Arrays, at: Optimum, roles: Array, weight: float) -> tuple[Array, ...]:
    """Its `x`, multipliers and cost."""
    ok, x, w = at
    k, has_both = (
        arrays.sizes[2],
        arrays.penalty is not None and arrays.quadratic_penalty is not None,
    )
    if has_both:
        arrays, w = _with_two_copies(arrays, w)
        roles = jnp.pad(roles, (0, k))
    frozen = _barrier(lax.stop_gradient(arrays), roles, ok)
    point = _centre(frozen, _near(frozen, x, w, weight), weight)
    # Whatever failed is replaced before it is differentiated, and contributes zero.
    ok &= jnp.isfinite(sum(v.sum() for v in _newton(frozen, point, weight)))
    problem = _barrier(arrays, roles, ok)
    point = jax.tree.map(lambda v: jnp.where(ok, v, 1), point)
    for _ in range(2):
        point = _advance(point, _newton(problem, point, weight))
    x, excess = point.x, jnp.maximum(-_room(problem, point.x), 0)
    paid = jnp.where(problem.soft, problem.penalty * excess, 0).sum()
    compliant = problem.present & (problem.compliance > 0)
    paid += (
        jnp.where(compliant, excess**2 / jnp.where(compliant, problem.compliance, 1), 0).sum() / 2
    )
    if arrays.s is not None:
        paid += (jnp.where(ok, arrays.s, 0) ** 2).sum() / 2
    w = _multipliers(problem, point)
    if has_both:
        w = w[:-k].at[-k:].add(w[-k:])
    return x, w, x @ (problem.P @ x / 2 + problem.q) + paid


def _with_two_copies(arrays: Arrays, w: Array) -> tuple[Arrays, Array]:
    """Each row once with its linear penalty, and again with its quadratic one."""
    k, is_hard = len(arrays.G), (arrays.penalty == jnp.inf) | (arrays.quadratic_penalty == jnp.inf)
    penalty, endless = jnp.where(is_hard, jnp.inf, arrays.penalty), jnp.full(k, jnp.inf, w.dtype)
    twice = jax.tree.map(lambda X: jnp.concatenate([X, X]), (arrays.G, arrays.h_lower, arrays.h))
    linear = lax.stop_gradient(jnp.clip(w[-k:], -penalty, penalty))
    return arrays._replace(
        G=twice[0],
        h_lower=twice[1],
        h=twice[2],
        penalty=jnp.concatenate([penalty, endless]),
        quadratic_penalty=jnp.concatenate(
            [endless, jnp.where(is_hard, 0, arrays.quadratic_penalty)]
        ),
    ), jnp.concatenate([w[:-k], linear, w[-k:] - linear])


def _barrier(arrays: Arrays, roles: Array, ok: Array) -> Barrier:
    q, (n, m, k) = jnp.where(ok, arrays.q, 0), arrays.sizes
    identity = jnp.eye(n, dtype=q.dtype)
    A, G = (identity[:0] if M is None else jnp.where(ok, M, 0) for M in (arrays.A, arrays.G))
    P = jnp.where(ok, 0 if arrays.P is None else arrays.P, identity)
    if arrays.R is not None:
        R, s = jnp.where(ok, arrays.R, 0), jnp.where(ok, arrays.s, 0)
        P, q = P + R.T @ R, q - s @ R

    def stack(*parts: Array | None) -> Array:
        pairs = zip(parts, arrays.sizes, strict=True)
        return jnp.concatenate(
            [jnp.full(size, jnp.inf, q.dtype) if part is None else part for part, size in pairs]
        )

    side = jnp.stack(
        [stack(arrays.ub, arrays.b, arrays.h), stack(arrays.lb, arrays.b, arrays.h_lower)]
    )
    penalty, stiffness = (
        stack(None, None, arrays.penalty),
        stack(None, None, arrays.quadratic_penalty),
    )
    # Implicit equalities leave no interior. An independent set of them become equalities.
    facing = roles.astype(q.dtype) * _signs(q)
    side = jnp.where(jnp.abs(facing) == ACTIVE, jnp.where(facing > 0, side, side[::-1]), side)
    present = (
        ok & (jnp.abs(side) < jnp.inf) & (penalty > 0) & (stiffness > 0) & (facing != REDUNDANT)
    )
    compliant = (stiffness > 0) & (stiffness < jnp.inf)
    equal = present.all(0) & (side[0] == side[1]) & (penalty == jnp.inf) & ~compliant
    bounds = (arrays.lb is not None) + (arrays.ub is not None)
    most_equal = m + (n if bounds == 2 or (bounds and m + k) else 0)
    most_equal += min(k, n) if arrays.h is None or arrays.h_lower is None else k
    soft = present & (penalty < jnp.inf)
    return Barrier(
        P=(P + P.T) / 2,
        q=q,
        C=jnp.concatenate([identity, A, G]),
        side=jnp.where(present, side, 0),
        penalty=jnp.where(soft, penalty, 1),
        present=present & ~equal,
        soft=soft,
        equal=equal,
        may_be_equal=jnp.argsort(~equal)[:most_equal],
        compliance=jnp.where(compliant, 1 / jnp.where(compliant, stiffness, 1), 0),
    )


def _signs(like: Array) -> Array:
    return jnp.asarray([[1], [-1]], like.dtype)


def _room(problem: Barrier, x: Array) -> Array:
    return _signs(x) * (problem.side - problem.C @ x)


def _multipliers(problem: Barrier, point: Iterate) -> Array:
    w = jnp.where(problem.present, _signs(point.x) * point.z, 0).sum(0)
    index = problem.may_be_equal
    return w.at[index].add(jnp.where(problem.equal[index], point.y, 0))


def _near(problem: Barrier, x: Array, w: Array, weight: float) -> Iterate:
    """The exact solution, with each complementary pair moved onto `a * b = weight`."""

    def pair(difference: Array) -> tuple[Array, Array]:
        larger = (jnp.abs(difference) + jnp.hypot(difference, 2 * weight**0.5)) / 2
        a = jnp.where(difference > 0, larger, weight / larger)
        return a, weight / a

    room, pull = _room(problem, x), jnp.maximum(_signs(x) * w, 0)
    z, slack = pair(pull - jnp.maximum(room, 0))
    spare, excess = pair(problem.penalty - pull - jnp.maximum(-room, 0))
    return Iterate(x, w[problem.may_be_equal], z, slack, spare, excess)


def _centre(problem: Barrier, point: Iterate, weight: float) -> Iterate:
    close = float(jnp.finfo(point.x.dtype).eps) ** 0.4

    def step(state: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        point, _, count = state
        change = _newton(problem, point, weight)
        relative = jnp.stack(change[2:]) / jnp.stack(point[2:])
        length = _TO_BOUNDARY / jnp.maximum(-relative.min(), _TO_BOUNDARY)
        size = jnp.abs(relative).max()
        moved = _advance(point, Iterate(*(length * v for v in change)))
        # Without an interior the steps never end, and the last finite point is kept.
        point = jax.tree.map(lambda new, old: jnp.where(jnp.isfinite(size), new, old), moved, point)
        return point, size, count + 1

    def unfinished(state: tuple[Iterate, Array, Array]) -> Array:
        return (state[1] > close) & (state[2] < _MOST_STEPS)

    start = point, jnp.ones_like(point.x[0]), jnp.zeros_like(point.x[0], jnp.int32)
    return lax.while_loop(unfinished, step, start)[0]


def _advance(point: Iterate, change: Iterate) -> Iterate:
    return jax.tree.map(jnp.add, point, change)


def _newton(problem: Barrier, point: Iterate, weight: float) -> Iterate:
    """The Newton step, with everything but `x` and the equalities eliminated."""
    P, q, C, penalty, compliance = (
        problem.P,
        problem.q,
        problem.C,
        problem.penalty,
        problem.compliance,
    )
    present, soft, equal, index = problem.present, problem.soft, problem.equal, problem.may_be_equal
    x, _, z, slack, spare, excess = point
    signs = _signs(x)
    eps = float(jnp.finfo(x.dtype).eps)
    lengths = lax.stop_gradient((C * C).sum(1))
    lengths = jnp.where(lengths > 0, lengths, 1)

    unpaid = penalty - z - spare
    softness = slack / z + compliance + jnp.where(soft, excess / spare, 0)
    target = weight / z - compliance * z - jnp.where(soft, (weight - excess * unpaid) / spare, 0)
    # Sides that leave no interior grow infinitely stiff. Past this they are equalities anyway.
    scale = lax.stop_gradient(jnp.abs(jnp.diag(P)).max() + jnp.abs(q).max() ** 2 / weight + weight)
    stiffness = jnp.where(present, 1 / (softness + eps**0.75 * lengths / scale), 0)
    pull = stiffness * (target - _room(problem, x))
    H = P + (C.T * stiffness.sum(0)) @ C
    H += jnp.diag(lax.stop_gradient(jnp.where(jnp.diag(H) > 0, 4 * eps * jnp.diag(H), 1)))
    gradient = P @ x + q + C.T @ (_multipliers(problem, point) + (signs * pull).sum(0))

    # Dependent equalities would make the system singular without the last block.
    E = jnp.where(equal[index, None], C[index], 0)
    reach = lax.stop_gradient((E * E / jnp.diag(H)).sum(1))
    system = jnp.block([[H, E.T], [E, -jnp.diag(jnp.where(reach > 0, 16 * eps * reach, 1))]])
    gap = jnp.where(equal, problem.side.mean(0) - C @ x, 0)[index]
    solution = symmetric.solve(system, jnp.concatenate([-gradient, gap]))

    dx = solution[: len(x)]
    dz = pull + stiffness * signs * (C @ dx)
    d_slack = jnp.where(present, (weight - slack * (z + dz)) / z, 0)
    d_spare = jnp.where(soft, unpaid - dz, 0)
    d_excess = jnp.where(soft, (weight - excess * (spare + d_spare)) / spare, 0)
    return Iterate(dx, solution[len(x) :], dz, d_slack, d_spare, d_excess)
