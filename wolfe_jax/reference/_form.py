"""The paper's general form, and what a method finds out about it."""

from typing import NamedTuple

import numpy as np

from .._solution import Status


class GeneralForm(NamedTuple):
    """Minimise `c'x + x'Dx` subject to `Ax = b` and `Hx <= e`, with `x >= 0` unless `free`."""

    c: np.ndarray
    D: np.ndarray
    A: np.ndarray
    b: np.ndarray
    H: np.ndarray
    e: np.ndarray
    free: np.ndarray


class Outcome(NamedTuple):
    """If infeasible, the multipliers are Farkas's. If unbounded, `x` is a ray of descent."""

    status: Status
    pivots: int
    x: np.ndarray
    of_A: np.ndarray  # λ
    of_H: np.ndarray  # ξ
