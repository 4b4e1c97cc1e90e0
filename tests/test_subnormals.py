"""A GPU computes with subnormal numbers, where XLA's CPU takes them for zero.

Here the CPU is made to compute with them too, so that the solver must flush its own inputs.
"""

import ctypes
import os
import platform

import jax
import numpy as np
import pytest

import wolfe_jax
from testbed.problems import small_integers, with_subnormals

from .helpers import cast, run_python


def without_flushing(arrays):
    """XLA sets the thread's mode when a program starts, so a callback can set it back."""

    def restore_default_mode(arrays):
        assert ctypes.CDLL("libm.so.6").fesetenv(ctypes.c_void_p(-1)) == 0
        return arrays

    return jax.pure_callback(restore_default_mode, arrays, arrays)


@jax.jit
def solve(arrays):
    arrays = without_flushing(arrays)
    return wolfe_jax.solve(**arrays, implementation="jax"), (2 * arrays["G"] != 0).sum()


def compare():
    rng = np.random.default_rng(0)
    clean = cast(small_integers(rng, 256, 3, 1, 5), np.float32)
    underflowed = with_subnormals(rng, clean)
    (expected, _), (found, non_zeros) = jax.device_get([solve(p) for p in (clean, underflowed)])
    assert non_zeros == np.count_nonzero(underflowed["G"]), "the processor still flushes"
    np.testing.assert_array_equal(found.status, expected.status)
    np.testing.assert_array_equal(found.objective, expected.objective)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it calls the GNU C library")
def test_the_jax_solver_flushes_its_inputs():
    # In a process of its own and on one core, so that XLA has few threads and none is used again.
    pin = f"import os; os.sched_setaffinity(0, [{max(os.sched_getaffinity(0))}])"
    run_python("-c", f"{pin}; import {__name__} as test; test.compare()", JAX_PLATFORMS="cpu")
