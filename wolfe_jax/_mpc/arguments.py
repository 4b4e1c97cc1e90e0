"""From the arguments of `solve_mpc` to arrays of one dtype and known shapes, or a clear error."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import lax

from .._arguments import _as_array, check_size, count_option
from .._arrays import is_absent
from .problem import Sizes

MATRICES = {
    **dict.fromkeys(("A", "Q", "Q_final"), ("states", "states")),
    **dict.fromkeys(("B", "S"), ("states", "inputs")),
    **dict.fromkeys(("R", "R_rate"), ("inputs", "inputs")),
    "C": ("rows", "states"),
    "D": ("rows", "inputs"),
    "C_final": ("terminal rows", "states"),
}
_AXES = MATRICES | {
    **dict.fromkeys(("x0", "x_ref", "c", "q"), ("states",)),
    **dict.fromkeys(("u_prev", "u_ref", "r", "lb", "ub", "rate_lb", "rate_ub"), ("inputs",)),
    **dict.fromkeys(("h", "h_lower", "penalty", "quadratic_penalty"), ("rows",)),
    "h_final": ("terminal rows",),
}
_TIMELESS = "x0", "u_prev", "Q_final", "C_final", "h_final"
_WEIGHTS = "Q", "R", "R_rate", "Q_final"
_PENALTIES = "penalty", "quadratic_penalty"
_NEEDS = {
    **dict.fromkeys(("h", "h_lower", *_PENALTIES), ("C", "D")),
    **dict.fromkeys(("C", "D"), ("h", "h_lower")),
    **dict.fromkeys(("R_rate", "rate_lb", "rate_ub"), ("u_prev",)),
    "C_final": ("h_final",),
    "h_final": ("C_final",),
}


def checked(given: Mapping[str, Any], horizon: Any, basis: Any) -> tuple[dict[str, Any], Sizes]:
    """The arguments that are not None, with the basis as `warm_start`.

    NumPy arrays are copied, since JAX may read them in place after the call has returned.
    """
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
        arrays = {name: _converted(X, dtype) for name, X in arrays.items()}
    for name in ("C", "D", "C_final"):
        if name in arrays and arrays[name].ndim == 1:
            arrays[name] = arrays[name][None]
    sizes = _sizes(arrays, horizon)
    if basis is not None:
        arrays["warm_start"] = _checked_basis(basis, sizes)
    try:
        batch_shape(arrays)
    except (TypeError, ValueError):
        leading = {name: batch_of(name, X) for name, X in arrays.items()}
        listed = ", ".join(f"{name} has {shape}" for name, shape in leading.items() if shape)
        raise ValueError(f"the batch axes do not broadcast: {listed}") from None
    return arrays, sizes


def batch_of(name: str, X: Any) -> tuple[int, ...]:
    """An argument's axes before time."""
    return X.shape[: -2 if name == "warm_start" else -len(_AXES[name]) - (name not in _TIMELESS)]


def batch_shape(arrays: Mapping[str, Any]) -> tuple[int, ...]:
    return lax.broadcast_shapes(*{batch_of(name, X) for name, X in arrays.items()})


def has_side(arrays: Mapping[str, Any], sizes: Sizes) -> np.ndarray:
    """Whether a row may be constrained at each step, in any problem of the batch."""
    found = np.zeros((sizes.horizon, sizes.rows), bool)
    for name, sign in (("h", 1), ("h_lower", -1)):
        side = arrays.get(name, np.asarray(sign * np.inf))
        if not isinstance(side, np.ndarray):
            return np.ones_like(found)
        present = ~is_absent(sign * side)
        found |= np.atleast_2d(present.any(tuple(range(side.ndim - 2))))
    return found


def _converted(X: Any, dtype: Any) -> Any:
    is_ready = not isinstance(X, np.ndarray) and X.dtype == dtype and not X.weak_type
    return X if is_ready else X.astype(dtype)


