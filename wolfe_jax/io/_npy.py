"""One array of a NumPy archive. Nothing is ever unpickled."""

import math
import pickletools
import zipfile
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from ._model import ReadError

_NUMBERS = {"NONE", "BINFLOAT", "BININT", "BININT1", "BININT2", "LONG1"}
_BOOKKEEPING = {"MEMOIZE", "BINPUT", "LONG_BINPUT", "FRAME", "MARK", "APPEND", "APPENDS"}


def shape_of(archive: zipfile.ZipFile, name: str) -> tuple[int, ...] | None:
    """From the array's header; None for the `None` that qpsolvers saves, and for MATLAB's `[]`."""
    with archive.open(f"{name}.npy") as member:
        shape, dtype = _header(member)
        if dtype.hasobject and shape == () and _objects(member, name, shape).item() is None:
            return None
    stored = archive.getinfo(f"{name}.npy").file_size
    if math.prod(shape) > stored or not all(0 <= length < 2**40 for length in shape):
        raise ReadError(f"{name} claims the shape {shape}, but has only {stored} bytes")
    return None if shape in ((0,), (0, 0)) else shape


def read(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as member:
        shape, dtype = _header(member)
        if dtype.hasobject:
            return _objects(member, name, shape)
        member.seek(0)
        X = npy.read_array(member, allow_pickle=False)
    # Files keep the byte order of the machine that wrote them.
    return X.astype(X.dtype.newbyteorder("="), copy=False)


def _header(member: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    old = npy.read_magic(member) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(member)
    return shape, dtype


def _objects(member: IO[bytes], name: str, shape: tuple[int, ...]) -> np.ndarray:
    """A pickled array of Python numbers and None. Its opcodes are listed, not run."""
    codes = ((op.name, value) for op, value, _ in pickletools.genops(member))
    codes = (code for code in codes if code[0] not in _BOOKKEEPING)
    any(op == "EMPTY_LIST" for op, _ in codes)  # skips to the list of entries, which comes last
    entries: list[Any] = []
    for op, value in codes:
        if op not in _NUMBERS:
            if op == "TUPLE" and len(entries) == math.prod(shape):
                return np.array(entries, object).reshape(shape)
            break
        entries.append(value)
    raise ReadError(
        f"{name} is a pickled object other than Python numbers and None, such as a sparse matrix; "
        "save it as a dense array of floats, with inf for an absent bound"
    )
