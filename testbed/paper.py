"""The paper's worked example, and random problems in its general form."""

import numpy as np

import wolfe_jax

EXAMPLE = dict(
    c=[-2, -1],
    D=[[1, 0], [0, 0.001]],
    H=[[0, 1], [-1, 1], [-2, 1], [-1, -1], [-1, -2], [1, -2], [4, 1]],
    e=[4.25, 3, 2.5, -1, -1.5, 3.5, 18.5],
    n_nonnegative=2,
)
COUNT = 256


def examples(rng):
    copies = {
        name: np.tile(X, (COUNT,) + (1,) * np.ndim(X)) for name, X in EXAMPLE.items() if np.ndim(X)
    }
    yield "worked example", wolfe_jax.from_general_form(**copies, n_nonnegative=2)
    for n in (4, 8, 16):
        m, k = n // 4, 2 * n
        F, A, H = (rng.standard_normal((COUNT, rows, n)) for rows in (2 * n, m, k))
        inside, c = rng.uniform(0, 1, (COUNT, n, 1)), rng.standard_normal((COUNT, n))
        b, e = (A @ inside)[..., 0], (H @ inside)[..., 0] + rng.uniform(0, 2, (COUNT, k))
        problem = wolfe_jax.from_general_form(c, F.swapaxes(1, 2) @ F / (4 * n), A, b, H, e, n // 2)
        yield f"n = {n}, m = {m}, k = {k}", problem
