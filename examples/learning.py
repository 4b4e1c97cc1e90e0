"""Learn where a polygon's sides are from projections onto it, by gradient descent.

Two sides start so far out that no point touches them. Exact derivatives leave them there; those
of the barrier problem pull them in.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import wolfe_jax

angles = 2 * np.pi * np.arange(6) / 6
G, truth = np.c_[np.cos(angles), np.sin(angles)], np.array([0.9, 0.7, 0.8, 0.9, 0.6, 0.8])
points = np.random.default_rng(0).uniform(-1.2, 1.2, (200, 2))
seen = np.stack([wolfe_jax.reference.solve(np.eye(2), -p, G, truth).x for p in points])


def learn(smoothing):
    def loss(h):
        solution = wolfe_jax.solve(np.eye(2), -points, G, h, smoothing=smoothing)
        return (jnp.where(solution.ok[:, None], solution.x - seen, 0) ** 2).sum(1).mean()

    def step(h, _):
        gradient = jax.grad(loss)(h)
        h -= 0.02 * gradient / (abs(gradient) + 1e-2 * abs(gradient).max() + 1e-4)
        return h, abs(h - truth).max()

    return jax.lax.scan(step, jnp.array([1.4, 1, 1, 1.4, 1, 1]), length=150)[1]


_, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
for name, smoothing in (("exact", 0.0), ("smoothed", 0.01)):
    errors = learn(smoothing)
    print(f"{name} derivatives: error {errors[-10:].min():.3f}")
    axes.plot(errors, label=f"smoothing={smoothing}")
axes.set(xlabel="step", ylabel="largest error in h")
axes.legend()
plt.savefig("learning.png")
