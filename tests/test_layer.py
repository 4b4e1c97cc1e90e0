"""The CVXPY layer. Each shape is a long compile for the JAX solver, which runs only the first."""

import copy
import pickle
from unittest import mock

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from wolfe_jax import Status
from wolfe_jax.cvxpy import CvxpyLayer, _layer

from .compositions import by_clarabel, composition
from .helpers import run_python

many_shapes = pytest.mark.kernel_only("each model is a shape of its own")
VERSION = tuple(map(int, cp.__version__.split(".")[:2]))


def portfolio():
    w, mean, held = cp.Variable(5), cp.Parameter(5), cp.Parameter(5)
    fee, cap = cp.Parameter(nonneg=True), cp.Parameter()
    risk = cp.sum_squares(np.linspace(-1, 1, 10).reshape(2, 5) @ w) + cp.sum_squares(w)
    rows = [cp.sum(w) == 1, w <= cap, w >= 0, w[0] + w[1] <= 0.4]
    trades = cp.Variable(5)
    problem = cp.Problem(
        cp.Maximize(1 + mean @ w - risk - fee * cp.norm1(trades)), [*rows, trades == w - held]
    )
    return problem, [mean, held, fee, cap], [w, *(row.dual_variables[0] for row in rows)]


def markets(rng, size=4):
    return [
        rng.standard_normal((size, 5)),
        rng.dirichlet(np.ones(5)),
        np.array(0.1),
        np.array(0.45),
    ]


def assert_matches_clarabel(problem, parameters, variables, values, atol=1e-6):
    found, solution = CvxpyLayer(problem, parameters, variables).solve(*values)
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = value
    assert_allclose(solution.objective, by_clarabel(problem), atol=1e-7)
    for X, variable in zip(found, variables, strict=True):
        expected = (
            variable.value.toarray() if hasattr(variable.value, "toarray") else variable.value
        )
        assert X.shape == variable.shape
        assert_allclose(X, expected, atol=atol)


def assert_matches_differences(rng, function, values):
    """Forward mode against central differences, and reverse mode against that."""
    moves = [rng.standard_normal(np.shape(value)) for value in values]

    def flat(*values):
        return jnp.concatenate([X.ravel() for X in function(*values)])

    @jax.jit
    def both_modes(*values):
        found, linear = jax.linearize(flat, *values)
        change = linear(*moves)
        return found, change, jax.linear_transpose(linear, *values)(change)

    (_, change, back), (high, _, _), (low, _, _) = (
        both_modes(*(v + step * d for v, d in zip(values, moves, strict=True)))
        for step in (0, 1e-7, -1e-7)
    )
    assert_allclose(change, (high - low) / 2e-7, atol=1e-5, rtol=1e-5, equal_nan=False)
    assert_allclose(sum(map(np.vdot, back, moves)), change @ change, atol=1e-9)


def arguments(problem, parameters, variables, *values):
    """The shapes of the arrays that the solver gets."""
    layer, seen = CvxpyLayer(problem, parameters, variables), {}

    def spy(function):
        def call(**given):
            seen.update({name: X.shape for name, X in given.items() if X is not None})
            return function(**given)

        return call

    spies = {name: spy(getattr(_layer, name)) for name in ("solve", "solve_least_squares")}
    with mock.patch.multiple(_layer, **spies):
        jax.eval_shape(copy.copy(layer), *values)
    return seen


def test_a_portfolio_has_cvxpys_values_and_their_derivatives(rng):
    problem, parameters, variables = portfolio()
    layer, values = CvxpyLayer(problem, parameters=parameters, variables=variables), markets(rng)

    def results(*values):
        found, solution = layer.solve(*values)
        return *found, solution.objective

    found = results(*values)
    for i, mean in enumerate(values[0]):
        for parameter, value in zip(parameters, [mean, *values[1:]], strict=True):
            parameter.value = value
        objective = by_clarabel(problem)
        for X, expected in zip(found, [*(v.value for v in variables), objective], strict=True):
            assert_allclose(X[i], expected, atol=1e-6)
    assert_matches_differences(rng, results, values)


