"""Time one batch of distinct problems on the device, beside the peers that are installed."""

import importlib.util
import time

import jax
import numpy as np

import wolfe_jax
from testbed.verify import is_proved

from .. import peers, timing
from ..workloads import RANK, make

HEADER = (
    "Workload",
    "Precision",
    "Batch",
    "Loops",
    "First call, s",
    "Batch, ms",
    "Problem, µs",
    "qpax, µs",
    "qpax converged, %",
    "DAQP, µs",
)
_TOLERANCE = {"float32": 2e-4, "float64": 1e-8}
_PIECE = 2**16  # problems that are drawn at a time, and the most that qpax is given
_SAMPLE = 4096  # problems whose optimality conditions are checked, and that DAQP is given
_SECONDS = 0.5  # for which a call is repeated


def measure(name, precision, count, loops, gradient, wait_for_turn):
    """The row for `HEADER`, and whether the answers hold. Nothing is timed before its turn."""
    jax.config.update("jax_enable_x64", precision == "float64")
    problems = distinct(name, count, precision)
    start = time.perf_counter()
    run = jax.jit(_with_gradient if gradient else _solve).lower(problems).compile()
    compiling = time.perf_counter() - start
    qpax = None
    if not gradient and count <= _PIECE and importlib.util.find_spec("qpax"):
        qpax = peers.qpax_runner(problems)
        converged = 100 * float(np.mean(np.asarray(qpax()[4])))
    wait_for_turn()

    on_device = jax.block_until_ready(jax.device_put(problems))
    first_run, (solution, gradients) = timing.clock(lambda: run(on_device))
    places = np.linspace(0, count - 1, min(count, _SAMPLE)).astype(int)
    sample = {key: X[places] if X.ndim > RANK[key] else X for key, X in problems.items()}
    solution, gradients = jax.device_get((solution, gradients))
    proved = is_proved(sample, jax.tree.map(lambda X: X[places], solution), _TOLERANCE[precision])
    finite = all(np.isfinite(X).all() for X in gradients.values())
    passes = bool(solution.ok.all() and proved.all() and finite)
    if not passes:
        print(f"{solution}\n{np.sum(~proved)} of the sample are not proved; finite: {finite}")

    seconds = _median_seconds(lambda: run(on_device))
    row = [name + ", with gradient" * gradient, precision, f"{count:,}", loops]
    row += [compiling + first_run, seconds * 1e3, seconds / count * 1e6]
    row += [_median_seconds(qpax) / count * 1e6, converged] if qpax else ["", ""]
    if not gradient and count <= _SAMPLE and importlib.util.find_spec("daqp"):
        daqp = peers.daqp_runner({key: X.astype(float) for key, X in sample.items()})
        return [*row, _median_seconds(daqp) / count * 1e6], passes
    return [*row, ""], passes


def distinct(name, count, precision):
    """Drawn in pieces, because drawing takes several times the memory of its result."""
    problems = {}
    for first in range(0, count, _PIECE):
        for key, X in make(name, first, min(_PIECE, count - first)).items():
            if X.ndim == RANK[key]:
                problems[key] = X.astype(precision)
                continue
            if not first:
                problems[key] = np.empty((count, *X.shape[1:]), precision)
            problems[key][first : first + _PIECE] = X
    return problems


def _solve(problems):
    return wolfe_jax.solve(**problems), {}


def _with_gradient(problems):
    def loss(problems):
        solution = wolfe_jax.solve(**problems)
        return (solution.x**2).sum(), solution

    return jax.grad(loss, has_aux=True)(problems)[::-1]


def _median_seconds(run):
    times = []
    while len(times) < 3 or sum(times) < _SECONDS:
        times.append(timing.clock(run)[0])
    return float(np.median(times))
