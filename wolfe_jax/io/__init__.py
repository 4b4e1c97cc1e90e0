"""Reading problems from `.npz`, MPS and QPS files."""

from ._model import Model, ReadError
from ._read import read

__all__ = ["Model", "ReadError", "read"]
