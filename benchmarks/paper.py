"""The paper's experiment: its method on the general form against the canonical form."""

import numpy as np

import wolfe_jax

from . import timing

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


def measure(name, general):
    cells, runners, costs = [], {}, []
    for form in (general, wolfe_jax.to_canonical(general)):
        arrays = {key: np.asarray(X, float) for key, X in form._asdict().items() if X is not None}
        n, m, k = (arrays[key].shape[-1] if key in arrays else 0 for key in "qbh")
        run = runners[len(runners)] = timing.ours(arrays, method="two_phase")
        solution = run()
        timing.check(arrays, solution)
        costs.append(solution.objective)
        inputs = sum(X[0].size for key, X in arrays.items() if key != "lb")
        cells.append(
            (f"{m + k + n} × {3 * n + 2 * k + 2 * m}", inputs, f"{solution.iterations.mean():.1f}")
        )
    np.testing.assert_allclose(*costs, atol=1e-8)
    first, second = timing.take_turns(runners).values()
    both = [f"{a} / {b}" for a, b in zip(*cells, strict=True)]
    micros = f"{np.median(first) / COUNT * 1e6:.0f} / {np.median(second) / COUNT * 1e6:.0f}"
    return name, *both, micros, np.median(second / first)


def main():
    timing.set_up()
    header = "General / canonical", "Tableau", "Input numbers", "Pivots", "µs", "Time ratio"
    timing.table(header, (measure(*example) for example in examples(np.random.default_rng(0))))


if __name__ == "__main__":
    main()
