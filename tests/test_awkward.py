"""Ordinary input that is hard on a solver: far bounds, round-off for zeros, flat costs."""

import numpy as np
import pytest
from scipy.optimize import linprog, lsq_linear

from testbed import families
from testbed.problems import planted
from testbed.verify import is_proved, times
from wolfe_jax import Status, reference

from .helpers import BATCH, SHAPE, as_batch, by_reference, cast, one, padded, solve

F32, F64 = np.float32, np.float64
FAR = [(F32, 1e6), (F32, 1e10), (F64, 1e6), (F64, 1e15), (F64, 1e19)]


def drawn(family, *options, shape=SHAPE[1:]):
    rngs = map(np.random.default_rng, range(BATCH))
    return as_batch([padded(family(rng, *options), *shape) for rng in rngs])


def alone(problem, dtype=F64, **options):
    solution = solve(cast(as_batch([padded(problem)]), dtype), **options)
    return solution.status[0], solution.x[0, : len(problem["q"])]


def violation(p, x):
    return np.hstack([times(p["G"], x) - p["h"], abs(times(p["A"], x) - p["b"])]).max()


@pytest.mark.parametrize(("dtype", "big"), FAR)
def test_nothing_goes_to_a_far_bound_needlessly(dtype, big):
    p = drawn(families.flat_lp, big)
    s = solve(cast(p, dtype))
    least = [
        linprog(p["q"][i], p["G"][i, :3], p["h"][i, :3], bounds=(-99, 99)).fun for i in range(BATCH)
    ]
    assert s.ok.all()
    assert abs(s.x).max() < 1e3
    np.testing.assert_allclose(s.objective, least, atol=1e-3)


@pytest.mark.parametrize(("dtype", "big"), FAR)
@pytest.mark.parametrize("q", [[0, 0, 1], [1, 0, 0]], ids=["another goes far", "they go far"])
def test_a_far_point_does_not_hide_a_contradiction(dtype, big, q):
    rows = dict(q=q, G=[[1, 1, 0], [-1, -1, 0]], lb=[-big] * 3, ub=[big] * 3)
    assert alone(rows | dict(h=[1, -2]), dtype)[0] == Status.INFEASIBLE
    status, x = alone(rows | dict(h=[2, -1]), dtype)
    assert status == Status.OPTIMAL
    assert x @ q == pytest.approx(-big, rel=1e-5)
    assert q[0] or 1 <= x[0] + x[1] <= 2


