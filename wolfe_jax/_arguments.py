"""From what the caller passed to arrays of one dtype and known shapes, or to a clear error."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._schedules import rank

MOST_VARIABLES = 2_000
"""Of variables and equalities together: the tableau is dense in them."""
MOST_ENTRIES = 20_000_000
"""Of one problem's `G`."""
MOST_TWO_PHASE_ROWS = 4_000
"""Of variables and rows together, for the paper's full tableau."""

_NEEDS = {
    "G": ("h", "h_lower"),
    "h": ("G",),
    "h_lower": ("G",),
    "penalty": ("G",),
    "A": ("b",),
    "b": ("A",),
}
_ROWS_OF = {"h": "G", "h_lower": "G", "penalty": "G", "b": "A"}
_LIMITS = ("h", "h_lower", "lb", "ub", "penalty")


def check_size(n: int, m: int, k: int) -> None:
    if n + m > MOST_VARIABLES or k * n > MOST_ENTRIES:
        raise ValueError(
            f"a problem with {n} variables, {m} equalities and {k} inequalities is too large: the "
            f"limit is {MOST_VARIABLES:,} variables and equalities together, and {MOST_ENTRIES:,} "
            "entries in G. Use a sparse solver for it"
        )


def as_arrays(
    given: Mapping[str, Any], rows_in_tableau: bool = False, xp: Any = jnp
) -> dict[str, Any]:
    """Check the arguments and convert them to arrays of `xp`. Absent and empty blocks are left out.

    `rows_in_tableau` applies the size limit of a method whose tableau grows with the rows.
    """
    if given["q"] is None:
        raise ValueError("q is None; expected the linear cost, of shape (..., n)")
    arrays = {name: _as_array(name, value) for name, value in given.items() if value is not None}
    q = arrays["q"]
    if q.ndim == 0 or q.shape[-1] == 0:
        raise ValueError(f"q has shape {q.shape}; expected (..., n) with at least one variable")
    n = q.shape[-1]
    for name in ("G", "A"):
        if name in arrays and arrays[name].ndim == 1:
            arrays[name] = arrays[name].reshape((1, -1) if arrays[name].size else (0, n))
    _check_matrices(arrays, n)
    rows = {name: arrays[name].shape[-2] if name in arrays else 0 for name in ("G", "A")}
    _check_pairs(arrays, rows)
    check_size(n, rows["A"], rows["G"])
    if rows_in_tableau and n + sum(rows.values()) > MOST_TWO_PHASE_ROWS:
        raise ValueError(
            f"a problem with {n} variables and {sum(rows.values())} rows is too large for "
            'method="two_phase": '
            f'the limit is {MOST_TWO_PHASE_ROWS:,} together. Use method="auto"'
        )
    lengths = {name: rows[_ROWS_OF[name]] if name in _ROWS_OF else n for name in arrays}
    _check_vectors(arrays, lengths)
    batch = batch_shape(arrays)

    # Python numbers and integers take the precision of the floating-point arrays beside them.
    floats = [X.dtype for name, X in arrays.items() if _sets_precision(given[name], X)]
    dtype = np.result_type(*floats) if floats else np.dtype(float)
    if xp is jnp:
        dtype = jax.dtypes.canonicalize_dtype(dtype)
    converted = {}
    for name, X in arrays.items():
        if rows.get(name, lengths[name]):
            X = xp.asarray(_cast(name, X, dtype), dtype)
            converted[name] = X if X.ndim else xp.broadcast_to(X, (lengths[name],))
    if batch_shape(converted) != batch:
        converted["q"] = xp.broadcast_to(converted["q"], (*batch, n))
    return converted


def batch_shape(arrays: Mapping[str, Any]) -> tuple[int, ...]:
    leading = {name: X.shape[: -rank(name)] for name, X in arrays.items()}
    try:
        return np.broadcast_shapes(*leading.values())
    except ValueError:
        listed = ", ".join(f"{name} has {shape}" for name, shape in leading.items() if shape)
        raise ValueError(f"the leading (batch) axes do not broadcast: {listed}") from None


