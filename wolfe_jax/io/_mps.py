"""MPS and QPS files, read by HiGHS once `_vetting` has passed them."""

import codecs
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from .. import _arguments
from ._model import Model, ReadError
from ._vetting import SMALLEST_ENTRY, vetted


def read_mps(content: bytes) -> Model:
    model = _read_with_highs(vetted(_decode(content)))
    lp, n = model.lp_, model.lp_.num_col_
    lower, upper = np.array(lp.row_lower_), np.array(lp.row_upper_)
    equal = lower == upper
    capped, floored = ~equal & (upper < np.inf), ~equal & (lower > -np.inf)
    _arguments.check_size(n, int(equal.sum()), int(capped.sum() + floored.sum()))

    rows, P = _dense(lp.a_matrix_, lp.num_row_, n), None
    sign = -1 if lp.sense_.name == "kMaximize" else 1
    if model.hessian_.dim_:
        triangle = _dense(model.hessian_, n, n)
        P = sign * (triangle + np.tril(triangle, -1).T)
    G, h = np.vstack([rows[capped], -rows[floored]]), np.r_[upper[capped], -lower[floored]]
    bounds = np.array(lp.col_lower_), np.array(lp.col_upper_)
    result = Model(P, sign * np.array(lp.col_cost_), G, h, rows[equal], upper[equal], *bounds)
    result.sense, result.constant = "max" if sign < 0 else "min", float(lp.offset_) + 0.0
    return result


def _decode(content: bytes) -> str:
    """The text, by its byte-order mark. Other encodings matter only in comments and names, where
    it is enough that different bytes stay different."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    else:
        return content.decode("utf-8-sig", "surrogateescape")
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:
        raise ReadError(
            f"the file starts as {encoding.upper()} text, but is damaged or cut off"
        ) from None


def _read_with_highs(text: str) -> Any:
    try:
        import highspy
    except ImportError:
        raise ReadError("MPS and QPS files need the mps extra: pip install highspy") from None
    with tempfile.TemporaryDirectory() as folder:
        source, log = Path(folder, "model.mps"), Path(folder, "log")
        source.write_text(text, "ascii")
        highs = highspy.Highs()
        options = {
            "log_to_console": False,
            "log_file": str(log),
            "small_matrix_value": SMALLEST_ENTRY,
        }
        for option in (options | {"large_matrix_value": np.inf, "infinite_cost": np.inf}).items():
            highs.setOptionValue(*option)
        status = highs.readModel(str(source))
        highs.setOptionValue("log_file", "")
        lines = log.read_text(errors="replace").splitlines()
    # Crossed bounds are an infeasible problem, not a bad file.
    complaints = [
        line
        for line in lines
        if line.startswith(("ERROR", "WARNING")) and "inconsistent" not in line.lower()
    ]
    if complaints or status == highspy.HighsStatus.kError:
        raise ReadError(
            f"HiGHS cannot read it as it stands: {(complaints or ['no reason given'])[0]}"
        )
    return highs.getModel()


def _dense(matrix: Any, rows: int, columns: int) -> np.ndarray:
    """From HiGHS's compressed columns."""
    start, X = np.array(matrix.start_, int), np.zeros((rows, columns))
    column = np.repeat(np.arange(len(start) - 1), np.diff(start))
    X[np.array(matrix.index_, int)[: len(column)], column] = np.array(matrix.value_)[: len(column)]
    return X
