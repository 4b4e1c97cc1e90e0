"""CVXPY and qpsolvers."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import qpsolvers

import wolfe_jax
from testbed.problems import planted
from wolfe_jax import reference
from wolfe_jax.cvxpy import WolfeSolver

from .helpers import one


def test_cvxpy_matches_clarabel_in_float64_with_duals_and_constant(rng):
    x = cp.Variable(4, bounds=[-1, 2])
    fit = cp.sum_squares(rng.standard_normal((3, 4)) @ x - 3) + cp.norm1(x)
    constraints = [cp.sum(x) == 1, x[:2] <= 0.1, x[3] >= -0.2]
    problem = cp.Problem(cp.Maximize(7 - fit), constraints)

    def results(solver):
        value = problem.solve(solver=solver)
        return np.hstack(
            [value, problem.solution.opt_val, x.value, *(c.dual_value for c in constraints)]
        )

    with jax.enable_x64(False):
        ours = results(WolfeSolver())
        assert not jax.config.jax_enable_x64
    assert problem.solver_stats.extra_stats.x.dtype == np.float64
    np.testing.assert_allclose(ours, results(cp.CLARABEL), atol=1e-6)


@pytest.mark.parametrize(
    ("slope", "limit", "status", "value"),
    [(1, 2, cp.OPTIMAL, 0), (1, -2, cp.INFEASIBLE, np.inf), (-1, 2, cp.UNBOUNDED, -np.inf)],
)
def test_cvxpy_statuses(slope, limit, status, value):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(slope * x[0]), [x >= 0, x[1] <= limit])
    assert problem.solve(solver=WolfeSolver()) == value
    assert problem.status == status
    with pytest.raises(cp.SolverError, match="unknown options.*eps"):
        problem.solve(solver=WolfeSolver(), eps=1e-3)


@pytest.mark.skipif(cp.__version__.startswith("1.7."), reason="CVXPY 1.7 drops certificates")
def test_cvxpy_gets_the_certificate_of_infeasibility():
    x = cp.Variable(2)
    rows = [x >= 0, 2 * x[1] <= -2]
    cp.Problem(cp.Minimize(x[0]), rows).solve(solver=WolfeSolver())
    np.testing.assert_allclose([*rows[0].dual_value, rows[1].dual_value], [0, 1, 0.5])


@pytest.mark.parametrize(("slope", "limit", "value"), [(-1, -3e20, 3e20), (-1, 4e20, -4e20)])
def test_cvxpy_loses_no_huge_limit(slope, limit, value):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(slope * x[0]), [x <= limit, x[1] <= 1])
    assert problem.solve(solver=WolfeSolver()) == pytest.approx(value)


def test_cvxpy_options_and_the_cache_of_parameters():
    x, limit = cp.Variable(2), cp.Parameter(value=2.0)
    problem = cp.Problem(cp.Minimize(-x[0]), [x >= 0, x[1] <= limit])
    problem.solve(solver=WolfeSolver())
    cached = problem._cache.param_prog
    problem.solve(solver=WolfeSolver())
    assert problem._cache.param_prog is cached is not None
    with pytest.raises(cp.SolverError, match="INACCURATE"):
        problem.solve(solver=WolfeSolver(method="dual"))
    for solver in (WolfeSolver(method="newton"), WolfeSolver(max_iter=0.5)):
        with pytest.raises(cp.SolverError, match="expected"):
            problem.solve(solver=solver)


def test_cvxpy_warm_starts_from_the_last_optimal_basis(rng):
    x, target = cp.Variable(4), cp.Parameter(4, value=np.full(4, 5.0))
    rows = [rng.uniform(0, 1, (6, 4)) @ x <= 1]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), rows)

    def pivots(**options):
        problem.solve(solver=WolfeSolver(), **options)
        return problem.solver_stats.num_iters

    cold = pivots()
    target.value = target.value + 1e-3
    assert (pivots(), pivots(warm_start=False)) == (0, cold) != (0, 0)


def test_cvxpy_finds_an_impossible_side_infeasible():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(-x[0]), [x >= 0, x[1] <= -np.inf])
    assert problem.solve(solver=WolfeSolver()) == np.inf


def test_the_reference_matches_cvxpy_on_fits_soft_rows_and_priorities(rng):
    R, s, G, h = (rng.standard_normal(shape) for shape in ((3, 4), 3, (9, 4), 9))
    lower, x = h - rng.choice([0, 1, -0.5], 9), cp.Variable(4, bounds=[-1, 1])
    fit, over, under = cp.sum_squares(R @ x - s) / 2, cp.pos(G @ x - h), cp.pos(lower - G @ x)
    problem = dict(R=R, s=s, G=G, h=h, h_lower=lower, lb=-1, ub=1)

    def least(cost, rows=()):
        return cp.Problem(cp.Minimize(cost), list(rows)).solve(solver=cp.CLARABEL)

    prices = 2 * cp.sum(over + under) + 3 * cp.sum(cp.square(over) + cp.square(under)) / 2
    soft = reference.solve_least_squares(**problem, penalty=2, quadratic_penalty=3)
    assert soft.objective == pytest.approx(least(fit + prices))

    priority, kept = np.repeat([1, 2, 3], 3), []
    for own in (priority == level for level in (1, 2, 3)):
        least(cp.sum(cp.square(over[own]) + cp.square(under[own])), kept)
        kept += [side[own] <= side.value[own] + 1e-7 for side in (over, under)]
    least(fit, kept)
    for exact in (False, True):
        ranked = reference.solve_least_squares(**problem, priority=priority, exact=exact)
        np.testing.assert_allclose(ranked.x.astype(float), x.value, atol=2e-3)


def test_qpsolvers_accepts_our_multipliers(rng):
    problems, _ = planted(rng, 8, 5, 2, 8)
    problems |= dict(
        q=3 * rng.standard_normal((8, 5)),
        lb=np.maximum(problems["lb"], -9),
        ub=np.minimum(problems["ub"], 9),
    )
    for i in range(8):
        problem = qpsolvers.Problem(**one(problems, i))
        ours = jax.device_get(wolfe_jax.solve(*problem.unpack()))
        theirs = qpsolvers.Solution(
            problem, found=True, x=ours.x, y=ours.y, z=ours.z, z_box=ours.z_box
        )
        assert theirs.is_optimal(1e-9)
