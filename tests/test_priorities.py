"""`priority`."""

import jax
import numpy as np
import pytest
from scipy.optimize import lsq_linear

import wolfe_jax
from testbed import stress_forms
from testbed.problems import planted, ranked
from wolfe_jax import Status, reference

from .helpers import BATCH, SHAPE, K, assert_derivatives_match, by_reference, cast, solve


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


def test_derivatives_match_finite_differences(rng):
    p, priority = ranked(rng, 8, 4)
    p["h"], p["h_lower"] = p["h"] / 8, p["h_lower"] / 8
    task = (p["h"] == p["h_lower"]) & (rng.random(p["h"].shape) < 0.7)

    def ranked_solve(q, G, h):
        lower = jax.numpy.where(task, h, -np.inf)
        return wolfe_jax.solve(
            p["P"], q, G, h, lb=-1, ub=1, h_lower=lower, priority=priority, method="dual"
        )

    moving = dict(q=p["q"], G=rng.standard_normal(p["G"].shape), h=p["h"])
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
    s = solve(p | dict(P=None), priority=priority, method="dual")
    assert s.ok.mean() > 0.95 and s.iterations.mean() < 4.5 * 20


def test_ordinary_levels_match_the_reference_and_the_multipliers_balance_the_cost(rng):
    p, priority = ranked(rng, BATCH, 12)
    s = solve(p, priority=priority)
    assert s.ok.all()
    for i in range(8):
        own = {name: p[name][i] for name in ("q", "G", "h", "h_lower")}
        expected = reference.solve(**p | own, priority=priority)
        np.testing.assert_allclose(s.x[i], expected.x, atol=1e-6)
    forces = np.einsum("bkn,bk->bn", p["G"], s.z) + s.z_box
    np.testing.assert_allclose(s.x + p["q"] + forces, 0, atol=1e-8)
    assert (abs(s.x) <= 1).all() and s.primal_residual.max() < 1e-12


@pytest.mark.parametrize(
    "transform", [lambda f: f, jax.jit, lambda f: jax.vmap(jax.vmap(f), (None, 0, None))]
)
def test_each_problem_of_a_mixed_batch_gets_its_own_status(transform):
    # In turn: plain, hard rows at odds, a NaN, crossed soft limits, a concave and a zero cost.
    G, priority = np.array([[1.0, 0], [1, 1], [0, 1]]), [0, 1, 2]
    P = np.array([1.0, 1, 1, 1, -1, 0])[:, None, None] * np.eye(2)
    h = np.array([[1, 2, 9], [-9, 2, 9], [np.nan, 2, 9], [1, 1, 9], [1, 2, 9], [1, 2, 9]])
    lower = np.array([[-np.inf, 2, -9]] * 6)
    lower[3, 1] = 3

    def ranked_solve(P, h, lower):
        return wolfe_jax.solve(P, np.zeros(2), G, h, lb=-5, h_lower=lower, priority=priority)

    s = transform(ranked_solve)(P, np.tile(h, (30, 1, 1)), lower)
    failures = Status.INFEASIBLE, Status.INVALID_INPUT, Status.OPTIMAL, Status.NONCONVEX
    assert s.status.tolist() == 30 * [[Status.OPTIMAL, *failures, Status.OPTIMAL]]
    np.testing.assert_allclose(np.asarray(s.x)[:, [0, 3]], 1, atol=1e-12)
    np.testing.assert_allclose(s.x[:, 5].sum(-1), 2)


