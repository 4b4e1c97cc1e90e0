"""`wolfe_jax.reference` solves one problem at a time in plain NumPy, with nothing to compile.

It is slow, is written to be read, and shares no numerical code with the main solver, whose tests
use it as their oracle.
"""

from ._solve import solve, solve_least_squares

__all__ = ["solve", "solve_least_squares"]
