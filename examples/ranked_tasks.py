"""A batch of arms with ranked tasks: stay under a ceiling, reach a target, keep the hand level."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import wolfe_jax

JOINTS, LINK, CEILING, MOST_STEP = 5, 0.5, 1.2, 0.03
targets = jnp.array([[1.4, 0.4], [1.0, 1.1], [2.3, 0.8], [1.2, 1.7], [0.6, -1.0], [2.8, -0.8]])
PRIORITY = [1] * JOINTS + [2, 2, 3]


def points(angles):
    heading = jnp.cumsum(angles)
    return LINK * jnp.cumsum(jnp.stack([jnp.cos(heading), jnp.sin(heading)], -1), 0)


def errors(angles, target):
    """Each joint's height above the ceiling, the hand's offset from its target, and its tilt."""
    at = points(angles)
    return jnp.concatenate([at[:, 1] - CEILING, at[-1] - target, angles.sum(keepdims=True)])


def step(angles, _):
    G, h = jax.vmap(jax.jacfwd(errors))(angles, targets), -0.5 * jax.vmap(errors)(angles, targets)
    h_lower = jnp.where(jnp.arange(len(PRIORITY)) < JOINTS, -jnp.inf, h)  # the last three are tasks
    limits = dict(lb=-MOST_STEP, ub=MOST_STEP, h_lower=h_lower, priority=PRIORITY)
    solution = wolfe_jax.solve(jnp.eye(JOINTS), jnp.zeros(JOINTS), G, h, **limits)
    return angles + solution.x, solution.ok


start = jnp.tile(jnp.array([0.9, -0.4, -0.5, -0.4, -0.3]), (len(targets), 1))
angles, ok = jax.lax.scan(step, start, length=200)
left = np.asarray(jax.vmap(errors)(angles, targets))
reached, level = np.hypot(*left[:, JOINTS:-1].T) < 0.01, abs(left[:, -1]) < 0.01
print(f"all solved: {ok.all()}")
print(f"under the ceiling: {left[:, :JOINTS].max() < 0.01}")
print(f"reached {reached.sum()} of {len(targets)} targets, {(reached & level).sum()} of them level")

_, axes = plt.subplots(figsize=(5.5, 4.5), layout="constrained")
for arm, target in zip(jax.vmap(points)(angles), targets, strict=True):
    (line,) = axes.plot(*np.vstack([[0, 0], arm]).T, "o-", markersize=4)
    axes.plot(*target, "*", color=line.get_color(), markersize=14)
axes.axhline(CEILING, color="black", linestyle="--")
axes.set(title="First the ceiling, then the target, then a level hand", aspect="equal")
plt.savefig("ranked_tasks.png")
