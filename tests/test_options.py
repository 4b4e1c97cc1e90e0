"""Two-sided rows and soft rows."""

import numpy as np
import pytest

from testbed.problems import planted, small_integers
from testbed.verify import times
from wolfe_jax import Status

from .helpers import BATCH, SHAPE, K, N, by_reference, solve


def with_soft_rows(rng, prices):
    problems = small_integers(rng, *SHAPE)
    widths = rng.choice([np.inf, np.inf, np.inf, 4, 2, 0, -1], (BATCH, K))
    lower = np.where(problems["h"] < np.inf, problems["h"], 0) - widths
    return problems | dict(h_lower=lower, penalty=rng.choice(prices, (BATCH, K)))


@pytest.mark.parametrize("prices", [[np.inf], [0, 0.5, 1, 3, np.inf], [1.0, 2.0], [1e6]])
def test_two_sided_and_soft_rows_match_their_written_out_form(rng, prices):
    p = with_soft_rows(rng, prices)
    s = solve(p)
    exact = max(prices) == 1e6  # too wide a range for the reference in floats
    count = 12 if exact else BATCH
    expected = by_reference(p, count, exact=exact)
    np.testing.assert_array_equal(s.status[:count], expected.status)
    np.testing.assert_allclose(
        s.objective[:count], expected.objective.astype(float), rtol=1e-9, atol=1e-6
    )
    forces = times(p["A"].swapaxes(1, 2), s.y) + times(p["G"].swapaxes(1, 2), s.z) + s.z_box
    np.testing.assert_allclose((times(p["P"], s.x) + p["q"] + forces)[s.ok], 0, atol=1e-6)
    assert (abs(s.z) <= p["penalty"])[s.ok].all()


def test_soft_rows_that_are_met_cost_nothing(rng):
    problems, _ = planted(rng, *SHAPE, active=3)
    soft = dict(h_lower=np.full((BATCH, K), -np.inf), penalty=np.full((BATCH, K), 1e14))
    np.testing.assert_allclose(
        solve(problems | soft).objective, solve(problems).objective, rtol=1e-10
    )


def test_soft_rows_never_make_a_problem_infeasible(rng):
    problems = with_soft_rows(rng, [10.0])
    problems |= dict(P=problems["P"] + np.eye(N), A=0 * problems["A"], b=0 * problems["b"])
    assert solve(problems).ok.all()
    problems["penalty"][0, 0], problems["penalty"][1, 0] = -1, np.nan
    assert list(solve(problems).status[:3]) == [Status.INVALID_INPUT] * 2 + [Status.OPTIMAL]