@many_shapes
@pytest.mark.parametrize("seed", range(24))
def test_random_compositions_of_atoms(seed):
    rng, (problem, parameters, variables) = np.random.default_rng(seed), composition(seed)
    priced = [row for row in problem.constraints if rng.random() < 0.5]
    duals = [row.dual_variables[0] for row in priced]
    layer = CvxpyLayer(problem, parameters, variables + duals)
    values = [np.array(parameter.value) for parameter in parameters]
    found, solution = layer.solve(*values)
    assert solution.ok
    assert_allclose(solution.objective, by_clarabel(problem), atol=1e-7)
    for X, variable in zip(found, variables, strict=False):
        assert_allclose(X, variable.value, atol=1e-4)

    # Multipliers need not be unique. They are right if they can stand in for their constraints.
    sense = -1 if isinstance(problem.objective, cp.Maximize) else 1
    cost = sense * problem.objective.expr
    for row, price in zip(priced, found[len(variables) :], strict=True):
        cost += cp.sum(cp.multiply(np.array(price), row.expr))
    others = [row for row in problem.constraints if not any(row is each for each in priced)]
    relaxed = cp.Problem(cp.Minimize(cost), others)
    assert_allclose(sense * solution.objective, by_clarabel(relaxed), atol=1e-6)

    def results(*values):
        found, solution = layer.solve(*values)
        return *found[: len(variables)], solution.objective

    if values and seed % 2:
        assert_matches_differences(rng, results, values)


x, p, M = cp.Variable(3), cp.Parameter(3), np.arange(12.0).reshape(4, 3) ** 2
CLOSE = cp.sum_squares(x) - p @ x
SHAPES = {
    "fit": (cp.sum_squares(M @ x - M @ p) + cp.norm1(x), [], dict(R=(4, 3), G=(3, 3))),
    "squares": (CLOSE + cp.sum_squares(M @ x), [], dict(P=(3, 3))),
    "form": (cp.quad_form(x - p, M.T @ M), [], dict(P=(3, 3))),
    "maximum": (CLOSE + cp.sum(cp.maximum(x, 2 * x - 1)), [], dict(P=(3, 3), G=(3, 3))),
    "squared hinge": (CLOSE + cp.sum_squares(cp.pos(M @ x - 1)), [], dict(P=(3, 3), G=(4, 3))),
    "huber": (cp.sum(cp.huber(M @ (x - p))), [], dict(R=(4, 7), G=(4, 7))),
    "bounds": (CLOSE, [cp.norm_inf(x - p) <= 1], dict(P=(3, 3))),
    "two sides": (CLOSE, [cp.abs(M @ x) <= 1], dict(P=(3, 3), G=(4, 3))),
}


@pytest.mark.parametrize("name", SHAPES)
def test_cvxpys_own_variables_are_taken_out_and_matrices_stay_shared(name):
    cost, rows, expected = SHAPES[name]
    seen = arguments(cp.Problem(cp.Minimize(cost), rows), [p], [x], np.ones((9, 3)))
    assert {name: seen[name] for name in "PRGA" if name in seen} == expected


def test_a_batched_matrix_leaves_the_others_shared():
    G = cp.Parameter((2, 3))
    problem = cp.Problem(cp.Minimize(CLOSE), [G @ x <= 1, cp.sum(x) == 1])
    seen = arguments(problem, [p, G], [x], np.ones(3), np.ones((9, 2, 3)))
    assert [seen[name] for name in "PGA"] == [(3, 3), (9, 2, 3), (1, 3)]


@many_shapes
@pytest.mark.parametrize("value", [-2.0, 0.0, 0.5])
def test_a_parameter_may_be_zero_or_change_sign(value):
    a, weight, t = cp.Parameter(), cp.Parameter(nonneg=True), cp.Variable(3)
    cost = CLOSE + weight * (cp.norm1(x - 1) + cp.sum_squares(M @ x) / 1e4) + a * cp.sum(t)
    problem = cp.Problem(cp.Minimize(cost), [a * x <= 0.3, t >= x, t >= -x, t <= 2])
    assert_matches_clarabel(problem, [p, a, weight], [x], [[3, -3, 1], value, abs(value)])


@many_shapes
def test_the_derivative_by_a_weight_of_zero():
    fee, ridge, y = cp.Parameter(nonneg=True), cp.Parameter(nonneg=True), cp.Variable()
    cost = cp.square(y - 3) + fee * cp.abs(y - 1) + ridge * cp.square(y + 1)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost)), [fee, ridge], [y])
    assert_allclose(jax.grad(lambda *v: layer(*v)[0], (0, 1))(0.0, 0.0), [-0.5, -4])


