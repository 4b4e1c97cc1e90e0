"""From what the caller passed to arrays of one dtype and known shapes, or to a clear error."""

import functools
import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._arrays import Arrays, leading_shape, rank

MOST_VARIABLES = 2_000
"""Of variables and equalities together: the tableau is dense in them."""
MOST_ENTRIES = 20_000_000
"""Of one problem's `G`, and of its `R`."""
MOST_TWO_PHASE_ROWS = 4_000
"""Of variables and rows together, for the paper's full tableau."""

_NEEDS = {
    "G": ("h", "h_lower"),
    "h": ("G",),
    "h_lower": ("G",),
    "penalty": ("G",),
    "quadratic_penalty": ("G",),
    "A": ("b",),
    "b": ("A",),
    "R": ("s",),
    "s": ("R",),
}
ROWS_OF = {name: needs[0] for name, needs in _NEEDS.items() if rank(name) == 1}
_NO_BOUND = {"h": np.inf, "h_lower": -np.inf, "lb": -np.inf, "ub": np.inf}  # for None
_MAY_BE_INFINITE = (*_NO_BOUND, "penalty", "quadratic_penalty")
_FLOATS = np.dtype(np.float32), np.dtype(np.float64)

_Shapes = tuple[tuple[str, tuple[int, ...]], ...]
_Kind = tuple[str, tuple[int, ...], np.dtype, bool]
"""An argument's name, shape and dtype, and whether the caller chose that dtype."""


class _Form(NamedTuple):
    """All that the checks need to know of an array."""

    shape: tuple[int, ...]

    @property
    def ndim(self) -> int:
        return len(self.shape)


def check_size(n: int, m: int, k: int) -> None:
    if n + m > MOST_VARIABLES or k * n > MOST_ENTRIES:
        raise ValueError(
            f"a problem with {n} variables, {m} equalities and {k} rows is too large: the "
            f"limit is {MOST_VARIABLES:,} variables and equalities together, and {MOST_ENTRIES:,} "
            "entries in G or R. Use a sparse solver for it"
        )


def as_arrays(
    given: Mapping[str, Any], rows_in_tableau: bool = False, any_precision: bool = False
) -> Arrays:
    """Check the arguments and give them one dtype. Absent and empty blocks are left out.

    Nothing is moved to a device. `rows_in_tableau` applies the size limit of a method whose tableau
    grows with the rows; `any_precision` allows float64 whatever JAX's setting.
    """
    arrays, kinds = {}, []
    for name, value in given.items():
        if value is not None:
            X = arrays[name] = _as_array(name, value)
            is_typed = hasattr(value, "dtype") and not getattr(value, "weak_type", False)
            kinds.append((name, X.shape, X.dtype, is_typed))
    widest = _FLOATS[1] if any_precision else jax.dtypes.canonicalize_dtype(_FLOATS[1])
    dtype, shapes, is_ready = _conversion(tuple(kinds), "R" in given, rows_in_tableau, widest)
    if is_ready:
        return Arrays(**arrays)
    arrays.setdefault("q", np.zeros((), dtype))
    return Arrays(**{name: _converted(name, arrays[name], shape, dtype) for name, shape in shapes})


@functools.lru_cache(maxsize=1024)
def _conversion(
    kinds: tuple[_Kind, ...], is_fit: bool, rows_in_tableau: bool, widest: np.dtype
) -> tuple[np.dtype, _Shapes, bool]:
    """The dtype and the shapes for the solver, and whether the arrays have them already."""
    shapes = checked_shapes(tuple(kind[:2] for kind in kinds), is_fit, rows_in_tableau)
    # Python numbers and integers take the precision of the floating-point arrays beside them.
    floats = {t for _, shape, t, is_typed in kinds if is_typed and t.kind == "f" and 0 not in shape}
    dtype = _FLOATS[0] if floats == {_FLOATS[0]} else widest
    return dtype, shapes, kinds == tuple((*entry, dtype, True) for entry in shapes)


def checked_shapes(given: _Shapes, is_fit: bool, rows_in_tableau: bool = False) -> _Shapes:
    """From the arrays' names and shapes, those in which the solver takes them."""
    forms = {name: _Form(shape) for name, shape in given}
    n, source = _variable_count(forms, is_fit)
    forms.setdefault("q", _Form((n,)))
    for name in ("G", "A"):
        if name in forms and forms[name].ndim == 1:
            forms[name] = _Form((1, *forms[name].shape) if forms[name].shape[0] else (0, n))
    _check_matrices(forms, n, source)
    rows = {name: forms[name].shape[-2] if name in forms else 0 for name in "GAR"}
    _check_pairs(forms, rows)
    check_size(n, rows["A"], max(rows["G"], rows["R"]))
    if rows_in_tableau and n + rows["A"] + rows["G"] > MOST_TWO_PHASE_ROWS:
        raise ValueError(
            f"a problem with {n} variables and {rows['A'] + rows['G']} rows is too large for "
            'method="two_phase": '
            f'the limit is {MOST_TWO_PHASE_ROWS:,} together. Use method="auto"'
        )
    lengths = {name: rows[ROWS_OF[name]] if name in ROWS_OF else n for name in forms}
    _check_vectors(forms, lengths)
    batch = batch_shape(forms)
    kept = {
        name: X if X.ndim else _Form((lengths[name],))
        for name, X in forms.items()
        if rows.get(name, lengths[name])
    }
    if batch_shape(kept) != batch:
        kept["q"] = _Form((*batch, n))
    return tuple((name, X.shape) for name, X in kept.items())


