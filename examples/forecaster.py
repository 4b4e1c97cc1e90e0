"""Train a forecaster of returns through the portfolio that acts on it, and on squared error.

Returns have a large part that lasts a day, and a small one that lasts for weeks. Squared error
weighs each by its size. But a trade on the second earns for longer at the same cost, and training
through the portfolio learns to weigh it more.
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

from wolfe_jax.cvxpy import CvxpyLayer

ASSETS, DAYS, RISK, COST, STEPS = 8, 500, 0.2, 0.2, 60  # returns and costs are in per cent

weights, forecast, held = cp.Variable(ASSETS), cp.Parameter(ASSETS), cp.Parameter(ASSETS)
utility = forecast @ weights - RISK * cp.sum_squares(weights) - COST * cp.norm1(weights - held)
problem = cp.Problem(cp.Maximize(utility), [cp.sum(weights) == 1, weights >= 0])
rebalance = CvxpyLayer(problem, parameters=[forecast, held], variables=[weights])


def market(seed):
    """A fast and a slow signal for each day and asset, and the returns that follow them."""
    rng = np.random.default_rng(seed)
    signals = rng.standard_normal((DAYS, ASSETS, 2))
    for day in range(1, DAYS):
        signals[day, :, 1] = 0.98 * signals[day - 1, :, 1] + 0.2 * signals[day, :, 1]
    return signals, signals @ [0.2, 0.05] + 0.1 * rng.standard_normal((DAYS, ASSETS))


@jax.jit
def daily_utility(coefficients, signals, returns):
    """What each day really brings, after risk and trading costs."""

    def day(before, data):
        (after,) = rebalance(data[0] @ coefficients, before)
        return after, data[1] @ after - RISK * after @ after - COST * abs(after - before).sum()

    return jax.lax.scan(day, jnp.full(ASSETS, 1 / ASSETS), (signals, returns))[1]


training, later = market(0), market(1)
by_error = np.linalg.lstsq(training[0].reshape(-1, 2), training[1].ravel())[0]
by_utility, slope = by_error, jax.jit(jax.grad(lambda c: daily_utility(c, *training).mean()))
for step in range(STEPS):
    gradient = slope(by_utility)
    by_utility += 0.02 * (1 - step / STEPS) * gradient / jnp.linalg.norm(gradient)

_, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
evenly = later[1].mean(1) - RISK / ASSETS
for name, coefficients in (("squared error", by_error), ("the portfolio's utility", by_utility)):
    gains = np.cumsum(daily_utility(coefficients, *later) - evenly)
    print(f"trained on {name}: {np.asarray(coefficients).round(2)}, gain {gains[-1]:.1f} %")
    axes.plot(gains, label=f"trained on {name}")
axes.set(xlabel="days after training", ylabel="utility over equal weights, %")
axes.legend()
plt.savefig("forecaster.png")
