"""The paper's method, its example and its two forms."""

from fractions import Fraction

import numpy as np
import pytest

import wolfe_jax
from testbed.paper import EXAMPLE, examples
from testbed.problems import in_other_units, planted, small_integers
from testbed.verify import gave_up, is_proved
from wolfe_jax import Status, reference

from .helpers import SHAPE, N, by_reference, solve


@pytest.mark.parametrize("solver", [wolfe_jax.solve, reference.solve], ids=["jax", "reference"])
@pytest.mark.parametrize("method", ["auto", "two_phase"])
@pytest.mark.parametrize("canonical", [False, True])
def test_papers_example(solver, method, canonical):
    problem = wolfe_jax.from_general_form(**EXAMPLE)
    solution = solver(*(wolfe_jax.to_canonical(problem) if canonical else problem), method=method)
    expected = [1.25, 4.25, 0, 0, 0.75, 4.5, 8.25, 10.75, 9.25][: 9 if canonical else 2]
    np.testing.assert_allclose(solution.x, expected, atol=1e-12)
    assert float(solution.objective) == pytest.approx(-5.1694375, abs=1e-12)


@pytest.mark.parametrize("method", ["auto", "two_phase"])
def test_papers_example_in_fractions(method):
    example = EXAMPLE | dict(D=[[1, 0], [0, Fraction(1, 1000)]])
    solution = reference.solve(*wolfe_jax.from_general_form(**example), method=method, exact=True)
    assert list(solution.x) == [Fraction(5, 4), Fraction(17, 4)]
    assert solution.objective == Fraction("-5.1694375")


def test_canonical_form_splits_free_variables(rng):
    p = {name: X[0] for name, X in planted(rng, *SHAPE)[0].items()}
    problem = wolfe_jax.from_general_form(p["q"], p["P"] / 2, p["A"], p["b"], p["G"], p["h"] + 9, 2)
    canonical = wolfe_jax.to_canonical(problem)
    assert canonical.A.shape == (2 + 8, 5 + 3 + 8)
    general, x = reference.solve(*problem), reference.solve(*canonical).x
    np.testing.assert_allclose(x[:5] - np.r_[0, 0, x[5:8]], general.x, atol=1e-9)
    for name, bound in (("ub", 1.0), ("lb", 1.0)):
        with pytest.raises(ValueError, match=name):
            wolfe_jax.to_canonical(problem._replace(**{name: bound}))


def test_canonical_form_with_free_variables_gives_the_same_costs():
    _, general = list(examples(np.random.default_rng(0)))[1]
    solution = wolfe_jax.solve(*wolfe_jax.to_canonical(general), method="two_phase")
    assert solution.ok.all()
    first = [reference.solve(*(X[i] for X in general[:6]), general.lb).objective for i in range(20)]
    np.testing.assert_allclose(solution.objective[:20], first, atol=1e-10)


def test_takes_the_pivots_of_the_reference(rng):
    problems, x = planted(rng, *SHAPE)
    ours, theirs = solve(problems, method="two_phase"), by_reference(problems, method="two_phase")
    np.testing.assert_array_equal(ours.iterations, theirs.iterations)
    np.testing.assert_array_equal(ours.basis[:, N + 2 :], theirs.basis[:, N + 2 :])
    np.testing.assert_allclose(ours.x, x, atol=1e-10)


def test_never_stalls_on_a_definite_cost(rng):
    for _ in range(20):
        problems = small_integers(rng, *SHAPE)
        problems["P"] += np.eye(N)
        problems, _ = in_other_units(rng, problems, 13, 20, 30, base=2.0)
        assert is_proved(problems, solve(problems, method="two_phase"), 1e-9).all()


def test_is_truthful_on_a_singular_cost(rng):
    problems = small_integers(rng, *SHAPE)
    solution = solve(problems, method="two_phase")
    assert set(solution.status) == {Status.OPTIMAL, Status.INFEASIBLE, Status.STALLED}
    assert (is_proved(problems, solution, 1e-9) | gave_up(solution)).all()
    assert np.isfinite(solution.x[gave_up(solution)]).all()


def test_two_sided_rows_and_running_out_of_pivots():
    G, q = np.array([[1.0, 1], [1, -1]]), np.array([[0.0, 0], [-9, 0]])
    problem = dict(P=np.eye(2), q=q, G=G, h=3, h_lower=[2, -9])
    solution = solve(problem, method="two_phase", max_iter=3)
    assert list(solution.status) == [Status.OPTIMAL, Status.MAX_ITER]
    np.testing.assert_allclose(solution.x[0], [1, 1])
    np.testing.assert_allclose(solution.z[0], [-1, 0])
