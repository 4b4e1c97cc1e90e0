"""The default method's answers and statuses."""

import chex
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import wolfe_jax
from testbed.problems import in_other_units, planted, small_integers
from testbed.verify import is_proved, optimality_error, proves_infeasible, times
from wolfe_jax import Status, reference

from .helpers import BATCH, SHAPE, K, M, N, as_batch, by_reference, cast, one, padded, solve

KINDS = {
    "definite": {},
    "ill conditioned": dict(condition=1e9),
    "nothing active": dict(active=0),
    "vertex": dict(active=N - M),
    "many rows through the minimiser": dict(degenerate=5),
    "semidefinite": dict(rank=2, active=2),
    "linear": dict(rank=0, active=N - M, degenerate=3),
}


@pytest.mark.parametrize("kind", KINDS)
def test_planted_minimiser_is_found_in_any_units(rng, kind):
    problems, x = planted(rng, *SHAPE, **KINDS[kind])
    np.testing.assert_allclose(solve(problems).x, x, atol=1e-8)
    other, units = in_other_units(rng, problems)
    np.testing.assert_allclose(solve(other).x * units, x, atol=1e-7)


def test_all_three_outcomes_match_the_exact_reference(rng):
    problems = small_integers(rng, *SHAPE)
    solution, exact = solve(problems), by_reference(problems, exact=True)
    assert set(exact.status) == {Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED}
    np.testing.assert_array_equal(solution.status, exact.status)
    np.testing.assert_allclose(solution.objective, exact.objective.astype(float), atol=1e-9)
    assert is_proved(problems, solution, 1e-9).all()
    assert np.isnan(solution.x[~solution.ok]).all()
    assert not any(v[solution.ok].any() for v in jax.tree.leaves(solution.certificate))


@pytest.mark.parametrize(
    ("dtype", "share", "tol"), [(np.float64, 1, 1e-11), (np.float32, 0.5, 1e-5)]
)
def test_the_dual_method_proves_plain_infeasibility(rng, dtype, share, tol):
    problems, _ = planted(rng, *SHAPE)
    problems["h"] -= 1
    infeasible = by_reference(problems).status == Status.INFEASIBLE
    problems, _ = in_other_units(rng, problems, 13, 20, 0, base=2.0)
    arrays = {name: X.astype(dtype) for name, X in problems.items()}
    first = solve(arrays, method="dual")
    proved = first.status == Status.INFEASIBLE
    assert BATCH / 2 < infeasible.sum() < BATCH
    assert proved.sum() >= share * infeasible.sum()
    np.testing.assert_array_equal(proved, proved & infeasible)
    assert proves_infeasible(arrays, first, tol)[proved].all()


@pytest.mark.parametrize(
    ("G", "h"),
    [
        ([[1, 1], [-1, -1 - 1e-10]], [0, -1]),
        ([[1, 1e-18], [-1, 0]], [-1, 0]),
        ([[1, 1], [-1, -1]], [2, -2 - 1e-8]),
    ],
    ids=["nearly opposite rows", "a tiny entry", "barely crossed limits"],
)
def test_the_dual_method_leaves_close_calls_to_the_retries(G, h):
    first = solve(as_batch([padded(dict(P=np.eye(2), q=[0, 0], G=G, h=h))]), method="dual")
    assert first.status[0] == Status.INACCURATE


@st.composite
def integer_problems(draw):
    n, m, k = draw(st.integers(1, N)), draw(st.integers(0, M)), draw(st.integers(0, K))

    def integers(*shape, extra=()):
        return draw(arrays(float, shape, elements=st.sampled_from([0, 1, -1, 2, -2, *extra])))

    F, none = integers(draw(st.integers(0, n)), n), [np.inf] * 5
    limits = dict(
        h=integers(k), b=integers(m), lb=-integers(n, extra=none), ub=integers(n, extra=none)
    )
    return dict(P=F.T @ F, q=integers(n), G=integers(k, n), A=integers(m, n), **limits)


