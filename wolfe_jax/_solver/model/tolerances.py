"""Every tolerance of the solver. They are relative, and apply to the equilibrated problem."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

FAR_BOUND = 1e3
"""In the caller's units, a bound this far from zero may have been typed for "none"."""
SIDE_ALLOWANCE = 100
"""The multiple of `check` by which a row may miss, on the scale of its own side."""
MODERATE = 30
"""In the caller's units, an `x` up to this size cannot blur a row."""
RAY_FLOOR = 0.1
"""The share of a ray's largest entry that each one counts for."""
ROUNDS, REFINED_MARGIN = 3, 0.01
"""An attempt has this many rounds. After the first, its margins are this share of what they
were."""
RETRY_MARGIN = 1e-11
"""A retry follows violations and multipliers down to the round-off of the arithmetic,"""
RETRY_CURVATURE, RETRY_ENTERING_CURVATURE = 1e-13, 1e-12
"""and takes curvature below these for none. That of an entering row is the square of an angle."""
FINEST_MARGIN, FINEST_CURVATURE, FINEST_FIT_CURVATURE = 1e-15, 1e-15, 1e-26
"""A fine one takes the risk of pivoting on round-off. As rows, a fit has the square of it."""
MULTIPLIER_ERROR = 1e-10
"""Along a path a multiplier may have the wrong sign by this share of its terms. That is far below
what the check allows of float32 data, since with slight curvature it still moves `x` far."""
MOST_RESTARTS, MOST_FAILURES, LOOK_AHEAD = 64, 15, 1 / 16
"""A path may be restarted this often. Each restart that gets no further looks this share as far
ahead as the one before, and the last of these looks ahead by the round-off in `t`."""
WEAK_ROW = 1e-2
"""A level's solve may not resolve what a row adds below this share of the level's largest row."""
REAL_SLACK = 1e-2
"""In a derivative, a constraint is not tight if its slack is this share of the smallest side."""
CLEARLY_INDEPENDENT = 1e-3
"""Unit normals whose Gram matrix has no smaller eigenvalue are independent in either precision."""


class Tolerances(NamedTuple):
    """Python numbers, except for those that a retry varies from attempt to attempt."""

    dtype: np.dtype
    """Of the data, which may be narrower than the arithmetic."""
    rounds_answer: bool
    """Whether a point is rounded to `dtype` before it is checked."""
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
    origin_share: float
    """An `x` below this share of what pulls on it is zero."""

    pivot: float
    """The smallest pivot of a ratio test, as a share of its column."""
    least_curvature: float
    """The dual method and the crash take curvature below this for none."""
    small_pivot: float
    """The crash puts off a pivot below this until the others are done."""
    artificial_bound: float
    """The dual method puts a missing bound at this multiple of the problem's largest side."""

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
    def margin(self) -> float:
        """The first attempt leaves violations and multipliers this small, as round-off."""
        return 10 * self.check * self.unrefined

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
        return max(10 * self.check, 2e-3 if self.single else 1e-7)

    @property
    def negligible_diagonal(self) -> float:
        """A diagonal entry of `P` below this share of the largest is squared round-off."""
        return self.noise**2

    def inherited(self, amplification: Any) -> Any:
        """The round-off in a tableau that has come from an inverse of `P` with entries this large.

        At a degenerate vertex the dual method would cycle if it followed violations of that size.
        """
        return jnp.where(amplification < np.inf, jnp.minimum(self.noise * amplification, 1e-5), 0)

    def lenient(self, applies: Any) -> "Tolerances":
        """For the last retries, which allow for round-off in a cost and in sides that are zero."""
        cost_floor = max(self.cost_floor, tolerances(widest_float()).origin_share / self.check)
        return self._replace(
            cost_floor=jnp.where(applies, cost_floor, self.cost_floor),
            origin_floor=jnp.where(applies, self.noise, 0),
        )

    def indefiniteness(self, n: int, row_sum: Any) -> Any:
        """What may be added to a diagonal entry of `P`, scaled to one, to make up for rounding.

        Even in float64 a covariance has often been stored in float32, or printed to nine digits.
        """
        return (4 + n / 4) * self.noise if self.single else 2.0**-22 * row_sum


def widest_float() -> np.dtype:
    """float64 where the device has it. The lowering turns on JAX's 64-bit types for those."""
    return jnp.result_type(float)


def in_arithmetic(threshold: Any, dtype: DTypeLike) -> Any:
    """A threshold for float64 arithmetic, as the same share of the digits of `dtype`."""
    return threshold ** (np.finfo(np.dtype(dtype)).nmant / 52)


def tolerances(dtype: DTypeLike, check: float | None = None) -> Tolerances:
    """For data of `dtype`. `check` is the caller's `tol`."""
    single = np.dtype(dtype) == np.float32
    noise = (4 if single else 16) * float(np.finfo(np.dtype(dtype)).eps)
    check = check or (1e-5 if single else 1e-9)
    return Tolerances(
        dtype=np.dtype(dtype),
        rounds_answer=True,
        noise=noise,
        residue=noise if single else 16 * noise,
        check=check,
        unrefined=1.0 if single else 1e-3,
        entry_floor=0.1 if single else 1e-4,
        entry_floor_cap=max(1e-4 if single else 1e-8, check),
        cost_floor=0.0,
        origin_floor=None,
        origin_share=1e-6 if single else 1e-13,
        pivot=1e-5 if single else 1e-11,
        least_curvature=1e-5 if single else 1e-10,
        small_pivot=3e-2 if single else 0.0,
        artificial_bound=64.0 if single else 8192.0,
    )
