"""What the readers return, and what they raise."""

from typing import Any

import jax

from .._api import solve, solve_least_squares
from .._problem import Problem
from .._solution import Solution

ARRAYS = (*Problem._fields, "h_lower", "penalty", "quadratic_penalty", "R", "s")
_STATIC = ("sense", "constant", "priority")


class ReadError(ValueError):
    """A `ValueError` for a file that holds no problem that can be solved. It is one line long."""


@jax.tree_util.register_pytree_with_keys_class
class Model(Problem):
    """A file's problem as a minimisation. It unpacks as a `Problem`.

    An `.npz` file may also set the attributes `h_lower`, `penalty`, `quadratic_penalty`,
    `priority`, `R` and `s`, which are otherwise None. `solve(*model)` does not see these, and
    `model.solve()` does. `_replace` and tree maps keep every attribute.

    Attributes:
        sense: `"min"` or `"max"`, as in the file. For `"max"`, `P` and `q` are negated.
        constant: The constant term of the file's objective.
    """

    sense: str = "min"
    constant: float = 0.0
    h_lower: Any = None
    penalty: Any = None
    quadratic_penalty: Any = None
    priority: tuple[int, ...] | None = None
    R: Any = None
    s: Any = None

    def objective(self, minimum: Any) -> Any:
        """The file's own objective, from `Solution.objective`."""
        return (-minimum if self.sense == "max" else minimum) + self.constant

    def solve(self, **options: Any) -> Solution:
        """Solve all that the file holds, with the options of `wolfe_jax.solve`."""
        names = ("h_lower", "penalty", "quadratic_penalty", "priority")
        options = {name: getattr(self, name) for name in names} | options
        if self.R is None:
            return solve(*self, **options)
        return solve_least_squares(self.R, self.s, *self[2:], **options)

    def _replace(self, /, **changes: Any) -> "Model":
        others = {name: changes.pop(name) for name in (*ARRAYS[8:], *_STATIC) if name in changes}
        model = Model(*Problem(*self)._replace(**changes))
        vars(model).update(vars(self) | others)
        return model

    __replace__ = _replace

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in ARRAYS]
        return children, tuple(getattr(self, name) for name in _STATIC)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], children: Any) -> "Model":
        values = zip((*ARRAYS, *_STATIC), (*children, *static), strict=True)
        return cls(None, None)._replace(**dict(values))
