"""`solve_mpc`, against the problem that has the states as variables."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from wolfe_jax import Plan, Status, solve_mpc

from .control import STEPS, by_clarabel, time_varying, uncondensed

LONG = 60


def assert_optimal(plan, p, atol=1e-6, rtol=1e-7, is_unique=True):
    plan = jax.device_get(plan)
    assert plan.ok.all(), plan
    assert (plan.u >= p.get("lb", -np.inf)).all() and (plan.u <= p.get("ub", np.inf)).all()
    assert_array_equal(plan.x[:, 0], p["x0"])
    for i, x0 in enumerate(p["x0"]):
        x, u, objective = by_clarabel(p, x0, plan.u.shape[1])
        assert_allclose(plan.objective[i], objective, rtol=rtol, atol=rtol)
        if is_unique:
            assert_allclose(plan.u[i], u, atol=atol)
            assert_allclose(plan.x[i], x, atol=atol, rtol=atol)


@pytest.fixture
def varying(rng):
    return time_varying(rng)


def solve_varying(p, warm_start=None, **options):
    """Always with a basis, so that the tests share one compiled solver."""
    cold = np.zeros((4, STEPS, 4), np.int8)
    return solve_mpc(**p, warm_start=cold if warm_start is None else warm_start, **options)


def test_every_array_varies_in_time(varying):
    plan = solve_varying(varying)
    assert_optimal(plan, varying)
    assert np.asarray(plan.basis[..., :2]).any() and np.asarray(plan.basis[..., 2:]).any()
    assert repr(plan).startswith("Plan(status=[4 OPTIMAL]")


def test_only_the_symmetric_parts_count(varying, rng):
    skewed = {name: rng.standard_normal(varying[name].shape) for name in "QR"}
    skewed = {name: varying[name] + X - X.mT for name, X in skewed.items()}
    assert_optimal(solve_varying(varying | skewed), varying)


def test_the_basis_marks_active_constraints_and_any_basis_is_safe(varying, rng):
    p, plan = varying, jax.device_get(solve_varying(varying))
    values = np.concatenate(
        [plan.u, np.matvec(p["C"], plan.x[:, 1:]) + np.matvec(p["D"], plan.u)], -1
    )
    at_upper, at_lower = (
        abs(values - np.c_[p[a], p[b]]) < 1e-9 for a, b in (("ub", "h"), ("lb", "h_lower"))
    )
    assert_array_equal(plan.basis, 1 * at_upper - 1 * at_lower)
    assert plan.iterations.all() and not solve_varying(p, plan.basis).iterations.any()
    for basis in (np.roll(plan.basis, -1, 1), rng.integers(-3, 4, plan.basis.shape)):
        assert_allclose(solve_varying(p, basis).u, plan.u, atol=1e-9)


@pytest.mark.parametrize("none", [np.inf, 1e20, 1e30])
def test_huge_limits_mean_none(varying, none):
    absent = dict(ub=np.full((STEPS, 2), none), h_lower=np.full((STEPS, 2), -none))
    p = {name: X for name, X in varying.items() if name not in absent}
    assert_optimal(solve_varying(p | absent), p)


def test_failures_have_the_statuses_of_solve(varying):
    p, zero = varying, {name: 0 * varying[name] for name in "QRCD"}
    free = dict(lb=p["lb"] - np.inf, ub=p["ub"] + np.inf)
    cases = [
        (Status.INFEASIBLE, dict(h=p["h"] - 100, h_lower=p["h_lower"] - 100)),
        (Status.INFEASIBLE, dict(lb=p["ub"] + 1)),
        (Status.UNBOUNDED, zero | free),
        (Status.NONCONVEX, dict(Q=-p["Q"])),
        (Status.NONCONVEX, dict(Q=zero["Q"], R=-p["R"])),
        (Status.INVALID_INPUT, dict(A=np.inf * p["A"])),
    ]
    for name, X in p.items():
        X = X.copy()
        X[..., -1] = np.nan
        cases.append((Status.INVALID_INPUT, {name: X}))
    for status, changes in cases:
        plan = jax.device_get(solve_varying(p | changes))
        assert (plan.status == status).all(), (list(changes), plan)
        assert np.isnan(plan.u).all() and np.isnan(plan.x).all()
        assert not np.isfinite(plan.objective).any()


@pytest.mark.parametrize(
    "penalties",
    [dict(penalty=2.0), dict(quadratic_penalty=9.0), dict(penalty=1, quadratic_penalty=4)],
)
def test_soft_rows_give_way_and_bounds_do_not(varying, penalties):
    p = varying | penalties | dict(x0=10 * varying["x0"])
    assert not solve_varying(varying | dict(x0=p["x0"])).ok.all()
    assert_optimal(solve_varying(p), p, atol=1e-5)


def test_giving_up_leaves_a_trajectory_within_the_bounds(varying):
    p, plan = varying, jax.device_get(solve_varying(varying, max_iter=0))
    assert (plan.status == Status.MAX_ITER).all() and np.isfinite(plan.objective).all()
    assert (plan.u >= p["lb"]).all() and (plan.u <= p["ub"]).all()
    reached = np.matvec(p["A"], plan.x[:, :-1]) + np.matvec(p["B"], plan.u) + p["c"]
    assert_allclose(plan.x[:, 1:], reached, atol=1e-12)


def pendulum(**changes):
    """Upright, in float32, where it grows 1e8 times over the horizon. The second input is idle.

    The starts are up to 99.9 % of the furthest that the bounded input can bring back.
    """
    p = dict(A=[[1.05, 0.1], [1, 1.05]], B=[[0.005, 0], [0.1, 0]], Q=np.diag([10, 1]))
    p |= dict(R=0.1 * np.eye(2), lb=-1.5, ub=1.5, C=[[1, 0]], h=np.inf, h_lower=-np.inf)
    mode = np.array([1, 10**0.5])
    edge = 1.5 * (0.005 + 0.1 / mode[1]) / 2 / (0.05 + 0.1 * mode[1])
    p |= dict(x0=np.outer([0.3, -0.9, 0.99, 0.999], edge * mode))
    return {name: np.asarray(X, np.float32) for name, X in (p | changes).items()}


def test_an_unstable_plant_with_inputs_saturated_for_long():
    plan = solve_mpc(**pendulum(), horizon=LONG)
    assert plan.u.dtype == plan.x.dtype == plan.objective.dtype == np.float32
    assert (np.asarray(plan.u)[-1, :15, 0] == -1.5).all()
    assert_optimal(plan, pendulum(), atol=1e-3, rtol=1e-4)


LIMITED = dict(h=0.3, h_lower=-0.3)
SINGULAR = {
    "no R": dict(R=np.zeros((2, 2))),
    "twin inputs": dict(R=np.zeros((2, 2)), B=[[0.005, 0.005], [0.1, 0.1]], lb=-0.75, ub=0.75),
    "an unstable zero": dict(R=np.zeros((2, 2)), Q=np.outer([1, -0.2], [1, -0.2])),
    "no Q": dict(Q=np.zeros((2, 2))),
    "a mode that only a row sees": dict(Q=np.zeros((2, 2)), **LIMITED),
    "a stable plant with no Q": dict(A=[[1, 0.1], [0, 1]], Q=np.zeros((2, 2)), **LIMITED),
    "no cost": dict(Q=np.zeros((2, 2)), R=np.zeros((2, 2)), **LIMITED),
}


@pytest.mark.parametrize("name", SINGULAR)
def test_singular_costs(name):
    p = pendulum(**SINGULAR[name])
    p["x0"] *= np.float32(0.95)
    assert_optimal(solve_mpc(**p, horizon=LONG), p, rtol=1e-4, is_unique=False)


def test_a_start_beyond_recovery_is_infeasible_only_with_a_row():
    x0 = 4 * pendulum()["x0"]
    plan = jax.device_get(solve_mpc(**pendulum(x0=x0), horizon=LONG))
    assert np.isin(plan.status, [Status.OPTIMAL, Status.INACCURATE]).all()
    assert (plan.u[plan.ok, :, 0] == -1.5 * np.sign(x0[plan.ok, :1])).all()
    plan = solve_mpc(**pendulum(x0=x0, **LIMITED), horizon=LONG)
    assert (np.asarray(plan.status) == Status.INFEASIBLE).all()


def test_a_needless_rescue_is_not_called_optimal():
    """With no `Q`, the least cost is that of letting the pendulum fall away from its one limit."""
    p = pendulum(Q=np.zeros((2, 2)), h=0.3, x0=-abs(pendulum()["x0"]))
    plan = jax.device_get(solve_mpc(**p, horizon=LONG))
    assert (plan.objective[plan.ok] < 1e-6).all() and (abs(plan.u) <= 1.5).all()


def flat(plan):
    """The outputs of each problem, or zeros if it failed."""
    fields = [X.reshape(*plan.ok.shape, -1) for X in (plan.x, plan.u, plan.objective)]
    return jnp.where(plan.ok[..., None], jnp.concatenate(fields, -1), 0)


@functools.partial(jax.jit, static_argnames="smoothing")
def both_modes(p, tangents, weights, smoothing=0.0):
    values, linear = jax.linearize(lambda p: flat(solve_mpc(**p, smoothing=smoothing)), p)
    return values, linear(tangents), jax.linear_transpose(linear, p)(weights)[0]


OUTPUTS = 4, 3 * (STEPS + 1) + 2 * STEPS + 1


@pytest.fixture
def soft(varying):
    penalties = dict(penalty=np.full(2, 0.5), quadratic_penalty=np.full((STEPS, 2), 3.0))
    return varying | penalties | dict(x0=3 * varying["x0"], R=np.diag([1.0, 0]))


def test_derivatives_in_every_array(soft, rng):
    weights = rng.standard_normal(OUTPUTS)
    for name, X in soft.items():
        tangents = {key: (key == name) * rng.standard_normal(Y.shape) for key, Y in soft.items()}
        _, change, gradient = both_modes(soft, tangents, weights)
        high, low = (
            both_modes(soft | {name: X + step * tangents[name]}, tangents, weights)[0]
            for step in (1e-7, -1e-7)
        )
        assert abs(change).max() > 1e-2
        assert_allclose(change, (high - low) / 2e-7, rtol=1e-4, atol=1e-4, err_msg=name)
        assert_allclose(np.vdot(gradient[name], tangents[name]), np.vdot(weights, change))


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e308])
def test_a_failed_problem_does_not_poison_derivatives(soft, rng, bad):
    weights, x0 = rng.standard_normal(OUTPUTS), soft["x0"].copy()
    x0[0] = bad
    _, change, gradient = both_modes(soft | dict(x0=x0), soft, weights)
    weights[0] = 0
    for name, X in both_modes(soft, soft, weights)[2].items():
        assert_allclose(gradient[name], X, atol=1e-9, err_msg=name)
    assert not change[0].any()


def barrier_outputs(p, x0, weight):
    """Newton's method on the uncondensed log-barrier problem, which starts at zero inputs."""
    P, q, G, h, E, e, _ = uncondensed(p, x0, STEPS)
    G, h = G[np.isfinite(h)], h[np.isfinite(h)]
    w = np.r_[np.linalg.solve(E[:, : len(e)], e), np.zeros(2 * STEPS)]
    Z = scipy.linalg.null_space(E)
    for _ in range(200):
        slack = h - G @ w
        gradient, hessian = P @ w + q + weight * G.T @ (1 / slack), P + weight * G.T / slack**2 @ G
        step = -Z @ np.linalg.solve(Z.T @ hessian @ Z, Z.T @ gradient)
        w += step / (1 + abs(G @ step / slack).max())
    return np.r_[x0, w, w @ P @ w / 2 + q @ w]


