"""What the readers return, and what they raise."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._api import solve, solve_least_squares
from .._arrays import rank
from .._batching import placement
from .._problem import Problem
from .._solution import Solution

ARRAYS = (*Problem._fields, "h_lower", "penalty", "quadratic_penalty", "R", "s")
_OF_ROWS = ("h_lower", "penalty", "quadratic_penalty", "priority")
_STATIC = ("sense", "constant", "priority")


class ReadError(ValueError):
    """A `ValueError` for a file that holds no problem that can be solved. It is one line long."""


@jax.tree_util.register_pytree_with_keys_class
class Model(Problem):
    """A file's problem as a minimisation. It unpacks as a `Problem`.

    An `.npz` file may also set the attributes `h_lower`, `penalty`, `quadratic_penalty`,
    `priority`, `R` and `s`, which are otherwise None. Unpacking would lose these, so it then raises
    `ValueError`: use `model.solve()`. `_replace` and tree maps keep every attribute.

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
        """Solve all that the file holds, with the options of `wolfe_jax.solve`.

        A file with one problem is solved on the CPU, unless the caller chooses a device.
        """
        arrays = {name: X for name in ARRAYS if (X := getattr(self, name)) is not None}
        is_one = all(math.prod(np.shape(X)[: -rank(name)]) == 1 for name, X in arrays.items())
        options = {name: getattr(self, name) for name in _OF_ROWS} | options
        implementation = options.get("implementation")
        with placement.for_one_problem(implementation) if is_one else contextlib.nullcontext():
            if self.R is None:
                return solve(*self[:], **options)
            return solve_least_squares(self.R, self.s, *self[2:], **options)

    def __iter__(self) -> Iterator[Any]:
        if lost := [name for name in ("R", "s", *_OF_ROWS) if getattr(self, name) is not None]:
            raise ValueError(
                f"unpacking this model would lose its {', '.join(lost)}; use model.solve(), or "
                "read its arrays by name"
            )
        return super().__iter__()

    def __getnewargs__(self) -> tuple[Any, ...]:
        """Copying and pickling keep the attributes as well, so they need not unpack."""
        return self[:]

    def _replace(self, /, **changes: Any) -> "Model":
        others = {name: changes.pop(name) for name in (*ARRAYS[8:], *_STATIC) if name in changes}
        model = Model(*Problem(*self[:])._replace(**changes))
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
