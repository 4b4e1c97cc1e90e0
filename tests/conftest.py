"""One suite serves both implementations.

As it stands it runs the kernel, and with `WOLFE_JAX_SCHEDULE=lockstep` or `--gpu` the JAX solver.
"""

import gc
import os
import tempfile

# Compiling is nearly all of the JAX solver's time in the tests. LLVM's optimiser is half of that,
# and XLA's older emitters are three times as quick. Set XLA_FLAGS to anything, even nothing, to
# test the code that users run. The kernel is the one that users get either way.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 "
    "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters",
)

# The command line keeps compiled code, which is not to end up in the user's own folder.
_CACHE = tempfile.TemporaryDirectory()
os.environ["XDG_CACHE_HOME"] = _CACHE.name

import jax  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402

from wolfe_jax._native import library  # noqa: E402

from .helpers import default_is_native  # noqa: E402

gc.set_threshold(200_000, 50, 100)  # tracing makes millions of objects, and few are garbage
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_addoption(parser):
    parser.addoption("--gpu", action="store_true", help="solve on a GPU, and fail if there is none")


def pytest_configure(config):
    if not config.getoption("--gpu"):
        os.environ["JAX_PLATFORMS"] = "cpu"
        jax.config.update("jax_platforms", "cpu")
        return
    # The workers share the device, and get the code that users run.
    os.environ.update(XLA_PYTHON_CLIENT_PREALLOCATE="false", XLA_FLAGS="")
    if jax.default_backend() != "gpu":
        raise pytest.UsageError(f"--gpu was given, but JAX has only {jax.devices()}")


def pytest_runtest_setup(item):
    if (marker := item.get_closest_marker("kernel_only")) and not default_is_native():
        pytest.skip(*marker.args)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """A GPU is tested with nothing built, so there a test that asks for the kernel is skipped."""
    try:
        return (yield)
    except ValueError as error:
        if item.config.getoption("--gpu") and (why := library.trouble()) and why in str(error):
            pytest.skip(why)
        raise


@pytest.fixture
def rng():
    return np.random.default_rng(0)
