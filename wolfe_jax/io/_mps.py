"""MPS and QPS files, read by HiGHS once `_vetting` has passed them."""

import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from .. import _arguments
from .._arrays import NO_SIDE
from ._model import Model, ReadError
from ._vetting import INFINITY, SMALLEST_ENTRY, vetted


def read_mps(content: bytes) -> Model:
    # A legacy code page matters only in comments and names, where it is enough that different
    # bytes stay different.
    text = content.decode(json.detect_encoding(content), "surrogateescape")
    model = _read_with_highs(vetted(text))
    lp, n = model.lp_, model.lp_.num_col_
    equal = np.equal(lp.row_lower_, lp.row_upper_)
    lower, upper = _sides(lp.row_lower_, lp.row_upper_)
    capped, floored = ~equal & (upper < np.inf), ~equal & (lower > -np.inf)
    _arguments.check_size(n, int(equal.sum()), int(capped.sum() + floored.sum()))

    rows, P = _dense(lp.a_matrix_, lp.num_row_, n), None
    sign = -1 if lp.sense_.name == "kMaximize" else 1
    if model.hessian_.dim_:
        triangle = _dense(model.hessian_, n, n)
        P = sign * (triangle + np.tril(triangle, -1).T)
    G, h = np.vstack([rows[capped], -rows[floored]]), np.r_[upper[capped], -lower[floored]]
    b, bounds = np.where(lower > 0, lower, upper)[equal], _sides(lp.col_lower_, lp.col_upper_)
    result = Model(P, sign * np.array(lp.col_cost_), G, h, rows[equal], b, *bounds)
    result.sense, result.constant = "max" if sign < 0 else "min", float(lp.offset_) + 0.0
    return result


def _sides(lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray]:
    """A huge side is absent only if it relaxes."""
    lower, upper = (
        np.where(np.abs(X) < INFINITY, X, np.copysign(np.inf, X)) for X in (lower, upper)
    )
    return np.where(lower <= -NO_SIDE, -np.inf, lower), np.where(upper >= NO_SIDE, np.inf, upper)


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
        options |= dict.fromkeys(("large_matrix_value", "infinite_cost", "infinite_bound"), np.inf)
        for option in options.items():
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