@many_shapes
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("atom", "value", "slope"),
    [
        (lambda e: cp.sum(cp.huber(e, 0.5)), 0.75 + 1.75 + 0.01, [1, -1, 0.2]),
        (lambda e: cp.max(e - 9), -8, [1, 0, 0]),
        (lambda e: cp.sum_largest(e, 2), 1.1, [1, 0, 1]),
    ],
)
def test_a_weight_of_zero_on_an_atom_whose_variables_stay(atom, value, slope, dtype):
    weight = cp.Parameter(nonneg=True)
    cost = cp.sum_squares(x - np.array([1, -2, 0.1])) / 2 + weight * atom(x)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost)), [weight], [x])
    (of_x,), of_objective = jax.jacrev(lambda w: (layer(w), layer.solve(w)[1].objective))(dtype(0))
    assert_allclose(of_x, -np.array(slope), atol=1e-5)
    assert_allclose(of_objective, value, atol=1e-5)


@many_shapes
@pytest.mark.parametrize("attribute", ["symmetric", "diag", "sparsity"])
def test_packed_matrices(rng, attribute):
    pattern = ([0, 0, 2], [0, 2, 1])
    attributes = {attribute: pattern if attribute == "sparsity" else True}
    X, C = cp.Variable((3, 3), **attributes), cp.Parameter((3, 3), **attributes)
    value, mask = (
        rng.standard_normal((3, 3)),
        np.eye(3) if attribute == "diag" else np.zeros((3, 3)),
    )
    mask[pattern] += attribute == "sparsity"
    value = value + value.T if attribute == "symmetric" else mask * value
    target = rng.standard_normal((3, 3))
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(X - C - target))), [C], [X])
    nearest = (target + target.T) / 2 if attribute == "symmetric" else mask * target
    assert_allclose(layer(value)[0], value + nearest, atol=1e-12)


@many_shapes
@pytest.mark.skipif(VERSION < (1, 9), reason="earlier releases do not take these as DPP")
def test_a_parameter_as_a_quadratic_form_and_as_bounds(rng):
    S, F, y = (
        cp.Parameter((3, 3), PSD=True),
        rng.standard_normal((3, 3)),
        cp.Variable(3, bounds=[p, 1]),
    )
    problem = cp.Problem(cp.Minimize(cp.quad_form(y, S) + cp.quad_form(y - 2, 2 * S)))
    assert_matches_clarabel(problem, [S, p], [y], [F @ F.T, [-1, 0.9, 0]])


@many_shapes
def test_functions_of_parameters_alone_follow_their_values():
    p = cp.Parameter(3, value=np.ones(3))
    cost = cp.sum_squares(x - p) + cp.sum_squares(p) + cp.sum(cp.square(p)) + cp.norm1(p)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), [x + cp.abs(p) <= 9]), [p], [x])
    assert_allclose(layer.solve([1.0, -2.0, 3.0])[1].objective, 14 + 14 + 6)


@many_shapes
def test_an_infinite_parameter_lifts_a_limit():
    cost = cp.sum_squares(x - 3) + cp.sum(cp.pos(x - p))
    rows = [x <= p + 1, cp.abs(x + x[0]) <= 9 * p + 9]
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), rows), [p], [x])
    assert_allclose(layer([np.inf, 2, 0])[0], [3, 2.5, 1])


@many_shapes
def test_failures_are_nan_and_spoil_no_other_problem():
    C, weight, cap = cp.Parameter((2, 3)), cp.Parameter(nonneg=True), cp.Parameter()
    cost = cp.sum_squares(C @ x - 1) + weight * cp.abs(x[0] - 9) + p @ x
    problem = cp.Problem(cp.Maximize(-cost), [x >= 0, x[0] <= cap, weight * cp.abs(x[1]) <= 5])
    layer = CvxpyLayer(problem, [C, p, weight, cap], [x])
    Cs, ps, weights, caps = (
        np.tile(np.eye(2, 3), (5, 1, 1)),
        np.ones((5, 3)),
        np.ones(5),
        np.ones(5),
    )
    caps[1], ps[2, 2], Cs[3, 0, 0], weights[4] = -1, -1, np.nan, -1
    (found,), solution = layer.solve(Cs, ps, weights, caps)
    names = [Status(code).name for code in solution.status.tolist()]
    assert names == ["OPTIMAL", "INFEASIBLE", "UNBOUNDED", "INVALID_INPUT", "INVALID_INPUT"]
    assert np.isnan(found[1:]).all()
    assert_allclose(solution.objective[1:], [-np.inf, np.inf, np.nan, np.nan])

    def loss(scale, count):
        (found,), solution = layer.solve(
            Cs[:count], scale * ps[:count], weights[:count], caps[:count]
        )
        return jnp.where(solution.ok, found.sum(-1) + solution.objective, 0).sum()

    assert_allclose(jax.grad(loss)(1.2, 5), jax.grad(loss)(1.2, 1), equal_nan=False)