@given(integer_problems())
@settings(max_examples=200, derandomize=True, deadline=None, database=None)
def test_any_integer_problem_matches_the_exact_reference(problem):
    batch = as_batch([padded(problem)])
    solution, exact = solve(batch), reference.solve(**problem, exact=True)
    assert solution.status[0] == exact.status
    assert solution.objective[0] == pytest.approx(float(exact.objective), abs=1e-9)
    assert is_proved(batch, solution, 1e-9)[0]


def test_order_units_and_repeated_rows_do_not_matter(rng):
    p = small_integers(rng, *SHAPE)
    p["h"][:, K // 2 :] = np.inf
    order, rows = rng.permutation(N), rng.permutation(K) % (K // 2)
    shuffled = {name: p[name][..., order] for name in ("q", "A", "lb", "ub")}
    shuffled |= dict(
        P=p["P"][:, order][..., order], G=p["G"][:, rows][..., order], h=p["h"][:, rows], b=p["b"]
    )
    other, _ = in_other_units(rng, shuffled, 13, 20, 0, base=2.0)
    first, second = solve(p), solve(other)
    np.testing.assert_array_equal(first.status, second.status)
    np.testing.assert_allclose(first.objective, second.objective, atol=1e-8)


@pytest.mark.parametrize("x64", [True, False])
def test_float32_is_truthful_in_any_units(rng, x64):
    def in_float32(problems):
        with jax.enable_x64(x64):
            solution = solve({name: X.astype(np.float32) for name, X in problems.items()})
        assert solution.x.dtype == solution.objective.dtype == np.float32
        return solution

    problems, x = planted(rng, *SHAPE)
    np.testing.assert_allclose(in_float32(problems).x, x, atol=1e-3)
    for _ in range(10):
        problems = small_integers(rng, *SHAPE)
        other, _ = in_other_units(rng, problems, 13, 20, 0, base=2.0)
        single, double = in_float32(other), solve(problems)
        np.testing.assert_array_equal(single.status, double.status)
        np.testing.assert_allclose(single.objective, double.objective, rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize(
    ("problem", "status", "x"),
    [
        (dict(P=[[1]], q=[0], lb=[2], ub=[1]), Status.INFEASIBLE, None),
        (dict(P=[[1]], q=[0], lb=[2], ub=[2]), Status.OPTIMAL, [2]),
        (dict(q=[1, 1], A=[[1, 1], [2, 2]], b=[1, 3]), Status.INFEASIBLE, None),
        (dict(q=[-1, 0], G=[[0, 1], [0, -1]], h=[0, -1]), Status.INFEASIBLE, None),
        (dict(q=[1, -1], G=[[1, 0], [0, 1], [-1, -1]], h=[1, 2, -3]), Status.OPTIMAL, [1, 2]),
        (dict(P=[[1]], q=[-1], G=[[0]], h=[-1e-17]), Status.OPTIMAL, [1]),
        (dict(P=[[1]], q=[-1], G=[[0]], h=[-1e-9]), Status.INFEASIBLE, None),
        (dict(P=[[1]], q=[-1], G=[[1]], h=[1e20], lb=[-1e30]), Status.OPTIMAL, [1]),
        (
            dict(P=np.diag([1, 1e9]), q=[0, 0], G=[[-1, -1]], h=[-3], ub=[1, 9]),
            Status.OPTIMAL,
            [1, 2],
        ),
        (dict(P=[[1, 0], [0, -1e-6]], q=[0, 0]), Status.NONCONVEX, None),
        (dict(P=[[0, 1], [1, 0]], q=[0, 0]), Status.NONCONVEX, None),
        (dict(P=[[1, 1e-17], [1e-17, -1e-17]], q=[-1, 1], lb=[0, 0]), Status.OPTIMAL, [1, 0]),
        (dict(P=[[1, 3], [-3, 1]], q=[-1, -2]), Status.OPTIMAL, [1, 2]),
    ],
)
def test_edge_cases(problem, status, x):
    solution = solve(as_batch([padded(problem)]))
    assert solution.status[0] == status
    if x is not None:
        np.testing.assert_allclose(solution.x[0, : len(x)], x, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "value"),
    [(name, np.nan) for name in wolfe_jax.Problem._fields] + [(name, np.inf) for name in "PqGAb"],
)
def test_one_invalid_problem_leaves_the_others_bit_for_bit(rng, name, value):
    problems = small_integers(rng, *SHAPE)
    before = solve(problems)
    problems[name][7].flat[-1] = value
    after, others = solve(problems), np.arange(BATCH) != 7
    assert after.status[7] == Status.INVALID_INPUT
    assert np.isnan(after.x[7]).all()
    for old, new in zip(jax.tree.leaves(before), jax.tree.leaves(after), strict=True):
        assert old[others].tobytes() == new[others].tobytes()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_a_bad_entry_is_found_anywhere_in_a_definite_or_singular_p(rng, dtype, value):
    problems = cast(small_integers(rng, *SHAPE), dtype)
    problems["P"][: N * N] += np.eye(N, dtype=dtype)
    for index, P in enumerate(problems["P"]):
        P.flat[index % P.size] = value
    assert (solve(problems).status == Status.INVALID_INPUT).all()


def test_extreme_values_end_and_are_never_falsely_optimal(rng):
    problems, _ = planted(rng, *SHAPE)
    for name in "qGhAb":
        wild = rng.random(problems[name].shape) < 0.05
        problems[name] *= np.where(wild, 10.0 ** rng.integers(-140, 140, wild.shape), 1)
    solution = solve(problems)
    assert solution.ok.any()
    assert is_proved(problems, solution, 1e-8)[solution.ok].all()


def test_residuals_and_objective_are_those_of_the_callers_data(rng):
    p, _ = in_other_units(rng, planted(rng, *SHAPE, active=3)[0], 1, 1, 1)
    s = solve(p, max_iter=3)
    assert set(s.status) == {Status.OPTIMAL, Status.MAX_ITER}
    assert s.iterations.max() == 3
    forces = times(p["A"].swapaxes(1, 2), s.y) + times(p["G"].swapaxes(1, 2), s.z) + s.z_box
    excess = np.hstack([times(p["G"], s.x) - p["h"], abs(times(p["A"], s.x) - p["b"])])
    np.testing.assert_allclose(s.primal_residual, excess.max(1), atol=1e-11)
    np.testing.assert_allclose(
        s.dual_residual, abs(times(p["P"], s.x) + p["q"] + forces).max(1), atol=1e-10
    )
    np.testing.assert_allclose(s.objective, (s.x * (times(p["P"], s.x) / 2 + p["q"])).sum(1))


def test_success_raises_nothing_under_debug_nans(rng):
    problems, x = planted(rng, *SHAPE, rank=2, active=2)
    with jax.debug_nans(True):
        chex.assert_trees_all_close(solve(problems).x, x, atol=1e-8)


@pytest.mark.parametrize("shape", [(10, 0, 10_000), (150, 20, 300)])
def test_tall_and_large_problems(rng, shape):
    problems, x = planted(rng, 1, *shape)
    solution = solve(one(problems, 0))
    np.testing.assert_allclose(solution.x, x[0], atol=1e-9)
    assert optimality_error(one(problems, 0), solution) < 1e-12


def test_repr_and_messages_are_readable(rng):
    solution = wolfe_jax.solve(**planted(rng, *SHAPE)[0])
    assert repr(solution).startswith("Solution(status=[64 OPTIMAL], x=float64[64, 5]")
    assert "status=OPTIMAL, x=[" in repr(jax.tree.map(lambda X: X[0], solution))
    assert len({status.message for status in Status}) == len(Status)
    with pytest.raises(AttributeError):
        solution.x = 0


def test_objective_is_the_cost_of_a_distant_minimiser_in_float32(rng):
    problems, _ = planted(rng, *SHAPE)
    F = rng.standard_normal((BATCH, N - 1, N))
    far = np.full((BATCH, N), np.inf)
    problems |= dict(P=F.swapaxes(1, 2) @ F + 1e-4 * np.eye(N), lb=-far, ub=far)
    problems |= dict(A=0 * problems["A"], b=0 * problems["b"], h=np.full((BATCH, K), np.inf))
    problems = {name: X.astype(np.float32) for name, X in problems.items()}
    s = solve(problems)
    x = s.x.astype(float)
    cost = (x * (times(problems["P"], x) / 2 + problems["q"])).sum(1)
    assert s.ok.all()
    np.testing.assert_allclose(s.objective, cost, rtol=1e-4)


@pytest.mark.parametrize("rounding", ["nine digits", "float32"])
def test_a_singular_covariance_is_convex_after_rounding(rng, rounding):
    exposures = 1e-3 * rng.uniform(0.2, 2, (BATCH, N))
    exact = exposures[:, :, None] * exposures[:, None]
    printed = np.char.mod("%.8e", exact).astype(float)
    P = printed if rounding == "nine digits" else exact.astype(np.float32).astype(float)
    limits = dict(A=np.ones((1, N)), b=[1], lb=[-5] * N, ub=[5] * N)
    problems = as_batch([padded(dict(q=0.2 * e, **limits)) for e in exposures])
    s, expected = solve(problems | dict(P=P)), by_reference(problems | dict(P=0 * P), 8)
    assert np.linalg.eigvalsh(P).min() < 0
    assert s.ok.all()
    # The return outweighs the risk, so the least exposure that the limits allow is best.
    np.testing.assert_allclose(s.x[:8], expected.x, atol=1e-9)


@pytest.mark.parametrize(("dtype", "room"), [(np.float32, 1e-4), (np.float64, 1e-11)])
@pytest.mark.parametrize("grip", ["cone", "no load"])
def test_the_dual_method_solves_problems_whose_only_feasible_point_is_zero(rng, dtype, room, grip):
    """A foot off the ground: forces within a friction pyramid, and no normal force."""
    F, mu = rng.standard_normal((BATCH, N, N)), rng.uniform(0.2, 1.2, (BATCH, 1))
    G = np.zeros((BATCH, K, N))
    G[:, :, :4], G[:, :, 4] = np.r_[np.eye(4), -np.eye(4)], -mu
    none = np.full((BATCH, N), np.inf)
    problems = dict(P=F.mT @ F + 0.01 * np.eye(N), q=10 * rng.standard_normal((BATCH, N)), G=G)
    problems |= dict(h=np.zeros((BATCH, K)), A=np.zeros((BATCH, M, N)), b=np.zeros((BATCH, M)))
    problems |= dict(lb=-none, ub=none)
    if grip == "cone":
        problems["ub"][:, 4] = 0
    else:
        problems["A"][:, 0, 4] = 1
        turn = np.linalg.qr(rng.standard_normal((BATCH, N, N)))[0]
        problems |= dict(G=G @ turn, A=problems["A"] @ turn)
    s = solve(cast(problems, dtype), method="dual")
    assert s.ok.all()
    np.testing.assert_allclose(s.x, 0, atol=room)


def test_many_slack_variables_take_no_pivots(rng):
    q = np.c_[rng.standard_normal((8, 4)), np.full((8, 16), 1e3)]
    s = solve(dict(P=np.eye(20), q=q, lb=np.r_[np.full(4, -9), np.zeros(16)]), method="dual")
    assert not s.iterations.any()
    np.testing.assert_allclose(s.x, np.where(q < 1e3, -q, 0), atol=1e-12)


def test_round_off_from_a_barely_definite_cost_does_not_make_the_method_cycle(rng):
    """Eight feet share a load, and most are lifted, so that many rows meet at the answer."""
    sides = [[1, 0, -0.5], [0, 1, -0.5], [-1, 0, -0.5], [0, -1, -0.5], [0, 0, -1], [0, 0, 1]]
    used = np.ones((BATCH, 8, 6))
    used[..., 5] = rng.random((BATCH, 8)) < 0.7
    J = rng.standard_normal((BATCH, 24, 6))
    problems = dict(P=J @ J.mT + 1e-6 * np.eye(24), q=times(J, rng.standard_normal((BATCH, 6))))
    problems |= dict(G=used.reshape(BATCH, 48, 1) * np.kron(np.eye(8), sides), h=np.zeros(48))
    s = solve(problems, method="dual")
    assert s.ok.all() and is_proved(problems, s, 1e-8).all()
    assert s.iterations.max() < 80