@pytest.mark.parametrize(("dtype", "price"), [(F32, 1e6), (F64, 1e14)])
def test_a_high_price_does_not_drown_the_other_costs(rng, dtype, price):
    p, _ = planted(rng, *SHAPE, active=3)
    p["P"][:, 4] = p["P"][:, :, 4] = p["A"][:, :, 4] = 0
    p["G"][:, :, 4], p["q"][:, 4], p["lb"][:, 4], p["ub"][:, 4] = -1, price, 0, np.inf
    p["lb"][:, :4], p["ub"][:, :4] = -np.inf, np.inf
    p = cast(p, dtype)
    s, exact = solve(p), by_reference(p, 12, exact=True)
    assert s.ok.all()
    np.testing.assert_allclose(s.x[:12], exact.x.astype(float), rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize(("dtype", "tiny"), [(F32, 1e-15), (F64, 1e-33)])
def test_squared_round_off_on_the_diagonal_counts_as_none(rng, dtype, tiny):
    p, _ = planted(rng, *SHAPE)
    p |= dict(lb=np.full((BATCH, 5), -9.0), ub=np.full((BATCH, 5), 9.0))
    p["P"][:, 3:] = p["P"][:, :, 3:] = 0
    clean = solve(p)
    p["P"][:, 3:, 3:] = tiny * np.eye(2)
    s = solve(cast(p, dtype))
    assert s.ok.all()
    np.testing.assert_allclose(s.objective, clean.objective, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("digits", [6, 8, 9, 10, 12])
def test_nearly_dependent_equalities_are_met(rng, digits):
    p, x = planted(rng, *SHAPE, active=0)
    p["A"][:, 1] = 0.7 * p["A"][:, 0] + 10.0**-digits * p["A"][:, 1]
    p |= dict(b=times(p["A"], x), q=3 * rng.standard_normal(x.shape))
    s = solve(p)
    assert s.ok.all()
    assert violation(p, s.x) < 1e-8


def test_rows_with_round_off_for_zeros_are_feasible():
    p = families.batch(families.quarter_turns, 0, 2000)
    nearly_origin = np.argsort(abs(p["h"]).clip(max=1).sum(1))[:BATCH]
    p = as_batch([padded(one(p, i)) for i in nearly_origin])
    s = solve(p)
    assert s.ok.all()
    assert violation(p, s.x) < 1e-12


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("tiny", [6e-17, 1e-10])
def test_no_proof_rests_on_a_dropped_entry(dtype, tiny):
    rows = dict(P=np.eye(2), q=[0, 0], G=[[1, tiny], [-1, 0]], h=[-1, 0])
    assert alone(rows, dtype)[0] != Status.INFEASIBLE
    assert alone(rows | dict(lb=[-9, -9]), dtype)[0] == Status.INFEASIBLE


@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_huge_limit_is_real_beside_a_huge_row(dtype):
    problem = dict(P=np.eye(2), q=[-5, -5], G=[[1e21, 0], [0, 1]], h=[2e21, 2e21])
    np.testing.assert_allclose(alone(problem, dtype)[1], [2, 5], rtol=1e-6)
    np.testing.assert_allclose(reference.solve(**problem).x, [2, 5])


@pytest.mark.parametrize(("dtype", "steps"), [(F32, 20), (F64, 40)])
def test_control_of_an_unstable_plant_reaches_what_the_precision_allows(dtype, steps):
    a = families.batch(families.pendulum, 0, 8, steps)
    p = dict(P=a["R"].mT @ a["R"], q=-times(a["R"].mT, a["s"]), lb=a["lb"], ub=a["ub"])
    s = solve(cast(p, dtype))
    least = [
        lsq_linear(R, v, (-1.5, 1.5), "bvls").cost for R, v in zip(a["R"], a["s"], strict=True)
    ]
    assert s.ok.all()
    assert (((times(a["R"], s.x) - a["s"]) ** 2).sum(1) / 2 < 1.3 * np.array(least)).all()


def test_curvature_that_is_round_off_ends_no_ray(rng):
    for _ in range(8):
        F = rng.integers(-9, 10, (BATCH, 4, 5)) * 1.0
        p = as_batch([padded(dict(P=f.T @ f, q=rng.standard_normal(5))) for f in F])
        assert (solve(p).status == Status.UNBOUNDED).all()
    # Once in a thousand, refinement on such curvature even sends `x` uphill.
    F = rng.integers(-9, 10, (4000, 6, 12)) * 1.0
    assert (
        solve(dict(P=F.mT @ F, q=rng.standard_normal((4000, 12)))).status == Status.UNBOUNDED
    ).all()


@pytest.mark.parametrize("method", ["auto", "dual"])
def test_giving_up_leaves_a_finite_point_within_the_bounds(rng, method):
    p, _ = planted(rng, *SHAPE, rank=1, active=3)
    first, s = solve(p, max_iter=3, method="dual"), solve(p, max_iter=3, method=method)
    assert (s.status == Status.MAX_ITER).sum() > BATCH / 2
    assert np.isfinite(s.x).all()
    assert ((p["lb"] <= s.x) & (s.x <= p["ub"])).all()
    assert (s.primal_residual <= first.primal_residual)[~s.ok].all()
    assert is_proved(p, s, 1e-9)[s.ok].all()
