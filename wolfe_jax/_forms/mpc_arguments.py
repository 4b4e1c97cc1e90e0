"""From the arguments of `solve_mpc` to arrays of one dtype with a time axis, or a clear error."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arguments import _as_array, check_size, count_option
from .._arrays import is_absent

_AXES = {
    "A": ("states", "states"),
    "B": ("states", "inputs"),
    "Q": ("states", "states"),
    "R": ("inputs", "inputs"),
    "C": ("rows", "states"),
    "D": ("rows", "inputs"),
    **dict.fromkeys(("c", "q"), ("states",)),
    **dict.fromkeys(("r", "lb", "ub"), ("inputs",)),
    **dict.fromkeys(("h", "h_lower", "penalty", "quadratic_penalty"), ("rows",)),
}
_OF_ROWS = [name for name, axes in _AXES.items() if axes[0] == "rows"]


class Stages(NamedTuple):
    """The arrays of `solve_mpc` that may vary in time."""

    A: Array
    B: Array
    Q: Array
    R: Array
    c: Array
    q: Array
    r: Array
    C: Array
    D: Array
    lb: Array
    ub: Array
    h_lower: Array
    h: Array
    penalty: Array | None
    quadratic_penalty: Array | None


class Sizes(NamedTuple):
    horizon: int
    states: int
    inputs: int
    rows: int
    bounds: int  # the number of inputs if `lb` or `ub` was given, otherwise 0


def checked(given: Mapping[str, Any], horizon: Any) -> tuple[dict[str, Any], Sizes]:
    """The arguments that are not None, as arrays of one dtype. Nothing is moved to a device."""
    for name in ("A", "B", "Q", "R", "x0"):
        if given[name] is None:
            raise ValueError(f"{name} is None; expected an array, of zeros if need be")
    arrays = {name: _as_array(name, X) for name, X in given.items() if X is not None}
    # Python numbers, lists and integers take the precision of the floating-point arrays.
    floats = {
        X.dtype
        for name, X in arrays.items()
        if hasattr(given[name], "dtype") and not getattr(X, "weak_type", False)
        if X.dtype.kind == "f" and X.size
    }
    dtype = jax.dtypes.canonicalize_dtype("f4" if floats == {np.dtype("f4")} else "f8")
    with np.errstate(over="ignore"):  # a side such as 1e300 becomes the infinity it stands for
        arrays = {name: X if X.dtype == dtype else X.astype(dtype) for name, X in arrays.items()}
    for name in "CD":
        if name in arrays and arrays[name].ndim == 1:
            arrays[name] = arrays[name][None]
    return arrays, _sizes({name: X.shape for name, X in arrays.items()}, horizon)


def checked_basis(basis: Any, x0: Any, sizes: Sizes) -> Any:
    shape = sizes.horizon, sizes.inputs + sizes.rows
    expected = f"expected the `basis` of a plan: integers, (..., {shape[0]}, {shape[1]})"
    if hasattr(basis, "basis"):
        raise TypeError(f"warm_start is a {type(basis).__name__}; {expected}")
    basis = _as_array("warm_start", basis)
    if basis.dtype.kind not in "iu":
        raise TypeError(f"warm_start has dtype {basis.dtype}; {expected}")
    if basis.shape[-2:] != shape:
        raise ValueError(f"warm_start has shape {basis.shape}; {expected}")
    try:
        jnp.broadcast_shapes(x0.shape[:-1], basis.shape[:-2])
    except (TypeError, ValueError):
        raise ValueError(
            "the leading (batch) axes do not broadcast: "
            f"x0 has {x0.shape[:-1]}, warm_start has {basis.shape[:-2]}"
        ) from None
    return basis if basis.dtype == np.int8 else basis.astype(np.int8)


def as_stages(arrays: Mapping[str, Array], sizes: Sizes) -> Stages:
    """Every array with its time axis, and defaults for those that were left out."""
    defaults = dict(lb=-np.inf, ub=np.inf, h_lower=-np.inf, h=np.inf)

    def in_full(name: str) -> Any:
        if name.endswith("penalty") and name not in arrays:
            return None
        X = jnp.asarray(arrays.get(name, defaults.get(name, 0)), arrays["A"].dtype)
        return jnp.broadcast_to(X, (sizes.horizon, *(getattr(sizes, a) for a in _AXES[name])))

    return Stages(**{name: in_full(name) for name in Stages._fields})


def cleaned(s: Stages) -> tuple[Stages, Array]:
    """Finite data, symmetric costs and infinite absent sides; and whether the data were valid.

    A NaN that went on would reach the derivatives of whatever the batch shares.
    """
    data = {name: getattr(s, name) for name in "ABQRcqrCD"}
    flags = [jnp.isfinite(X) for X in data.values()]
    flags += [~jnp.isnan(X) for X in (s.lb, s.ub, s.h_lower, s.h)]
    flags += [X >= 0 for X in (s.penalty, s.quadratic_penalty) if X is not None]
    s = s._replace(**{name: jnp.where(jnp.isfinite(X), X, 0) for name, X in data.items()})
    row_sizes = jnp.maximum(abs(s.C).max(-1), abs(s.D).max(-1))

    def side(X: Array, none: float, size: Array | None = None) -> Array:
        return jnp.where(is_absent(X if none > 0 else -X, size), none, X)

    s = s._replace(
        Q=(s.Q + s.Q.mT) / 2,
        R=(s.R + s.R.mT) / 2,
        lb=side(s.lb, -jnp.inf),
        ub=side(s.ub, jnp.inf),
        h_lower=side(s.h_lower, -jnp.inf, row_sizes),
        h=side(s.h, jnp.inf, row_sizes),
    )
    return s, jnp.concatenate(flags, axis=None).all()


def _sizes(shapes: Mapping[str, tuple[int, ...]], horizon: Any) -> Sizes:
    if len(shapes["B"]) < 2 or 0 in shapes["B"][-2:]:
        raise ValueError(
            f"B has shape {shapes['B']}; expected (states, inputs) or (horizon, states, inputs), "
            "with at least one state and one input"
        )
    states, inputs = shapes["B"][-2:]
    if shapes["x0"][-1:] != (states,):
        raise ValueError(
            f"x0 has shape {shapes['x0']}; expected (..., {states}), as B has {states} rows"
        )
    rows = _row_count(shapes)
    counts = dict(states=states, inputs=inputs, rows=rows)
    lengths = {} if horizon is None else {"horizon is": count_option("horizon", horizon, 1)}
    for name, axes in _AXES.items():
        if name not in shapes or (len(axes) == 1 and not shapes[name]):
            continue
        shape, step = shapes[name], tuple(counts[axis] for axis in axes)
        if step not in (shape, shape[1:]):
            raise ValueError(
                f"{name} has shape {shape}; expected {'a scalar, ' if len(axes) == 1 else ''}"
                f"({', '.join(axes)}) = {step}, or that with a leading time axis. "
                "Use vmap for a batch of anything but x0 and warm_start"
            )
        if shape != step:
            lengths[f"{name} has"] = shape[0]
    if not lengths:
        raise ValueError("horizon is None and no array has a time axis; expected one or the other")
    steps = min(lengths.values())
    if steps != max(lengths.values()) or not steps:
        listed = ", ".join(f"{what} {length}" for what, length in lengths.items())
        raise ValueError(f"expected one number of time steps, at least 1, but {listed}")
    bounds = inputs if "lb" in shapes or "ub" in shapes else 0
    check_size(steps * inputs, 0, steps * (bounds + rows))
    return Sizes(horizon=steps, states=states, inputs=inputs, rows=rows, bounds=bounds)


def _row_count(shapes: Mapping[str, tuple[int, ...]]) -> int:
    given = [name for name in _OF_ROWS if name in shapes]
    if not given:
        return 0
    first = given[0]
    if first not in ("C", "D"):
        raise ValueError(f"{first} was given without C or D; expected the rows that it is for")
    if not shapes[first]:
        raise ValueError(f"{first} is a scalar; expected ({', '.join(_AXES[first])})")
    if shapes[first][-2] and "h" not in shapes and "h_lower" not in shapes:
        raise ValueError(f"{first} was given without h or h_lower; expected sides for its rows")
    return shapes[first][-2]
