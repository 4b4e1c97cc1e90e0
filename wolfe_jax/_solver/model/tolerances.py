"""Every tolerance of the solver. They are relative, and apply to the equilibrated problem."""

from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike

FAR_BOUND = 1e3
"""In the caller's units, a bound this far from zero may have been typed for "none"."""
SIDE_ALLOWANCE = 100
"""The multiple of `check` by which a row may miss, on the scale of its own side."""
CANCELLATION = 1e-4
"""Along a path, the share of the terms of a value that counts even if they cancel."""
NEARLY_DEPENDENT = 1e-3
"""An equality at a smaller angle to the earlier ones is orthogonalised before any pivot."""
CLEARLY_INDEPENDENT = 1e-3
"""Unit normals whose Gram matrix has no smaller eigenvalue are independent in either precision."""


class Tolerances(NamedTuple):
    """Python numbers, except for those that the fallback varies from attempt to attempt."""

    dtype: np.dtype
    """Of the data, which may be narrower than the arithmetic."""
    noise: float
    """The round-off in a short sum of the data."""
    residue: float
    """What an elimination leaves of a sum that should be zero."""

    check: Any
    """The final check allows a residual this share of the terms that it sums."""
    unrefined: float
    """The share of `check` that an answer must meet to do without a step of refinement."""
    entry_floor: Any
    """This share of a vector's largest entry counts towards the size of each of its entries, so
    that a sum of terms that should all be zero may be round-off instead."""
    entry_floor_cap: float
    """The most that `entry_floor` may allow, as a share of the problem's smallest side."""
    cost_floor: Any
    """The same floor for an entry of the gradient that has a cost of its own. It is normally zero,
    so that a high penalty on another variable does not drown that cost."""
    origin_floor: Any
    """An `x` below this share of the linear cost counts as zero, and so do sides that small."""
    rounding_of_x: float | None
    """If given, the share of its terms by which a row may exceed its `SIDE_ALLOWANCE`."""

    pivot: Any
    """The smallest pivot of a ratio test, as a share of its column."""
    least_curvature: float
    """The dual method and the crash take curvature below this for none."""
    small_pivot: float
    """The crash puts off a pivot below this until the others are done."""
    artificial_bound: float
    """The dual method puts a missing bound at this multiple of the problem's largest side."""
    harmless_indefiniteness: float
    """The negative curvature that the long form needs no shift of `P` for."""

    multiplier: Any
    """The long form does not pivot for an error in a multiplier below this share of its terms."""
    curvature: Any
    """It takes curvature below this share of its terms for none."""
    stale: float
    """It rebuilds a tableau whose error has grown to this."""
    exacting_fit: Any
    """Whether it follows compliant rows down to the round-off of the arithmetic."""

    @property
    def single(self) -> bool:
        return self.dtype == np.float32

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @property
    def accuracy(self) -> Any:
        """The error in `x` that round-off may cause before more care is taken."""
        return 300 * self.check

    @property
    def significant(self) -> float:
        """A multiplier or a violation of this share of its terms is not round-off."""
        return (10 if self.single else 100) * self.check

    @property
    def feasibility(self) -> float:
        """A level may leave violations of this share of its terms, as round-off."""
        return self.check / (10 if self.single else 100)

    @property
    def dependence(self) -> float:
        """A ranked row that others span to this share of its terms depends on them."""
        return 4e-6 if self.single else 1e-11

    @property
    def clear_proof(self) -> float:
        """A proof of infeasibility by the dual method must hold by this share of its terms."""
        return max(10 * self.check, self.stale)

    @property
    def negligible_diagonal(self) -> float:
        """A diagonal entry of `P` below this share of the largest is squared round-off."""
        return self.noise**2

    def inherited(self, largest_inverse: Any) -> Any:
        """The round-off in a tableau that came from an inverse of `P` with entries this large."""
        return (self.noise * largest_inverse).clip(max=1e-5)

    def indefiniteness(self, n: int, row_sum: Any) -> Any:
        """What may be added to a diagonal entry of `P`, scaled to one, to make up for rounding.

        Even in float64 a covariance has often been stored in float32, or printed to nine digits.
        """
        return (4 + n / 4) * self.noise if self.single else 2.0**-22 * row_sum


def tolerances(dtype: DTypeLike, check: float | None = None) -> Tolerances:
    """For data of `dtype`. `check` is the caller's `tol`."""
    single = np.dtype(dtype) == np.float32
    noise = (4 if single else 16) * float(np.finfo(np.dtype(dtype)).eps)
    check = check or (1e-5 if single else 1e-9)
    return Tolerances(
        dtype=np.dtype(dtype),
        noise=noise,
        residue=noise if single else 16 * noise,
        check=check,
        unrefined=1.0 if single else 1e-3,
        entry_floor=0.1 if single else 1e-4,
        entry_floor_cap=max(1e-4 if single else 1e-8, check),
        cost_floor=0.0,
        origin_floor=None,
        rounding_of_x=None,
        pivot=1e-5 if single else 1e-11,
        least_curvature=1e-5 if single else 1e-10,
        small_pivot=3e-2 if single else 0.0,
        artificial_bound=64.0 if single else 8192.0,
        harmless_indefiniteness=1e-5 if single else 1e-11,
        multiplier=check / 10,
        curvature=noise,
        stale=2e-3 if single else 1e-7,
        exacting_fit=False,
    )
