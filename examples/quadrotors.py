"""Catch a batch of thrown quadrotors by nonlinear predictive control, with one QP each per tick.

That is the real-time iteration: linearise along the last plan, solve, apply the first input, and
shift the plan and its basis by one step.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import wolfe_jax

DT, HORIZON, GRAVITY, LEAST_HEIGHT = 0.06, 15, 9.81, -0.1
HOVER, MOST_THRUST = GRAVITY / 2, 9.0  # of each rotor, per unit of mass
WEIGHTS = jnp.array([10, 10, 3, 1, 1, 0.1])  # of x, height, tilt and their rates


def advance(state, thrusts):
    """One tick of a quadrotor in a vertical plane."""
    tilt, lift = state[2], thrusts.sum()
    turning = 5 * (thrusts[1] - thrusts[0])
    acceleration = jnp.array([-lift * jnp.sin(tilt), lift * jnp.cos(tilt) - GRAVITY, turning])
    return state + DT * jnp.concatenate([state[3:] + DT / 2 * acceleration, acceleration])


def fly(weights, start, ticks):
    """The states of one closed loop, its thrusts, and whether each tick was solved."""
    costs = dict(Q=jnp.diag(weights), R=0.1, u_ref=HOVER, R_rate=0.02)  # hovering costs least
    limits = dict(lb=0, ub=MOST_THRUST, C=jnp.eye(6)[1], h_lower=LEAST_HEIGHT, penalty=1e3)

    def tick(carry, _):
        state, thrusts, x, u, basis = carry
        A, B = jax.vmap(jax.jacfwd(advance, (0, 1)))(x, u)
        c = jax.vmap(advance)(x, u) - jnp.matvec(A, x) - jnp.matvec(B, u)
        plan = wolfe_jax.solve_mpc(
            A, B, x0=state, u_prev=thrusts, c=c, warm_start=basis, **costs, **limits
        )
        u, basis = (jnp.concatenate([X[1:], X[-1:]]) for X in (plan.u, plan.basis))
        thrusts = plan.u[0]
        return (advance(state, thrusts), thrusts, plan.x[1:], u, basis), (state, thrusts, plan.ok)

    x, u = jnp.tile(start, (HORIZON, 1)), jnp.full((HORIZON, 2), HOVER, start.dtype)
    cold = jnp.zeros((HORIZON, 3), jnp.int8)
    return jax.lax.scan(tick, (start, u[0], x, u, cold), length=ticks)[1]


def thrown(count):
    low, high = [-3, 0.5, -1.2, -2, -2, -3], [3, 2.5, 1.2, 2, 1, 3]
    return jnp.asarray(np.random.default_rng(0).uniform(low, high, (count, 6)))


if __name__ == "__main__":
    states, thrusts, ok = jax.jit(jax.vmap(lambda start: fly(WEIGHTS, start, 70)))(thrown(32))
    states, thrusts = np.asarray(states), np.asarray(thrusts)
    print(f"all solved: {ok.all()}")
    print(f"lowest height {states[..., 1].min():.2f}, allowed {LEAST_HEIGHT}")
    print(f"all hovering at the target: {abs(states[:, -1]).max() < 0.05}")

    _, (left, right) = plt.subplots(1, 2, figsize=(9, 3), width_ratios=(3, 2), layout="constrained")
    left.plot(states[..., 0].T, states[..., 1].T, linewidth=0.7, color="tab:blue", alpha=0.6)
    drawn = abs(states[..., 0]).max(1).argmax()
    x, height, tilt = states[drawn, :36:3, :3].T
    arm = 0.2 * np.array([[-1], [1]])
    left.plot(x + arm * np.cos(tilt), height + arm * np.sin(tilt), ".-", color="black")
    left.axhline(LEAST_HEIGHT, color="grey", linestyle="--", label="least height of the centre")
    left.legend(loc="lower left", frameon=False)
    left.set(title="32 flights", xlabel="x", ylabel="height", ylim=(-0.8, None), aspect="equal")
    right.plot(DT * np.arange(70), thrusts[drawn], label=["left", "right"], drawstyle="steps-post")
    right.set(title="Thrusts of the one drawn", xlabel="seconds")
    right.legend()
    plt.savefig("quadrotors.png")
