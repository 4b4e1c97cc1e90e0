"""A problem as the methods see it: scaled, and with its rows as the columns of one matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .masks import dot, indices, largest, pick
from .problem import ABOVE, AT_LOWER, AT_UPPER, BELOW, INACTIVE, TEMPORARILY_FIXED, is_active
from .tolerances import FAR_BOUND


class Point(NamedTuple):
    x: Array  # (n,)
    w: Array  # (constraints,)


@jax.tree_util.register_static
class Count(int):
    """A number that loops and branches pass on without tracing it."""


class Matrices(NamedTuple):
    P: Array  # (n, n), symmetric
    Ct: Array  # (n, m + k): the rows of A and G as columns
    m: Count  # the number of rows of A
    unit: Array  # (constraints,): the caller's value is r * unit, and multiplier w / unit
    balanced: Array  # whether the scaling is free of the caller's units
    compliance: Array | None = None  # (constraints,), or None if no row has one

    @property
    def sizes(self) -> tuple[int, int, int]:
        return len(self.P), self.m, self.Ct.shape[1] - self.m

    @property
    def first_slot(self) -> int:
        """The number of constraints that always have a position in the tableau."""
        return len(self.P) + self.m

    def row(self, constraint: Array) -> Array:
        return pick(self.Ct, constraint - len(self.P), 1)

    def values(self, x: Array, w: Array | None = None) -> Array:
        """The value of every constraint at `x`, with compliant rows yielding to `w`."""
        values = jnp.concatenate([x, dot(x, self.Ct)]) if self.Ct.size else x
        return values if w is None or self.compliance is None else values - self.compliance * w

    def forces(self, w: Array) -> Array:
        """What multipliers add to the gradient: the transpose of `values`."""
        n = len(self.P)
        return w[:n] + dot(self.Ct, w[n:]) if self.Ct.size else w

    def with_diagonal_raised(self, amounts: Array) -> "Matrices":
        return self._replace(P=self.P + jnp.where(np.eye(len(self.P), dtype=bool), amounts, 0))

    @property
    def far_sides(self) -> Array:
        """For each constraint, the side from which it may have been typed for "none"."""
        far = FAR_BOUND * reciprocal(self.unit[: len(self.P)])
        return jnp.concatenate([far, largest(self.Ct * far[:, None])])

    def magnitudes(self) -> "Matrices":
        """The matrices whose products sum the sizes of the terms."""
        compliance = None if self.compliance is None else -self.compliance
        return self._replace(P=jnp.abs(self.P), Ct=jnp.abs(self.Ct), compliance=compliance)


class Constraints(NamedTuple):
    lower: Array
    upper: Array
    penalty: Array | None  # None if all are infinite

    def at(self, index: Array) -> "Constraints":
        return jax.tree.map(lambda v: pick(v, index), self)

    def part(self, which: slice) -> "Constraints":
        return jax.tree.map(lambda v: v[which], self)

    def without(self, lower: Array, upper: Array) -> "Constraints":
        """With the sides that these masks mark taken away."""
        return self._replace(
            lower=jnp.where(lower, -jnp.inf, self.lower),
            upper=jnp.where(upper, jnp.inf, self.upper),
        )

    def excess(self, values: Array) -> Array:
        """How far these values are outside their sides."""
        return jnp.maximum(jnp.maximum(self.lower - values, values - self.upper), 0)

    @property
    def side_sizes(self) -> Array:
        """The magnitude of the larger finite side of each, or zero."""
        lower, upper = (jnp.where(jnp.isfinite(v), v, 0) for v in (self.lower, self.upper))
        return jnp.maximum(jnp.abs(lower), jnp.abs(upper))

    @property
    def equalities(self) -> Array:
        """The constraints that, once active, stay so."""
        equal = self.lower == self.upper
        return equal if self.penalty is None else equal & (self.penalty == jnp.inf)

    def input(self, state: Array) -> Array:
        """What a state fixes."""
        side = jnp.where(state == AT_UPPER, self.upper, jnp.where(state == AT_LOWER, self.lower, 0))
        if self.penalty is None:
            return side
        paid = jnp.where(state == ABOVE, self.penalty, -self.penalty)
        return jnp.where(jnp.abs(state) == ABOVE, paid, side)

    def artificial(self, state: Array) -> Array:
        """The constraints that are active at a side which they do not have."""
        return jnp.isinf(self.input(state))

    def multiplier_interval(self, state: Array) -> tuple[Array, Array]:
        """Where the multiplier of an active constraint may lie."""
        most = jnp.full_like(self.lower, jnp.inf) if self.penalty is None else self.penalty
        low = jnp.where((state == AT_LOWER) | self.equalities, -most, 0)
        return low, jnp.where((state == AT_UPPER) | self.equalities, most, 0)

    def value_interval(self, state: Array) -> tuple[Array, Array]:
        """Where the value of a constraint that is not active may lie."""
        if self.penalty is None:
            return self.lower, self.upper
        low = jnp.where(state == INACTIVE, self.lower, jnp.where(state > 0, self.upper, -jnp.inf))
        high = jnp.where(state == INACTIVE, self.upper, jnp.where(state < 0, self.lower, jnp.inf))
        return low, high

    def interval(self, state: Array) -> tuple[Array, Array]:
        """Where the output may lie."""
        active = is_active(state)
        (low, high), (bottom, top) = self.multiplier_interval(state), self.value_interval(state)
        return jnp.where(active, low, bottom), jnp.where(active, high, top)


class Fit(NamedTuple):
    """The cost `|Rx - s|^2 / 2`, in the caller's units."""

    R: Array
    s: Array