@many_shapes
def test_transforms_warm_starts_and_copies(rng):
    layer, (means, *shared) = CvxpyLayer(*portfolio()), markets(rng)
    (expected, *_), solution = layer.solve(means, *shared)
    assert_allclose(jax.vmap(lambda mean: layer(mean, *shared)[0])(means), expected, atol=1e-14)
    assert layer(means, *shared[:2], np.full((2, 1), 0.45))[0].shape == (2, 4, 5)
    assert layer(means[:0], *shared)[0].shape == (0, 5)
    assert_allclose(pickle.loads(pickle.dumps(layer))(means, *shared)[0], expected)

    def step(basis, mean):
        (w, *_), solution = layer.solve(mean, *shared, warm_start=basis)
        return solution.basis, (w, solution.iterations)

    _, (found, pivots) = jax.lax.scan(step, 0 * solution.basis[0], means[[0, 0, 1]])
    assert_allclose(found, expected[np.array([0, 0, 1])], atol=1e-14)
    assert pivots[0] > 0 == pivots[1]


@many_shapes
def test_a_fit_keeps_its_accuracy_in_float32():
    R = np.vander(np.linspace(0, 1, 30), 6)
    c, s = cp.Variable(6), cp.Parameter(30)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(R @ c - s)), [c >= 0]), [s], [c])
    (found,) = layer(R.sum(1).astype(np.float32))
    assert found.dtype == np.float32
    assert_allclose(found, 1, atol=1e-3)


@many_shapes
def test_options_reach_the_solver():
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [x <= p])

    def slope(**options):
        layer = CvxpyLayer(problem, [p], [x], **options)
        return jax.grad(lambda v: layer(v, solver_args={"eps": 1})[0].sum())(np.ones(3))[0]

    assert slope(solver="DIFFCP", gp=False) == 0 < slope(smoothing=0.1)


S, n = cp.Variable((2, 2), PSD=True, name="S"), cp.Variable(integer=True)


@pytest.mark.parametrize(
    ("cost", "rows", "message"),
    [
        (CLOSE + cp.multiply(p, p) @ x, [], "not DPP, because of `param\\d+ . param\\d+`"),
        (CLOSE + cp.min(x), [], "nor even DCP"),
        (CLOSE, [cp.norm(x) <= 1], "cones, because of `Pnorm.* <= 1"),
        (CLOSE + cp.sum(cp.exp(x)), [], "cones, because of `minimize.*exp"),
        (CLOSE + cp.trace(S), [], "cones, because of `S`"),
        (CLOSE + n, [], "integer"),
        (CLOSE + cp.abs(cp.Variable(complex=True)), [], "complex"),
        (CLOSE + cp.sum_squares(cp.Variable(2001)), [], "too large"),
        (cp.sum(x), [], "each of the problem's once"),
        (cp.sum_squares(cp.Variable(3) - p), [], "not a variable or dual variable"),
    ],
)
def test_a_refusal_names_its_cause(cost, rows, message):
    with pytest.raises(ValueError, match=message):
        CvxpyLayer(cp.Problem(cp.Minimize(cost), rows), [p], [x])


def test_bad_options_and_values(rng):
    model, values = portfolio(), markets(rng)
    with pytest.raises(TypeError, match="unknown options.*eps"):
        CvxpyLayer(*model, eps=1)
    with pytest.raises(ValueError, match="method is"):
        CvxpyLayer(*model, method="newton")
    layer = CvxpyLayer(*model)
    with pytest.raises(ValueError, match="3 values were given"):
        layer(*values[:3])
    with pytest.raises(ValueError, match=r"has shape \(5, 4\); expected \(..., 5\)"):
        layer(values[0].T, *values[1:])
    with pytest.raises(ValueError, match="do not broadcast"):
        layer(*values[:3], np.ones(3))


def test_the_package_imports_neither_cvxpy_nor_pytorch():
    program = "import sys, wolfe_jax; print({'cvxpy', 'torch'} & sys.modules.keys())"
    assert run_python("-c", program).strip() == "set()"
