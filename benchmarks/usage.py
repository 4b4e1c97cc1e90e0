"""What other uses cost: derivatives, all cores, float32 and infeasible problems."""

import argparse
import contextlib
import os

import jax
import numpy as np

import wolfe_jax

from . import peers, timing
from .workloads import WORKLOADS, make


def gradients(names):
    """The value and the gradient of sum(x²) with respect to every array, in µs per problem."""

    def runner(minimiser, arrays):
        both = jax.jit(jax.value_and_grad(lambda arrays: (minimiser(arrays) ** 2).sum()))
        return lambda: both(arrays)

    def measure(name):
        problems = make(name, batch=1024)
        mine, theirs = jax.device_put(problems), peers.qpax_arrays(problems)
        runners = {
            who: runner(lambda a, who=who: wolfe_jax.solve(**a, implementation=who).x, mine)
            for who in ("native", "jax")
        }
        runners["Moreau"] = peers.moreau_runner(problems, gradient=True)
        runners |= {who: runner(minimiser, theirs) for who, minimiser in peers.MINIMISERS.items()}
        slopes = runners["native"]()[1]["q"], runners["jax"]()[1]["q"]
        np.testing.assert_allclose(*slopes, rtol=1e-6, atol=1e-6)
        t = timing.take_turns(runners | dict(solve=timing.ours(problems)), 5, timing.QPAX_PAUSE)
        micros = (np.median(t[who]) / 1024 * 1e6 for who in runners)
        return name, *micros, np.median(t["native"] / t["solve"])

    header = "µs per problem", "native", "jax", "Moreau", *peers.MINIMISERS, "native over its solve"
    timing.table(header, map(measure, names), range(1, len(header)))


def derivatives(names):
    """A smoothed gradient and the Jacobian of x, each over the exact gradient, all by `q`."""

    def measure(name):
        problems = jax.device_put(make(name, batch=1024))

        def minimiser(shift, **options):
            return wolfe_jax.solve(**problems | dict(q=problems["q"] + shift), **options).x

        def gradient(**options):
            return jax.grad(lambda shift: (minimiser(shift, **options) ** 2).sum())

        def runner(derivative):
            compiled, shift = jax.jit(derivative), np.zeros(problems["q"].shape[-1])
            return lambda: compiled(shift)

        kinds = dict(exact=gradient(), smooth=gradient(smoothing=1e-3), full=jax.jacfwd(minimiser))
        t = timing.take_turns({kind: runner(each) for kind, each in kinds.items()})
        return name, np.median(t["smooth"] / t["exact"]), np.median(t["full"] / t["exact"])

    header = "Time over an exact gradient", "With `smoothing=1e-3`", "The Jacobian of `x`"
    timing.table(header, map(measure, names))


def cores(names):
    """A jitted call with every thread of the process on one core, and on all. Needs Linux."""
    every = os.sched_getaffinity(0)

    def on(allowed, run):
        for thread in os.listdir("/proc/self/task"):
            with contextlib.suppress(ProcessLookupError):  # it has just ended
                os.sched_setaffinity(int(thread), allowed)
        return run()

    def measure(name, who):
        problems = make(name)
        run = timing.ours(problems, implementation=who)
        timing.check(problems, jax.device_get(run()))
        t = timing.take_turns(
            dict(all=lambda: on(every, run), one=lambda: on({min(every)}, run)), 21
        )
        os.sched_setaffinity(0, every)
        return np.median(t["one"] / t["all"])

    rows = ((name, measure(name, "native"), measure(name, "jax")) for name in names)
    timing.table((f"Speed-up on {len(every)} cores", "native", "jax"), rows)


def float32(names):
    def measure(name):
        problems = make(name)
        single = timing.ours({key: X.astype(np.float32) for key, X in problems.items()})
        timing.check(problems, single(), 1e-4)
        t = timing.take_turns(dict(double=timing.ours(problems), single=single), 15)
        return name, np.median(t["double"] / t["single"])

    timing.table(("Workload", "float64 time over float32"), map(measure, names), (1,))


def infeasible(names):
    """Workloads with 12 taken from `h`, which makes most or all problems infeasible."""

    def measure(name):
        problems = make(name)
        problems["h"] = problems["h"] - 12
        runners = dict(ours=timing.ours(problems), daqp=peers.daqp_runner(problems))
        solution = jax.device_get(runners["ours"]())
        timing.check(problems, solution, any_outcome=True)
        t = timing.take_turns(runners, 5)
        each = np.median(t["ours"]) / len(solution.x) * 1e6
        return name, 100 * (~solution.ok).mean(), each, np.median(t["daqp"] / t["ours"])

    timing.table(
        ("Workload", "Infeasible, %", "µs", "DAQP over ours"),
        map(measure, (name for name in names if "h" in make(name, batch=1))),
        (3,),
    )


def main():
    parts = {part.__name__: part for part in (gradients, derivatives, cores, float32, infeasible)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("names", nargs="*", default=list(WORKLOADS))
    args = parser.parse_args()
    timing.set_up(None if args.part == "cores" else 1)
    parts[args.part](args.names)


if __name__ == "__main__":
    main()
