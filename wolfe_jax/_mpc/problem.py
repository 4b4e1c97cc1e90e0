"""One control problem with its states as variables: its data, its cost and its constraints.

A trajectory is a pair `x, u` in which `x[k]` is the state that `u[k]` reaches, so it lacks `x0`.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays import is_absent


class Sizes(NamedTuple):
    """All that is static in a problem."""

    horizon: int
    states: int
    inputs: int
    bounds: int  # the number of inputs if `lb` or `ub` was given, otherwise 0
    rows: int
    rates: int  # the number of inputs if `rate_lb` or `rate_ub` was given, otherwise 0
    final: int  # the number of terminal rows
    may_conflict: bool  # whether any constraint but the bounds may be hard


class Model(NamedTuple):
    """The matrices. All but `C_final` have a time axis, and `Q` ends with `Q_final`."""

    A: Array
    B: Array
    Q: Array
    R: Array
    S: Array | None
    R_rate: Array | None
    C: Array
    D: Array
    C_final: Array


class Vectors(NamedTuple):
    """The other data. The sides and penalties are of all constraints, in the order of `joined`."""

    x0: Array
    u_prev: Array
    x_ref: Array
    u_ref: Array
    c: Array
    q: Array
    r: Array
    lower: Array
    upper: Array
    penalty: Array | None
    quadratic_penalty: Array | None


class ByKind(NamedTuple):
    """A value for each constraint. All but `final` have a time axis."""

    bounds: Array
    rows: Array
    rates: Array
    final: Array


def joined(sizes: Sizes, bounds: Array, rows: Array, rates: Array, final: Array) -> Array:
    """One vector: for each step its bounds, rows and rate bounds, and then the terminal rows."""
    parts = (bounds, sizes.bounds), (rows, sizes.rows), (rates, sizes.rates)
    steps = [jnp.broadcast_to(X, (sizes.horizon, width)) for X, width in parts if width]
    flat = jnp.concatenate(steps, 1).ravel() if steps else jnp.zeros(0, final.dtype)
    return jnp.concatenate([flat, jnp.broadcast_to(final, sizes.final)])


def by_kind(sizes: Sizes, values: Array) -> ByKind:
    """The inverse of `joined`."""
    width = sizes.bounds + sizes.rows + sizes.rates
    steps, final = jnp.split(values, [sizes.horizon * width])
    steps = steps.reshape(sizes.horizon, width)
    bounds, rows, rates = jnp.split(steps, [sizes.bounds, sizes.bounds + sizes.rows], 1)
    return ByKind(bounds=bounds, rows=rows, rates=rates, final=final)


def as_model(given: Mapping[str, Array], sizes: Sizes) -> Model:
    """From the arguments of one problem. The costs become symmetric."""
    steps, nx, nu, zero = sizes.horizon, sizes.states, sizes.inputs, jnp.zeros((), given["A"].dtype)

    def in_time(name: str, *shape: int) -> Array:
        return jnp.broadcast_to(given.get(name, zero), (steps, *shape))

    def weight(name: str, size: int) -> Array:
        X = given[name] if given[name].ndim else given[name] * jnp.eye(size, dtype=zero.dtype)
        return jnp.broadcast_to((X + X.mT) / 2, (steps, size, size))

    Q = weight("Q", nx)
    return Model(
        A=in_time("A", nx, nx),
        B=in_time("B", nx, nu),
        Q=jnp.concatenate([Q[:-1], weight("Q_final", nx)[-1:]]) if "Q_final" in given else Q,
        R=weight("R", nu),
        S=in_time("S", nx, nu) if "S" in given else None,
        R_rate=weight("R_rate", nu) if "R_rate" in given else None,
        C=in_time("C", sizes.rows, nx),
        D=in_time("D", sizes.rows, nu),
        C_final=jnp.broadcast_to(given.get("C_final", zero), (sizes.final, nx)),
    )


def as_vectors(given: Mapping[str, Array], m: Model, sizes: Sizes) -> Vectors:
    """From the arguments of one problem. Absent sides become infinite."""
    zero, inf = jnp.zeros((), m.A.dtype), jnp.full((), jnp.inf, m.A.dtype)
    of_rows = jnp.maximum(abs(m.C).max(-1), abs(m.D).max(-1))
    largest = joined(sizes, zero, of_rows, zero, abs(m.C_final).max(-1))

    def in_time(name: str, size: int) -> Array:
        return jnp.broadcast_to(given.get(name, zero), (sizes.horizon, size))

    def sides(sign: int, *names: str) -> Array:
        side = joined(sizes, *(given.get(name, sign * inf) for name in names))
        return jnp.where(is_absent(sign * side, largest), sign * inf, side)

    def softening(name: str) -> Array | None:
        return joined(sizes, inf, given[name], inf, inf) if name in given else None

    return Vectors(
        x0=given["x0"],
        u_prev=jnp.broadcast_to(given.get("u_prev", zero), sizes.inputs),
        **{name: in_time(name, sizes.states) for name in ("x_ref", "c", "q")},
        **{name: in_time(name, sizes.inputs) for name in ("u_ref", "r")},
        lower=sides(-1, "lb", "h_lower", "rate_lb", ""),
        upper=sides(1, "ub", "h", "rate_ub", "h_final"),
        penalty=softening("penalty"),
        quadratic_penalty=softening("quadratic_penalty"),
    )


def penalties(s: Vectors) -> tuple[Array, Array]:
    """The linear and quadratic penalty of each constraint. It is hard if either is infinite."""
    none = jnp.full_like(s.upper, jnp.inf if s.penalty is s.quadratic_penalty is None else 0)
    return (
        none if s.penalty is None else s.penalty,
        none if s.quadratic_penalty is None else s.quadratic_penalty,
    )


def is_hard(s: Vectors) -> Array:
    return jnp.isinf(jnp.maximum(*penalties(s)))


def is_finite(tree: Any) -> Array:
    return functools.reduce(jnp.logical_and, [jnp.isfinite(X).all() for X in jax.tree.leaves(tree)])


def is_valid(s: Vectors) -> Array:
    """Whether `solve` would accept these data."""
    can_be_met = (s.lower < jnp.inf) & (s.upper > -jnp.inf)
    has_nan = jnp.isnan(s.lower) | jnp.isnan(s.upper)
    sides = (can_be_met | is_hard(s)) & ~has_nan & (jnp.minimum(*penalties(s)) >= 0)
    return is_finite((s.x0, s.u_prev, s.x_ref, s.u_ref, s.c, s.q, s.r)) & sides.all()


def cost(m: Model, s: Vectors, x: Array, u: Array) -> Array:
    """Without penalties."""
    error, effort = x - s.x_ref, u - s.u_ref
    of_x = error * apply(m.Q, error) / 2 + s.q * x
    of_u = effort * apply(m.R, effort) / 2 + s.r * u
    if m.S is not None:
        of_x += delayed(s.x0, x) * apply(m.S, u)
    if m.R_rate is not None:
        rate = u - delayed(s.u_prev, u)
        of_u += rate * apply(m.R_rate, rate) / 2
    return of_x.sum() + of_u.sum()


def cost_of_violations(s: Vectors, values: Array, z: Array) -> Array:
    """The multipliers `z`, where they are not NaN, tell a violation from round-off."""
    linear, quadratic = penalties(s)
    most = jnp.where(s.lower > s.upper, jnp.inf, (abs(z) - linear) / quadratic)
    violations = jnp.maximum(jnp.fmin(jnp.stack([values - s.upper, s.lower - values]), most), 0)
    return jnp.where(is_hard(s), 0, violations * (linear + quadratic * violations / 2)).sum()


def constrained(m: Model, s: Vectors, x: Array, u: Array, sizes: Sizes) -> Array:
    """The values that `lower` and `upper` are for."""
    rows, rates = apply(m.C, x) + apply(m.D, u), u - delayed(s.u_prev, u)
    return joined(sizes, u, rows, rates, apply(m.C_final, x[-1]))


def within_bounds(s: Vectors, u: Array, sizes: Sizes) -> Array:
    if not sizes.bounds:
        return u
    return jnp.clip(u, by_kind(sizes, s.lower).bounds, by_kind(sizes, s.upper).bounds)


def delayed(first: Array, X: Array) -> Array:
    """At each step, the value of the step before."""
    return jnp.concatenate([first[None], X[:-1]])


def apply(X: Array, v: Array) -> Array:
    """Matrices times vectors, in full precision on a GPU too."""
    return jnp.einsum("...ij,...j->...i", X, v, precision="highest")
