"""wolfe_jax as a CVXPY solver: `problem.solve(solver=WolfeSolver())`."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._api import solve
from .._arrays import NO_SIDE
from .._batching import placement
from .._solution import Solution, Status
from ._internals import SolverInterface

_OPTIONS = ("method", "max_iter", "tol", "implementation")
_SIDES = {"h": 1, "lb": -1, "ub": 1}


class WolfeSolver(SolverInterface):
    """Solves in float64, whatever JAX's setting, and leaves that setting as it was.

    The options are those of `solve`. `problem.solve` may override them, except for
    `method`, a keyword that it keeps for itself. Unless it is given `warm_start=False`, it starts
    from the problem's last optimal basis. The `Solution` is in `problem.solver_stats.extra_stats`.
    """

    _options: tuple[Any, ...] = ("auto", None, None, None)

    def __init__(
        self,
        method: str = "auto",
        max_iter: int | None = None,
        tol: float | None = None,
        implementation: str | None = None,
    ) -> None:
        super().__init__()
        self._options = method, max_iter, tol, implementation

    # CVXPY keeps its work on a problem with parameters for as long as the solver compares equal.
    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(self._options)

    def _solve(self, arrays: dict[str, Any], overrides: dict[str, Any], basis: Any) -> Solution:
        if unknown := sorted(overrides.keys() - set(_OPTIONS)):
            raise ValueError(f"unknown options {unknown}; expected any of {list(_OPTIONS)}")
        options = dict(zip(_OPTIONS, self._options, strict=True)) | overrides
        length = sum(len(arrays[name]) for name in "qbh")
        if basis is not None and len(basis) == length and options["method"] != "two_phase":
            options["warm_start"] = basis
        with placement.for_one_problem(options["implementation"]):
            return _solve_with_every_side(arrays, options)


def _solve_with_every_side(arrays: dict[str, Any], options: dict[str, Any]) -> Solution:
    """To CVXPY every finite side is real. The huge ones are tried without, if 0 meets them."""
    loose = {name: side * arrays[name] >= NO_SIDE for name, side in _SIDES.items()}
    relaxed = {name: np.where(loose[name], _SIDES[name] * np.inf, arrays[name]) for name in loose}
    solution = _solve_in_units(arrays | relaxed, options)
    if all(np.array_equal(relaxed[name], arrays[name]) for name in loose):
        return solution
    values = {"h": arrays["G"] @ solution.x, "lb": solution.x, "ub": solution.x}
    passed = any(
        (loose[k] & (side * values[k] > side * arrays[k])).any() for k, side in _SIDES.items()
    )
    needed = passed or solution.status == Status.UNBOUNDED
    return _solve_in_units(arrays, options) if needed else solution


def _solve_in_units(arrays: dict[str, Any], options: dict[str, Any]) -> Solution:
    """Solve for `x` over a power of two that leaves no finite side large enough to mean none."""
    sides = abs(np.concatenate([arrays[name] for name in _SIDES]))
    size = sides[np.isfinite(sides)].max(initial=0)
    unit = 2.0 ** (np.floor(np.log2(size / NO_SIDE)) + 2) if size >= NO_SIDE else 1.0
    scaled = {name: X if X.ndim == 2 else X / unit for name, X in arrays.items()}
    with jax.enable_x64(True):
        solution = jax.device_get(solve(**scaled, **options))
    names = ("x", "y", "z", "z_box", "primal_residual", "dual_residual")
    back = {name: unit * getattr(solution, name) for name in names}
    return dataclasses.replace(solution, **back, objective=unit * (unit * solution.objective))
