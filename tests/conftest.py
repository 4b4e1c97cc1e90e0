import gc
import os
import tempfile

# Compiling is nearly all of the tests' time. LLVM's optimiser is half of that, and XLA's older
# emitters are three times as quick on code in lockstep. Set XLA_FLAGS to anything, even nothing,
# to test the code that users run.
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

from wolfe_jax._batching import eager  # noqa: E402

gc.set_threshold(200_000, 50, 100)  # tracing makes millions of objects, and few are garbage
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

# Nearly every test makes a small call, whose program is not that of a large one.
if os.environ.get("TEST_AS_LARGE"):
    eager._LARGEST_BRIEF = 0


@pytest.fixture
def rng():
    return np.random.default_rng(0)
