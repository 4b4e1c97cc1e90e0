"""How long a user waits for the first answer, and for one problem in each call from Python.

Each first call is made in a new process, with no compilation cache.
"""

import argparse
import functools
import importlib
import os
import subprocess
import sys

import jax
import numpy as np

import wolfe_jax

from . import peers, timing
from .workloads import WORKLOADS, arm, make

FIRST_CALLS = {
    "Without `jit`": ("native", "jax"),
    "Under `jit`": ("native", "jax", "ElastiQP", "qpax"),
    'Under `jit`, with `method="dual"`': ("native", "jax"),
    "A gradient under `jit`": ("native", "jax", "ElastiQP", "qpax"),
}


def first_call(kind, who, name):
    problems = make(name, batch=64)
    importlib.import_module("elastiqp.jax")  # no import is timed
    if who in ("native", "jax"):
        arrays, method = jax.device_put(problems), "dual" if "dual" in kind else "auto"

        def minimiser(arrays):
            return wolfe_jax.solve(**arrays, method=method, implementation=who).x
    else:
        arrays, minimiser = peers.qpax_arrays(problems), peers.MINIMISERS[who]
    call = jax.grad(lambda a: (minimiser(a) ** 2).sum()) if "gradient" in kind else minimiser
    call = call if kind.startswith("Without") else jax.jit(call)
    return timing.clock(lambda: call(arrays))[0]


def in_a_new_process(kind, who, name):
    if who not in FIRST_CALLS[kind]:
        return ""
    command = [sys.executable, "-m", "benchmarks.waits", name, "--here", kind, who]
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    return float(subprocess.check_output(command, env=environment))


def single_calls(calls=200):
    """A safety filter of 7 variables and 24 rows, with bounds."""
    batch = arm(np.random.default_rng(0), 1, 24)
    problem = {name: X[0] if name in "PqGh" else X for name, X in batch.items()}
    theirs = tuple(X[0] for X in peers.qpax_arrays(batch))

    def ours(implementation, arrays):
        return wolfe_jax.solve(**arrays, implementation=implementation).x

    solvers = [functools.partial(ours, name) for name in ("native", "jax")]
    elastic = jax.jit(lambda arrays: peers.elastiqp_solve(*arrays).x)
    daqp = peers.daqp_runner(batch)

    def repeated(solve, arrays):
        np.testing.assert_allclose(solve(arrays), daqp()[0][0], atol=1e-4)
        return lambda: [solve(arrays).block_until_ready() for _ in range(calls)]

    def micros(runners):
        seconds = timing.take_turns(dict(enumerate(runners)), 9).values()
        return [np.median(each) / calls * 1e6 for each in seconds]

    on_device = jax.device_put(problem)
    jitted = [repeated(jax.jit(solve), on_device) for solve in solvers]
    yield "Under `jit`", *micros([*jitted, repeated(elastic, theirs)]), ""
    plain = [repeated(solve, problem) for solve in solvers]
    *ours_plain, by_daqp = micros([*plain, lambda: [daqp() for _ in range(calls)]])
    yield "On NumPy arrays, without `jit`", *ours_plain, "", by_daqp


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", nargs="?", default="dense_small", choices=WORKLOADS)
    parser.add_argument("--here", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if args.here:
        return print(first_call(*args.here, args.name))
    solvers = FIRST_CALLS["Under `jit`"]
    rows = (
        (kind, *(in_a_new_process(kind, who, args.name) for who in solvers)) for kind in FIRST_CALLS
    )
    timing.table(("First call, seconds", *solvers), rows)
    timing.table(("One problem, µs", "native", "jax", "ElastiQP", "DAQP"), single_calls())


if __name__ == "__main__":
    main()
