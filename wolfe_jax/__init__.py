"""Exact, differentiable solutions of batches of small convex quadratic programs, in JAX."""

from . import io, reference
from ._api import cold_basis, solve, solve_least_squares, solve_path
from ._mpc.plan import solve_mpc
from ._problem import Problem, from_general_form, to_canonical
from ._solution import Path, Plan, Solution, Status

__version__ = "0.2.0"

__all__ = [
    "Path",
    "Plan",
    "Problem",
    "Solution",
    "Status",
    "cold_basis",
    "from_general_form",
    "io",
    "reference",
    "solve",
    "solve_least_squares",
    "solve_mpc",
    "solve_path",
    "to_canonical",
]
