"""The operations mean the same in all forms, and the mathematics stays free of hints."""

import re

import jax
import numpy as np
import pytest

from wolfe_jax import _ops
from wolfe_jax._batching import schedules
from wolfe_jax._ops import in_turn, lockstep
from wolfe_jax._ops.in_turn import brief

from .helpers import ROOT


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
@pytest.mark.parametrize("nan", [np.nan, -np.nan])
def test_best_passes_over_a_nan_of_either_sign(platform, nan):
    with schedules.for_platform(platform).traced():
        staged = jax.jit(lambda v: _ops.stage(lambda: _ops.best(v)))
        value, index = staged(np.array([1, nan, 3, -7, 3]))
    assert (value, index) == (pytest.approx(3), 2)


@pytest.mark.parametrize("form", [lockstep, brief])
def test_each_form_has_every_operation(form):
    assert [name for name in in_turn.__all__ if not hasattr(form, name)] == []


def test_the_mathematics_reaches_the_compiler_only_through_the_operations():
    files = [
        path
        for name in ("_methods", "_tableau")
        for path in (ROOT / "wolfe_jax" / name).glob("*.py")
    ]
    hints = re.compile(r"_ops\.\w+ import|lax\.(while_loop|cond|fori_loop|scan|map)|XLA|LLVM")
    assert len(files) > 20
    assert [path.name for path in files if hints.search(path.read_text())] == []
