"""wolfe_jax as a CVXPY solver, and a CVXPY problem as a differentiable function.

A layer is built by `_internals`, `_presolve` and `_assembly` in turn.
"""

try:
    import cvxpy  # noqa: F401
except ImportError as error:
    raise ImportError("wolfe_jax.cvxpy needs the cvxpy extra: pip install cvxpy") from error

from ._layer import CvxpyLayer, LayerSolution
from ._solver import WolfeSolver

__all__ = ["CvxpyLayer", "LayerSolution", "WolfeSolver"]
