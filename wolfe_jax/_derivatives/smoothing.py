"""Derivatives of the log-barrier problem, in which every constraint has some pull.

Newton's method goes from the exact solution to the barrier problem's. Two more steps from there
leave the point where it is, and their derivatives are the implicit ones, up to the third order.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._arrays import Arrays, rank
from .._batching.primitive import vary_together
from .._solver.model.masks import anywhere
from . import barrier
from .kkt import Tangent
from .products import Optimum


def tangent(arrays: Arrays, moving: Arrays, at: Optimum, roles: Array, weight: float) -> Tangent:
    """At the barrier problem's minimiser. `roles` are those of the implicit equalities."""
    at, changes = lax.stop_gradient(at), moving.present()

    def smoothed(most_equal: int, varied: dict[str, Array]) -> Tangent:
        data = arrays._replace(**varied).present()

        def one(ok: Array, x: Array, w: Array, roles: Array, *values: Array) -> tuple[Array, ...]:
            problem = Arrays(**dict(zip(data, values, strict=True)))
            return _minimizer(problem, Optimum(ok, x, w), roles, weight, most_equal)

        axes = ["(" + ",".join(f"{name}{i}" for i in range(rank(name))) + ")" for name in data]
        batched = jnp.vectorize(one, signature=f"(),(n),(w),(w),{','.join(axes)}->(n),(w),()")
        return Tangent(*batched(*vary_together([*at, roles, *data.values()])))

    def by_size(varied: dict[str, Array]) -> Tangent:
        """A place for every constraint that could be an equality would slow the usual case."""
        usual, most = arrays.sizes[1], _most_equalities(arrays)
        if usual == most:
            return smoothed(usual, varied)
        branches = (functools.partial(smoothed, count) for count in (most, usual))
        return lax.cond(anywhere(_has_further_equalities(arrays, roles)), *branches, varied)

    with jax.default_matmul_precision("highest"):
        primals = {name: getattr(arrays, name) for name in changes}
        changes = {name: jnp.broadcast_to(v, primals[name].shape) for name, v in changes.items()}
        return jax.jvp(by_size, (primals,), (changes,))[1]


def _most_equalities(arrays: Arrays) -> int:
    (n, m, k), bounds = arrays.sizes, (arrays.lb is not None) + (arrays.ub is not None)
    of_variables = n if bounds == 2 or (bounds and m + k) else 0
    return m + of_variables + (min(k, n) if arrays.h is None or arrays.h_lower is None else k)


def _has_further_equalities(arrays: Arrays, roles: Array) -> Array:
    """Whether any problem has one beside the rows of `A`."""
    found = (roles != 0).any()
    for lower, upper in ((arrays.lb, arrays.ub), (arrays.h_lower, arrays.h)):
        if lower is not None and upper is not None:
            found |= (lower == upper).any()
    return found


def _minimizer(
    arrays: Arrays, at: Optimum, roles: Array, weight: float, most_equal: int
) -> tuple[Array, ...]:
    """Its `x`, multipliers and cost. They are zero for a problem that has no solution."""
    (ok, x, w), k = at, arrays.sizes[2]
    has_both = arrays.penalty is not None and arrays.quadratic_penalty is not None
    if has_both:
        arrays, w = _with_two_copies(arrays, w)
        roles = jnp.pad(roles, (0, k))
    frozen = barrier.of_problem(lax.stop_gradient(arrays), roles, ok, weight, most_equal)
    point = barrier.centred(frozen, barrier.near(frozen, x, w))
    jacobian = barrier.jacobian(frozen, point)
    # Whatever failed is replaced before it is differentiated, and contributes zero.
    ok &= jnp.isfinite(sum(v.sum() for v in barrier.newton_step(frozen, point, jacobian)))
    point = jax.tree.map(lambda v: jnp.where(ok, v, 1), point)
    jacobian = jax.tree.map(lambda X: jnp.where(ok, X, _harmless(X)), jacobian)
    problem = barrier.of_problem(arrays, roles, ok, weight, most_equal)
    for _ in range(2):
        point = barrier.advanced(point, barrier.newton_step(problem, point, jacobian))

    x, excess = point.x, jnp.maximum(-problem.slacks(point.x), 0)
    paid = jnp.where(problem.soft, problem.penalty * excess, 0).sum()
    compliant = problem.present & (problem.compliance > 0)
    paid += (
        jnp.where(compliant, excess**2 / jnp.where(compliant, problem.compliance, 1), 0).sum() / 2
    )
    if arrays.s is not None:
        paid += (jnp.where(ok, arrays.s, 0) ** 2).sum() / 2
    w = problem.multipliers(point)
    if has_both:
        w = w[:-k].at[-k:].add(w[-k:])
    return tuple(jnp.where(ok, v, 0) for v in (x, w, x @ (problem.P @ x / 2 + problem.q) + paid))


def _harmless(like: Array) -> Array:
    """The identity in place of a factor, and zeros in place of a vector."""
    return jnp.eye(len(like), dtype=like.dtype) if like.ndim == 2 else jnp.zeros_like(like)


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