class Program(NamedTuple):
    matrices: Matrices
    q: Array
    constraints: Constraints
    fit: Fit | None = None  # what `P` and `q` were formed from

    def cost_and_gradient(self, x: Array) -> tuple[Array, Array]:
        """At `x`, from the data as they were given."""
        if self.fit is None:
            Px = dot(x, self.matrices.P)
            return (x * (Px / 2 + self.q)).sum(), Px + self.q
        unit = self.matrices.unit[: len(x)]
        misfit = dot(self.fit.R, x * unit) - self.fit.s
        return (misfit * misfit).sum() / 2, dot(misfit, self.fit.R) * unit

    def origin(self) -> Point:
        return Point(x=jnp.zeros_like(self.q), w=jnp.zeros_like(self.constraints.lower))

    @property
    def has_soft_rows(self) -> bool:
        return self.constraints.penalty is not None or self.matrices.compliance is not None

    @property
    def hard(self) -> Array:
        """The constraints that must be met."""
        hard = jnp.ones(self.constraints.lower.shape, bool)
        if self.constraints.penalty is not None:
            hard &= self.constraints.penalty == jnp.inf
        if self.matrices.compliance is not None:
            hard &= self.matrices.compliance == 0
        return hard

    @property
    def one(self) -> Array:
        """The least that a variable of 1 in the caller's units can be in ours."""
        return reciprocal(largest(self.matrices.unit[: len(self.q)]))

    @property
    def smallest_side(self) -> Array:
        """The size of the problem's finest detail: its smallest side, but at least `one`."""
        sides = self.constraints.lower, self.constraints.upper
        smallest = jnp.minimum(*(jnp.where(v == 0, jnp.inf, jnp.abs(v)) for v in sides)).min()
        return jnp.where((smallest > self.one) & (smallest < jnp.inf), smallest, self.one)

    def nearest_bounds(self) -> Array:
        """A state in which each variable can be active: at its bound nearer to zero, unless far."""
        n = len(self.q)
        lower, upper, _ = self.constraints.part(slice(n))
        far = FAR_BOUND * reciprocal(self.matrices.unit[:n])
        bound = jnp.where(jnp.abs(upper) < jnp.abs(lower), AT_UPPER, AT_LOWER)
        return jnp.where((lower <= -far) & (upper >= far), TEMPORARILY_FIXED, bound)

    def possible(self, basis: Array) -> Array:
        """Any codes, each made inactive if its constraint has no such state."""
        lower, upper, penalty = self.constraints
        exists = (basis == AT_UPPER) | (basis == AT_LOWER)
        if penalty is not None:
            exists |= ((basis == ABOVE) | (basis == BELOW)) & (penalty < jnp.inf)
        has_side = jnp.where(basis > 0, upper < jnp.inf, lower > -jnp.inf)
        around_zero = (lower < 0) & (upper > 0) & (indices(len(basis)) < len(self.q))
        is_possible = (exists & has_side) | ((basis == TEMPORARILY_FIXED) & around_zero)
        return jnp.where(is_possible, basis, INACTIVE)


def reciprocal(unit: Array) -> Array:
    """One over a power of two, by negating its exponent. A GPU's float32 division is not exact."""
    info = jnp.finfo(unit.dtype)
    bits = lax.bitcast_convert_type(unit, jnp.dtype(f"int{info.bits}"))
    return lax.bitcast_convert_type(((2 * info.maxexp - 2) << info.nmant) - bits, unit.dtype)
