"""`solve_mpc`: linear model predictive control, condensed and handed to `solve`."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._api import solve
from .._arguments import count_option, real_option
from .._batching.implementation import requested
from .._solution import Solution, Status, describe, exportable
from . import mpc_check
from .mpc_arguments import Sizes, Stages, as_stages, checked, checked_basis, cleaned
from .mpc_condensing import (
    Condensed,
    Prepared,
    apply,
    condense,
    cost,
    largest_state,
    prepare,
    roll_out,
)
from .mpc_memory import model_of, remembered


@exportable
@dataclasses.dataclass(frozen=True, repr=False)
class Plan:
    """The trajectories that `solve_mpc` found. Every field has the batch's leading axes.

    `x` and `u` are NaN if there is no minimiser. If the solver gave up, they are its best attempt,
    which is finite and within `lb` and `ub`.

    Attributes:
        x: `(..., horizon + 1, states)`, starting with `x0`.
        u: `(..., horizon, inputs)`, exactly within `lb` and `ub`.
        objective: The cost, with the penalties of any soft rows that are violated.
        status: A `Status` code.
        iterations: Pivots taken after the starting basis was set up.
        basis: `(..., horizon, inputs + rows)`, for `warm_start`. Each step has a code for each
            input, then for each row of `C` and `D`: 0 if inactive, 1 or -1 if active at the upper
            or lower side, and 2 or -2 if beyond it at a linear penalty. Shift it along its time
            axis as you shift `u`.
    """

    x: Array
    u: Array
    objective: Array
    status: Array
    iterations: Array
    basis: Array

    @property
    def ok(self) -> Array:
        """Where the status is `OPTIMAL`."""
        return self.status == int(Status.OPTIMAL)

    def __repr__(self) -> str:
        fields = {name: getattr(self, name) for name in ("x", "u", "objective", "iterations")}
        return describe("Plan", self.status, fields)


class _Options(NamedTuple):
    smoothing: float
    max_iter: int | None
    tol: float | None
    implementation: str | None


def solve_mpc(
    A: Any,
    B: Any,
    Q: Any,
    R: Any,
    x0: Any,
    *,
    horizon: int | None = None,
    c: Any = 0,
    q: Any = 0,
    r: Any = 0,
    lb: Any = None,
    ub: Any = None,
    C: Any = None,
    D: Any = None,
    h: Any = None,
    h_lower: Any = None,
    penalty: Any = None,
    quadratic_penalty: Any = None,
    warm_start: Any = None,
    smoothing: float = 0.0,
    max_iter: int | None = None,
    tol: float | None = None,
    implementation: str | None = None,
) -> Plan:
    """Plan the inputs of a linear system over a horizon, for model predictive control.

    Step `k = 0 ... horizon - 1` applies the input `u[k]` and reaches the state `x[k+1]`:

        minimise    sum of x[k+1]'Q[k]x[k+1] / 2 + q[k]'x[k+1] + u[k]'R[k]u[k] / 2 + r[k]'u[k]
        subject to  x[k+1] = A[k]x[k] + B[k]u[k] + c[k],  x[0] = x0
                    lb[k] <= u[k] <= ub[k],  h_lower[k] <= C[k]x[k+1] + D[k]u[k] <= h[k]

    Every array but `x0` and `warm_start` may have one leading axis, which is time. Without it, the
    array holds at every step, and a scalar fills a vector. Leading axes of `x0` and `warm_start`
    are a batch that shares one set-up; use `vmap` for any other batch.

    The states are eliminated around a stabilising feedback, so an unstable plant is solved
    accurately over a long horizon, in float32 too. If the bounds cannot stop the state from growing
    by many orders of magnitude, the status may be `INACCURATE`. It is `NONCONVEX` if the cost is
    not convex in the inputs. `x`, `u` and `objective` are differentiable in every array. Precision,
    statuses and transforms are otherwise those of `solve`, and values never raise.

    Args:
        A: `(states, states)`.
        B: `(states, inputs)`.
        Q: `(states, states)`, which may be singular. Only its symmetric part counts. A terminal
            cost is its last entry in time.
        R: `(inputs, inputs)`, likewise.
        x0: `(..., states)`.
        horizon: The number of steps, static under `jit`. Needed only if no array has a time axis.
        c: `(states,)`.
        q: `(states,)`. To track a reference, pass `-Q @ reference`.
        r: `(inputs,)`.
        lb: `(inputs,)`. Bounds are always hard. Here and in the sides of rows, a size of 1e20 or
            more means none, as in `solve`.
        ub: `(inputs,)`.
        C: `(rows, states)`, or `(states,)` for one row. Zero if left out.
        D: `(rows, inputs)`, or `(inputs,)` for one row. Zero if left out.
        h: `(rows,)`.
        h_lower: `(rows,)`.
        penalty: `(rows,)`. Violating a row by `v` costs
            `penalty * v + quadratic_penalty * v**2 / 2`.
        quadratic_penalty: `(rows,)`. If only one penalty is given the other is 0; a row is hard
            where either is infinite.
        warm_start: `(..., horizon, inputs + rows)` integers: the `basis` of an earlier plan,
            shifted or not. Zeros are a cold start.
        smoothing: Above 0, derivatives are those of the log-barrier problem with this weight. The
            plan stays exact.
        max_iter: The most pivots for one problem, as in `solve`.
        tol: The relative residual that the final check allows: 1e-9, or 1e-5 in float32.
        implementation: `"native"`, `"jax"` or None, as in `solve`.

    Returns:
        A `Plan`, with the leading axes of `x0` and `warm_start`.

    Raises:
        ValueError: For shapes or time axes that do not fit, a problem that is too large, or a bad
            option.
        TypeError: For an argument that is not an array of real numbers.
    """
    given = dict(A=A, B=B, Q=Q, R=R, x0=x0, c=c, q=q, r=r, lb=lb, ub=ub, C=C, D=D, h=h)
    given |= dict(h_lower=h_lower, penalty=penalty, quadratic_penalty=quadratic_penalty)
    arrays, sizes = checked(given, horizon)
    if warm_start is not None:
        warm_start = checked_basis(warm_start, arrays["x0"], sizes)
    options = _Options(
        smoothing=real_option("smoothing", smoothing, zero_allowed=True),
        max_iter=None if max_iter is None else count_option("max_iter", max_iter, 0),
        tol=None if tol is None else real_option("tol", tol, zero_allowed=False),
        implementation=requested(implementation),
    )
    return _plan(arrays, remembered(arrays, sizes), warm_start, sizes, options)


@functools.partial(jax.jit, static_argnums=(3, 4))
@jax.numpy_rank_promotion("allow")
def _plan(
    arrays: Mapping[str, Array],
    prepared: Prepared | None,
    basis: Array | None,
    sizes: Sizes,
    options: _Options,
) -> Plan:
    def by_step(X: Array, width: int = sizes.bounds + sizes.rows) -> Array:
        return X.reshape(*X.shape[:-1], sizes.horizon, width)

    x0 = arrays["x0"]
    x0 = x0 + jnp.zeros_like(x0 if basis is None else basis[..., 0, :1], x0.dtype)
    s, is_valid = cleaned(as_stages(arrays, sizes))
    is_valid &= jnp.isfinite(x0).all(-1)
    is_usable = (is_valid & (abs(x0) < largest_state(x0)).all(-1))[..., None]
    start = jnp.where(is_usable, x0, 0)

    condensed = condense(s, prepared or prepare(model_of(arrays, sizes), sizes), start, sizes)
    # A problem that cannot be used is given a NaN that nothing is differentiated through.
    condensed = condensed._replace(q=jnp.where(is_usable, condensed.q, jnp.nan))
    solution = _solve_condensed(s, condensed, basis, sizes, options)
    v = by_step(jnp.where(jnp.isfinite(solution.x), solution.x, 0), sizes.inputs)
    x, u = roll_out(s, condensed.K, start, v, solution.ok)

    z, farkas = by_step(solution.z), by_step(solution.certificate.z)
    gave_up = solution.ok & ~mpc_check.is_accurate(s, condensed, x, u, z, sizes, options.tol)
    gave_up |= mpc_check.is_impossible(s, solution.status, farkas, sizes)
    gave_up |= is_valid & (solution.status == int(Status.INVALID_INPUT))  # by overflow
    ok, has_point = solution.ok & ~gave_up, gave_up | ~jnp.isnan(solution.x[..., 0])

    if sizes.bounds:
        z = jnp.where(solution.ok[..., None, None], z[..., : sizes.bounds], 0)
        u = mpc_check.on_active_bounds(s, u, z)
    reached = x[..., 1:, :]
    objective = cost(s, reached, u)
    if s.penalty is not None or s.quadratic_penalty is not None or options.smoothing:
        # Only the solver can tell a violation from round-off, or knows the cost under smoothing.
        objective += _penalties(s, reached, u)
        objective = jnp.where(ok, solution.objective + condensed.constant, objective)
    sources = x, u
    if options.smoothing:
        centre = _barrier_minimiser(*lax.stop_gradient((s, condensed)), basis, sizes, options)
        v = _with_derivative_of(v, by_step(centre, sizes.inputs))
        sources = roll_out(s, condensed.K, start, v, solution.ok)

    def delivered(source: Array, value: Array, missing: Array | float = jnp.nan) -> Array:
        axes = tuple(range(ok.ndim, value.ndim))
        value = jnp.where(jnp.expand_dims(has_point, axes), value, missing)
        return _with_derivative_of(jnp.where(jnp.expand_dims(ok, axes), source, 0), value)

    codes = by_step(solution.basis[..., sizes.horizon * sizes.inputs :])
    unbounded = jnp.zeros_like(u[..., sizes.bounds :], codes.dtype)
    return Plan(
        x=delivered(sources[0], jnp.concatenate([x0[..., None, :], reached], -2)),
        u=delivered(sources[1], jnp.clip(u, s.lb, s.ub)),
        objective=delivered(objective, objective, missing=solution.objective),
        status=jnp.where(gave_up, int(Status.INACCURATE), solution.status),
        iterations=solution.iterations,
        basis=jnp.concatenate([unbounded, codes], -1),
    )


def _solve_condensed(
    s: Stages, condensed: Condensed, basis: Array | None, sizes: Sizes, options: _Options
) -> Solution:
    def flat(X: Array) -> Array:
        return X.reshape(*X.shape[:-2], X.shape[-2] * X.shape[-1])

    def joined(of_inputs: Array, of_rows: Array) -> Array:
        return jnp.concatenate([of_inputs[:, : sizes.bounds], of_rows], 1)

    def softening(penalty: Array | None) -> Array | None:
        hard = jnp.full_like(s.lb, jnp.inf)
        return None if penalty is None else flat(joined(hard, penalty))

    if basis is not None:
        free = jnp.zeros_like(condensed.q, jnp.int8)
        codes = flat(basis[..., sizes.inputs - sizes.bounds :])
        basis = jnp.concatenate([free, codes + free[..., :1]], -1)
    keywords = options._asdict()
    return solve(
        condensed.P,
        condensed.q,
        condensed.G,
        flat(joined(s.ub, s.h) - condensed.offset),
        h_lower=flat(joined(s.lb, s.h_lower) - condensed.offset),
        penalty=softening(s.penalty),
        quadratic_penalty=softening(s.quadratic_penalty),
        warm_start=basis,
        **keywords,
    )


def _penalties(s: Stages, reached: Array, u: Array) -> Array:
    values = apply(s.C, reached) + apply(s.D, u)
    violation = jnp.maximum(jnp.maximum(values - s.h, s.h_lower - values), 0)
    linear, quadratic = (0 if X is None else X for X in (s.penalty, s.quadratic_penalty))
    costs = violation * (linear + quadratic * violation / 2)
    return jnp.where(jnp.isfinite(costs), costs, 0).sum((-2, -1))


def _barrier_minimiser(
    s: Stages, condensed: Condensed, basis: Array | None, sizes: Sizes, options: _Options
) -> Array:
    """The point whose derivatives `smoothing` gives, at which those in `A` and `B` are taken.

    `solve` does not return it. But in units of `t` it is `v / t`, whose derivative at 1 is `-v`.
    """

    def in_units(t: Array) -> Array:
        scaled = condensed._replace(P=t * t * condensed.P, q=t * condensed.q, G=t * condensed.G)
        return _solve_condensed(s, scaled, basis, sizes, options).x

    one = jnp.ones((), s.A.dtype)
    return -jax.jvp(in_units, (one,), (one,))[1]


@jax.custom_jvp
def _with_derivative_of(source: Array, value: Array) -> Array:
    return value


@_with_derivative_of.defjvp
def _borrow_derivative(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return _with_derivative_of(*primals), tangents[0]
