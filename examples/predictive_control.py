"""Park a cart under limits on speed and force, starting each step from the last one's basis."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import wolfe_jax

HORIZON, DT, STEPS = 20, 0.2, 60
speed = DT * np.tril(np.ones((HORIZON, HORIZON)))  # the effect of the forces over the horizon
place = speed @ speed - DT / 2 * speed
P = place.T @ place + 0.1 * speed.T @ speed + 0.1 * np.eye(HORIZON)


def problem(state):
    position, velocity = state
    coasting = position + velocity * DT * np.arange(1, HORIZON + 1)
    q = coasting @ place + 0.1 * velocity * speed.sum(0)
    return dict(P=P, q=q, G=speed, h_lower=-1 - velocity, h=1 - velocity, lb=-1, ub=1)


start = jnp.array([6.0, 0.0])
cold = wolfe_jax.cold_basis(**problem(start))


@jax.jit
def drive(warm):
    def step(carry, _):
        state, basis = carry
        solution = wolfe_jax.solve(**problem(state), warm_start=jnp.where(warm, basis, cold))
        force = solution.x[0]
        after = state + DT * jnp.array([state[1] + DT / 2 * force, force])
        return (after, solution.basis), (state, force, solution.iterations, solution.ok)

    return jax.lax.scan(step, (start, cold), length=STEPS)[1]


states, forces, pivots, ok = drive(True)
cold_pivots = drive(False)[2]
print(f"all solved: {ok.all()}")
print(f"at rest: {abs(states[-1]).max() < 1e-2}")
if pivots.sum() < cold_pivots.sum():
    print(f"warm starts take {cold_pivots.sum() / pivots.sum():.1f} times fewer pivots")

_, (top, bottom) = plt.subplots(2, figsize=(6, 4.5), sharex=True, layout="constrained")
top.plot(np.c_[states, forces], label=["position", "speed", "force"])
bottom.plot(np.c_[cold_pivots, pivots], label=["cold", "warm"], drawstyle="steps-mid")
bottom.set(xlabel="step", ylabel="pivots")
top.legend()
bottom.legend()
plt.savefig("predictive_control.png")
