"""`priority`."""

import jax
import numpy as np
import pytest

import wolfe_jax
from benchmarks import stress_forms
from benchmarks.problems import planted, ranked
from wolfe_jax import Status

from .helpers import BATCH, SHAPE, K, assert_derivatives_match, by_reference, solve


def test_degenerate_levels_match_the_exact_reference(rng):
    p, options, *_ = stress_forms.priorities(rng, BATCH)
    s, exact = solve(p, **options), by_reference(p, 10, exact=True, **options)
    np.testing.assert_array_equal(s.status[:10], exact.status)
    np.testing.assert_allclose(s.objective[:10], exact.objective.astype(float), atol=1e-7)
    assert (s.status <= Status.UNBOUNDED).all()
    assert s.primal_residual[s.ok].max() < 1e-9


def test_one_level_changes_nothing_if_the_rows_can_be_met(rng):
    p, x = planted(rng, *SHAPE)
    p["h_lower"] = np.full((BATCH, K), -np.inf)
    np.testing.assert_allclose(solve(p, priority=1).x, x, atol=1e-9)
    p["h"] -= 2
    assert solve(p, priority=1).ok.all()


def test_tasks_give_the_smallest_step_that_does_them_best():
    G, h = np.array([[1.0, 1, 0], [2, 2, 0], [1, 0, 0], [1, 1, 0]]), np.array([1.0, 7, 1, 0])
    s = wolfe_jax.solve(np.eye(3), np.zeros(3), G, h, h_lower=h, priority=[4, 4, 7, 9])
    np.testing.assert_allclose(s.x, [1, 2, 0], atol=1e-12)
    assert (s.objective, s.primal_residual) == (pytest.approx(2.5), 0)


def test_derivatives_match_finite_differences_and_the_solver_is_compiled_once(rng):
    p, priority = ranked(rng, 8, 4)
    p["h"], p["h_lower"] = p["h"] / 8, p["h_lower"] / 8
    task = (p["h"] == p["h_lower"]) & (rng.random(p["h"].shape) < 0.7)

    def ranked_solve(q, G, h):
        lower = jax.numpy.where(task, h, -np.inf)
        return wolfe_jax.solve(
            p["P"], q, G, h, lb=-1, ub=1, h_lower=lower, priority=priority, method="dual"
        )

    moving = dict(q=p["q"], G=rng.standard_normal(p["G"].shape), h=p["h"])
    assert str(jax.make_jaxpr(ranked_solve)(**moving)).count("wolfe_batch") == 1
    assert_derivatives_match(rng, ranked_solve, moving, fields=("x",))


def test_levels_that_leave_one_point_settle_it_and_its_derivatives(rng):
    G, priority = rng.standard_normal((8, 7, 3)), [1, 1, 1, 1, 2, 2, 3]

    def tasks(G, h):
        return wolfe_jax.solve(
            np.eye(3), np.ones(3), G, h, h_lower=h, priority=priority, method="dual"
        )

    p = dict(G=G, h=rng.standard_normal((8, 7)))
    fit = np.linalg.pinv(G[:, :4]) @ p["h"][:, :4, None]
    np.testing.assert_allclose(jax.jit(tasks)(**p).x, fit[..., 0], atol=1e-9)
    assert_derivatives_match(rng, tasks, p, fields=("x", "objective"))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (dict(priority=-1), ValueError, "priority has the entry -1"),
        (dict(priority=[1, 2]), ValueError, r"priority has shape \(2,\)"),
        (dict(priority=1.5), TypeError, "priority has dtype float64"),
        (dict(penalty=1), ValueError, "penalty and priority"),
        (dict(quadratic_penalty=1), ValueError, "quadratic_penalty and priority"),
        (dict(method="two_phase"), ValueError, "priority.*two_phase"),
        (dict(G=None, h=None), ValueError, "priority was given without G"),
    ],
)
def test_bad_arguments_are_named(change, error, message):
    with pytest.raises(error, match=message):
        wolfe_jax.solve(**dict(P=None, q=[1.0], G=np.ones((3, 1)), h=1, priority=1) | change)


def test_a_traced_priority_is_refused():
    with pytest.raises(TypeError, match="static under jit"):
        jax.jit(lambda level: wolfe_jax.solve(None, [1.0], [1.0], 1, priority=level))(1)


def test_levels_with_no_cost_do_not_wander(rng):
    p, priority = ranked(rng, BATCH, 20)
    s = solve(p, priority=priority, method="dual")
    assert s.ok.mean() > 0.95 and s.iterations.mean() < 4.5 * 20
