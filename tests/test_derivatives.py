"""Derivatives against finite differences, and under each mix of transforms."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import wolfe_jax
from testbed import families
from testbed.problems import planted, small_integers

from .helpers import BATCH, SHAPE, K, by_reference, cast

ARGUMENTS = (*wolfe_jax.Problem._fields, "h_lower", "penalty")


def outputs(problems, **options):
    s = wolfe_jax.solve(**problems, **options)
    return s.x, s.y, s.z, s.z_box, s.objective


@jax.jit
def forward(problems, tangents):
    return jax.jvp(outputs, (problems,), (tangents,))


@jax.jit
def backward(problems, cotangents):
    return jax.vjp(outputs, problems)[1](cotangents)[0]


def with_every_kind_of_limit(rng):
    problems, _ = planted(rng, *SHAPE)
    return problems | dict(
        q=3 * rng.standard_normal(problems["q"].shape),
        h_lower=problems["h"] - rng.uniform(1.1, 2, (BATCH, K)),
        penalty=np.where(rng.random((BATCH, K)) < 0.5, rng.uniform(0.1, 2, (BATCH, K)), np.inf),
    )


def like(rng, tree):
    return jax.tree.map(lambda X: rng.standard_normal(X.shape), tree)


def central_difference(function, problems, tangents, step=1e-6):
    ends = [
        function(jax.tree.map(lambda X, dX, s=s: X + s * dX, problems, tangents))
        for s in (step, -step)
    ]
    return jax.tree.map(lambda a, b: (a - b) / (2 * step), *ends)


def inner(a, b):
    return sum(np.vdot(u, v) for u, v in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True))


@pytest.mark.parametrize("name", ARGUMENTS)
def test_both_modes_match_finite_differences(rng, name):
    problems = with_every_kind_of_limit(rng)
    tangents = {key: X * (key == name) for key, X in like(rng, problems).items()}
    values, change = forward(problems, tangents)
    expected = central_difference(lambda p: forward(p, tangents)[0], problems, tangents, 1e-7)
    assert abs(change[0]).max() > 0.1
    chex.assert_trees_all_close(change, expected, rtol=1e-4, atol=1e-4)
    cotangents = like(rng, values)
    assert inner(backward(problems, cotangents), tangents) == pytest.approx(
        inner(cotangents, change)
    )


def test_finite_when_degenerate_and_zero_when_failed(rng):
    problems = small_integers(rng, *SHAPE)
    problems |= dict(h_lower=np.full((BATCH, K), -np.inf), penalty=np.full((BATCH, K), np.inf))
    problems["G"][0, 0, 0], problems["P"][1] = np.nan, -np.eye(5)
    values, change = forward(problems, like(rng, problems))
    gradient, failed = backward(problems, like(rng, values)), np.isnan(values[0][:, 0])
    assert 2 < failed.sum() < BATCH / 2
    for X in map(np.asarray, jax.tree.leaves((change, gradient))):
        assert abs(X).max() < 1e4
        assert not X[failed].any()


def test_fixed_variable_stays_fixed_even_with_a_zero_multiplier(rng):
    problems = with_every_kind_of_limit(rng)
    for name in "PGA":
        problems[name][..., 0] = 0
    problems["P"][:, 0] = np.eye(5)[0]
    problems["q"][:, 0] = problems["lb"][:, 0] = problems["ub"][:, 0] = 0
    tangents = {name: X * (name == "q") for name, X in like(rng, problems).items()}
    change = forward(problems, tangents)[1][0]
    assert change[:, 1:].any()
    assert not change[:, 0].any()


def test_linear_programs_match_finite_differences(rng):
    problems = with_every_kind_of_limit(rng)
    problems |= dict(
        P=0 * problems["P"], lb=np.maximum(problems["lb"], -9), ub=np.minimum(problems["ub"], 9)
    )
    tangents = like(rng, problems) | dict(P=problems["P"])
    expected = central_difference(lambda p: forward(p, tangents)[0], problems, tangents, 1e-7)
    chex.assert_trees_all_close(forward(problems, tangents)[1], expected, rtol=1e-4, atol=1e-4)


# Projecting c onto x0 + x1 <= 1 from beyond it: x = (c0 - c1 + 1, c1 - c0 + 1) / 2, and the
# least cost of |x|²/2 - c'x has gradient -x.
C = np.array([[2.0, 1.0], [1.0, 3.0]])
JACOBIAN = np.array([[0.5, -0.5], [-0.5, 0.5]])
X = C @ JACOBIAN + 0.5


def project(c, **options):
    return wolfe_jax.solve(np.eye(2), -c, [1, 1], 1, **dict(method="dual") | options)


def cost(c, **options):
    return project(c, **options).objective


def carried(C):
    def step(basis, c):
        solution = project(c, warm_start=basis)
        return solution.basis, solution.objective

    return lax.scan(step, wolfe_jax.cold_basis(None, C[0], [1, 1], 1), C)[1].sum()


MIXES = {
    "grad": (lambda: jax.grad(cost)(C[0]), -X[0]),
    "vmap of jacrev of jit": (
        lambda: jax.vmap(jax.jacrev(jax.jit(lambda c: project(c).x)))(C),
        [JACOBIAN] * 2,
    ),
    "jit of jacfwd of vmap": (
        lambda: jax.jit(jax.jacfwd(jax.vmap(lambda c: project(c).x)))(C)[1, :, 1],
        JACOBIAN,
    ),
    "grad of scan": (lambda: jax.grad(carried)(C), -X),
    "scan of hessian": (lambda: lax.map(jax.hessian(cost), C), [-JACOBIAN] * 2),
    "jacrev of grad, two-phase": (
        lambda: jax.jacrev(jax.grad(lambda c: cost(c, method="two_phase")))(C[0]),
        -JACOBIAN,
    ),
}


@pytest.mark.parametrize("mix", MIXES)
def test_mixes_of_transforms(mix):
    compute, expected = MIXES[mix]
    np.testing.assert_allclose(compute(), expected, atol=1e-12)


def test_second_derivatives_through_shared_matrices_with_a_failed_problem(rng):
    problem = {name: X[0] for name, X in planted(rng, 1, 3, 1, 3)[0].items()}
    q = np.stack([problem.pop("q"), np.full(3, np.nan)])
    matrices = {name: problem.pop(name) for name in "PGA"}

    def loss(matrices):
        solution = wolfe_jax.solve(q=q, **matrices, **problem, method="dual")
        return (jnp.where(solution.ok[..., None], solution.x, 0) ** 3).sum()

    tangents = like(rng, matrices)
    both = jax.jit(lambda matrices: jax.jvp(jax.grad(loss), (matrices,), (tangents,)))
    expected = central_difference(lambda matrices: both(matrices)[0], matrices, tangents)
    chex.assert_tree_all_finite(expected)
    chex.assert_trees_all_close(both(matrices)[1], expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(("dtype", "weight"), [(np.float32, 1e6), (np.float64, 1e12)])
def test_heavy_slacks_drop_no_held_row(dtype, weight):
    p = cast(cast(families.batch(families.slacks, 0, 12, weight), np.float32), dtype)
    direction, step = np.array([1, -2, 0.5, 1.5, -1, 0.25]), 2.0**-40
    tangent = np.broadcast_to(direction, p["h"].shape).astype(dtype)
    change = jax.jvp(lambda h: wolfe_jax.solve(**p | dict(h=h)).x, (p["h"],), (tangent,))[1]
    start, end = (by_reference(p | dict(h=p["h"] + t * direction), exact=True).x for t in (0, step))
    np.testing.assert_allclose(change, (end - start).astype(float) / step, rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize("other", ["row", "bound"])
def test_an_equality_typed_as_two_limits_binds_at_a_zero_multiplier(rng, other):
    problems = with_every_kind_of_limit(rng)
    none = np.full((BATCH, K), np.inf)
    problems |= dict(h=none.copy(), h_lower=-none, penalty=none, lb=-none[:, :5], ub=none[:, :5])
    problems |= {name: 0 * problems[name] for name in "qAb"}
    problems["G"][:, 0], problems["h"][:, 0] = 2 * np.eye(5)[0], 0
    if other == "row":
        problems["G"][:, 5], problems["h"][:, 5] = -3 * np.eye(5)[0], 0
    else:
        problems["lb"][:, 0] = 0
    tangents = {name: X * (name == "q") for name, X in like(rng, problems).items()}
    change = forward(problems, tangents)[1][0]
    expected = -np.linalg.solve(problems["P"][:, 1:, 1:], tangents["q"][:, 1:, None])[..., 0]
    np.testing.assert_allclose(change, np.pad(expected, ((0, 0), (1, 0))), atol=1e-9)


def test_the_columns_of_a_jacobian_are_the_derivatives_along_each_axis(rng):
    problems = with_every_kind_of_limit(rng)

    def x(shift):
        return wolfe_jax.solve(**problems | dict(q=problems["q"] + shift)).x

    zeros = {name: np.zeros_like(X) for name, X in problems.items()}
    columns = [forward(problems, zeros | dict(q=zeros["q"] + e))[1][0] for e in np.eye(5)]
    jacobian = jax.jit(jax.jacfwd(x))(np.zeros((1, 5)))[:, :, 0]
    np.testing.assert_allclose(jacobian, np.stack(columns, -1), atol=1e-12)
