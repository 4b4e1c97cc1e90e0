"""A problem as the solver sees it: a cost, and a list of limits.

Limit `i` bounds a value `r[i]` and has a multiplier `w[i]`. The variables come first, then the
rows of `A`, then the rows of `G`. At an optimum `Px + q + forces(w) = 0`, and each pair
`(r, w)` lies on a staircase of five steps:

    state      -2          -1          0           1           2
    input      w = -price  r = lower   w = 0       r = upper   w = price
    output     r <= lower  w <= 0      r between   w >= 0      r >= upper

A state fixes one of the pair, the input, and leaves the other, the output, to lie between the
inputs of the neighbouring states. That is complementarity. A hard limit has an infinite price
and never reaches the outer states. A limit in an odd state is *held*. A basis is a state for
each limit.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .arrays import dot, iota, join, pick, where
from .tolerances import round_off
from .xla import materialize

FREE = 0
AT_UPPER, AT_LOWER = 1, -1
PINNED = 3
"""A variable held away from any bound, since nothing curves along it. Its multiplier must be 0."""

NO_LIMIT = 1e20


class Matrices(NamedTuple):
    P: Array  # (n, n), symmetric
    Ct: Array  # (n, m + k): the rows of A and G as columns, which vectorises along the rows
    unit: Array  # (n + m + k,): the caller's value is r * unit, and multiplier w / unit
    empty: tuple[Array, Array]  # which rows of A and of G are all zero
    balanced: Array  # whether the scaling is free of the caller's units

    @property
    def sizes(self) -> tuple[int, int, int]:
        return len(self.P), len(self.empty[0]), len(self.empty[1])

    def values(self, x: Array) -> Array:
        """The value of every limit at `x`."""
        return join(x, dot(x, self.Ct)) if self.Ct.size else x

    def forces(self, w: Array) -> Array:
        """The transpose of `values`: what multipliers add to the gradient."""
        n = len(self.P)
        return w[:n] + dot(self.Ct, w[n:]) if self.Ct.size else w

    def magnitudes(self) -> "Matrices":
        return self._replace(P=jnp.abs(self.P), Ct=jnp.abs(self.Ct))


class Limits(NamedTuple):
    lower: Array  # -inf where there is none
    upper: Array
    price: Array | None  # of violating each limit; None if all are hard

    def at(self, index: Array) -> "Limits":
        return jax.tree.map(lambda v: pick(v, index), self)

    @property
    def equalities(self) -> Array:
        """The limits that, once held, are held for good."""
        equal = self.lower == self.upper
        return equal if self.price is None else equal & (self.price == jnp.inf)

    def input(self, state: Array) -> Array:
        """What a state fixes."""
        value = where(state == AT_UPPER, self.upper, where(state == AT_LOWER, self.lower, 0))
        if self.price is None:
            return value
        return where(state == 2, self.price, where(state == -2, -self.price, value))

    def multiplier_interval(self, state: Array) -> tuple[Array, Array]:
        """Where the multiplier of a held limit may lie."""
        most = jnp.asarray(jnp.inf, self.lower.dtype) if self.price is None else self.price
        equal = self.equalities
        low = where((state == AT_LOWER) | equal, -most, 0)
        return low, where((state == AT_UPPER) | equal, most, 0)

    def value_interval(self, state: Array) -> tuple[Array, Array]:
        """Where the value of a limit that is not held may lie."""
        if self.price is None:
            return self.lower, self.upper
        low = where(state == FREE, self.lower, where(state > 0, self.upper, -jnp.inf))
        return low, where(state == FREE, self.upper, where(state < 0, self.lower, jnp.inf))

    def interval(self, state: Array) -> tuple[Array, Array]:
        """Where the output may lie."""
        held = is_held(state)
        (a, b), (c, d) = self.multiplier_interval(state), self.value_interval(state)
        return where(held, a, c), where(held, b, d)


class Program(NamedTuple):
    matrices: Matrices
    q: Array
    limits: Limits


def is_held(state: Array) -> Array:
    return (state & 1) == 1


def next_state(state: Array, step: Array) -> Array:
    """One step up (1) or down (-1) the staircase."""
    return where(state == PINNED, FREE, state + step)


def nearest_bound(program: Program) -> Array:
    """A state in which to hold each variable: at its bound nearer to zero, or pinned."""
    n = len(program.q)
    lower, upper = program.limits.lower[:n], program.limits.upper[:n]
    otherwise = where(lower > -jnp.inf, AT_LOWER, PINNED)
    return where(jnp.abs(upper) < jnp.abs(lower), AT_UPPER, otherwise)


def possible_basis(program: Program, basis: Array) -> Array:
    """Any array of integers, with the states that the problem lacks made free."""
    limits, basis = program.limits, basis.astype(jnp.int32)
    exists = (basis == AT_UPPER) | (basis == AT_LOWER)
    if limits.price is not None:
        exists |= ((basis == 2) | (basis == -2)) & (limits.price < jnp.inf)
    has_limit = where(basis > 0, limits.upper < jnp.inf, limits.lower > -jnp.inf)
    unlimited = (limits.lower == -jnp.inf) & (limits.upper == jnp.inf)
    pinned = (basis == PINNED) & unlimited & (iota(len(basis)) < len(program.q))
    return where((exists & has_limit) | pinned, basis, FREE)


def from_arrays(arrays: Mapping[str, Array], matrices: Matrices) -> Program:
    """Put the caller's vectors in the units of `matrices`."""
    n, m, k = matrices.sizes
    q, unit = arrays["q"], matrices.unit

    def limit(name: str, length: int, none: float) -> Array:
        if name not in arrays:
            return jnp.full(length, none, q.dtype)
        return where(jnp.abs(arrays[name]) >= NO_LIMIT, none, arrays[name])

    def of_rows(v: Array, empty: Array) -> Array:
        # An all-zero row has no scale of its own, so round-off in its limit is taken absolutely.
        return where(empty & (jnp.abs(v) <= round_off(q.dtype)), 0, v)

    b = of_rows(arrays.get("b", q[:0]), matrices.empty[0])
    low = of_rows(limit("h_lower", k, -jnp.inf), matrices.empty[1])
    high = of_rows(limit("h", k, jnp.inf), matrices.empty[1])
    price = None
    if "penalty" in arrays:
        price = join(jnp.full(n + m, jnp.inf, q.dtype), arrays["penalty"]) * unit
    lower, upper = join(limit("lb", n, -jnp.inf), b, low), join(limit("ub", n, jnp.inf), b, high)
    limits = Limits(lower * reciprocal(unit), upper * reciprocal(unit), price)
    return Program(matrices, *materialize((q * unit[:n], limits)))


def reciprocal(unit: Array) -> Array:
    """One over a power of two, by negating its exponent: a tenth of the time of a division."""
    bits = jax.lax.bitcast_convert_type(unit, jnp.dtype(f"int{8 * unit.dtype.itemsize}"))
    info = jnp.finfo(unit.dtype)
    return jax.lax.bitcast_convert_type(((2 * info.maxexp - 2) << info.nmant) - bits, unit.dtype)
