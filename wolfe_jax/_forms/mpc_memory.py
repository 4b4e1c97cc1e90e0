"""The condensed matrices of a model that stays the same, which a control loop needs only once."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import is_absent
from .mpc_arguments import Sizes, as_stages, cleaned
from .mpc_condensing import Model, Prepared, prepare

_MOST_MODELS = 8
_MOST_ENTRIES = 2**20  # of each one's P and G, and of its own matrices

_Contents = tuple[tuple[str, tuple[int, ...], bytes], ...]


def model_of(arrays: Mapping[str, Any], sizes: Sizes) -> Model:
    s = cleaned(as_stages(arrays, sizes))[0]
    has_side = jnp.isfinite(s.h) | jnp.isfinite(s.h_lower)
    return Model(A=s.A, B=s.B, Q=s.Q, R=s.R, C=s.C, D=s.D, has_side=has_side)


def remembered(arrays: Mapping[str, Any], sizes: Sizes) -> Prepared | None:
    """None if a matrix is traced, or if reading it would mean waiting for another device."""
    matrices = {name: arrays[name] for name in "ABQRCD" if name in arrays}
    condensed = sizes.horizon**2 * sizes.inputs * (sizes.inputs + sizes.bounds + sizes.rows)
    if (
        any(isinstance(X, jax.core.Tracer) for X in matrices.values())
        or jax.default_backend() != "cpu"
        or not jax.sharding.get_abstract_mesh().empty
        or condensed + 4 * sizes.horizon * (sizes.states + sizes.rows) ** 2 > _MOST_ENTRIES
    ):
        return None
    with jax.transfer_guard("allow"):
        # Of the sides only their absence matters, and then only to the round-off.
        for name in sorted({"h", "h_lower"} & arrays.keys()):
            side = 0 if isinstance(arrays[name], jax.core.Tracer) else np.asarray(arrays[name])
            matrices[name] = np.where(is_absent(abs(side)), np.inf, 0).astype(arrays["A"].dtype)
        contents = tuple((name, X.shape, np.asarray(X).tobytes()) for name, X in matrices.items())
        return _of_contents(contents, arrays["A"].dtype, sizes)


@functools.lru_cache(maxsize=_MOST_MODELS)
def _of_contents(contents: _Contents, dtype: np.dtype, sizes: Sizes) -> Prepared:
    matrices = {name: np.frombuffer(data, dtype).reshape(shape) for name, shape, data in contents}
    with jax.core.eval_context():
        return _prepared(matrices, sizes)


@functools.partial(jax.jit, static_argnums=1)
@jax.numpy_rank_promotion("allow")
def _prepared(matrices: Mapping[str, Any], sizes: Sizes) -> Prepared:
    return prepare(model_of(matrices, sizes), sizes)
