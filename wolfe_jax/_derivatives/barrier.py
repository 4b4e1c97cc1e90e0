"""The log-barrier problem of one QP, and Newton's method for it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._arrays import Arrays
from .._jobs import ACTIVE, REDUNDANT
from . import symmetric
from .products import finite
from .symmetric import Factors

_MOST_STEPS = 60
_TO_BOUNDARY = 0.99


class Barrier(NamedTuple):
    """Inequalities are `sign * (value - side) <= 0`, stacked as (upper or lower, constraint)."""

    P: Array
    q: Array
    C: Array  # the rows of A and G
    side: Array
    penalty: Array
    present: Array
    soft: Array
    equal: Array  # constraints with nothing between their sides, which are equalities instead
    may_be_equal: Array  # the indices of those, and of others to fill the places
    compliance: Array  # of rows with a quadratic penalty
    weight: float  # of the barrier
    ok: Array  # a problem that has no solution is left where it is

    def values(self, x: Array) -> Array:
        return jnp.concatenate([x, self.C @ x])

    def forces(self, w: Array) -> Array:
        return w[: len(self.q)] + w[len(self.q) :] @ self.C

    def slacks(self, x: Array) -> Array:
        return _signs(x) * (self.side - self.values(x))

    def of_equalities(self, y: Array) -> Array:
        """Their multipliers, as a vector over the constraints."""
        zeros = jnp.zeros_like(self.compliance)
        return jnp.where(self.equal, zeros.at[self.may_be_equal].set(y), 0)

    def multipliers(self, point: "Iterate") -> Array:
        w = jnp.where(self.present, _signs(point.x) * point.z, 0).sum(0)
        return w + self.of_equalities(point.y)


class Iterate(NamedTuple):
    x: Array
    y: Array  # multipliers of the constraints that may be equal
    z: Array  # multiplier * slack = weight
    slack: Array
    spare: Array  # (penalty - multiplier) * excess = weight, for soft rows
    excess: Array


class Jacobian(NamedTuple):
    """Of the conditions at a point, with everything but `x` and the equalities eliminated."""

    factors: Factors
    diagonal: Array  # what was added, so that dependent equalities do not make it singular


def of_problem(arrays: Arrays, roles: Array, ok: Array, weight: float, most_equal: int) -> Barrier:
    """`roles` are those of the implicit equalities."""
    data, (n, _, _) = finite(arrays), arrays.sizes
    q, none = jnp.where(ok, data.q, 0), jnp.zeros((0, n), data.q.dtype)
    P = jnp.zeros((n, n), q.dtype) if data.P is None else (data.P + data.P.T) / 2
    if data.R is not None:
        P, q = data.R.T @ data.R, q - jnp.where(ok, data.s, 0) @ data.R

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
    outward = roles.astype(q.dtype) * _signs(q)
    side = jnp.where(jnp.abs(outward) == ACTIVE, jnp.where(outward > 0, side, side[::-1]), side)
    present = (
        ok & (jnp.abs(side) < jnp.inf) & (penalty > 0) & (stiffness > 0) & (outward != REDUNDANT)
    )
    compliant = (stiffness > 0) & (stiffness < jnp.inf)
    equal = present.all(0) & (side[0] == side[1]) & (penalty == jnp.inf) & ~compliant
    soft = present & (penalty < jnp.inf)
    return Barrier(
        P=P,
        q=q,
        C=jnp.concatenate([none if M is None else M for M in (data.A, data.G)]),
        side=jnp.where(present, side, 0),
        penalty=jnp.where(soft, penalty, 1),
        present=present & ~equal,
        soft=soft,
        equal=equal,
        may_be_equal=jnp.argsort(~equal)[:most_equal],
        compliance=jnp.where(compliant, 1 / jnp.where(compliant, stiffness, 1), 0),
        weight=weight,
        ok=ok,
    )


def _signs(like: Array) -> Array:
    return jnp.asarray([[1], [-1]], like.dtype)


def near(problem: Barrier, x: Array, w: Array) -> Iterate:
    """The exact solution, with each complementary pair moved onto `a * b = weight`."""
    weight = problem.weight

    def pair(difference: Array) -> tuple[Array, Array]:
        larger = (jnp.abs(difference) + jnp.hypot(difference, 2 * weight**0.5)) / 2
        a = jnp.where(difference > 0, larger, weight / larger)
        return a, weight / a

    inside, pull = problem.slacks(x), jnp.maximum(_signs(x) * w, 0)
    z, slack = pair(pull - jnp.maximum(inside, 0))
    spare, excess = pair(problem.penalty - pull - jnp.maximum(-inside, 0))
    return Iterate(x, w[problem.may_be_equal], z, slack, spare, excess)


def centred(problem: Barrier, point: Iterate) -> Iterate:
    """The minimiser, by damped steps."""
    close = float(jnp.finfo(point.x.dtype).eps) ** 0.4

    def step(state: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        point, _, count = state
        change = newton_step(problem, point, jacobian(problem, point))
        relative = jnp.stack(change[2:]) / jnp.stack(point[2:])
        length = _TO_BOUNDARY / jnp.maximum(-relative.min(), _TO_BOUNDARY)
        size = jnp.abs(relative).max()
        moved = advanced(point, Iterate(*(length * v for v in change)))
        # Without an interior the steps never end, and the last finite point is kept.
        point = jax.tree.map(lambda new, old: jnp.where(jnp.isfinite(size), new, old), moved, point)
        return point, size, count + 1

    def unfinished(state: tuple[Iterate, Array, Array]) -> Array:
        return (state[1] > close) & (state[2] < _MOST_STEPS)

    start = point, jnp.ones_like(point.x[0]), jnp.zeros_like(point.x[0], jnp.int32)
    return lax.while_loop(unfinished, step, start)[0]


def advanced(point: Iterate, change: Iterate) -> Iterate:
    return jax.tree.map(jnp.add, point, change)


def jacobian(problem: Barrier, point: Iterate) -> Jacobian:
    n, eps, index = len(problem.q), float(jnp.finfo(point.x.dtype).eps), problem.may_be_equal
    stiffness, C = _stiffness(problem, point).sum(0), problem.C
    H = jnp.where(problem.ok, problem.P + (C.T * stiffness[n:]) @ C + jnp.diag(stiffness[:n]), 0)
    added = jnp.where(jnp.diag(H) > 0, 4 * eps * jnp.diag(H), 1)
    E = jnp.concatenate([jnp.eye(n, dtype=C.dtype), C])[index] * problem.equal[index, None]
    reach = (E * E / (jnp.diag(H) + added)).sum(1)
    diagonal = jnp.concatenate([added, -jnp.where(reach > 0, 16 * eps * reach, 1)])
    system = jnp.block([[H, E.T], [E, jnp.zeros((len(E), len(E)), E.dtype)]]) + jnp.diag(diagonal)
    return Jacobian(factors=symmetric.factored(system), diagonal=diagonal)


def newton_step(problem: Barrier, point: Iterate, at: Jacobian) -> Iterate:
    weight, present, soft, index = (
        problem.weight,
        problem.present,
        problem.soft,
        problem.may_be_equal,
    )
    x, _, z, slack, spare, excess = point
    n, signs, stiffness = len(x), _signs(x), _stiffness(problem, point)
    unpaid = problem.penalty - z - spare
    target = weight / z - problem.compliance * z
    target -= jnp.where(soft, (weight - excess * unpaid) / spare, 0)
    pull = stiffness * (target - problem.slacks(x))
    gradient = problem.P @ x + problem.q
    gradient += problem.forces(problem.multipliers(point) + (signs * pull).sum(0))
    gap = jnp.where(problem.equal, problem.side.mean(0) - problem.values(x), 0)[index]

    def product(v: Array) -> Array:
        values = problem.values(v[:n])
        w = stiffness.sum(0) * values + problem.of_equalities(v[n:])
        of_x = jnp.where(problem.ok, problem.P @ v[:n], 0) + problem.forces(w)
        return jnp.concatenate([of_x, jnp.where(problem.equal, values, 0)[index]]) + at.diagonal * v

    solution = at.factors.solve(
        product, jnp.where(problem.ok, jnp.concatenate([-gradient, gap]), 0)
    )
    dz = pull + stiffness * signs * problem.values(solution[:n])
    d_spare = jnp.where(soft, unpaid - dz, 0)
    return Iterate(
        x=solution[:n],
        y=solution[n:],
        z=dz,
        slack=jnp.where(present, (weight - slack * (z + dz)) / z, 0),
        spare=d_spare,
        excess=jnp.where(soft, (weight - excess * (spare + d_spare)) / spare, 0),
    )


def _stiffness(problem: Barrier, point: Iterate) -> Array:
    """Sides that leave no interior grow infinitely stiff. Past a limit they are equalities
    anyway."""
    P, q, C, eps = problem.P, problem.q, problem.C, float(jnp.finfo(point.x.dtype).eps)
    lengths = jnp.concatenate([jnp.ones_like(q), (C * C).sum(1)])
    scale = jnp.abs(jnp.diag(P)).max() + jnp.abs(q).max() ** 2 / problem.weight + problem.weight
    least = lax.stop_gradient(eps**0.75 * jnp.where(lengths > 0, lengths, 1) / scale)
    softness = point.slack / point.z + problem.compliance
    softness += jnp.where(problem.soft, point.excess / point.spare, 0)
    return jnp.where(problem.present, 1 / (softness + least), 0)
