"""How long a user waits: first calls beside qpax's, and single calls beside ElastiQP's.

Each measurement is a process of its own, with no compilation cache.
"""

import argparse
import os
import subprocess
import sys

import elastiqp.jax
import jax
import numpy as np

import wolfe_jax

from . import peers, timing
from .workloads import arm, make

WORKLOADS = "safety_filter", "dense_small", "portfolio"
FIRST_CALLS = "qpax", "without jit", "three new lengths", "jit", "jit, dual"


def first_call(kind, name):
    problems = make(name, batch=64)
    if kind == "qpax":
        return timing.clock(peers.qpax_runner(problems))[0]
    if kind.startswith("jit"):
        return timing.clock(timing.ours(problems, method="dual" if "dual" in kind else "auto"))[0]
    first = timing.clock(lambda: wolfe_jax.solve(**problems))[0]
    others = [make(name, 1, length) for length in (63, 30, 7)]
    return (
        first
        if kind == "without jit"
        else timing.clock(lambda: tuple(wolfe_jax.solve(**p) for p in others))[0]
    )


def in_a_new_process(kind, name):
    command = [sys.executable, "-m", "benchmarks.waits", "--here", kind, name]
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    return float(subprocess.run(command, capture_output=True, check=True, env=environment).stdout)


def single_calls():
    """A safety filter of 7 variables and 182 soft rows, one problem to a call."""
    p = arm(np.random.default_rng(0), 1, 182)
    problem = *(p[name][0] for name in "PqGh"), np.full(182, 1e3)

    def ours(P, q, G, h, penalty):
        return wolfe_jax.solve(P, q, G, h, penalty=penalty).x

    theirs = jax.jit(lambda *p: elastiqp.jax.solve(*p).x)
    np.testing.assert_allclose(ours(*problem), theirs(*problem), atol=1e-4)
    for label, f, arrays in (
        ("jit", jax.jit(ours), jax.device_put(problem)),
        ("NumPy, without jit", ours, problem),
    ):
        runners = {
            g: lambda g=g, a=arrays: [g(*a).block_until_ready() for _ in range(200)]
            for g in (f, theirs)
        }
        mine, peer = timing.take_turns(runners, 15).values()
        yield label, np.median(mine) / 200 * 1e6, np.median(mine / peer)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--here", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if args.here:
        return print(first_call(*args.here))
    seconds = np.array(
        [[in_a_new_process(kind, name) for kind in FIRST_CALLS] for name in WORKLOADS]
    )
    means = np.exp(np.log(seconds).mean(0))
    timing.table(
        ("First call", "s", "Over qpax's"), zip(FIRST_CALLS, means, means / means[0], strict=True)
    )
    timing.table(("One problem", "µs", "Over ElastiQP's jitted call"), single_calls())


if __name__ == "__main__":
    main()
