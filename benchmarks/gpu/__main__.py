"""Check each form of problem on a GPU against NumPy, then time first calls and batches.

It needs only JAX, NumPy and SciPy, and a checkout. qpax and DAQP are timed too if they are there.
"""

import argparse
import asyncio
import itertools
import os
import sys
import time

from .. import timing
from ..workloads import WORKLOADS
from . import answers, batches
from .forms import FORMS
from .worker import Failure, Worker

PRECISIONS = "float32", "float64"
BATCHES = 4096, 65_536, 1_000_000
TIMED = [("dense_small", precision) for precision in PRECISIONS]
TIMED += [(name, "float32") for name in ("safety_filter", "mpc", "portfolio")]
LOOPS = {"host": "", "+WHILE": "--xla_gpu_enable_command_buffer=+WHILE"}
# A rehearsal's times mean nothing, so it takes the code that compiles soonest.
REHEARSAL = dict(
    JAX_PLATFORMS="cpu",
    WOLFE_JAX_SCHEDULE="lockstep",
    XLA_FLAGS="--xla_backend_optimization_level=0 "
    "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters",
)
# The shares of the whole time that one case may take to compile, and to be timed.
TO_COMPILE, TO_TIME = 0.4, 0.08


def plan(args):
    """The workers that check a form, and those that time a batch."""
    checked = list(itertools.product(FORMS, PRECISIONS))
    timed = [(*case, size, False) for size in args.batches for case in TIMED]
    timed.append((*TIMED[0], args.batches[len(args.batches) // 2], True))
    if args.names:
        checked = [case for case in checked if case[0] in args.names]
        named = [name for name in args.names if name in WORKLOADS]
        timed = list(itertools.product(named, PRECISIONS, args.batches, [False]))
    timed = list(itertools.product(timed, LOOPS))
    if args.rehearse and not args.names:  # each program once, and the precisions in turn
        checked, timed = list(zip(FORMS, itertools.cycle(PRECISIONS))), [timed[0], timed[-1]]
    checks = [Worker("check", *case, 32 if args.rehearse else 256) for case in checked]
    return checks, [
        Worker("measure", *case, loops, gradient, flags=LOOPS[loops])
        for (*case, gradient), loops in timed
    ]


class Run:
    def __init__(self, workers, seconds):
        self.workers, self.seconds, self.start = workers, seconds, time.monotonic()
        self.cores = asyncio.Semaphore(workers)
        self.failed, self.skipped = [], []

    def allowed(self, share):
        return min(share * self.seconds, self.start + self.seconds - time.monotonic())

    async def receive(self, worker, share):
        """The worker's next message, or None once its failure is printed."""
        try:
            return await worker.receive(self.allowed(share))
        except Failure as failure:
            late = self.allowed(1) <= 0
            (self.skipped if late else self.failed).append(worker)
            verdict = "out of time" if late else f"FAILED: {failure}"
            timing.show([*map(str, worker.arguments[:4]), verdict])

    async def finish(self, worker, share):
        if result := await self.receive(worker, share):
            row, passes = result
            timing.show(row if passes else [*row, "FAILED"])
            self.failed += [] if passes else [worker]
        await worker.stop()

    async def begin(self, worker):
        if self.allowed(1) <= 0:
            self.skipped.append(worker)
            return False
        await worker.start()
        return True

    async def check(self, worker):
        async with self.cores:
            if await self.begin(worker):
                await self.finish(worker, TO_COMPILE)

    async def measure(self, group):
        """The group compiles together. Then each is timed while the others do nothing."""

        async def compiles(worker):
            return await self.begin(worker) and await self.receive(worker, TO_COMPILE)

        ready = await asyncio.gather(*map(compiles, group))
        for worker in itertools.compress(group, ready):
            worker.give_turn()
            await self.finish(worker, TO_TIME)

    async def everything(self, checks, timings):
        await self.describe_device()
        if checks:
            timing.show_header(answers.HEADER)
            await asyncio.gather(*map(self.check, checks))
            print()
        if timings:
            print("The first row compiles alone. The data are on the device; DAQP has one core.\n")
            timing.show_header(batches.HEADER)
            await self.measure(timings[:1])
            for first in range(1, len(timings), self.workers):
                await self.measure(timings[first : first + self.workers])
            print()
        self.summarise(len(checks) + len(timings))

    async def describe_device(self):
        await (worker := Worker("describe")).start()
        try:
            platform, description = await worker.receive(self.allowed(TO_COMPILE))
        except Failure as failure:
            sys.exit("\n".join([*worker.output, f"JAX did not start: {failure}"]))
        await worker.stop()
        if platform != "gpu" and os.environ.get("WOLFE_JAX_SCHEDULE") != "lockstep":
            remedy = 'JAX finds no GPU. Install "jax[cuda13]", or pass --rehearse to use the CPU.'
            sys.exit("\n".join([*worker.output, remedy]))
        print(f"{description}, {self.workers} processes at a time\n")

    def summarise(self, total):
        by_last_line = {worker.output[-1]: worker for worker in self.failed if worker.output}
        for worker in by_last_line.values():
            print(f"From {worker.arguments}:", *worker.output[-12:], "", sep="\n")
        failed, skipped = len(self.failed), len(self.skipped)
        counts = f"{total - failed - skipped} passed, {failed} failed, {skipped} out of time"
        print(f"{counts}, in {time.monotonic() - self.start:.0f} s")


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    known = [*FORMS, *WORKLOADS]
    parser.add_argument("names", nargs="*", help=f"only these, of {', '.join(known)}")
    parser.add_argument("--rehearse", action="store_true", help="at small sizes, on the CPU")
    parser.add_argument("--batches", type=int, nargs="+", help="the sizes to time")
    parser.add_argument("--workers", type=int, default=min(os.cpu_count() or 1, 18))
    parser.add_argument("--minutes", type=float, help="when to stop: 7.5, or 60 in a rehearsal")
    args = parser.parse_args()
    if unknown := set(args.names) - set(known):
        parser.error(f"{', '.join(unknown)}: the names are {', '.join(known)}")
    args.batches = args.batches or ([64] if args.rehearse else BATCHES)
    minutes = (60 if args.rehearse else 7.5) if args.minutes is None else args.minutes
    if min(args.workers, minutes, *args.batches) <= 0:
        parser.error("--workers, --minutes and --batches must be positive")
    if args.rehearse:
        os.environ.update(REHEARSAL)
    sys.stdout.reconfigure(line_buffering=True, errors="replace")
    run = Run(args.workers, 60 * minutes)
    asyncio.run(run.everything(*plan(args)))
    return bool(run.failed or run.skipped)


if __name__ == "__main__":
    sys.exit(main())