@pytest.mark.parametrize("rescaled", ["variables", "cost"])
def test_units_ten_orders_apart_change_no_level(rng, rescaled):
    size, (_, n, m, k) = 4096, SHAPE
    G = rng.standard_normal((size, k, n)) * (rng.random((size, k, n)) < 0.7)
    h, priority = rng.standard_normal((size, k)), np.array([0, 0, 1, 1, 1, 2, 2, 3])
    h, A = np.where(priority, h, abs(h)), rng.standard_normal((size, m, n))
    p = dict(P=np.eye(n) + np.zeros((size, 1, 1)), q=np.zeros((size, n)), G=G, A=A, h=h)
    p |= dict(b=np.zeros((size, m)), h_lower=np.where(priority, h, -np.inf))
    unit = 10 ** rng.uniform(-5, 5, (size, 1, n))
    changed = p | {name: p[name] * unit for name in "PGA"[: 3 if rescaled == "variables" else 1]}
    changed["P"] = changed["P"] * unit.mT

    def violations(p):
        s = solve(p, priority=priority)
        values = np.einsum("bkn,bn->bk", p["G"], s.x)
        return s.ok, values - np.clip(values, p["h_lower"], p["h"])

    (ok, expected), (also, found) = violations(p), violations(changed)
    assert ok.all() and also.mean() > 0.98
    np.testing.assert_allclose(found[also], expected[also], rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("bend", [0, 1e-12, 1e-11, 1e-10, 1e-9, 1e-8, 1e-4])
def test_the_tasks_of_a_nearly_straight_arm_have_an_answer(rng, bend):
    """Only the bounds are hard. The rows move the hand, turn it, and move the elbow."""
    count, joints = 128, 6
    angles = rng.uniform(-3, 3, (count, 1)) + bend * rng.standard_normal((count, joints)).cumsum(1)
    links = rng.uniform(0.2, 0.5, (count, 1, joints)) * np.stack(
        [-np.sin(angles), np.cos(angles)], 1
    )
    outwards = np.tri(joints)
    rows = links @ outwards, np.ones((count, 1, joints)), links[..., :3] @ outwards[:3]
    G, target = np.concatenate(rows, 1), rng.standard_normal((count, 5)) / 2
    p = dict(P=np.eye(joints), q=np.zeros(joints), G=G, h=target, h_lower=target, lb=-1, ub=1)
    s = solve(p, priority=[1, 1, 2, 3, 3])
    assert s.ok.all()
    for i in range(8):
        least = lsq_linear(G[i, :2], target[i, :2], (-1, 1), "bvls").cost
        assert ((G[i, :2] @ s.x[i] - target[i, :2]) ** 2).sum() / 2 < least + 1e-7


@pytest.mark.parametrize("power", [-30, 20, 27, 40])
def test_the_unit_of_x_does_not_matter(rng, power):
    p, unit = planted(rng, *SHAPE)[0], 2.0**power
    p["h"] -= 1
    p["h_lower"] = np.where(rng.random((BATCH, K)) < 0.3, p["h"], -np.inf)
    rescaled = p | {name: p[name] / unit for name in "qGA"} | dict(P=p["P"] / unit**2)
    rescaled |= dict(lb=p["lb"] * unit, ub=p["ub"] * unit)
    s, expected = (solve(each, priority=[0, 1, 1, 1, 2, 2, 3, 3]) for each in (rescaled, p))
    assert expected.ok.mean() > 0.8
    np.testing.assert_array_equal(s.status, expected.status)
    np.testing.assert_allclose(s.x / unit, expected.x, atol=1e-8)


@pytest.mark.parametrize("target", [[1.0, 0, 2], [0.0, 0, 0]])
def test_a_target_of_zero_keeps_its_derivative(target):
    G = np.array([[2.0, 0, 0], [0, 1, 1], [1, 1, -1]])

    def reached(h):
        return wolfe_jax.solve(np.eye(3), np.zeros(3), G, h, h_lower=h, priority=[1, 2, 3]).x

    np.testing.assert_allclose(jax.jacrev(reached)(np.array(target)), np.linalg.inv(G), atol=1e-9)


def test_a_side_of_zero_and_a_row_that_a_level_only_touches_keep_their_derivatives():
    """The point nearest (2, 1, 4), with x2 = b, the hard row x0 + x1 <= h and the task x1 = 1."""

    def nearest(sides):
        b, h = sides[:, :1], jax.numpy.stack([sides[:, 1], np.ones(4)], 1)
        rows = dict(G=[[1, 1, 0], [0, 1, 0]], h=h, h_lower=[-np.inf, 1], priority=[0, 1])
        return wolfe_jax.solve(np.eye(3), [-2, -1, -4], A=[0, 0, 1], b=b, **rows).x

    sides = np.array([[0.0, 1], [0, 0], [1, 1], [-1, 2]])
    x, change = jax.jvp(nearest, (sides,), (np.tile([3.0, 5], (4, 1)),))
    np.testing.assert_allclose(x, np.c_[sides[:, 1] - 1, np.ones(4), sides[:, 0]], atol=1e-12)
    np.testing.assert_allclose(change, np.tile([5, 0, 3], (4, 1)), atol=1e-9)


@pytest.mark.parametrize("implementation", ["native", "jax"])
def test_a_crossed_row_that_pulls_both_ways_equally_fixes_no_other_row(implementation):
    """Its force is round-off, and so is that of the constraints which it seems to press on."""
    p, options, *_ = stress_forms.priorities(np.random.default_rng(0), 8000)
    chosen = np.resize([176, 820, 2732, 4811, 5557, 5693], BATCH)
    p = {name: X[chosen] for name, X in p.items()}
    s = solve(p, implementation=implementation, **options)
    exact = by_reference(p, 6, exact=True, **options)
    assert s.ok.all()
    np.testing.assert_allclose(s.objective[:6], exact.objective.astype(float), atol=1e-7)


def test_an_arm_that_rests_against_a_ceiling_keeps_its_answer_in_float32(rng):
    """The target is above the ceiling, so levels take long steps that the cost takes back."""
    joints, ceiling = 5, 1.2
    targets = np.c_[rng.uniform(0.8, 1.6, BATCH), rng.uniform(1.4, 2, BATCH)]
    angles, outwards = np.tile([0.9, -0.4, -0.5, -0.4, -0.3], (BATCH, 1)), np.tri(joints)
    for _ in range(80):
        across, up = np.cos(angles.cumsum(1)) / 2, np.sin(angles.cumsum(1)) / 2
        heights = outwards * across[:, None] @ outwards
        G = np.hstack(
            [heights, -up[:, None] @ outwards, heights[:, -1:], np.ones_like(up)[:, None]]
        )
        hand = np.c_[across.sum(1), up.sum(1)]
        h = -np.c_[up.cumsum(1) - ceiling, hand - targets, angles.sum(1)] / 2
        p = dict(P=np.eye(joints), q=np.zeros(joints), G=G, h=h)
        p["h_lower"] = np.where(np.arange(K) < joints, -np.inf, h)
        s = solve(cast(p, np.float32), lb=-0.03, ub=0.03, priority=[1] * joints + [2, 2, 3])
        assert s.ok.all()
        angles = angles + s.x
    np.testing.assert_allclose(up.sum(1), ceiling, atol=1e-3)


@pytest.mark.parametrize(
    ("dtype", "bend"), [("f4", 1e-5), ("f4", 3e-6), ("f8", 1e-7), ("f8", 1e-9), ("f8", 1e-10)]
)
def test_near_a_singular_pose_no_level_is_worse_than_in_exact_arithmetic(rng, dtype, bend):
    """The hand's target is within reach, so its rows may be replaced by orthonormal ones."""
    count, levels = 500, np.array([1, 1, 2, 3, 3, 3, 3])
    angles = np.c_[rng.uniform(-3, 3, count), bend * rng.standard_normal((count, 3))].cumsum(1)
    J = [0.4, 0.35, 0.25, 0.1] * np.stack([-np.sin(angles), np.cos(angles)], 1) @ np.tri(4)
    G = np.hstack([J, np.tile(np.r_[np.ones((1, 4)), np.eye(4)], (count, 1, 1))]).astype(dtype)
    h = np.c_[np.matvec(J, rng.uniform(-0.5, 0.5, (count, 4))), rng.normal(0, 0.5, (count, 5))]
    h = h.astype(dtype)

    def errors(rows, targets, **options):
        p = dict(P=np.eye(4, dtype=rows.dtype), q=[0] * 4, G=rows, h=targets, h_lower=targets)
        s = solve(p, lb=-1, ub=1, priority=levels, **options)
        assert s.ok.all()
        misses = np.matvec(G, s.x.astype(float)) - h
        return [np.linalg.norm(misses[:, levels == level], axis=1) for level in (1, 2, 3)]

    U, sizes, Vt = np.linalg.svd(G[:, :2].astype(float), full_matrices=False)
    whitened = np.hstack([Vt, G[:, 2:]]), np.c_[np.matvec(U.mT, h[:, :2]) / sizes, h[:, 2:]]
    (reach, *exact), (first, second, third) = (
        errors(*whitened, implementation="native"),
        errors(G, h),
    )
    is_worse = (second > exact[0] + 0.02) | ((second > exact[0] - 1e-3) & (third > exact[1] + 0.02))
    assert first.max() < 30 * bend and (reach < 1e-14).mean() > 0.8
    assert not is_worse[reach < 1e-14].any()
