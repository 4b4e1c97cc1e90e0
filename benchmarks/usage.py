"""What other uses cost: derivatives, float32, vmap, scan, infeasibility, cores, huge batches."""

import argparse
import resource

import jax
import numpy as np
import qpax
from jax import lax

import wolfe_jax

from . import peers, timing
from .workloads import WORKLOADS, make


def gradients(names):
    """The value and the gradient of sum(x²) with respect to every array."""

    def loss(problems):
        return (wolfe_jax.solve(**problems).x ** 2).sum()

    def qpax_loss(arrays):
        return (jax.vmap(qpax.solve_qp_primal)(*arrays) ** 2).sum()

    def measure(name):
        problems = make(name)
        mine, theirs = jax.device_put(problems), peers.qpax_arrays(problems)
        ours, peer = jax.jit(jax.value_and_grad(loss)), jax.jit(jax.value_and_grad(qpax_loss))
        runners = dict(
            solve=timing.ours(problems), both=lambda: ours(mine), qpax=lambda: peer(theirs)
        )
        t = timing.take_turns(runners, 5, timing.QPAX_PAUSE)
        return name, np.median(t["both"] / t["solve"]), np.median(t["qpax"] / t["both"])

    timing.table(
        ("Workload", "Over the solve alone", "qpax over ours"), map(measure, names), (1, 2)
    )


def float32(names):
    def measure(name):
        problems = make(name)
        single = timing.ours({key: X.astype(np.float32) for key, X in problems.items()})
        timing.check(problems, single(), 1e-4)
        t = timing.take_turns(dict(double=timing.ours(problems), single=single), 15)
        return name, np.median(t["double"] / t["single"])

    timing.table(("Workload", "float64 time over float32"), map(measure, names), (1,))


def calls():
    problems = make("dense_small")
    arrays, mapped = jax.device_put(problems), jax.jit(jax.vmap(lambda p: wolfe_jax.solve(**p)))
    runners = dict(
        jit=timing.ours(problems),
        vmap=lambda: mapped(arrays),
        eager=lambda: wolfe_jax.solve(**arrays),
    )
    t = timing.take_turns(runners, 31)
    timing.table(
        ("Call", "Time over jit"),
        ((who, np.median(t[who] / t["jit"])) for who in ("vmap", "eager")),
    )


def scan():
    """One problem for each step of `lax.scan`."""

    def measure(name):
        problems = make(name, batch=1000)
        varying = {key: X for key, X in problems.items() if len(X) == 1000}
        mine, theirs = jax.device_put(varying), peers.qpax_arrays(problems)
        ours = jax.jit(lambda steps: lax.map(lambda p: wolfe_jax.solve(**problems | p).x, steps))
        peer = jax.jit(lambda steps: lax.map(lambda p: qpax.solve_qp(*p)[0], steps))
        t = timing.take_turns(dict(ours=lambda: ours(mine), qpax=lambda: peer(theirs)))
        return name, np.median(t["ours"]) * 1e3, np.median(t["qpax"] / t["ours"])

    timing.table(
        ("Workload", "µs a step", "qpax over ours"),
        map(measure, ("safety_filter", "dense_small", "mpc")),
        (2,),
    )


def infeasible():
    """Workloads with 12 taken from `h`, which makes most or all problems infeasible."""

    def measure(name):
        problems = make(name)
        problems["h"] = problems["h"] - 12
        runners = dict(ours=timing.ours(problems), daqp=peers.daqp_runner(problems))
        solution = jax.device_get(runners["ours"]())
        timing.check(problems, solution, any_outcome=True)
        t = timing.take_turns(runners)
        each = np.median(t["ours"]) / len(solution.x) * 1e6
        return name, 100 * (~solution.ok).mean(), each, np.median(t["daqp"] / t["ours"])

    timing.table(
        ("Workload", "Infeasible, %", "µs", "DAQP from Python over ours"),
        map(measure, (name for name in WORKLOADS if "h" in make(name, batch=1))),
        (3,),
    )


def cores():
    """A large batch with no `jit` and no set-up, against the jitted call, which uses one core."""
    problems = make("dense_small", batch=50_000)
    arrays = jax.device_put(problems)
    timing.check(problems, jax.device_get(wolfe_jax.solve(**arrays)))
    sharding = jax.NamedSharding(jax.make_mesh((2,), ("batch",)), jax.P("batch"))

    # A control for the machine: on a shared host the second core is not always free.
    def spin(row):
        return jax.lax.fori_loop(0, 60_000, lambda _, x: (x + x[::-1]) / 2, row)

    def plain(X):
        return jax.lax.map(spin, X)

    rows = jax.numpy.ones((2, 4096))
    sharded_rows = jax.device_put(rows, sharding)
    plain_one = jax.jit(plain)
    plain_two = jax.jit(
        jax.shard_map(plain, mesh=sharding.mesh, in_specs=sharding.spec, out_specs=sharding.spec)
    )
    runners = dict(
        one=timing.ours(problems),
        two=lambda: wolfe_jax.solve(**arrays),
        plain_one=lambda: plain_one(rows),
        plain_two=lambda: plain_two(sharded_rows),
    )
    t = timing.take_turns(runners, 15)
    print(f"Two cores are {np.median(t['one'] / t['two']):.2f} times as fast as one")
    print(f"On plain arithmetic they are {np.median(t['plain_one'] / t['plain_two']):.2f} times")


def memory():
    shapes = {
        key: jax.ShapeDtypeStruct((10**6, *X.shape[1:]), X.dtype)
        for key, X in make("dense_small").items()
    }
    solve = jax.jit(lambda a: wolfe_jax.solve(**a)).lower(shapes).compile()
    small = make("dense_small", batch=1000)
    problems = {
        key: jax.block_until_ready(jax.numpy.tile(X, (1000,) + (1,) * (X.ndim - 1)))
        for key, X in small.items()
    }
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    seconds, solution = timing.clock(lambda: solve(problems))
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 - before
    outputs = sum(X.nbytes for X in jax.tree.leaves(solution))
    print(
        f"{solution.ok.sum():,} optimal in {seconds:.1f} s, with {outputs / 1e6:.0f} MB of outputs"
    )
    scratch = solve.memory_analysis().temp_size_in_bytes
    print(f"Peak memory grew by {grown / 1e6:.0f} MB; XLA's scratch is {scratch / 1e6:.2f} MB")


def main():
    every = gradients, float32, calls, scan, infeasible, cores, memory
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("names", nargs="*", default=list(WORKLOADS), help="for the first two parts")
    args = parser.parse_args()
    part = args.part
    count = 2 if part == "cores" else 1
    jax.config.update("jax_num_cpu_devices", count)
    timing.set_up(count)
    parts[part](*([args.names] if part in ("gradients", "float32") else []))


if __name__ == "__main__":
    main()
