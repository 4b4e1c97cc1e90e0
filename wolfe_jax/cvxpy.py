"""wolfe_jax as a CVXPY solver: `problem.solve(solver=WolfeSolver())`."""

import time
from typing import Any

import jax
import numpy as np

from . import _arguments
from ._api import solve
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

_OPTIONS = ("method", "max_iter", "tol")
_STATUSES = {
    Status.OPTIMAL: settings.OPTIMAL,
    Status.INFEASIBLE: settings.INFEASIBLE,
    Status.UNBOUNDED: settings.UNBOUNDED,
    Status.MAX_ITER: settings.USER_LIMIT,
}


class WolfeSolver(QpSolver):
    """Solves in float64, whatever JAX's setting, and leaves that setting as it was.

    `problem.solve` passes on the options `method`, `max_iter` and `tol`. The `Solution` is in
    `problem.solver_stats.extra_stats`.
    """

    BOUNDED_VARIABLES = True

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
            raise ValueError(f"unknown options {unknown}; expected any of {list(_OPTIONS)}")
        P, G, A = (data[key] for key in (settings.P, settings.F, settings.A))
        _arguments.check_size(P.shape[0], A.shape[0], G.shape[0])
        h, b = data[settings.G], data[settings.B]
        lb, ub = data.get(settings.LOWER_BOUNDS), data.get(settings.UPPER_BOUNDS)
        problem = P.toarray(), data[settings.Q], G.toarray(), h, A.toarray(), b, lb, ub
        start = time.perf_counter()
        with jax.enable_x64(True):
            solution = jax.device_get(solve(*problem, **options))
        # To `solve` an infinite limit of either sign is none; to CVXPY, x <= -inf cannot hold.
        return solution, time.perf_counter() - start, bool(np.isneginf(h).any())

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
            return failure_solution(_STATUSES[status], stats)
        duals: dict[int, Any] = {}
        for w, constraints in ((solution.y, self.EQ_CONSTR), (solution.z, self.NEQ_CONSTR)):
            duals |= utilities.get_dual_values(
                np.array(w), utilities.extract_dual_value, inverse_data[constraints]
            )
        value = float(solution.objective) + inverse_data[settings.OFFSET]
        return Solution(
            _STATUSES[status],
            value,
            {inverse_data[self.VAR_ID]: np.array(solution.x)},
            duals,
            stats,
        )
