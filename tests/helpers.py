"""What several test files need. Batches of `SHAPE` share their compiled solvers."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import wolfe_jax
from wolfe_jax import reference

ROOT = Path(__file__).parent.parent
SHAPE = BATCH, N, M, K = 64, 5, 2, 8


def solve(problems, **options):
    return jax.device_get(wolfe_jax.solve(**problems, **options))


def one(problems, index):
    return {name: X[index] for name, X in problems.items()}


def by_reference(problems, count=None, **options):
    solutions = [
        reference.solve(**one(problems, i), **options) for i in range(count or len(problems["q"]))
    ]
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


def run_python(*arguments, cwd=ROOT):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "MPLBACKEND": "agg"}
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