def test_smoothed_derivatives_are_those_of_the_barrier_problem(varying, rng):
    p = {name: X for name, X in varying.items() if name not in ("C", "D", "h", "h_lower")}
    tangents = {name: rng.standard_normal(X.shape) for name, X in p.items()}
    values, change, _ = both_modes(p, tangents, np.zeros(OUTPUTS), smoothing=0.1)
    high, low = ({name: X + t * tangents[name] for name, X in p.items()} for t in (1e-6, -1e-6))
    high, low = (barrier_outputs(p, p["x0"][0], 0.1) for p in (high, low))
    assert_allclose(change[0], (high - low) / 2e-6, atol=1e-4, rtol=1e-4)
    assert_allclose(values[0, -1], by_clarabel(p, p["x0"][0], STEPS)[2])


def test_a_shifted_basis_in_a_scan_under_vmap():
    A, B, Q = np.array([[1, 0.2], [0, 1]]), np.array([[0.02], [0.2]]), np.diag([1, 0.1])

    def drive(effort, is_warm):
        def tick(carry, _):
            state, basis = carry
            plan = solve_mpc(
                A, B, Q, effort * np.eye(1), state, horizon=12, lb=-1, ub=1, C=[0, 1], h_lower=-1,
                warm_start=jnp.where(is_warm, basis, 0),
            )  # fmt: skip
            return (plan.x[1], jnp.concatenate([plan.basis[1:], plan.basis[-1:]])), plan

        return jax.lax.scan(tick, (jnp.array([4.0, 0]), jnp.zeros((12, 2), jnp.int8)), length=40)[1]

    plans = jax.device_get(jax.jit(jax.vmap(drive))(np.full(2, 0.1), np.array([True, False])))
    assert isinstance(plans, Plan) and plans.ok.all() and abs(plans.x[:, -1]).max() < 1e-2
    assert_allclose(*plans.u, atol=1e-9)
    assert 3 * plans.iterations[0].sum() < plans.iterations[1].sum()


