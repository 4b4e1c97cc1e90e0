"""The paper's experiment: its method on the general form against the canonical form."""

import numpy as np

import wolfe_jax
from testbed.paper import COUNT, examples

from . import timing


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
