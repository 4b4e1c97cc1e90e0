"""The oracle, against outside solvers."""

from fractions import Fraction

import numpy as np
import pytest
import qpsolvers
from scipy.optimize import linprog

from testbed.problems import planted, ranked, small_integers
from testbed.verify import is_proved
from wolfe_jax import Status, reference

from .helpers import SHAPE, by_reference, one


@pytest.mark.parametrize("method", ["auto", "two_phase"])
def test_agrees_with_daqp_on_definite_problems(rng, method):
    problems, _ = planted(rng, *SHAPE)
    problems["q"] = rng.standard_normal(problems["q"].shape)
    ours = by_reference(problems, method=method)
    for i in range(len(ours.x)):
        theirs = qpsolvers.solve_problem(qpsolvers.Problem(**one(problems, i)), "daqp")
        for name in ("x", "y", "z", "z_box"):
            np.testing.assert_allclose(getattr(ours, name)[i], getattr(theirs, name), atol=1e-6)


def test_agrees_with_highs_on_linear_programs(rng):
    problems = small_integers(rng, *SHAPE)
    problems["P"] *= 0
    ours = by_reference(problems, exact=True)
    for i in range(len(ours.x)):
        p = one(problems, i)
        rows = p["h"] < np.inf
        limits = p["G"][rows], p["h"][rows], p["A"], p["b"], np.c_[p["lb"], p["ub"]]
        theirs = linprog(p["q"], *limits, options={"presolve": False})
        assert (
            ours.status[i]
            == {0: Status.OPTIMAL, 2: Status.INFEASIBLE, 3: Status.UNBOUNDED}[theirs.status]
        )
        assert not ours.ok[i] or float(ours.objective[i]) == pytest.approx(theirs.fun)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("method", ["auto", "two_phase"])
def test_proves_every_status(rng, method, exact):
    problems = small_integers(rng, *SHAPE)
    solution = by_reference(problems, method=method, exact=exact)
    stalled = (solution.status == Status.STALLED) & (method == "two_phase")
    assert (is_proved(problems, solution, 1e-9) | stalled).all()


@pytest.mark.parametrize(("n", "index"), [(12, 1970), (20, 2134)])
def test_round_off_on_degenerate_levels_is_no_proof(n, index):
    problems, priority = ranked(np.random.default_rng(n), 2500, n)
    problem = problems | {name: problems[name][index] for name in ("q", "G", "h", "h_lower")}
    status = reference.solve(**problem, priority=priority).status
    assert status in (Status.OPTIMAL, Status.INACCURATE)


def test_exact_has_no_tolerance():
    sliver = dict(P=None, q=[1], G=[[1], [-1]], h=[1, -1 - Fraction(1, 10**30)])
    assert reference.solve(**sliver, exact=True).status == Status.INFEASIBLE
    assert reference.solve([[3]], [-1], exact=True).x[0] == Fraction(1, 3)


def test_refuses_what_is_not_one_convex_problem():
    assert reference.solve([[1, 2], [2, 1]], [0, 0], exact=True).status == Status.NONCONVEX
    assert reference.solve([[1]], [np.nan]).status == Status.INVALID_INPUT
    with pytest.raises(ValueError, match="one problem"):
        reference.solve(np.eye(2), np.ones((3, 2)))
