"""Every tolerance of the solver. All are relative, and apply to the equilibrated problem."""

from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike


class Tolerances(NamedTuple):
    check: float
    """What the final check allows a residual, as a share of the terms that it sums."""
    spill: float
    """The share of a vector's largest entry that counts towards each of its entries, so that a
    sum of terms that should all be zero may be round-off instead."""
    unrefined: float
    """The share of `check` that an answer must meet to do without a step of refinement."""
    noise: float
    """Round-off in a short sum."""
    flat: float
    """The dual rule and the crash take curvature below this for none."""
    small: float
    """The crash puts off a pivot below this until the others are done."""
    pivot: float
    """The smallest pivot, as a share of its column."""
    stale: float
    """The error in the tableau at which it is rebuilt from the basis."""
    indefinite: float
    """The most negative eigenvalue that is round-off, for `P` with a unit diagonal."""
    far: float
    """Where the dual rule puts a missing limit, in multiples of the problem's size."""


def round_off(dtype: DTypeLike) -> float:
    return (4 if np.dtype(dtype) == np.float32 else 16) * float(np.finfo(np.dtype(dtype)).eps)


def tolerances(dtype: DTypeLike, n: int, check: float | None) -> Tolerances:
    noise = round_off(dtype)
    if np.dtype(dtype) == np.float32:
        return Tolerances(
            check or 1e-5, 0.1, 1.0, noise, 1e-5, 3e-2, 1e-5, 2e-3, (4 + n / 4) * noise, 64.0
        )
    return Tolerances(check or 1e-9, 1e-4, 1e-3, noise, 1e-10, 0.0, 1e-11, 1e-7, 1e-11, 8192.0)
