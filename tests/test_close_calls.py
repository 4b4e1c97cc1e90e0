"""Problems at the edge of a status: barely bounded, barely convex, or with an impossible side."""

import numpy as np
import pytest

from testbed.verify import is_proved, times
from wolfe_jax import Status

from .helpers import BATCH, N, as_batch, cast, padded, solve

F32, F64 = np.float32, np.float64
ROUNDINGS = {
    "nine digits": (lambda X: np.char.mod("%.8e", X).astype(float), F64),
    "stored in float32": (lambda X: X.astype(F32).astype(float), F64),
    "float32": (lambda X: X, F32),
}


def alone(problem, dtype):
    s = solve(cast(as_batch([padded(problem)]), dtype))
    return s.status[0], s.x[0, : len(problem["q"])]


def unconstrained(P, q):
    return as_batch([padded(dict(P=each, q=own)) for each, own in zip(P, q, strict=True)])


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("rank", [1, 2, 3])
@pytest.mark.parametrize("budget", [False, True])
def test_a_rounded_covariance_with_the_cost_in_its_range_is_solved(rng, rounding, rank, budget):
    (rounded, dtype), F = ROUNDINGS[rounding], rng.standard_normal((BATCH, N, rank))
    v = rng.standard_normal((BATCH, rank))
    p = unconstrained(rounded(F @ F.mT), rounded(-times(F, v)))
    p["A"][:, 0], p["b"][:, 0] = budget, budget
    s = solve(cast(p, dtype))
    assert s.ok.all()
    np.testing.assert_allclose(times(F.mT, s.x), v, atol=1e-3)
    np.testing.assert_allclose(s.objective, -(v * v).sum(1) / 2, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_a_rounded_covariance_with_the_cost_outside_its_range_is_unbounded(rng, rounding):
    (rounded, dtype), F = ROUNDINGS[rounding], rng.standard_normal((BATCH, N, 1))
    p = cast(unconstrained(rounded(F @ F.mT), rng.standard_normal((BATCH, N))), dtype)
    is_indefinite = np.linalg.eigvalsh(p["P"].astype(float))[:, 0] < 0
    s = solve(p)
    assert is_indefinite.mean() > 0.9
    assert (s.status == Status.UNBOUNDED)[is_indefinite].all()


@pytest.mark.parametrize(("dtype", "bits"), [(F32, 17), (F32, 20), (F32, 23), (F64, 30), (F64, 40)])
def test_a_barely_bounded_problem_is_not_unbounded(dtype, bits):
    more = 1 + 2.0**-bits
    by_curvature = dict(P=[[1, 1], [1, more]], q=[1, -1])
    by_rows = dict(q=[-1, -1], G=[[1, -1], [-1, more]], h=[1, 1])
    by_an_entry = dict(q=[-1, 0], G=[[more - 1, 1]], h=[1], lb=[0, 0])
    minimisers = (
        [-1 - 2.0 ** (bits + 1), 2.0 ** (bits + 1)],
        [2.0 ** (bits + 1)] * 2,
        [2.0**bits, 0],
    )
    for problem, expected in zip((by_curvature, by_rows, by_an_entry), minimisers, strict=True):
        status, x = alone(problem, dtype)
        assert status in (Status.OPTIMAL, Status.INACCURATE)
        assert status == Status.INACCURATE or np.allclose(x, expected, rtol=1e-3)


@pytest.mark.parametrize(("dtype", "weight"), [(F32, 1e7), (F32, 1e12), (F64, 1e15), (F64, 1e20)])
@pytest.mark.parametrize(
    "rest",
    [
        dict(q=[0, 0.1, 0], lb=[-2] * 3, ub=[1] * 3),
        dict(q=[0, 0, 0], lb=[-2] * 3, ub=[1] * 3),
        dict(q=[1, 0.1, 0], G=np.r_[np.eye(3), -np.eye(3)], h=[2] * 6),
    ],
    ids=["bounds", "no cost", "rows"],
)
@pytest.mark.parametrize("block", [[[-1, 0], [0, 1]], [[1, 2], [2, 1]], [[0, 1], [1, 0]]])
def test_a_large_weight_hides_no_negative_curvature(dtype, weight, rest, block):
    P = np.pad(block, (1, 0)) + np.diag([weight, 0, 0])
    assert alone(dict(P=P, **rest), dtype)[0] == Status.NONCONVEX


@pytest.mark.parametrize(("dtype", "tiny"), [(F32, 1e-8), (F64, 1e-17)])
@pytest.mark.parametrize("cost", [0, 0.1])
def test_negative_curvature_that_cannot_change_the_answer_is_round_off(dtype, tiny, cost):
    problem = dict(P=np.diag([1, -tiny]), q=[-1, cost], lb=[-2, -2], ub=[2, 1])
    status, x = alone(problem, dtype)
    assert status == Status.OPTIMAL
    assert x[0] == pytest.approx(1) and (cost == 0 or x[1] == -2)


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("side", [dict(h=[-np.inf]), dict(ub=[9, -np.inf]), dict(lb=[np.inf, 0])])
def test_a_side_that_no_point_meets_is_infeasible(dtype, side):
    problem = dict(P=np.eye(2), q=[-1, -1], G=[[1, 0]], h=[5]) | side
    assert alone(problem, dtype)[0] == Status.INFEASIBLE


def test_a_huge_side_counts_unless_it_relaxes():
    p = as_batch([padded(dict(P=np.eye(2), q=[-1, -1], G=[[1, 0]], h=[-1e20], lb=[-1e30, 1e25]))])
    s = solve(p)
    np.testing.assert_allclose(s.x[0, :2], [-1e20, 1e25])
    assert is_proved(p, s, 1e-9).all()