def batch_shape(arrays: Mapping[str, Any]) -> tuple[int, ...]:
    try:
        return leading_shape(arrays)
    except ValueError:
        leading = {name: X.shape[: -rank(name)] for name, X in arrays.items()}
        listed = ", ".join(f"{name} has {shape}" for name, shape in leading.items() if shape)
        raise ValueError(f"the leading (batch) axes do not broadcast: {listed}") from None


def as_basis(basis: Any, length: int) -> Any:
    expected = f"expected the `basis` of a solution of the same shape: integers, (..., {length})"
    if hasattr(basis, "basis"):
        raise TypeError(f"warm_start is a {type(basis).__name__}; {expected}")
    X = _as_array("warm_start", basis)
    if X.dtype.kind not in "iu":
        raise TypeError(f"warm_start has dtype {X.dtype}; {expected}")
    if X.shape[-1:] != (length,):
        raise ValueError(f"warm_start has shape {X.shape}; {expected}")
    return X if X.dtype == np.int8 else X.astype(np.int8)


def as_priorities(priority: Any, rows: int) -> tuple[int, ...]:
    expected = "expected an integer from 0 up, or one for each row of G"
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(priority)):
        raise TypeError(
            f"priority is traced; {expected}, as a list or NumPy array (static under jit)"
        )
    levels = np.asarray(_as_array("priority", priority))
    if levels.dtype.kind not in "iu" and levels.size:
        raise TypeError(f"priority has dtype {levels.dtype}; {expected}")
    if levels.shape not in ((), (rows,)):
        raise ValueError(f"priority has shape {levels.shape}; {expected}, which has {rows}")
    if (levels < 0).any():
        raise ValueError(f"priority has the entry {levels.min()}; {expected}")
    return tuple(np.broadcast_to(levels, rows).tolist())


def as_scalars(name: str, value: Any, dtype: np.dtype) -> Any:
    """A number for each problem, as a vector of length one."""
    return _as_array(name, value).astype(dtype)[..., None]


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
    if (type(value) is np.ndarray or isinstance(value, Array)) and value.dtype in _FLOATS:
        return value
    if hasattr(value, "toarray") or hasattr(value, "todense"):
        method = "toarray" if hasattr(value, "toarray") else "todense"
        raise TypeError(f"{name} is a sparse matrix; expected a dense one: pass {name}.{method}()")
    try:
        if not isinstance(value, Array):
            traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
            value = jnp.asarray(value) if traced else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if value.dtype == object:
        value = _from_objects(name, value)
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


def _from_objects(name: str, X: np.ndarray) -> np.ndarray:
    entries = [_NO_BOUND.get(name) if v is None else v for v in X.flat]
    if any(v is None for v in entries):
        raise TypeError(f"{name} has None among its entries; expected numbers")
    are_real = all(isinstance(v, numbers.Real) for v in entries)
    return np.array(entries, float).reshape(X.shape) if are_real else X


def _converted(name: str, X: Any, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    if X.dtype != dtype or getattr(X, "weak_type", False):
        # A side such as 1e300 becomes the infinity that it stands for.
        with np.errstate(over="ignore" if name in _MAY_BE_INFINITE else "warn"):
            X = X.astype(dtype) if isinstance(X, np.ndarray) else jnp.asarray(X, dtype)
    if X.shape == shape:
        return X
    if rank(name) == 2:
        return X.reshape(shape)
    return (np if isinstance(X, np.ndarray) else jnp).broadcast_to(X, shape)


def _variable_count(forms: Mapping[str, _Form], is_fit: bool) -> tuple[int, str]:
    """The number of variables, and the words that say where it comes from."""
    name, expected = ("R", "(..., rows, n)") if is_fit else ("q", "(..., n)")
    if name not in forms:
        what = "the matrix of the fit" if is_fit else "the linear cost"
        raise ValueError(f"{name} is None; expected {what}, of shape {expected}")
    shape = forms[name].shape
    if len(shape) < rank(name) or shape[-1] == 0:
        raise ValueError(
            f"{name} has shape {shape}; expected {expected} with at least one variable"
        )
    if not is_fit and len(shape) > 1 and shape[-1] == 1 < shape[-2]:
        return 1, f"q has shape {shape}, a batch in one variable; if it is a column, pass q[..., 0]"
    return shape[-1], f"{name} has {shape[-1]} {'columns' if is_fit else 'entries'}"


def _check_matrices(arrays: Mapping[str, Any], n: int, source: str) -> None:
    if "P" in arrays and arrays["P"].shape[-2:] != (n, n):
        raise ValueError(f"P has shape {arrays['P'].shape}; expected (..., {n}, {n}), as {source}")
    for name in ("G", "A"):
        if name in arrays and arrays[name].shape[-1:] != (n,):
            raise ValueError(
                f"{name} has shape {arrays[name].shape}; expected (..., rows, {n}), as {source}"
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
            what = f"row of {ROWS_OF[name]}" if name in ROWS_OF else "variable"
            is_column = X.shape[-2:] == (lengths[name], 1)
            raise ValueError(
                f"{name} has shape {X.shape}; expected (..., {lengths[name]}), one entry for each "
                f"{what}, or a scalar" + (f"; if it is a column, pass {name}[..., 0]" * is_column)
            )
