"""A whole efficient frontier from one path: minimise `x'Cx / 2 - t mean'x` for every `t`."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import wolfe_jax

jax.config.update("jax_enable_x64", True)

ASSETS = 12
rng = np.random.default_rng(0)
factors = 0.1 * rng.standard_normal((ASSETS, 3))
covariance = factors @ factors.T + np.diag(rng.uniform(0.01, 0.05, ASSETS))
mean = 0.3 * np.sqrt(np.diag(covariance)) + rng.normal(0, 0.02, ASSETS)
invested = dict(A=np.ones(ASSETS), b=1, lb=0)

path = wolfe_jax.solve_path(covariance, np.zeros(ASSETS), -mean, **invested, t_max=20.0)
print(path)
single = wolfe_jax.reference.solve(covariance, -0.5 * mean, **invested)
print(f"at t = 0.5 it differs from the reference by {abs(path.at(0.5) - single.x).max():.1e}")


def risk_and_return(x):
    return np.sqrt(((x @ covariance) * x).sum(1)), x @ mean


weights = np.asarray(path.at(np.r_[0, np.geomspace(1e-3, 20, 400)]))
_, (left, right) = plt.subplots(1, 2, figsize=(8, 3.5), layout="constrained")
left.plot(*risk_and_return(weights))
left.scatter(*risk_and_return(path.x), s=12, color="black", zorder=3, label="breakpoints")
left.set(xlabel="standard deviation", ylabel="expected return")
left.legend()
right.stackplot(weights @ mean, weights.T)
right.set(xlabel="expected return", ylabel="weights")
plt.savefig("frontier.png")
