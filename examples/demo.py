"""The worked example of Skowronek and Serafin's paper, then a batch by each implementation."""

import time

import jax
import numpy as np

import wolfe_jax

jax.config.update("jax_enable_x64", True)

H = [[0, 1], [-1, 1], [-2, 1], [-1, -1], [-1, -2], [1, -2], [4, 1]]
e = [4.25, 3, 2.5, -1, -1.5, 3.5, 18.5]
problem = wolfe_jax.from_general_form([-2, -1], np.diag([1, 0.001]), H=H, e=e, n_nonnegative=2)
solution = wolfe_jax.solve(*problem)
print(f"The paper's example: x = {solution.x}, cost {solution.objective:.7f}")

count, n, k = 10_000, 10, 20
rng = np.random.default_rng(0)
F = rng.standard_normal((count, n, 2 * n))
P, q = F @ F.swapaxes(1, 2) / n, 3 * rng.standard_normal((count, n))
batch = jax.device_put((P, q, rng.standard_normal((count, k, n)), rng.uniform(0.1, 3, (count, k))))


def timed(implementation):
    start = time.perf_counter()
    solution = jax.block_until_ready(wolfe_jax.solve(*batch, implementation=implementation))
    return solution, time.perf_counter() - start


print(f"\n{count:,} problems of {n} variables and {k} inequalities")
minimisers = []
for implementation, what in (
    ("native", "the C++ kernel, the default on a CPU"),
    ("jax", "the JAX solver, the default on a GPU, which compiles first"),
):
    print(f'\nimplementation="{implementation}": {what}', flush=True)
    _, first = timed(implementation)
    solution, seconds = timed(implementation)
    minimisers.append(solution.x)
    print(f"  {solution}")
    assert solution.ok.all()
    print(f"  first call {first:.2f} s, then {count / seconds:,.0f} problems per second")

print(f"\nThe two differ in x by at most {np.ptp(minimisers, axis=0).max():.1e}")
