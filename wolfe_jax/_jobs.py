"""What can be asked of the solver for each problem of a batch. Both implementations do each job."""

import dataclasses
from typing import Any, Literal, NamedTuple

import numpy as np
from jax import Array, ShapeDtypeStruct

from ._arrays import Arrays
from ._solution import Certificate, Path, Solution

Method = Literal["auto", "dual", "two_phase"]
Implementation = Literal["jax", "native"] | None

_COUNT: Any = ShapeDtypeStruct((), np.int32)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Job:
    implementation: Implementation = None
    tol: float | None = None

    def results(self, arrays: Arrays) -> Any:
        """One problem's result, with a shape and a dtype in place of each array."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True, kw_only=True)
class Solve(Job):
    method: Method = "auto"
    max_iter: int | None = None

    def results(self, arrays: Arrays) -> Any:
        x, y, z = (_shape(arrays.q.dtype, size) for size in arrays.sizes)
        number = _shape(arrays.q.dtype)
        return Solution(
            x=x,
            objective=number,
            y=y,
            z=z,
            z_box=x,
            status=_COUNT,
            iterations=_COUNT,
            primal_residual=number,
            dual_residual=number,
            basis=_per_constraint(arrays, np.int8),
            certificate=Certificate(x=x, y=y, z=z, z_box=x),
        )

    def most_pivots(self, arrays: Arrays) -> int:
        n, m, k = arrays.sizes
        return 1000 + 50 * (n + m) + 10 * k if self.max_iter is None else self.max_iter


class RankedSolution(NamedTuple):
    solution: Solution
    binding: Array
    """For each constraint, the level that made it an equality, or 0; negative at a lower side."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class SolveByLevels(Solve):
    levels: tuple[int, ...]
    """The priority of each row of `G`, with no gaps between those above 0."""

    def results(self, arrays: Arrays) -> Any:
        return RankedSolution(super().results(arrays), _per_constraint(arrays, np.int32))


@dataclasses.dataclass(frozen=True, kw_only=True)
class FollowPath(Job):
    """The minimisers for the linear costs `q + t dq`, from `t = 0` to `t_max`."""

    breakpoints: int

    def results(self, arrays: Arrays) -> Any:
        t = _shape(arrays.q.dtype, self.breakpoints)
        x = _shape(arrays.q.dtype, self.breakpoints, arrays.sizes[0])
        return Path(t=t, x=x, count=_COUNT, status=_COUNT)

    def most_pivots(self, arrays: Arrays) -> int:
        """Of each solve that starts it."""
        return Solve().most_pivots(arrays)


# The roles that constraints have in a derivative, negated at a lower side. 0 is none.
ACTIVE = 1
BEYOND = 2  # a soft row that pays its penalties
REDUNDANT = 3  # a tight constraint that the active ones imply
BEYOND_BOTH = 4  # a soft row between sides that are crossed


@dataclasses.dataclass(frozen=True, kw_only=True)
class FindActiveSet(Job):
    """The role of each constraint at the solution `x`, `w` that has the basis `warm_start`.

    With `implicit_only`, only hard inequalities that are tight at every feasible point get one.
    """

    implicit_only: bool = False

    def results(self, arrays: Arrays) -> Any:
        return _per_constraint(arrays, np.int8)


class BasicPoint(NamedTuple):
    x: Array
    w: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class SolveAtBasis(Job):
    """The minimiser when the constraints with a non-zero code in `warm_start` equal their `inputs`.

    A row with a finite `quadratic_penalty` is pulled towards its input with that weight. A
    dependent constraint gets no multiplier, and a variable that nothing determines stays at zero.
    The result is NaN if it cannot be computed accurately.
    """

    def results(self, arrays: Arrays) -> Any:
        dtype = arrays.q.dtype
        return BasicPoint(x=_shape(dtype, arrays.sizes[0]), w=_per_constraint(arrays, dtype))


def _shape(dtype: Any, *lengths: int) -> Any:
    return ShapeDtypeStruct(lengths, dtype)


def _per_constraint(arrays: Arrays, dtype: Any) -> Any:
    return _shape(dtype, sum(arrays.sizes))
