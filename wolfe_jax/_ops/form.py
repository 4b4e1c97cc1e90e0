"""Which form of the operations is being traced, and the matrices that each stores its own way."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, Protocol, Self, TypeVar

import numpy as np
from jax import Array

Tree = TypeVar("Tree")
Block = tuple[int, int, Array]
"""A matrix, after the row and column of its corner."""
Product = tuple[Array, Array]
"""An outer product, as its column and its row."""
Pivot = Callable[[Array, Array, Array, Tree], tuple[Array, Array, Tree]]
"""From a position, its column, its diagonal entry and a state, to `u`, `factor` and a new state.
The product is `factor * u * u'`."""

_form: ContextVar[Any] = ContextVar("form")
_has_float64: ContextVar[bool] = ContextVar("has_float64", default=True)


@contextlib.contextmanager
def tracing(form: Any, has_float64: bool = True) -> Iterator[None]:
    """Use the operations of the module `form`."""
    tokens = _form.set(form), _has_float64.set(has_float64)
    try:
        yield
    finally:
        _form.reset(tokens[0])
        _has_float64.reset(tokens[1])


def current() -> Any:
    return _form.get()


def widest(dtype: np.dtype) -> np.dtype:
    """The most precise type in which the device can work on data of `dtype`."""
    return np.dtype(np.float64) if _has_float64.get() else dtype


class Table(Protocol):
    """A constant matrix that is multiplied many times."""

    def times(self, v: Array, length: int) -> Array:
        """`v @ matrix`, whose `length` is the matrix's number of columns."""

    def transposed_times(self, v: Array) -> Array:
        """`matrix @ v`."""


class Square(Protocol):
    """A square matrix that changes by outer products. It may be larger than was asked for."""

    @property
    def size(self) -> int: ...

    def column(self, position: Array) -> Array: ...

    def diagonal(self) -> Array: ...

    def dense(self) -> Array:
        """As an array whose first axis numbers the columns."""

    def times(self, v: Array) -> Array:
        """The product with `v` followed by zeros."""

    def grown(self, size: int) -> Self:
        """With more rows and columns of zeros, for a long run of pivots."""

    def rescaled(self, shift: Array, columns: Array, rows: Array) -> Self:
        """Less `shift` on the diagonal, and then with its columns and rows multiplied."""

    def less(self, product: Product) -> Self: ...

    def after_pivot(self, position: Array, product: Product, empty: Array) -> Self:
        """With one row and column cleared, as they are already if `empty`, less a product."""

    def after_pivots(self, positions: Sequence[Array], products: Sequence[Product]) -> Self:
        """The same for two of each. A position may be negative, and its product is then zero."""

    def end_of_step(self) -> Self:
        """The same matrix. A loop calls this between its pivots."""

    def eliminate(self, count: int, pivot: Pivot[Tree], state: Tree) -> tuple[Self, Tree]:
        """Subtract the product that `pivot` gives, position by position.

        It may also be asked about the zero columns after the first `count`.
        """
