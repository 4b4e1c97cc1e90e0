"""Arrays that are affine in the parameters: in symbols for the presolve, and as JAX functions.

The parameters' entries are numbered from 1, one parameter after another in C order. Number 0 is
the constant 1.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array


class Terms(NamedTuple):
    """Each adds `value` times an entry of the parameters to an entry of a matrix."""

    row: np.ndarray
    column: np.ndarray
    parameter: np.ndarray
    value: np.ndarray


@dataclasses.dataclass(frozen=True)
class AffineMatrix:
    """A sparse matrix whose entries are affine in the parameters."""

    coefficients: sp.csr_array  # a column for each product that occurs
    products: np.ndarray  # parameter * width + column
    width: int

    @staticmethod
    def of(terms: Terms, height: int, width: int) -> "AffineMatrix":
        keys = terms.parameter.astype(np.int64) * width + terms.column
        products, place = np.unique(keys, return_inverse=True)
        coefficients = sp.csr_array((terms.value, (terms.row, place)), (height, len(products)))
        coefficients.eliminate_zeros()
        return AffineMatrix(coefficients, products, width)

    @staticmethod
    def stack(*blocks: "AffineMatrix") -> "AffineMatrix":
        starts = np.cumsum([0, *map(len, blocks)])
        parts = [block.terms for block in blocks]
        moved = (t._replace(row=t.row + start) for t, start in zip(parts, starts[:-1], strict=True))
        terms = Terms(*map(np.concatenate, zip(*moved, strict=True)))
        return AffineMatrix.of(terms, starts[-1], blocks[0].width)

    def __len__(self) -> int:
        return self.coefficients.shape[0]

    def __getitem__(self, rows: np.ndarray) -> "AffineMatrix":
        return dataclasses.replace(self, coefficients=self.coefficients[rows])

    def combined(self, weights: Any) -> "AffineMatrix":
        """`weights @ self`, for a constant sparse matrix."""
        return dataclasses.replace(self, coefficients=sp.csr_array(weights @ self.coefficients))

    def columns(self, which: Any) -> "AffineMatrix":
        return self.T[np.asarray(which)].T

    @property
    def T(self) -> "AffineMatrix":
        row, column, parameter, value = self.terms
        return AffineMatrix.of(Terms(column, row, parameter, value), self.width, len(self))

    @property
    def terms(self) -> Terms:
        entries = self.coefficients.sorted_indices().tocoo()
        parameter, column = np.divmod(self.products[entries.col], max(self.width, 1))
        return Terms(entries.row.astype(np.int64), column, parameter, entries.data)

    @property
    def is_constant(self) -> bool:
        return not self.terms.parameter.any()

    @property
    def is_zero(self) -> np.ndarray:
        """For each row, whatever the parameters are."""
        return np.diff(self.coefficients.indptr) == 0

    def constant(self) -> sp.csr_array:
        """Its value when the parameters are zero."""
        row, column, parameter, value = self.terms
        kept = parameter == 0
        return sp.csr_array((value[kept], (row[kept], column[kept])), (len(self), self.width))

    def pattern(self, varying: bool = False) -> sp.csr_array:
        """1 at the entries that can be non-zero, or only at those that depend on a parameter."""
        row, column, parameter, _ = self.terms
        kept = parameter >= varying
        counts = np.ones(kept.sum()), (row[kept], column[kept])
        return sp.csr_array(counts, (len(self), self.width)).sign()

    def diagonal(self) -> "AffineMatrix":
        """As one column."""
        terms = self.terms
        row, column, parameter, value = (X[terms.row == terms.column] for X in terms)
        return AffineMatrix.of(Terms(row, 0 * column, parameter, value), len(self), 1)

    def is_coupled(self) -> np.ndarray:
        """For each row, whether it has an entry off the diagonal."""
        row, column, _, _ = self.terms
        return np.isin(np.arange(len(self)), row[row != column])


def sparse(rows: Any, columns: Any, values: Any, shape: tuple[int, int]) -> sp.csr_array:
    """A constant matrix from its entries. `values` may be one number."""
    rows, columns = np.asarray(rows, int), np.asarray(columns, int)
    return sp.csr_array((np.full(len(rows), values, float), (rows, columns)), shape)


class AffineMap:
    """An `AffineMatrix` as a function of the flattened parameters, which may have batch axes.

    The result has only the batch axes of the parameters that it depends on. If there are none it
    is a NumPy array in float64, so that products of constants are formed once and accurately.
    """

    def __init__(
        self, matrix: AffineMatrix, shape: tuple[int, ...], sizes: Sequence[int], offset: Any = 0
    ) -> None:
        row, column, parameter, value = matrix.terms
        size = math.prod(shape)
        whole = sp.coo_array(
            (value, (row * matrix.width + column, parameter)), (size, 1 + sum(sizes))
        ).tocsc()
        ends = np.cumsum([1, *sizes])
        blocks = (whole[:, start:end] for start, end in zip(ends, ends[1:], strict=False))
        self._blocks = {i: block.tocsr().tocoo() for i, block in enumerate(blocks) if block.nnz}
        self._constant = whole[:, :1].toarray().ravel() + offset
        self._shape = shape

    def __call__(self, values: Sequence[Array]) -> Any:
        parts = [_product(block, values[i]) for i, block in self._blocks.items()]
        if not parts:
            return self._constant.reshape(self._shape)
        total = sum(parts, cast(self._constant, parts[0].dtype))
        return total.reshape(total.shape[:-1] + self._shape)


def cast(X: Any, dtype: Any) -> Any:
    with np.errstate(over="ignore"):  # a side such as 1e300 becomes the infinity that it stands for
        return X.astype(dtype)


def _product(M: sp.coo_array, v: Array) -> Array:
    """`M @ v`. Most blocks only place entries, and must not multiply an infinite side by zero."""
    # JAX remembers how it converted an array, even after x64 is switched, so these are copies.
    row, column = M.row.astype(np.int32), M.col.astype(np.int32)
    rows = np.unique(row)
    if M.nnz > len(rows) * max(4, M.shape[1] / 8):
        dense = cast(M.tocsr()[rows].toarray(), v.dtype)
        parts = jnp.matmul(v, dense.T, precision="highest")
    else:
        rows, in_order = row, np.array_equal(column, np.arange(M.shape[1]))
        parts = (v if in_order else v[..., column]) * cast(M.data, v.dtype)
    if np.array_equal(rows, np.arange(M.shape[0])):
        return parts
    zeros = jnp.zeros((*v.shape[:-1], M.shape[0]), v.dtype)
    return zeros.at[..., rows].add(parts, indices_are_sorted=True)