def _checked_basis(basis: Any, sizes: Sizes) -> Any:
    shape = sizes.horizon, sizes.inputs + sizes.rows + sizes.rates
    expected = f"expected the `basis` of a plan: integers, (..., {shape[0]}, {shape[1]})"
    if hasattr(basis, "basis"):
        raise TypeError(f"warm_start is a {type(basis).__name__}; {expected}")
    basis = _as_array("warm_start", basis)
    if basis.dtype.kind not in "iu":
        raise TypeError(f"warm_start has dtype {basis.dtype}; {expected}")
    if basis.shape[-2:] != shape:
        raise ValueError(f"warm_start has shape {basis.shape}; {expected}")
    return _converted(basis, np.int8)


def _sizes(arrays: Mapping[str, Any], horizon: Any) -> Sizes:
    shapes = {name: X.shape for name, X in arrays.items()}
    if len(shapes["B"]) < 2 or 0 in shapes["B"][-2:]:
        raise ValueError(
            f"B has shape {shapes['B']}; expected (..., states, inputs), with at least one state "
            "and one input"
        )
    for name, partners in _NEEDS.items():
        is_empty = name in shapes and 0 in shapes[name][-len(_AXES[name]) :]
        if name in shapes and not is_empty and not shapes.keys() & partners:
            raise ValueError(f"{name} was given without {' or '.join(partners)}; expected both")

    def count(*names: str) -> int:
        return next((shapes[name][-2] for name in names if shapes.get(name)), 0)

    (states, inputs), rows, final = shapes["B"][-2:], count("C", "D"), count("C_final")
    counts = {"states": states, "inputs": inputs, "rows": rows, "terminal rows": final}
    for name, shape in shapes.items():
        axes = _AXES[name]
        step = tuple(counts[axis] for axis in axes)
        may_be_scalar = name in _WEIGHTS or (len(axes) == 1 and name != "x0")
        if shape[-len(axes) :] != step and (shape or not may_be_scalar):
            raise ValueError(
                f"{name} has shape {shape}; expected (..., {', '.join(map(str, step))}) for "
                f"(..., {', '.join(axes)}){', or a scalar' if may_be_scalar else ''}"
            )

    steps = _horizon(shapes, horizon)
    bounds = inputs if shapes.keys() & {"lb", "ub"} else 0
    rates = inputs if shapes.keys() & {"rate_lb", "rate_ub"} else 0
    check_size(steps * inputs, 0, steps * (bounds + rows + rates) + final)
    penalties = [arrays[name] for name in _PENALTIES if name in arrays]
    are_soft = penalties and all(type(X) is np.ndarray and np.isfinite(X).all() for X in penalties)
    return Sizes(
        horizon=steps,
        states=states,
        inputs=inputs,
        bounds=bounds,
        rows=rows,
        rates=rates,
        final=final,
        may_conflict=bool(rates or final or (rows and not are_soft)),
    )


def _horizon(shapes: Mapping[str, tuple[int, ...]], horizon: Any) -> int:
    lengths = {} if horizon is None else {"horizon is": count_option("horizon", horizon, 1)}
    has_time = False
    for name, shape in shapes.items():
        leading = shape[: -len(_AXES[name])]
        if name in _TIMELESS or not leading:
            continue
        has_time = True
        if leading[-1] == 1:
            continue
        if leading == shapes["x0"][-2:-1]:
            raise ValueError(
                f"{name} has shape {shape} and x0 has {shapes['x0']}, so the first axis of {name} "
                f"is ambiguous; expected {name}[None] for time, or {name}[:, None] for a batch"
            )
        lengths[f"{name} has"] = leading[-1]
    if not lengths and not has_time:
        raise ValueError("horizon is None and no array has a time axis; expected one or the other")
    if len(set(lengths.values())) > 1 or 0 in lengths.values():
        listed = ", ".join(f"{what} {length}" for what, length in lengths.items())
        raise ValueError(
            f"expected one number of time steps, at least 1, but {listed}. The first extra axis is "
            "time, and a batch goes before it, as in q[:, None]"
        )
    return max(lengths.values(), default=1)
