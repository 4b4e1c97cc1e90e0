"""Problems in NumPy archives."""

import warnings
import zipfile
from typing import Any

import numpy as np

from .. import _arguments
from .._arrays import rank
from . import _keys, _npy
from ._keys import KEYS
from ._model import Model, ReadError

_Shapes = dict[str, tuple[int, ...]]


def read_npz(stream: Any) -> Model:
    try:
        with zipfile.ZipFile(stream) as archive:
            given, ignored = _arrays(archive)
    except (zipfile.BadZipFile, NotImplementedError, RuntimeError) as error:
        raise ReadError(
            f"not a NumPy .npz archive, or a damaged or cut-off one ({error})"
        ) from None
    priority = given.pop("priority", None)
    checked = _arguments.as_arrays(given, any_precision=True)
    arrays = checked.present()
    if "P" in arrays:
        _refuse_if_triangular(arrays["P"])
    if priority is not None:
        levels = priority.ravel() if priority.ndim == 2 and 1 in priority.shape else priority
        arrays["priority"] = _arguments.as_priorities(levels, checked.sizes[2]) or None
    if "R" in arrays:
        del arrays["q"]
    if ignored:
        warnings.warn(f"these keys are ignored: {', '.join(map(repr, ignored))}", stacklevel=3)
    return Model(None, None)._replace(**arrays)


def _arrays(archive: zipfile.ZipFile) -> tuple[dict[str, np.ndarray], list[str]]:
    """The problem's arrays, which are read once their shapes have passed, and the other keys."""
    keys = [name.removesuffix(".npy") for name in archive.namelist()]
    is_fit = "R" in keys and ("s" in keys or "q" not in keys)
    _keys.refuse_those_of_other_solvers(keys, is_fit)
    names = [name for name in KEYS if name in keys and (is_fit or name not in ("R", "s"))]
    shapes = {name: shape for name in names if (shape := _npy.shape_of(archive, name)) is not None}
    if "q" not in shapes and "R" not in shapes:
        raise ReadError(
            f"there is no array q, nor R; expected the keys {' '.join(KEYS)}, and found "
            + (" ".join(keys) or "none")
        )
    if "R" in shapes and (others := [name for name in ("P", "q") if name in shapes]):
        raise ReadError(f"there are both {others[0]} and R; expected P and q, or R and s")
    priority = {"priority": shapes.pop("priority")} if "priority" in shapes else {}
    shapes = _without_columns(shapes)
    _arguments.checked_shapes(tuple(shapes.items()), "R" in shapes)
    arrays = {
        name: _npy.read(archive, name).reshape(shape) for name, shape in (shapes | priority).items()
    }
    return arrays, [key for key in keys if key not in names]


def _without_columns(shapes: _Shapes) -> _Shapes:
    """With each column, as MATLAB and CVXOPT keep vectors, made a vector.

    Shapes that fit as they stand are left so: `(B, 1)` is a batch of vectors of one entry.
    """
    widths = [shape[-1] for name, shape in shapes.items() if rank(name) == 2 and shape]
    widths = widths or [shapes[name][-1] for name in ("q", "lb", "ub") if shapes.get(name)]
    lengths = {}
    for name in shapes:
        if name in _arguments.ROWS_OF:
            matrix = shapes.get(_arguments.ROWS_OF[name], ())
            lengths[name] = matrix[-2] if len(matrix) > 1 else 1
        elif rank(name) == 1:
            lengths[name] = max(widths, default=1)
    columns = {
        name: shapes[name][:-1] for name, n in lengths.items() if shapes[name][-2:] == (n, 1)
    }
    if all(lengths[name] == 1 for name in columns):
        return shapes
    shapes = shapes | columns
    batches = {shape[: -rank(name)][-1:] for name, shape in shapes.items()}
    for name, shape in columns.items():
        if len(shape) == 1 and shape != (1,) and shape in batches:
            raise ReadError(
                f"{name} has shape {(*shape, 1)}, which may be a column or a number for each of "
                f"the {shape[0]} problems; expected {shape} or {shape * 2}"
            )
    return shapes


def _refuse_if_triangular(P: np.ndarray) -> None:
    """OSQP and others keep one triangle, and mean its mirror too; `solve` would halve it."""
    nonzero = P != 0
    suspects = P[np.triu(nonzero, 1).any((-2, -1)) != np.tril(nonzero, -1).any((-2, -1))]
    # A diagonal matrix that was computed may have round-off on one side alone.
    roots = np.sqrt(abs(np.nan_to_num(np.diagonal(suspects, 0, -2, -1), posinf=0, neginf=0)))
    round_off = 8 * np.finfo(P.dtype).eps * roots[:, :, None] * roots[:, None, :]
    if (abs(suspects) > round_off).any(where=~np.eye(P.shape[-1], dtype=bool)):
        raise ReadError(
            "P is triangular, which solvers take in two ways; store all of it: P + P' - diag(P) if "
            "this is one triangle of a symmetric matrix, and otherwise (P + P') / 2"
        )
