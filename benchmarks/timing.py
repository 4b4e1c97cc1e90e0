"""Timing on a noisy machine: contenders take turns, and are compared round by round."""

import faulthandler
import gc
import os
import time

import jax
import numpy as np

import wolfe_jax
from testbed.verify import gave_up, is_proved

_MOST_SECONDS = 300

QPAX_PAUSE = 0.5
"""Seconds to wait after a batch of qpax, whose scratch memory is freed meanwhile, on our core."""


def set_up(cores=1):
    """Use the CPU, float64 and, where the system allows it, only this many cores. None is all."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}\n")


def clock(run):
    """The seconds that a call takes, and its result. One that hangs ends the program."""
    faulthandler.dump_traceback_later(_MOST_SECONDS, exit=True)
    gc.disable()
    start = time.perf_counter()
    result = run()
    if not isinstance(result, list):  # DAQP's answers are ready, and slow to search
        jax.block_until_ready(result)
    seconds = time.perf_counter() - start
    gc.enable()
    faulthandler.cancel_dump_traceback_later()
    return seconds, result


def take_turns(runners, rounds=7, pause=0):
    """For each runner, the seconds of each round after a first call."""
    for run in runners.values():
        clock(run)
    times = []
    for _ in range(rounds):
        if pause:
            time.sleep(pause)
        times.append([clock(run)[0] for run in runners.values()])
    return dict(zip(runners, np.array(times).T, strict=True))


def ours(problems, **options):
    """A runner for the jitted solve of a batch."""
    on_device, solve = jax.device_put(problems), jax.jit(lambda a: wolfe_jax.solve(**a, **options))
    return lambda: solve(on_device)


def check(problems, solution, tol=1e-8, may_give_up=False, any_outcome=False):
    """Stop unless every answer that is being timed is proved optimal, or proved `any_outcome`."""
    right = is_proved(problems, solution, tol) & (np.asarray(solution.ok) | any_outcome)
    if not (right | (gave_up(solution) & may_give_up)).all():
        raise SystemExit(f"wrong or missing answers: {solution}")


def show(row):
    cells = (cell if isinstance(cell, str) else f"{float(f'{cell:.3g}'):,g}" for cell in row)
    print("| " + " | ".join(cells) + " |", flush=True)


def show_header(header):
    show(header)
    print("|---|" + "--:|" * (len(header) - 1))


def table(header, rows, means=()):
    """Print rows as they come, then the geometric means of the columns `means`."""
    show_header(header)
    kept = []
    for row in rows:
        show(row)
        kept.append(row)
    if means:
        columns = range(1, len(header))
        show(
            [
                "geometric mean",
                *(
                    np.exp(np.log([r[i] for r in kept]).mean()) if i in means else ""
                    for i in columns
                ),
            ]
        )
    print()
    return kept