def as_basis(basis: Any, length: int) -> Array:
    expected = f"expected the `basis` of a solution of the same shape: integers, (..., {length})"
    if hasattr(basis, "basis"):
        raise TypeError(f"warm_start is a {type(basis).__name__}; {expected}")
    X = _as_array("warm_start", basis)
    if X.dtype.kind not in "iu":
        raise TypeError(f"warm_start has dtype {X.dtype}; {expected}")
    if X.shape[-1:] != (length,):
        raise ValueError(f"warm_start has shape {X.shape}; {expected}")
    return jnp.asarray(X)


def as_scalars(name: str, value: Any, dtype: np.dtype) -> Array:
    """A number for each problem, as a vector of length one."""
    return jnp.asarray(_as_array(name, value), dtype)[..., None]


def count_option(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} is {value!r}; expected a Python integer (static under jit)")
    if int(value) < least:
        raise ValueError(f"{name} is {value}; expected at least {least}")
    return min(int(value), 2**30)


def real_option(name: str, value: Any, zero_allowed: bool) -> float:
    if isinstance(value, Array | np.ndarray) and not isinstance(value, jax.core.Tracer):
        value = value.item() if value.ndim == 0 else value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} is {value!r}; expected a Python number (static under jit)")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not zero_allowed):
        least = "0 or more" if zero_allowed else "above 0"
        raise ValueError(f"{name} is {value}; expected a finite number {least}")
    return number


def _as_array(name: str, value: Any) -> Any:
    """A NumPy or JAX array of real numbers; nothing is copied to a device yet."""
    if hasattr(value, "toarray") or hasattr(value, "todense"):
        method = "toarray" if hasattr(value, "toarray") else "todense"
        raise TypeError(f"{name} is a sparse matrix; expected a dense one: pass {name}.{method}()")
    try:
        if not isinstance(value, Array):
            traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
            value = jnp.asarray(value) if traced else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if value.dtype == object and all(isinstance(v, numbers.Real) for v in value.flat):
        value = value.astype(float)
    if value.dtype.kind not in "biu" and value.dtype not in (np.float32, np.float64):
        cause = ""
        if jnp.issubdtype(value.dtype, jnp.complexfloating):
            cause = " (complex numbers have no order to minimise by)"
        elif jnp.issubdtype(value.dtype, jnp.floating) and value.dtype.itemsize < 4:
            cause = " (half precision is too coarse to pivot in: cast it to float32)"
        raise TypeError(
            f"{name} has dtype {value.dtype}; expected float32, float64 or integers{cause}"
        )
    return value


def _sets_precision(given: Any, X: Any) -> bool:
    typed = hasattr(given, "dtype") and not getattr(given, "weak_type", False)
    return typed and X.dtype.kind == "f" and X.size > 0


def _cast(name: str, X: Any, dtype: np.dtype) -> Any:
    if isinstance(X, np.ndarray):
        # A limit such as 1e300 becomes the infinity that it stands for.
        with np.errstate(over="ignore" if name in _LIMITS else "warn"):
            X = X.astype(dtype, copy=False)
    return X


def _check_matrices(arrays: Mapping[str, Any], n: int) -> None:
    if "P" in arrays and arrays["P"].shape[-2:] != (n, n):
        raise ValueError(
            f"P has shape {arrays['P'].shape}; expected (..., {n}, {n}), as q has {n} entries"
        )
    for name in ("G", "A"):
        if name in arrays and arrays[name].shape[-1:] != (n,):
            raise ValueError(
                f"{name} has shape {arrays[name].shape}; expected (..., rows, {n}), "
                f"as q has {n} entries"
            )


def _check_pairs(arrays: Mapping[str, Any], rows: Mapping[str, int]) -> None:
    for name, partners in _NEEDS.items():
        if name in arrays and not any(partner in arrays for partner in partners):
            empty = not rows[name] if name in rows else arrays[name].shape[-1:] == (0,)
            if not empty:
                raise ValueError(
                    f"{name} was given without {partners[0]}; expected both or neither"
                )


def _check_vectors(arrays: Mapping[str, Any], lengths: Mapping[str, int]) -> None:
    for name, X in arrays.items():
        if rank(name) == 1 and X.ndim and X.shape[-1] != lengths[name]:
            what = f"row of {_ROWS_OF[name]}" if name in _ROWS_OF else "variable"
            raise ValueError(
                f"{name} has shape {X.shape}; expected (..., {lengths[name]}), one entry for each "
                f"{what}, or a scalar"
            )
