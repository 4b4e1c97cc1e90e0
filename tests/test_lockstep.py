"""What only the accelerator's schedule has. `make test-lockstep` runs these."""

import re

import jax
import numpy as np
import pytest

import wolfe_jax
from benchmarks.problems import planted, small_integers
from wolfe_jax._batching import lockstep, schedules
from wolfe_jax._layout import Fields
from wolfe_jax._methods.jobs import Auto, LinearSolve, TwoPhase

from .helpers import SHAPE, by_reference, run_python

pytestmark = pytest.mark.skipif(
    not schedules.lockstep_is_asked_for(), reason="for the lockstep pass"
)


def in_lockstep(job, arrays):
    schedule = schedules.for_platform("cuda")
    with schedule.traced():
        return jax.jit(lambda a: schedule.run(job, a))(arrays)


@pytest.mark.parametrize("kernel", [Auto(), TwoPhase()], ids=["auto", "two_phase"])
def test_accelerator_schedule_matches_the_oracle(rng, monkeypatch, kernel):
    monkeypatch.setattr(lockstep, "DEVICE_BYTES", 400_000)  # so that the last tile overlaps
    problems = small_integers(rng, *SHAPE)
    if kernel == TwoPhase():
        problems["P"] += np.eye(5)
    expected = by_reference(problems)
    problems["q"][3] = expected.objective[3] = np.nan
    expected.status[3] = wolfe_jax.Status.INVALID_INPUT
    fields = Fields(*in_lockstep(kernel, problems))
    np.testing.assert_array_equal(fields.status, expected.status)
    np.testing.assert_allclose(fields.objective, expected.objective, atol=1e-9)


def test_accelerator_schedule_solves_the_system_of_a_derivative(rng):
    p, x = planted(rng, *SHAPE)
    basis, limits = by_reference(p).basis, np.hstack([x, p["b"], p["h"]])
    arrays = {name: p[name] for name in "PqGA"} | dict(basis=basis, inputs=limits * (basis != 0))
    np.testing.assert_allclose(
        in_lockstep(LinearSolve(), arrays | dict(wanted=np.ones((64, 1), bool)))[1], x, atol=1e-10
    )


@pytest.mark.parametrize("options", [dict(smoothing=0.1), dict(method="two_phase")])
def test_lowering_for_cuda_has_no_callback_and_full_precision(rng, options):
    problems = {name: X.astype(np.float32) for name, X in planted(rng, *SHAPE)[0].items()}
    gradient = jax.value_and_grad(lambda p: wolfe_jax.solve(**p, **options).x.sum())
    text = jax.export.export(jax.jit(gradient), platforms=["cuda"])(problems).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @\w*callback|xla_cpu_small_call|inlineable", text)
    assert "smoothing" in options or "custom_call" not in text


def test_the_gpu_benchmark_runs_in_lockstep():
    printed = run_python("-m", "benchmarks.gpu", "polygon", "--batches", "16")
    assert re.search(r"polygon \| float32 \| 16 .*polygon \| float64 \| 16", printed, re.S)


def test_export_with_a_symbolic_batch():
    shape = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("batch"), 3), np.float64)
    function = jax.jit(lambda q: wolfe_jax.solve(None, q, lb=0).status)
    status = jax.export.export(function)(shape).call(np.array([[1.0, 2, 3], [1, -1, 0]]))
    assert list(status) == [wolfe_jax.Status.OPTIMAL, wolfe_jax.Status.UNBOUNDED]
