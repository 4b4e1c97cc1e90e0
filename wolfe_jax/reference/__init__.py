"""Both methods in plain NumPy, one problem at a time: the oracle for the JAX solver.

It is written to be read, and shares no numerical code with that solver.
"""

from ._solve import solve, solve_least_squares

__all__ = ["solve", "solve_least_squares"]
