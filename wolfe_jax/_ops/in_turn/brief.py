"""The operations for a call so small that compiling is nearly all of its time.

Its code is not optimised, so hints would gain nothing. What counts is the length of the program,
and lockstep's operations, which have few branches and special cases, mostly make the shortest.
"""

from collections.abc import Callable, Sequence

from jax import Array

from .. import lockstep
from ..elementary import choose
from ..form import Block, Tree
from ..lockstep import either, fetch, head, one_hot, put_if, rescale, shortcut, tabulate, unless
from . import arrays, compiler
from .arrays import diagonal, dot, extend, gram, join, rows_as_columns, spread
from .control import rarely, repeat, settle
from .hints import reduce

__all__ = [
    "diagonal", "dot", "either", "extend", "fetch", "gram", "head", "join", "one_hot", "put",
    "put_if", "rarely", "reduce", "repeat", "rescale", "rows_as_columns", "settle", "shortcut",
    "spread", "square", "stage", "tabulate", "unless", "when",
]  # fmt: skip

_MOST_SELECTED = 100  # entries; a write to a longer array is worth a store of its own


def stage(work: Callable[[], Tree], tuned: bool = False) -> Tree:
    return compiler.stage(work, optimised=False)


def when(condition: Array, update: Callable[[Tree], Tree], state: Tree) -> Tree:
    return choose(condition, update(state), state)


def put(X: Array, index: Array, value: Array | float, axis: int) -> Array:
    form = lockstep if X.size <= _MOST_SELECTED else arrays
    return form.put(X, index, value, axis)


class Square(lockstep.Square):
    def most_unrolled(self) -> int:
        return 0


def square(blocks: Sequence[Block], size: int) -> Square:
    return Square(lockstep.square(blocks, size).stored)
