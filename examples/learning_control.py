"""Learn the weights of the controller in `quadrotors.py` by gradient descent on its flights.

The derivative goes through every tick of the closed loop: the plant, its linearisation and the QP.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from quadrotors import DT, HOVER, fly, thrown

TICKS, ROUNDS = 40, 20
starts = thrown(8)


def loss(log_weights):
    """The mean distance from the target, which no quadratic cost expresses, and some effort."""
    states, thrusts, ok = jax.vmap(lambda start: fly(jnp.exp(log_weights), start, TICKS))(starts)
    distances = jnp.sqrt((states[..., :2] ** 2).sum(-1) + 1e-6)
    return distances.mean() + 0.01 * ((thrusts - HOVER) ** 2).mean(), (distances, ok.all())


evaluate = jax.jit(jax.value_and_grad(loss, has_aux=True))
log_weights, mean_square, history = np.zeros(6, np.float32), 0, []
for _ in range(ROUNDS):
    (value, (distances, ok)), gradient = jax.device_get(evaluate(log_weights))
    history.append((value, distances, ok))
    mean_square = 0.9 * mean_square + 0.1 * gradient**2  # RMSProp
    log_weights = log_weights - 0.1 * gradient / np.sqrt(mean_square + 1e-12)

losses, distances, ok = map(np.array, zip(*history, strict=True))
print(f"all solved: {ok.all()}")
print(f"the loss falls from {losses[0]:.2f} to {losses[-1]:.2f}")
print(f"weights: {np.exp(log_weights).round(2)}")

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.plot(losses)
left.set(xlabel="gradient step", ylabel="loss")
for index, name, color in ((0, "all weights 1", "tab:grey"), (-1, "learned", "tab:blue")):
    right.plot(DT * np.arange(TICKS), distances[index].T, color=color)[0].set_label(name)
right.set(xlabel="seconds", ylabel="distance from the target")
right.legend()
plt.savefig("learning_control.png")
