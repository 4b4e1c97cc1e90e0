"""One control problem from start to finish: condense, solve, check, and recover the trajectory.

An overflow that is multiplied by a zero cotangent is NaN, and would reach whatever a batch shares.
So each result takes its derivative from a second evaluation, whose data are zero if the first
failed.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._api import solve
from .._derivatives.borrowed import with_derivatives_of
from .._solution import Plan, Solution, Status
from . import check
from .condensing import Condensed, Prepared, condense, prepare, simulate
from .problem import (
    Sizes,
    Vectors,
    apply,
    as_model,
    as_vectors,
    by_kind,
    constrained,
    cost,
    cost_of_violations,
    is_finite,
    is_valid,
    joined,
)

Tree = TypeVar("Tree")

_MOST_ATTEMPTS = 6


class Options(NamedTuple):
    smoothing: float
    max_iter: int | None
    tol: float | None
    implementation: str | None


class _Program(NamedTuple):
    """The arrays of `solve`."""

    P: Array
    q: Array
    G: Array
    h_lower: Array
    h: Array
    penalty: Array | None
    quadratic_penalty: Array | None

    def solve(self, basis: Array | None, options: Options) -> Solution:
        keywords: dict[str, Any] = self._asdict() | options._asdict()
        return solve(**keywords, warm_start=basis)

    def relaxed(self, margin: Array) -> "_Program":
        return self._replace(h_lower=self.h_lower - margin, h=self.h + margin)


def set_up(given: Mapping[str, Array], has_side: Array, sizes: Sizes) -> Prepared:
    """The work on the matrices."""
    m = as_model(given, sizes)
    found = prepare(lax.stop_gradient(m), has_side, sizes)
    return with_derivatives_of(prepare(_masked(is_finite(found), m), has_side, sizes), found)


def solve_one(
    p: Prepared, given: Mapping[str, Array], basis: Array | None, sizes: Sizes, options: Options
) -> Plan:
    m, n = p.model, sizes.horizon * sizes.inputs
    tol = options.tol or (1e-5 if p.P.dtype == jnp.float32 else 1e-9)
    s = as_vectors(given, m, sizes)
    has_valid_data = is_finite(m) & is_valid(s)

    found = condense(*lax.stop_gradient((p, s)), sizes)
    is_usable = has_valid_data & is_finite((found.q, found.constant, found.x_free, found.u_free))
    qp = with_derivatives_of(condense(p, _masked(is_usable, s), sizes), _masked(is_usable, found))
    # A problem that cannot be used is given a NaN that nothing is differentiated through.
    q = jnp.where(is_usable, qp.q, jnp.nan)
    program = _Program(p.P, q, p.G, qp.lower, qp.upper, s.penalty, s.quadratic_penalty)
    if basis is not None:
        bounds, rows, rates = jnp.split(basis, [sizes.inputs, sizes.inputs + sizes.rows], 1)
        basis = jnp.pad(joined(sizes, bounds, rows, rates, jnp.int8(0)), (n, 0))

    if sizes.may_conflict:
        allowance = check.allowance(*lax.stop_gradient((p, s, qp)), sizes, tol)
        margin, solution = _solve_within(
            allowance, p.is_unreachable, lax.stop_gradient(program), basis, options, tol
        )
        program, basis = program.relaxed(margin), solution.basis
        solution = with_derivatives_of(program.solve(basis, options), solution)
    else:
        solution = program.solve(basis, options)

    plan = _plan(*lax.stop_gradient((p, s, qp, solution)), has_valid_data, sizes, tol)
    v, z = solution.x, solution.z
    if options.smoothing:
        centre = _barrier_minimiser(lax.stop_gradient(program), basis, options)
        v, z = with_derivatives_of((v, z), centre)
    v, z, objective = _masked(plan.ok, (v, z, solution.objective + qp.constant))
    at = check.point_at(p, qp.centred, v.reshape(s.r.shape), z, sizes)
    x = jnp.pad(at.x, ((1, 0), (0, 0))) + s.x0
    sources = dict(x=x, u=at.u, objective=objective, costate=at.costate, **_multipliers(z, sizes))
    return with_derivatives_of(_masked(plan.ok, Plan(**vars(plan) | sources)), plan)


def _solve_within(
    allowance: Array,
    is_unreachable: Array,
    program: _Program,
    basis: Array | None,
    options: Options,
    tol: float,
) -> tuple[Array, Solution]:
    """Solve, with the sides relaxed by the least share of `allowance` that is found to be needed.

    A loop that follows its plan to a limit passes it by round-off, which no input may undo. Any
    margin is used up by the minimiser and needed again at the next tick, so none is given unasked.
    """
    eps = float(jnp.finfo(allowance.dtype).eps)

    def margin(share: Array) -> Array:
        return allowance * jnp.where(is_unreachable, 1, share)

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, share, _, last = carry
        relaxed = program.relaxed(margin(share))
        # Under vmap the loop runs for all if it does for one, and a NaN ends the others at once.
        relaxed = relaxed._replace(q=jnp.where(goes_on(carry), program.q, jnp.nan))
        solution = relaxed.solve(basis, options)
        z = solution.certificate.z
        terms = z * jnp.where(z > 0, relaxed.h, jnp.where(z < 0, relaxed.h_lower, 0))
        gap = 4 * eps * abs(terms).sum() - terms.sum()
        proved = share + gap / (abs(z) * jnp.where(is_unreachable, 0, allowance)).sum()
        # A conflict that is too slight to prove leaves only a point that violates something.
        guessed = jnp.where(solution.primal_residual > 0, 2 * share + eps / tol, jnp.inf)
        following = jnp.select(
            [solution.status == int(Status.INFEASIBLE), solution.status == int(Status.INACCURATE)],
            [proved, guessed],
            jnp.inf,
        )
        return count + 1, following, share, solution

    def goes_on(carry: tuple[Any, ...]) -> Array:
        return (carry[0] < _MOST_ATTEMPTS) & (carry[1] <= 1)

    def zeros(X: Any) -> Array:
        return jnp.zeros_like(program.q, X.dtype, X.shape)

    zero = zeros(jnp.zeros((), allowance.dtype))
    nothing = jax.tree.map(zeros, jax.eval_shape(lambda: program.solve(basis, options)))
    _, _, share, solution = lax.while_loop(goes_on, attempt, (0, zero, zero, nothing))
    return margin(share), solution


def _plan(
    p: Prepared,
    s: Vectors,
    qp: Condensed,
    solution: Solution,
    has_valid_data: Array,
    sizes: Sizes,
    tol: float,
) -> Plan:
    """The checked values of the plan."""
    m, has_minimiser = p.model, solution.ok
    v, z = (jnp.where(jnp.isfinite(X), X, 0) for X in (solution.x.reshape(s.r.shape), solution.z))
    at = check.point_at(p, qp.centred, v, z, sizes)
    gave_up = check.is_impossible(m, s, solution, sizes)
    gave_up |= has_valid_data & (solution.status == int(Status.INVALID_INPUT))  # by overflow
    has_point = gave_up | ~jnp.isnan(solution.x[0])
    gave_up |= has_minimiser & ~check.is_accurate(p, qp, at, v, z, sizes, tol)

    u = jnp.nan_to_num(qp.u_guess + at.u)
    u = check.on_active_bounds(s, u, jnp.where(has_minimiser, z, 0), sizes)
    # Clipping the inputs opens the loop and lets round-off grow, so only failures are simulated.
    forcing = (apply(m.B, u) + s.c).at[0].add(apply(m.A[0], s.x0))
    most = float(jnp.finfo(u.dtype).max) ** 0.5
    x = jnp.clip(jnp.nan_to_num(simulate(m.A, forcing)), -most, most)
    x = jnp.where(has_minimiser, s.x0 + at.x, x)
    objective = cost(m, s, x, u)
    if s.penalty is not None or s.quadratic_penalty is not None:
        values = constrained(m, s, x, u, sizes)
        objective += cost_of_violations(s, values, jnp.where(has_minimiser, z, jnp.nan))

    fields = dict(x=jnp.concatenate([s.x0[None], x]), u=u, costate=at.costate)
    fields |= _multipliers(z, sizes)
    codes = by_kind(sizes, solution.basis[v.size :])
    return Plan(
        **{name: jnp.where(has_point, X, jnp.nan) for name, X in fields.items()},
        objective=jnp.where(has_point, objective, solution.objective),
        status=jnp.where(gave_up, int(Status.INACCURATE), solution.status),
        iterations=solution.iterations,
        basis=jnp.concatenate([_of_inputs(codes.bounds, sizes), codes.rows, codes.rates], 1),
    )


def _multipliers(z: Array, sizes: Sizes) -> dict[str, Array]:
    bounds, rows, rates, final = by_kind(sizes, z)
    return dict(z_box=_of_inputs(bounds, sizes), z=jnp.concatenate([rows, rates], 1), z_final=final)


def _of_inputs(bounds: Array, sizes: Sizes) -> Array:
    """Zeros if there are no bounds."""
    return jnp.pad(bounds, ((0, 0), (0, sizes.inputs - sizes.bounds)))


def _barrier_minimiser(
    program: _Program, basis: Array | None, options: Options
) -> tuple[Array, Array]:
    """The `x` and `z` whose derivatives `smoothing` gives, at which those in `A` and `B` are taken.

    `solve` does not return them. But with variables in units of `t` and rows in units of `1 / t`
    they are divided by `t`, so their derivatives at 1 are their negatives.
    """
    powers = dict(P=2, q=1, G=2, h_lower=1, h=1, penalty=-1, quadratic_penalty=-2)

    def in_units(t: Array) -> tuple[Array, Array]:
        def scaled(X: Array | None, power: int) -> Any:
            if X is None:
                return None
            return jnp.where(jnp.isinf(X), X, t**power * jnp.where(jnp.isinf(X), 0, X))

        arrays = {name: scaled(X, powers[name]) for name, X in program._asdict().items()}
        solution = _Program(**arrays).solve(basis, options)
        return -solution.x, -solution.z

    one = jnp.ones((), program.P.dtype)
    return jax.jvp(in_units, (one,), (one,))[1]


def _masked(keep: Array, tree: Tree) -> Tree:
    return jax.tree.map(lambda X: jnp.where(keep, X, jnp.zeros((), X.dtype)), tree)
