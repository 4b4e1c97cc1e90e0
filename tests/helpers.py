"""What several test files need. Batches of `SHAPE` share their compiled solvers."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import wolfe_jax
from wolfe_jax import reference

ROOT = Path(__file__).parent.parent
SHAPE = BATCH, N, M, K = 64, 5, 2, 8


def default_is_native():
    return os.environ.get("WOLFE_JAX_SCHEDULE") != "lockstep" and jax.default_backend() == "cpu"


def solver(problems, module=wolfe_jax):
    if "dq" in problems:
        return module.solve_path
    return module.solve_least_squares if "R" in problems else module.solve


def solve(problems, **options):
    """By the function that takes these arrays, with NumPy arrays in the result."""
    return jax.device_get(solver(problems)(**problems, **options))


def cast(problems, dtype):
    return {name: X.astype(dtype) for name, X in problems.items()}


def assert_derivatives_match(rng, function, problems, fields=("x", "z", "objective")):
    """Forward mode against central differences, array by array, and reverse mode against it."""

    def outputs(problems):
        solution = function(**problems)
        return jnp.concatenate([getattr(solution, name).ravel() for name in fields])

    @jax.jit
    def both_modes(problems, tangents, weights):
        values, linear = jax.linearize(outputs, problems)
        return values, linear(tangents), jax.linear_transpose(linear, problems)(weights)[0]

    weights = rng.standard_normal(jax.eval_shape(outputs, problems).shape)
    for name, X in problems.items():
        tangents = {
            key: (key == name) * rng.standard_normal(Y.shape) for key, Y in problems.items()
        }
        _, change, gradient = both_modes(problems, tangents, weights)
        high, low = (
            both_modes(problems | {name: X + step * tangents[name]}, tangents, weights)[0]
            for step in (1e-7, -1e-7)
        )
        assert abs(change).max() > 1e-2
        np.testing.assert_allclose(change, (high - low) / 2e-7, rtol=1e-4, atol=1e-4)
        np.testing.assert_allclose(np.vdot(gradient[name], tangents[name]), weights @ change)


def one(problems, index):
    return {name: X[index] for name, X in problems.items()}


def by_reference(problems, count=None, **options):
    count = count or len(problems["s" if "R" in problems else "q"])
    solutions = [solver(problems, reference)(**one(problems, i), **options) for i in range(count)]
    return jax.tree.map(lambda *fields: np.stack(fields), *solutions)


def padded(problem, n=N, m=M, k=K):
    """A problem grown to the given sizes by variables fixed at zero and rows that say nothing."""
    size = len(problem["q"])
    empty = dict(P=np.zeros((size, size)), G=np.zeros((0, size)), A=np.zeros((0, size)), h=[], b=[])
    p = empty | dict(lb=[-np.inf] * size, ub=[np.inf] * size)
    p |= {name: X for name, X in problem.items() if X is not None}
    shapes = dict(P=(n, n), q=(n,), G=(k, n), h=(k,), A=(m, n), b=(m,), lb=(n,), ub=(n,))

    def grow(name):
        X = np.asarray(p[name], float)
        widths = [(0, new - old) for new, old in zip(shapes[name], X.shape, strict=True)]
        return np.pad(X, widths, constant_values=np.inf if name == "h" else 0)

    return {name: grow(name) for name in shapes}


def as_batch(problems, size=BATCH):
    """The problems in turn, repeated until there are `size`."""
    return {
        name: np.stack([problems[i % len(problems)][name] for i in range(size)])
        for name in problems[0]
    }


def assert_same_bits(found, expected):
    for new, old in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(new, old, strict=True)
        numbers = ~np.isnan(old)  # the sign of a NaN means nothing
        assert np.asarray(new)[numbers].tobytes() == np.asarray(old)[numbers].tobytes()


def run_python(*arguments, cwd=ROOT, timeout=600, **variables):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "MPLBACKEND": "agg"} | variables
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=timeout
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
