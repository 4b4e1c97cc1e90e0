"""Choosing the reader by the file's name."""

import gzip
import io
import os
import zlib
from pathlib import Path

from ._model import Model, ReadError
from ._mps import read_mps
from ._npz import read_npz

_MOST_TEXT_BYTES = 2**31


def read(path: str | os.PathLike[str]) -> Model:
    """Read a `.npz` file with one problem or a batch, or an MPS or QPS file, gzipped or not.

    Raises:
        ReadError: If the file cannot be opened, is damaged, or holds anything but a continuous
            linear or quadratic program within the size limit.
    """
    file = Path(path)
    kind = Path(file.name.lower().removesuffix(".gz")).suffix
    try:
        with file.open("rb") as raw:
            if kind not in (".npz", ".mps", ".qps"):
                raise ReadError(
                    "unknown kind of file; expected .npz, .mps or .qps, or those and .gz"
                )
            start = raw.read(2)
            raw.seek(0)
            if not start:
                raise ReadError("the file is empty")
            stream: io.BufferedIOBase = gzip.GzipFile(fileobj=raw) if start == b"\x1f\x8b" else raw
            if kind == ".npz":
                return read_npz(stream)
            content = stream.read(_MOST_TEXT_BYTES)
            if stream.read(1):
                raise ReadError("the file is too large: the limit is 2 GB of text")
            return read_mps(content)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ReadError(f"{file}: the compressed data is damaged or cut off ({error})") from None
    except OSError as error:
        raise ReadError(f"{file}: {error.strerror or error}") from None
    except MemoryError:
        raise ReadError(f"{file}: the arrays do not fit in memory") from None
    except (ValueError, TypeError, OverflowError) as error:
        raise ReadError(f"{file}: {' '.join(str(error).split())}") from None
