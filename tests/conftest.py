import gc
import os
import tempfile

# Compiling is nearly all of the tests' time, and LLVM's optimiser is half of that. Set
# XLA_FLAGS to anything, even nothing, to test optimised code.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
# The command line keeps compiled code, which is not to end up in the user's own folder.
_CACHE = tempfile.TemporaryDirectory()
os.environ["XDG_CACHE_HOME"] = _CACHE.name

import jax  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402

gc.set_threshold(200_000, 50, 100)  # tracing makes millions of objects, and few are garbage
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def rng():
    return np.random.default_rng(0)