def test_without_constraints_it_is_the_linear_quadratic_regulator():
    A, B, Q, R = np.array([[1.1, 1], [0, 1.2]]), np.array([[0], [1.0]]), np.eye(2), np.eye(1)
    S = scipy.linalg.solve_discrete_are(A, B, Q, R)
    plan = solve_mpc(A, B, np.stack([Q, Q, S]), R, [1, 2])
    K = -np.linalg.solve(R + B.T @ S @ B, B.T @ S @ A)
    assert_allclose(plan.u, np.asarray(plan.x)[:-1] @ K.T)
    assert_array_equal(plan.basis, np.zeros((3, 1)))


SMALL = dict(A=np.eye(2), B=np.ones((2, 1)), Q=np.eye(2), R=np.eye(1), x0=np.ones(2), horizon=3)


@pytest.mark.parametrize(
    "changes, batch, width",
    [
        (dict(x0=np.ones((5, 1, 2)), warm_start=np.zeros((4, 3, 1), int), lb=0), (5, 4), 1),
        (dict(x0=np.ones((0, 2)), D=[1], h=1), (0,), 2),
        (dict(C=np.ones((3, 4, 2)), h_lower=np.ones((3, 4)), horizon=None), (), 5),
        (dict(C=np.ones((0, 2)), h=np.ones(0), penalty=1), (), 1),
    ],
)
def test_shapes(changes, batch, width):
    plan = jax.eval_shape(lambda: solve_mpc(**SMALL | changes))
    assert plan.x.shape == (*batch, 4, 2) and plan.u.shape == (*batch, 3, 1)
    assert plan.objective.shape == plan.status.shape == plan.iterations.shape == batch
    assert plan.basis.shape == (*batch, 3, width) and plan.basis.dtype == np.int8


