"""The operations for many problems at once, under `vmap`.

On a GPU the cost is in kernel launches, in waits for the host and in bytes moved. So a write is a
select, which fuses where a scatter does not, and a loop's test is one number for all lanes, for
which `vmap` adds no select over the state. Only JAX's stable interface is used.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from .elementary import choose, iota, outer, pick, where
from .form import Block, Pivot, Product, Tree
from .staging import cond, fori_loop, while_loop

_awake: ContextVar[Array | None] = ContextVar("awake", default=None)


@contextlib.contextmanager
def only(lanes: Array) -> Iterator[None]:
    """Let no loop or branch wait for the other lanes, whose results will be thrown away."""
    token = _awake.set(_among_awake(lanes))
    try:
        yield
    finally:
        _awake.reset(token)


def _among_awake(condition: Array) -> Array:
    awake = _awake.get()
    return condition if awake is None else condition & awake


def _anywhere(condition: Array) -> Array:
    return _in_any_lane(_among_awake(condition))


@custom_vmap
def _in_any_lane(condition: Array) -> Array:
    return condition


@_in_any_lane.def_vmap
def _over_lanes(_: Any, __: Any, conditions: Array) -> tuple[Array, bool]:
    return conditions.any(), False


def when(condition: Array, update: Callable[[Tree], Tree], state: Tree) -> Tree:
    with only(condition):
        return choose(condition, update(state), state)


def rarely(condition: Array, update: Callable[[Tree], Tree], state: Tree) -> Tree:
    return cond(_anywhere(condition), lambda: when(condition, update, state), lambda: state)


def either(condition: Array, yes: Callable[[], Tree], no: Callable[[], Tree]) -> Tree:
    return choose(condition, yes(), no())


def shortcut(_: Array, __: Any, general: Callable[[Tree], Tree], state: Tree, ___: Array) -> Tree:
    return general(state)


def unless(_: Array, __: Any, work: Callable[[], Tree]) -> Tree:
    return work()


def repeat(unfinished: Callable[[Tree], Array], step: Callable[[Tree], Tree], state: Tree) -> Tree:
    return settle(unfinished, lambda state: when(unfinished(state), step, state), state, 1)


def settle(
    unfinished: Callable[[Tree], Array], step: Callable[[Tree], Tree], state: Tree, stride: int
) -> Tree:
    def steps(state: Tree) -> Tree:
        for _ in range(stride):
            state = step(state)
        return state

    return while_loop(lambda state: _anywhere(unfinished(state)), steps, state)


def stage(work: Callable[[], Tree]) -> Tree:
    return work()


def reduce(X: Array, axis: int, combine: Callable[[Array, Array], Array], start: float) -> Array:
    return lax.reduce(X, np.asarray(start, X.dtype), combine, (axis,))


def dot(X: Array, Y: Array) -> Array:
    return lax.dot(X, Y, precision="highest")


def gram(R: Array) -> Array:
    return dot(R.T, R)


def one_hot(v: Array, index: Array) -> Array:
    return iota(len(v)) == index


def fetch(X: Array, index: Array) -> Array:
    return pick(X, index)


def put(X: Array, index: Array, value: Array | float, axis: int) -> Array:
    if isinstance(value, Array) and value.ndim:
        value = lax.expand_dims(value, [axis])
    return where(lax.broadcasted_iota(jnp.int32, X.shape, axis) == index, value, X)


def put_if(v: Array, index: Array, value: Array | float) -> Array:
    return put(v, index, value, 0)


def spread(v: Array, indices: Array, values: Array) -> Array:
    return v + where(iota(len(v))[:, None] == indices, values, 0).sum(1, dtype=v.dtype)


def join(parts: Sequence[Array]) -> Array:
    return lax.concatenate(parts, 0)


def extend(v: Array, length: int) -> Array:
    return _placed(v, (0,), length)


def head(v: Array, length: int) -> Array:
    return v[:length]


def _placed(X: Array, corner: Sequence[int], size: int) -> Array:
    widths = [(at, size - at - length, 0) for at, length in zip(corner, X.shape, strict=True)]
    return lax.pad(X, np.zeros((), X.dtype), widths)


def diagonal(X: Array) -> Array:
    return lax.slice_in_dim(X.reshape(-1), 0, X.size, len(X) + 1)


def rows_as_columns(matrices: Sequence[Array]) -> Array:
    return lax.concatenate(matrices, 0).T


def rescale(X: Array, rows: Array, columns: Array) -> Array:
    return X * rows[:, None] * columns


class Table(NamedTuple):
    stored: Array

    def times(self, v: Array, length: int) -> Array:
        return dot(v, self.stored)

    def transposed_times(self, v: Array) -> Array:
        return dot(self.stored, v)


def tabulate(X: Array) -> Table:
    return Table(X)


class Square(NamedTuple):
    stored: Array  # column by column

    @property
    def size(self) -> int:
        return len(self.stored)

    def most_unrolled(self) -> int:
        """Pivots of an elimination. A loop costs two more launches for each."""
        return 48

    def column(self, position: Array) -> Array:
        return pick(self.stored, position)

    def diagonal(self) -> Array:
        return diagonal(self.stored)

    def dense(self) -> Array:
        return self.stored

    def times(self, v: Array) -> Array:
        return dot(v, self.stored[: len(v)])

    def grown(self, size: int) -> "Square":
        return self._replace(stored=_placed(self.stored, (0, 0), size))

    def rescaled(self, shift: Array, columns: Array, rows: Array) -> "Square":
        shifted = self.stored - where(iota(self.size)[:, None] == iota(self.size), shift, 0)
        return self._replace(stored=rescale(shifted, columns, rows))

    def less(self, product: Product) -> "Square":
        return self._replace(stored=self.stored - outer(*product, self.stored.shape))

    def after_pivot(self, position: Array, product: Product, empty: Array) -> "Square":
        return self.after_pivots([position], [product])

    def after_pivots(self, positions: Sequence[Array], products: Sequence[Product]) -> "Square":
        cleared = (iota(self.size) == positions[0]) | (iota(self.size) == positions[-1])
        result = self._replace(stored=where(cleared[:, None] | cleared, 0, self.stored))
        for product in products:
            result = result.less(product)
        return result

    def end_of_step(self) -> "Square":
        return self

    def eliminate(self, count: int, pivot: Pivot[Tree], state: Tree) -> tuple["Square", Tree]:
        def step(position: Array, carry: tuple[Square, Tree]) -> tuple[Square, Tree]:
            column = carry[0].column(position)
            u, factor, state = pivot(position, column, pick(column, position), carry[1])
            return carry[0].less((u, u * factor)), state

        if count > self.most_unrolled():
            return fori_loop(jnp.int32(0), jnp.int32(count), step, (self, state))
        carry = self, state
        for position in range(count):
            carry = step(jnp.int32(position), carry)
        return carry


def square(blocks: Sequence[Block], size: int) -> Square:
    first, *others = (_placed(X, corner, size) for *corner, X in blocks)
    return Square(sum(others, first))
