"""Problems in NumPy archives. Nothing is ever unpickled."""

import math
import pickletools
import warnings
import zipfile
from typing import Any

import numpy as np
from numpy.lib import format as npy

from .. import _arguments
from ._model import ARRAYS, Model, ReadError

_BOOKKEEPING = {"MEMOIZE", "PUT", "BINPUT", "LONG_BINPUT", "FRAME"}
_PICKLED_NONE_ENDS = ["EMPTY_LIST", "NONE", "APPEND", "TUPLE", "BUILD", "STOP"]
_KEYS = (*ARRAYS, "priority")
# What other solvers call an array, in lower case and without underscores.
_OTHER_NAMES = {
    "P": "q h hessian",
    "q": "c f g p",
    "G": "c aub aineq ain",
    "h": "d u bub bineq bin bupper hupper",
    "A": "aeq",
    "b": "beq",
    "lb": "l lower xl xmin lbx",
    "ub": "u upper xu xmax ubx",
    "h_lower": "l blower hl hlow",
    "penalty": "penalties",
    "priority": "priorities",
}


def read_npz(stream: Any) -> Model:
    try:
        with zipfile.ZipFile(stream) as archive:
            given = _arrays(archive)
    except (zipfile.BadZipFile, NotImplementedError, RuntimeError) as error:
        raise ReadError(
            f"not a NumPy .npz archive, or a damaged or cut-off one ({error})"
        ) from None
    priority = given.pop("priority", None)
    checked = _arguments.as_arrays(given, any_precision=True)
    arrays = checked.present()
    if priority is not None:
        arrays["priority"] = _arguments.as_priorities(priority, checked.sizes[2]) or None
    if "R" in arrays:
        del arrays["q"]
    return Model(None, None)._replace(**arrays)


def _arrays(archive: zipfile.ZipFile) -> dict[str, np.ndarray]:
    present = [name.removesuffix(".npy") for name in archive.namelist()]
    is_fit = "q" not in present and "R" in present
    names = [name for name in _KEYS if name in present and (is_fit or name not in "Rs")]
    shapes = {name: shape for name in names if (shape := _shape(archive, name)) is not None}
    doubts = _near_misses(present, names)
    if "q" not in shapes and "R" not in shapes:
        expected = f"there is no array q, nor R; expected the keys {' '.join(_KEYS)}"
        raise ReadError("; ".join([expected, *doubts]))
    if is_fit and "P" in shapes:
        raise ReadError("there are both P and R; expected P and q, or R and s")
    if not is_fit and {"R", "s"} <= set(present):
        doubts.append("the keys 'R' and 's' are ignored, since there is a 'q'")
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=4)
    for name, shape in shapes.items():
        _check_claim(archive, name, shape)
    _arguments.checked_shapes(tuple(item for item in shapes.items() if item[0] in ARRAYS), is_fit)
    return {name: _read(archive, name) for name in shapes}


def _near_misses(present: list[str], used: list[str]) -> list[str]:
    def meant(key: str) -> list[str]:
        plain = key.lower().replace("_", "")
        return [
            name
            for name in _KEYS
            if name not in used
            and name not in "Rs"
            and plain in (name.lower().replace("_", ""), *_OTHER_NAMES.get(name, "").split())
        ]

    return [
        f"the key {key!r} is ignored: did you mean {' or '.join(map(repr, meant(key)))}?"
        for key in present
        if key not in _KEYS and meant(key)
    ]


def _check_claim(archive: zipfile.ZipFile, name: str, shape: tuple[int, ...]) -> None:
    stored = archive.getinfo(f"{name}.npy").file_size
    if math.prod(shape) > stored or not all(0 <= length < 2**40 for length in shape):
        raise ReadError(f"{name} claims the shape {shape}, but has only {stored} bytes")


def _read(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as member:
        X = npy.read_array(member, allow_pickle=False)
    # Files keep the byte order of the machine that wrote them.
    return X.astype(X.dtype.newbyteorder("="), copy=False)


def _shape(archive: zipfile.ZipFile, name: str) -> tuple[int, ...] | None:
    """An array's shape, from its header; None for the pickled `None` that qpsolvers saves."""
    with archive.open(f"{name}.npy") as member:
        old = npy.read_magic(member) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(member)
        if not dtype.hasobject:
            return shape
        if shape == () and _is_none(member.read(512)):
            return None
    raise ReadError(
        f"{name} is a pickled object, such as a sparse matrix; save it as a dense array"
    )


def _is_none(pickled: bytes) -> bool:
    """Whether a pickled array holds just `None`. Its opcodes are listed, not run."""
    try:
        codes = [op.name for op, _, _ in pickletools.genops(pickled) if op.name not in _BOOKKEEPING]
    except ValueError:
        return False
    return codes[-len(_PICKLED_NONE_ENDS) :] == _PICKLED_NONE_ENDS
