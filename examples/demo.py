"""The worked example of Skowronek and Serafin's paper, then 10,000 problems at once."""

import time

import jax
import numpy as np

import wolfe_jax

jax.config.update("jax_enable_x64", True)

H = [[0, 1], [-1, 1], [-2, 1], [-1, -1], [-1, -2], [1, -2], [4, 1]]
e = [4.25, 3, 2.5, -1, -1.5, 3.5, 18.5]
problem = wolfe_jax.from_general_form([-2, -1], np.diag([1, 0.001]), H=H, e=e, n_nonnegative=2)
solution = wolfe_jax.solve(*problem, method="two_phase")
print(f"The paper's example: x = {solution.x}, cost {solution.objective:.7f}")

count, n, k = 10_000, 10, 20
rng = np.random.default_rng(0)
F = rng.standard_normal((count, n, 2 * n))
P, q = F @ F.swapaxes(1, 2) / n, 3 * rng.standard_normal((count, n))
batch = jax.device_put((P, q, rng.standard_normal((count, k, n)), rng.uniform(0.1, 3, (count, k))))

print(f"Compiling for {count:,} problems of {n} variables and {k} rows ...")
jax.block_until_ready(wolfe_jax.solve(*batch))
start = time.perf_counter()
solution = jax.block_until_ready(wolfe_jax.solve(*batch))
seconds = time.perf_counter() - start
print(solution)
print(f"worst residual {max(solution.primal_residual.max(), solution.dual_residual.max()):.1e}")
print(f"{count / seconds:,.0f} problems per second")
