"""wolfe_jax as a CVXPY solver: `problem.solve(solver=WolfeSolver())`."""

import dataclasses
import time
from typing import Any

import jax
import numpy as np

from . import _arguments, _solution
from ._api import solve
from ._arrays import NO_SIDE
from ._solution import Status

try:
    from cvxpy import settings
    from cvxpy.error import SolverError
    from cvxpy.reductions.solution import Solution, failure_solution
    from cvxpy.reductions.solvers import utilities
    from cvxpy.reductions.solvers.qp_solvers.qp_solver import QpSolver
except ImportError as error:
    raise ImportError("wolfe_jax.cvxpy needs the cvxpy extra: pip install cvxpy") from error

__all__ = ["WolfeSolver"]

_OPTIONS = ("method", "max_iter", "tol", "implementation")
_SIDES = {"h": 1, "lb": -1, "ub": 1}
_STATUSES = {
    Status.OPTIMAL: settings.OPTIMAL,
    Status.INFEASIBLE: settings.INFEASIBLE,
    Status.UNBOUNDED: settings.UNBOUNDED,
    Status.MAX_ITER: settings.USER_LIMIT,
}


class _BadValue(SolverError, ValueError):
    """A refusal, which callers may catch as CVXPY's error or as that of `solve`."""


class _BadType(SolverError, TypeError):
    """Likewise."""


class WolfeSolver(QpSolver):
    """Solves in float64, whatever JAX's setting, and leaves that setting as it was.

    The options are those of `solve`. `problem.solve` may override them, except for
    `method`, a keyword that it keeps for itself.
    The `Solution` is in `problem.solver_stats.extra_stats`.
    """

    BOUNDED_VARIABLES = True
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

    def name(self) -> str:
        return "WOLFE_JAX"

    def import_solver(self) -> None:
        """This module is the solver, so it is imported already."""

    def cite(self, data: Any) -> str:
        return (
            "@misc{wolfe_modified,\n  author = {Skowronek, M. and Serafin, D.},\n"
            "  title = {Zmodyfikowana metoda {W}olfe'a}\n}"
        )

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> Any:
        options = {name: value for name, value in solver_opts.items() if name != "use_quad_obj"}
        if unknown := sorted(options.keys() - set(_OPTIONS)):
            raise _BadValue(f"unknown options {unknown}; expected any of {list(_OPTIONS)}")
        start = time.perf_counter()
        try:
            arrays = _dense(data)
            solution = _solve_with_every_side(
                arrays, dict(zip(_OPTIONS, self._options, strict=True)) | options
            )
        except ValueError as error:
            raise _BadValue(str(error)) from None
        except TypeError as error:
            raise _BadType(str(error)) from None
        # To `solve` an infinite side of either sign is none; to CVXPY, x <= -inf cannot hold.
        impossible = any((side * arrays[name] == -np.inf).any() for name, side in _SIDES.items())
        return solution, time.perf_counter() - start, impossible

    def invert(self, result: Any, inverse_data: Any) -> Any:
        solution, seconds, impossible = result
        status = Status.INFEASIBLE if impossible else Status(int(solution.status))
        if status not in _STATUSES:
            raise SolverError(f"wolfe_jax ended with {status.name}. {status.message}")
        stats = {
            settings.SOLVE_TIME: seconds,
            settings.NUM_ITERS: int(solution.iterations),
            settings.EXTRA_STATS: solution,
        }
        if _STATUSES[status] not in settings.SOLUTION_PRESENT:
            failure = failure_solution(_STATUSES[status], stats)
            if solution.status == Status.INFEASIBLE:
                failure.dual_vars = self._duals(solution.certificate, inverse_data)
            return failure
        return Solution(
            _STATUSES[status],
            float(solution.objective) + inverse_data[settings.OFFSET],
            {inverse_data[self.VAR_ID]: np.array(solution.x)},
            self._duals(solution, inverse_data),
            stats,
        )

    def _duals(self, multipliers: Any, inverse_data: Any) -> dict[Any, Any]:
        try:
            blocks = inverse_data[self.EQ_CONSTR], inverse_data[self.NEQ_CONSTR]
        except KeyError:  # CVXPY 1.7 takes one vector, and splits it itself
            return {self.DUAL_VAR_ID: np.concatenate([multipliers.y, multipliers.z])}
        duals: dict[Any, Any] = {}
        for w, block in zip((multipliers.y, multipliers.z), blocks, strict=True):
            duals |= utilities.get_dual_values(np.array(w), utilities.extract_dual_value, block)
        return duals


def _dense(data: Any) -> dict[str, np.ndarray]:
    P, G, A = (data[key] for key in (settings.P, settings.F, settings.A))
    _arguments.check_size(P.shape[0], A.shape[0], G.shape[0])
    arrays = {"P": P.toarray(), "q": data[settings.Q], "G": G.toarray(), "h": data[settings.G]}
    arrays |= {"A": A.toarray(), "b": data[settings.B]}
    for name, key in (("lb", settings.LOWER_BOUNDS), ("ub", settings.UPPER_BOUNDS)):
        given = data.get(key)
        arrays[name] = np.full(P.shape[0], _SIDES[name] * np.inf) if given is None else given
    return {name: np.asarray(X, float) for name, X in arrays.items()}


def _solve_with_every_side(arrays: dict[str, Any], options: dict[str, Any]) -> _solution.Solution:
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


def _solve_in_units(arrays: dict[str, Any], options: dict[str, Any]) -> _solution.Solution:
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
