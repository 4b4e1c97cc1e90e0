"""CVXPY and qpsolvers."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import qpsolvers

import wolfe_jax
from benchmarks.problems import planted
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
    with pytest.raises(ValueError, match="unknown options.*eps"):
        problem.solve(solver=WolfeSolver(), eps=1e-3)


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
