"""Problems in NumPy archives. Nothing is ever unpickled."""

import pickletools
import zipfile
from typing import Any

import numpy as np
from numpy.lib import format as npy

from .. import _arguments
from .._problem import Problem
from ._model import Model, ReadError

_BOOKKEEPING = {"MEMOIZE", "PUT", "BINPUT", "LONG_BINPUT", "FRAME"}
_PICKLED_NONE_ENDS = ["EMPTY_LIST", "NONE", "APPEND", "TUPLE", "BUILD", "STOP"]


def read_npz(stream: Any) -> Model:
    try:
        with zipfile.ZipFile(stream) as archive:
            names = [name for name in Problem._fields if f"{name}.npy" in archive.namelist()]
            shapes = {name: shape for name in names if (shape := _shape(archive, name)) is not None}
            if "q" not in shapes:
                raise ReadError(
                    f"there is no array q; expected the keys {' '.join(Problem._fields)}"
                )
            m, k = (shapes[name][-2] if len(shapes.get(name, ())) > 1 else 0 for name in "AG")
            _arguments.check_size(max(shapes["q"][-1:] + shapes.get("P", ())[-1:], default=0), m, k)
            given: dict[str, Any] = dict.fromkeys(Problem._fields)
            for name in shapes:
                with archive.open(f"{name}.npy") as member:
                    given[name] = npy.read_array(member, allow_pickle=False)
    except (zipfile.BadZipFile, NotImplementedError, RuntimeError) as error:
        raise ReadError(
            f"not a NumPy .npz archive, or a damaged or cut-off one ({error})"
        ) from None
    # Files keep the byte order of the machine that wrote them.
    given = {
        name: X if X is None else X.astype(X.dtype.newbyteorder("="), copy=False)
        for name, X in given.items()
    }
    arrays = _arguments.as_arrays(given, xp=np)
    return Model(*(arrays.get(name) for name in Problem._fields))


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
