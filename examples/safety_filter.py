"""Robots swap places across a circle, each filtering its own command so that none collide."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import wolfe_jax

ROBOTS, DISTANCE, DT = 16, 0.3, 0.05
angles = 2 * np.pi * (np.arange(ROBOTS) + np.random.default_rng(0).uniform(0, 0.4, ROBOTS)) / ROBOTS
starts = jnp.asarray(2 * np.c_[np.cos(angles), np.sin(angles)])
others = ~np.eye(ROBOTS, dtype=bool)


def step(positions, _):
    wanted = (-starts - positions) @ jnp.array([[1, 0.6], [-0.6, 1]])  # keeping to one side
    apart = positions[:, None] - positions[None]
    # One barrier row for each neighbour; a robot's row for itself has no limit.
    barriers = jnp.where(others, (apart**2).sum(-1) - DISTANCE**2, jnp.inf)
    # The rows are soft, so a robot that is hemmed in still gets the least bad command.
    solution = wolfe_jax.solve(jnp.eye(2), -wanted, -apart, barriers, lb=-1, ub=1, penalty=1e3)
    return positions + DT * solution.x, (positions, solution.ok)


end, (tracks, ok) = jax.lax.scan(step, starts, length=400)
gaps = np.linalg.norm(tracks[:, :, None] - tracks[:, None], axis=-1)[:, others]
print(f"all solved: {ok.all()}")
print(f"closest approach {gaps.min():.3f}, allowed {DISTANCE}")
print(f"all arrived: {abs(end + starts).max() < 0.05}")

_, axes = plt.subplots(figsize=(4.5, 4.5), layout="constrained")
axes.plot(tracks[..., 0], tracks[..., 1])
axes.scatter(*end.T, color="black", zorder=3)
axes.set(title=f"{ROBOTS} robots, one QP each per step", aspect="equal")
plt.savefig("safety_filter.png")
