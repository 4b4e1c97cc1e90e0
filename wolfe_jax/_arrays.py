"""A batch of problems as one typed value, as it travels from `solve` to the pivot loop."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jax import lax

NO_SIDE = 1e20
"""A bound or a side that relaxes by this much is absent,"""
REAL_SIDE = 1e10
"""unless it is within this factor of its row's largest entry."""


class Arrays(NamedTuple):
    """Checked arrays of one precision, whose leading axes broadcast. Absent ones are None."""

    q: Any  # zeros for a least-squares cost
    P: Any = None
    R: Any = None
    s: Any = None
    A: Any = None
    b: Any = None
    G: Any = None
    h_lower: Any = None
    h: Any = None
    lb: Any = None
    ub: Any = None
    penalty: Any = None
    quadratic_penalty: Any = None
    warm_start: Any = None  # a basis, as int8

    # Of a path. `t_max` is a vector of one entry.
    dq: Any = None
    t_max: Any = None

    # Of a derivative. `w` and `inputs` have an entry for each constraint, in the order of a basis.
    x: Any = None
    w: Any = None
    inputs: Any = None

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of variables, of rows of `A` and of rows of `G`."""
        m, k = (0 if M is None else M.shape[-2] for M in (self.A, self.G))
        return self.q.shape[-1], m, k

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return leading_shape(self.present())

    def present(self) -> dict[str, Any]:
        return {name: X for name, X in zip(self._fields, self, strict=True) if X is not None}


def rank(name: str) -> int:
    """The number of axes that an array has in one problem."""
    return 2 if name in ("P", "R", "G", "A") else 1


def leading_shape(arrays: Mapping[str, Any]) -> tuple[int, ...]:
    """The shape of the batch, whose lengths may be symbolic."""
    shapes = {X.shape[: -rank(name)] for name, X in arrays.items()}
    return shapes.pop() if len(shapes) == 1 else lax.broadcast_shapes(*shapes)


def split_constraints(w: Any, n: int, m: int) -> tuple[Any, Any, Any]:
    """The parts of a vector over the constraints that belong to `A`, to `G` and to the bounds."""
    return w[..., n : n + m], w[..., n + m :], w[..., :n]


def is_absent(side: Any, row_size: Any = None) -> Any:
    """Whether an upper side, or a negated lower one, stands for none. A NaN does not.

    `row_size` is the largest entry of its row.
    """
    huge = side >= NO_SIDE
    return huge if row_size is None else huge & (side / REAL_SIDE > row_size)


def with_infinities(arrays: Arrays, xp: Any) -> Arrays:
    """With the right infinity for each absent bound and side. `xp` is NumPy or `jax.numpy`."""
    row_size = None if arrays.G is None else abs(arrays.G).max(-1)

    def replaced(side: Any, infinity: float, size: Any = None) -> Any:
        if side is None:
            return None
        return xp.where(is_absent(side if infinity > 0 else -side, size), infinity, side)

    return arrays._replace(
        lb=replaced(arrays.lb, -xp.inf),
        ub=replaced(arrays.ub, xp.inf),
        h_lower=replaced(arrays.h_lower, -xp.inf, row_size),
        h=replaced(arrays.h, xp.inf, row_size),
    )
