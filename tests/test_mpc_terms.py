"""`solve_mpc` with a control engineer's terms, on plants as they come, against the uncondensed
QP."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear

from wolfe_jax import Status, solve_mpc

from .control import by_clarabel

STEPS, STATES, INPUTS = 8, 3, 2
CART = dict(A=np.array([[1, 0.1], [0, 1]]), B=np.array([[0.005], [0.1]]))


def tracking(rng):
    """Every term, in units of about 1. No input reaches the last state, and some weights are 0."""

    def weight(size):
        F = rng.standard_normal((size, size)) * (rng.random((size, 1)) < 0.7)
        return F @ F.T

    A, B = np.eye(STATES) + 0.2 * rng.standard_normal((STATES, STATES)), np.eye(STATES, INPUTS)
    A[-1] = 0, 0, rng.uniform(0.5, 1.2)
    p = dict(A=A, B=B @ rng.standard_normal((INPUTS, INPUTS)), x0=0.3 * rng.standard_normal(STATES))
    p |= dict(Q=weight(STATES), Q_final=weight(STATES), R=weight(INPUTS), R_rate=np.eye(INPUTS))
    p |= dict(x_ref=rng.standard_normal((STEPS, STATES)), u_ref=0.2 * rng.standard_normal(INPUTS))
    p |= dict(u_prev=rng.uniform(-0.2, 0.2, INPUTS), c=0.02 * rng.standard_normal(STATES))
    p |= dict(C=rng.standard_normal((2, STATES)), C_final=rng.standard_normal((3, STATES)))
    p |= {name: np.full(INPUTS, side) for name, side in dict(ub=0.6, rate_ub=0.3).items()}
    p |= dict(lb=-p["ub"], rate_lb=-p["rate_ub"], h=np.full(2, 1.5), h_final=np.full(3, 0.8))
    return p


def in_physical_units(p, x_unit, u_unit, origin):
    """The same problem for the states `origin + x_unit * x` and the inputs `u_unit * u`."""
    new = {name: p[name] * u_unit for name in ("u_ref", "u_prev", "lb", "ub", "rate_lb", "rate_ub")}
    new |= {name: origin + p[name] * x_unit for name in ("x0", "x_ref")}
    new |= {name: p[name] / np.outer(x_unit, x_unit) for name in ("Q", "Q_final")}
    new |= {name: p[name] / np.outer(u_unit, u_unit) for name in ("R", "R_rate")}
    new |= {name: p[name] / x_unit for name in ("C", "C_final")}
    new |= dict(A=x_unit[:, None] * p["A"] / x_unit, B=x_unit[:, None] * p["B"] / u_unit)
    new |= dict(h=p["h"] + new["C"] @ origin, h_final=p["h_final"] + new["C_final"] @ origin)
    return new | dict(c=x_unit * p["c"] + origin - new["A"] @ origin)


@pytest.mark.parametrize(("dtype", "offset", "room"), [("f8", 1e4, 1e-5), ("f4", 30, 1e-2)])
def test_plans_in_any_units_are_those_of_the_uncondensed_problem(rng, dtype, offset, room):
    statuses = []
    for _ in range(40):
        p, x_unit, u_unit = tracking(rng), *(10 ** rng.uniform(-3, 4, n) for n in (STATES, INPUTS))
        physical = in_physical_units(p, x_unit, u_unit, offset * x_unit * rng.random(STATES))
        plan = solve_mpc(**{name: X.astype(dtype) for name, X in physical.items()})
        expected = by_clarabel(p, p["x0"], STEPS, may_fail=True)
        statuses.append(int(plan.status))
        assert plan.status == (Status.INFEASIBLE if expected is None else Status.OPTIMAL)
        if expected is not None:
            assert_allclose(np.asarray(plan.u) / u_unit, expected[1], atol=10 * room)
            assert_allclose(plan.objective, expected[2], rtol=room, atol=room)
    assert statuses.count(Status.OPTIMAL) > 25


def test_multipliers_and_costates_are_derivatives_of_the_objective():
    rng = np.random.default_rng(11)  # every kind of constraint binds
    p = tracking(rng) | dict(S=0.05 * rng.standard_normal((STATES, INPUTS)), Q=np.eye(STATES))
    timed = "c", "h", "lb", "ub", "rate_lb", "rate_ub"
    p |= {name: np.tile(p[name], (STEPS, 1)) for name in timed}
    p |= dict(x_ref=3 * p["x_ref"], R=np.eye(INPUTS))
    plan, expected = solve_mpc(**p), by_clarabel(p, p["x0"], STEPS)
    assert_allclose(plan.u, expected[1], atol=1e-6)
    assert_allclose(plan.objective, expected[2], rtol=1e-8)
    assert all(np.any(z) for z in (plan.z_box, plan.z[:, :2], plan.z[:, 2:], plan.z_final))
    assert plan.z.shape == (STEPS, 2 + INPUTS) and plan.basis.shape == (STEPS, 2 + 2 * INPUTS)

    slopes = jax.grad(lambda p: solve_mpc(**p).objective)(p)
    assert_allclose(plan.costate, slopes["c"], atol=1e-8)
    assert_allclose(plan.z_box, -slopes["lb"] - slopes["ub"], atol=1e-8)
    assert_allclose(plan.z, -np.c_[slopes["h"], slopes["rate_lb"] + slopes["rate_ub"]], atol=1e-8)
    assert_allclose(plan.z_final, -slopes["h_final"], atol=1e-8)
    for name, X in p.items():
        d = rng.standard_normal(X.shape)
        high, low = (solve_mpc(**p | {name: X + t * d}).objective for t in (1e-6, -1e-6))
        assert_allclose(np.vdot(slopes[name], d), (high - low) / 2e-6, atol=1e-4, err_msg=name)


def test_axes_before_time_are_a_batch(rng):
    p, goals = tracking(rng), rng.standard_normal((3, 1, STATES))
    gains = rng.uniform(0.5, 2, (2, 1, 1, 1, 1))
    plans = solve_mpc(**p | dict(x_ref=goals, B=gains * p["B"]), horizon=STEPS)
    assert plans.u.shape == (2, 3, STEPS, INPUTS)
    one = solve_mpc(**p | dict(x_ref=goals[2, 0], B=gains[1].item() * p["B"]), horizon=STEPS)
    assert_allclose(plans.u[1, 2], one.u, atol=1e-9)


def test_a_scalar_weight_is_a_multiple_of_the_identity():
    p = CART | dict(x0=[1, 0], u_prev=0, horizon=STEPS, lb=-1)
    scalars = solve_mpc(**p, Q=2, R=0.1, R_rate=3, Q_final=5)
    matrices = solve_mpc(**p, Q=2 * np.eye(2), R=[[0.1]], R_rate=[[3]], Q_final=5 * np.eye(2))
    assert_array_equal(scalars.u, matrices.u)


def test_arguments_may_be_refilled_or_deleted_once_the_call_has_returned():
    x0, A = np.ones((512, 2)), jnp.asarray(CART["A"])
    first = solve_mpc(A, CART["B"], 1, 1, x0, horizon=STEPS)
    x0[:] = 0
    A.delete()
    again = solve_mpc(**CART, Q=1, R=1, x0=x0 + 1, horizon=STEPS)
    assert_array_equal(first.u, again.u)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("growth", [1.2, 2, 4])
def test_a_growing_mode_that_no_input_reaches_spoils_no_input(rng, dtype, growth):
    turn = np.linalg.qr(rng.standard_normal((3, 3)))[0]
    A, B = np.pad(CART["A"], (0, 1)) + np.diag([0, 0, growth]), np.pad(CART["B"], ((0, 1), (0, 0)))
    common = dict(Q=1, R=0.1, horizon=30, lb=-1, ub=1)
    expected = solve_mpc(**CART, x0=[1, 0], **common).u
    for T in (np.eye(3), turn):
        A_, B_, x0 = (X.astype(dtype) for X in (T @ A @ T.T, T @ B, T @ [1, 0, 1]))
        plan = solve_mpc(A_, B_, x0=x0, **common)
        assert plan.ok or (plan.status == Status.INACCURATE and T is turn)
        assert not plan.ok or np.allclose(plan.u, expected, atol=1e-2)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_loop_that_follows_its_own_plan_to_a_limit_and_settles_there(dtype):
    A, B = (X.astype(dtype) for X in CART.values())

    def tick(x, _):
        plan = solve_mpc(
            A, B, np.diag([10, 0]).astype(dtype), 0.01, x, x_ref=[2, 0], horizon=25, lb=-1, ub=1,
            C=[1, 0], h=1,
        )  # fmt: skip
        return plan.x[1], plan.status

    end, statuses = jax.lax.scan(tick, jnp.zeros(2, dtype), length=1000)
    assert not np.asarray(statuses).any()
    assert_allclose(end[0], 1, atol=1e-3)


def test_a_cost_on_the_last_state_alone():
    A, B, steps = *CART.values(), 80
    plan = solve_mpc(A, B, 0, 0, [0, 0], x_ref=[20, 0], Q_final=1, horizon=steps, lb=-1, ub=1)
    reach = np.hstack([np.linalg.matrix_power(A, k) @ B for k in range(steps)])
    assert plan.ok
    assert_allclose(plan.objective, lsq_linear(reach, [20, 0], (-1, 1), "bvls").cost, rtol=1e-7)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_battery_in_watts_with_linear_costs(rng, dtype):
    prices = 1e-4 * (2 + np.sin(np.arange(48) / 4) + 0.1 * rng.standard_normal(48))
    p = dict(A=[[1]], B=[[0.95, -1 / 0.95]], Q=[[0]], R=np.zeros((2, 2)), x0=[2])
    p |= dict(r=np.c_[prices, -prices], lb=0, ub=1, C=[[1]], h=4, h_lower=0)
    p = {name: np.asarray(X, float) for name, X in p.items()}
    watts = p | {name: 5e6 * p[name] for name in ("x0", "ub", "h")}
    plan = solve_mpc(**{name: X.astype(dtype) for name, X in watts.items()})
    assert plan.ok
    assert_allclose(plan.objective / 5e6, by_clarabel(p, p["x0"], 48)[2], rtol=1e-4)


def test_a_hard_row_beside_a_soft_one_has_derivatives():
    def objective(x0, penalty):
        rows = dict(C=np.eye(2), h=[2, 0.1], penalty=jnp.stack([jnp.inf, penalty]))
        return solve_mpc(**CART, Q=1, R=0.1, x0=x0, horizon=STEPS, **rows).objective

    x0 = np.array([-1, 0.5])
    by_x0, by_penalty = jax.grad(objective, (0, 1))(x0, 0.5)
    assert np.isfinite(by_x0).all()
    assert_allclose(by_penalty, (objective(x0, 0.5 + 1e-7) - objective(x0, 0.5)) / 1e-7, rtol=1e-4)


def test_a_masked_plan_that_overflows_adds_nothing_to_a_shared_gradient():
    def loss(Q, growths):
        A = jnp.float32(np.pad(CART["A"], (0, 1)))
        A = jax.vmap(A.at[2, 2].set)(growths)[:, None]
        B = np.pad(CART["B"], ((0, 1), (0, 0))).astype("f4")
        plans = solve_mpc(A, B, Q, 0.1, [0.1, 0, 0.1], horizon=40, lb=-5, ub=5)
        return jnp.where(plans.ok, plans.u[:, 0, 0], 0).sum()

    gradient, Q = jax.jit(jax.grad(loss)), np.eye(3, dtype="f4")
    mixed, alike = (gradient(Q, np.float32([0.9, g])) for g in (30, 0.9))
    assert_allclose(mixed, alike / 2, atol=1e-5)
