"""`solve_path`."""

import jax
import numpy as np
import pytest

import wolfe_jax
from testbed.problems import planted, small_integers
from testbed.verify import times
from wolfe_jax import Status

from .helpers import BATCH, SHAPE, N, as_batch, by_reference, cast, padded, solve

ROOM = 12


@jax.jit
def trace(problems, dq, t_max):
    return wolfe_jax.solve_path(**problems, dq=dq, t_max=t_max, max_breakpoints=ROOM)


def trace_one(problem, dq, t_max):
    dq = np.tile(np.pad(np.array(dq, float), (0, N - len(dq))), (BATCH, 1))
    return jax.tree.map(lambda X: np.asarray(X)[0], trace(as_batch([padded(problem)]), dq, t_max))


@pytest.mark.parametrize("ties", [False, True])
def test_path_is_optimal_throughout(rng, ties):
    p = small_integers(rng, *SHAPE) if ties else planted(rng, *SHAPE)[0]
    dq = rng.integers(-2, 3, (BATCH, N)).astype(float)
    path = trace(p, dq, 2.0)
    assert path.ok.mean() > 0.6
    assert Status.INACCURATE not in path.status.tolist()
    assert (np.diff(path.t)[np.asarray(path.count) > 0] >= 0).all()
    for t in (0.0, 0.37, 1.0, 2.0):
        x, q = np.asarray(path.at(t)), p["q"] + t * dq
        expected, covered = by_reference(p | dict(q=q)), ~np.isnan(x[:, 0])
        assert covered[np.asarray(path.ok)].all()
        cost = (x * (times(p["P"], x) / 2 + q)).sum(1)
        np.testing.assert_allclose(cost[covered], expected.objective[covered], atol=1e-8)
        assert (times(p["G"], x) <= p["h"] + 1e-9)[covered].all()
    cut_short = (np.asarray(path.status) == Status.UNBOUNDED) & (np.asarray(path.count) > 0)
    assert (expected.status[cut_short] == Status.UNBOUNDED).all()


def test_breakpoints_with_a_tie():
    path = trace_one(dict(P=np.eye(3), q=[1, 1, 2], lb=[0, 0, 0]), [-1, -1, -1], 3.0)
    assert (path.status, path.count) == (Status.OPTIMAL, 4)
    np.testing.assert_allclose(path.t, [0, 1, 2] + [3] * (ROOM - 3))
    np.testing.assert_allclose(path.at([0.5, 2.5])[:, :3], [[0, 0, 0], [1.5, 1.5, 0.5]], atol=1e-12)
    assert np.isnan(path.at([-0.1, 3.1])).all()


def test_linear_program_jumps():
    path = trace_one(dict(q=[1], lb=[0], ub=[5]), [-1], 3.0)
    np.testing.assert_allclose(path.t[: path.count], [0, 1, 1, 3])
    np.testing.assert_allclose(path.x[: path.count, 0], [0, 0, 5, 5])


def test_path_that_turns_unbounded_keeps_its_start():
    path = trace_one(dict(q=[1], lb=[2]), [-1], 3.0)
    assert (path.status, path.count, path.t[-1]) == (Status.UNBOUNDED, 2, 1)
    np.testing.assert_array_equal(path.at([0.5, 2])[:, 0], [2, np.nan])


def test_too_many_breakpoints_is_a_status():
    problem = dict(P=np.eye(N), q=2.0 * np.arange(N) + 1, lb=np.zeros(N), ub=np.ones(N))
    assert trace_one(problem, -np.ones(N), 20.0).count == ROOM
    angles = np.linspace(-1.4, 1.4, 8)
    fan = dict(
        q=[-1, 9], G=np.c_[np.cos(angles), np.sin(angles)], h=np.ones(8), lb=[0, -9], ub=[9, 9]
    )
    path = trace_one(fan, [0, -1], 20.0)
    assert path.status == Status.MAX_ITER
    assert path.t[-1] < 20


def test_problems_without_a_path():
    assert trace_one(dict(q=[1], lb=[2], ub=[1]), [1], 1.0).status == Status.INFEASIBLE
    path = trace_one(dict(P=[[1]], q=[1]), [np.nan], 1.0)
    assert (path.status, path.count) == (Status.INVALID_INPUT, 0)
    assert np.isnan(path.at(0.0)).all()
    with pytest.raises(ValueError, match="t_max is -1"):
        wolfe_jax.solve_path([[1]], [1], [1], t_max=-1)
    with pytest.raises(NotImplementedError, match="no derivatives"):
        jax.grad(lambda q: wolfe_jax.solve_path([[1]], q, [1]).x.sum())(np.ones(1))


@pytest.mark.parametrize("variance", [0, 1e-40, 1e-32, 1e-20])
def test_a_frontier_with_cash_whose_variance_is_round_off(variance):
    risk, mean = np.array([variance, 0.01, 0.04]), np.array([0, 0.05, 0.12])
    assets = dict(P=np.diag(risk), q=[0] * 3, A=[[1] * 3], b=[1], lb=[0] * 3, ub=[1] * 3)
    path = trace_one(assets, -mean, 1.0)
    assert path.ok
    # While some cash is held, each other asset is t * mean / variance.
    expected = [[1, 0, 0], [0.2, 0.5, 0.3], [0, 0, 1]]
    np.testing.assert_allclose(path.at([0, 0.1, 1])[:, :3], expected, atol=1e-9)


def test_lasso_paths_of_correlated_features_in_float32(rng):
    own = rng.standard_normal((BATCH, 20, 8))
    y = own[..., :3].sum(-1) + rng.standard_normal((BATCH, 20))
    X = rng.standard_normal((BATCH, 20, 1)) + own / 10
    X = np.concatenate([X, -X], -1)
    gains = times(X.mT, y)
    top = gains.max(1, keepdims=True)
    p = dict(P=X.mT @ X, q=top - gains, lb=np.zeros((BATCH, 16)))
    path = solve(cast(p | dict(dq=-np.ones(16), t_max=0.999 * top[:, 0]), np.float32))
    assert path.ok.all()
    end, x = p | dict(q=0.001 * top - gains), path.x[:, -1].astype(float)
    cost = (x * (times(end["P"], x) / 2 + end["q"])).sum(1)
    np.testing.assert_allclose(cost, by_reference(end).objective, rtol=1e-2)


@pytest.mark.parametrize("cash", [False, True])
def test_long_only_frontiers_with_a_singular_covariance_in_float32(rng, cash):
    X, mean = 0.1 * rng.standard_normal((BATCH, 3, 16)), rng.uniform(0.02, 0.12, (BATCH, 16))
    X[..., 0] *= not cash
    p = dict(P=X.mT @ X, q=0 * mean, A=np.ones((BATCH, 1, 16)), b=np.ones((BATCH, 1)), lb=0 * mean)
    path = solve(cast(p | dict(dq=-mean), np.float32), t_max=5.0)
    assert path.ok.all()
    for t in (0.001, 0.1, 5):
        x, at_t = np.asarray(path.at(t), float), p | dict(q=-t * mean)
        cost = (x * (times(p["P"], x) / 2 + at_t["q"])).sum(1)
        np.testing.assert_allclose(cost[:8], by_reference(at_t, 8).objective, atol=1e-6)