def test_a_sharded_batch_is_accepted():
    mesh, spec = jax.make_mesh((2,), ("batch",)), jax.P("batch")
    x0 = jax.device_put(jnp.ones((4, 2)), jax.NamedSharding(mesh, spec))

    def plan(x0):
        cold = np.zeros((3, 2), np.int8)
        return solve_mpc(**SMALL | dict(x0=x0), lb=0, C=[1, 0], h=1, warm_start=cold).u

    for run in (plan, jax.shard_map(plan, mesh=mesh, in_specs=spec, out_specs=spec)):
        assert jax.eval_shape(run, x0).sharding.spec[0] == "batch"


@pytest.mark.parametrize(
    "changes, error, message",
    [
        (dict(horizon=None), ValueError, "horizon is None and no array has a time axis"),
        (dict(horizon=0), ValueError, "horizon is 0"),
        (dict(horizon=3.0), TypeError, "horizon is 3.0"),
        (dict(horizon=3000), ValueError, "too large"),
        (dict(q=np.ones((4, 2)), r=np.ones((5, 1))), ValueError, "horizon is 3, q has 4, r has 5"),
        (dict(q=np.ones((3, 2)), x0=np.ones((3, 2))), ValueError, r"ambiguous.*q\[None\] for time"),
        (dict(R=np.ones(1)), ValueError, r"R has shape \(1,\); expected \(..., 1, 1\)"),
        (dict(R_rate=1.0), ValueError, "R_rate was given without u_prev"),
        (dict(C_final=np.eye(2)), ValueError, "C_final was given without h_final"),
        (dict(B=np.ones(2)), ValueError, r"B has shape \(2,\)"),
        (dict(Q=None), ValueError, "Q is None"),
        (dict(x0=np.ones(3)), ValueError, r"x0 has shape \(3,\); expected \(..., 2\)"),
        (dict(C=np.eye(2)), ValueError, "C was given without h"),
        (dict(penalty=1), ValueError, "penalty was given without C or D"),
        (dict(C=np.eye(2), D=np.ones((3, 1)), h=1), ValueError, r"D has shape \(3, 1\)"),
        (dict(c=1j), TypeError, "c has dtype complex"),
        (dict(warm_start=np.zeros((3, 1))), TypeError, "warm_start has dtype float64"),
        (dict(warm_start=np.zeros(3, int)), ValueError, r"warm_start has shape \(3,\)"),
        (dict(warm_start=np.zeros((4, 3, 1), int), x0=np.ones((5, 2))), ValueError, "broadcast"),
        (dict(tol=-1), ValueError, "tol is -1"),
    ],
)
def test_bad_arguments_are_named(changes, error, message):
    with pytest.raises(error, match=message):
        solve_mpc(**SMALL | changes)
