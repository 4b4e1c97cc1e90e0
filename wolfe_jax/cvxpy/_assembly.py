"""From a presolved program to the arguments of `solve`, and from its answer to the results."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from .._arguments import check_size
from .._solution import Solution
from ._affine import AffineMap, AffineMatrix, Terms, cast, sparse
from ._program import Kind, Program


class Constraints:
    """Inequalities on one variable become bounds, and opposite ones become one row of `G`."""

    def __init__(self, program: Program, sizes: Sequence[int]) -> None:
        kept = np.flatnonzero(~program.is_gone[:-1])
        M, sides = _split(program.rows, kept)
        sides = sides.combined(-sp.eye_array(len(M)))
        equalities = np.flatnonzero(program.kind == Kind.EQUALITY)
        general, upper, lower = _sides(M, program.kind)
        n, m, k = len(kept), len(equalities), len(general)
        check_size(n, m, k)

        def side(choice: sp.csr_array, absent: float) -> AffineMap:
            offset = np.where(np.diff(choice.indptr), 0, absent)
            return AffineMap(sides.combined(choice), choice.shape[:1], sizes, offset)

        choices = dict(ub=upper[:n], h=upper[n:], lb=lower[:n], h_lower=lower[n:])
        absent = dict(ub=np.inf, h=np.inf, lb=-np.inf, h_lower=-np.inf)
        self._maps = {name: side(X, absent[name]) for name, X in choices.items() if X.nnz}
        if m:
            self._maps["A"] = AffineMap(M[equalities], (m, n), sizes)
            self._maps["b"] = AffineMap(sides[equalities], (m,), sizes)
        if k:
            self._maps["G"] = AffineMap(M[general], (k, n), sizes)

        soft = np.flatnonzero(program.kind[general] != Kind.INEQUALITY)
        owners = sparse(soft, program.owner[general[soft]], 1, (k, len(program.q)))
        for name, costs in (("penalty", program.q), ("quadratic_penalty", program.P.diagonal())):
            if not (costs := costs.combined(owners)).is_zero.all():
                hard = np.where(np.diff(owners.indptr), 0, np.inf)
                self._maps[name] = AffineMap(costs, (k,), sizes, hard)

        dual = program.dual
        blocks = program.primal[kept], dual[equalities], upper @ dual, lower @ dual
        found = sp.vstack(blocks).tocoo()
        terms = Terms(found.col, 0 * found.col, 1 + found.row, found.data)
        results = AffineMatrix.of(terms, dual.shape[1], 1)
        self._results = AffineMap(results, (len(results),), (n, m, n + k, n + k))

    def arrays(self, values: Sequence[Array]) -> dict[str, Any]:
        return {name: function(values) for name, function in self._maps.items()}

    def results(self, solution: Solution) -> Array:
        """The caller's variables and dual variables, in one vector."""
        w = jnp.concatenate([solution.z_box, solution.z], -1)
        found = solution.x, solution.y, jnp.where(w > 0, w, 0), jnp.where(w < 0, w, 0)
        return cast(self._results(found), w.dtype)


class Cost:
    """The cost of the variables that are left, and of the expressions that replace the others.

    A sum of squares with constant weights stays one, for `solve_least_squares`.
    """

    def __init__(self, program: Program, sizes: Sequence[int]) -> None:
        kept = np.flatnonzero(~program.is_gone[:-1])
        values = np.flatnonzero(program.kind == Kind.VALUE)
        owners, n = program.owner[values], len(kept)
        M, offsets = _split(program.rows[values], kept)
        P, q = program.P[kept].columns(kept), program.q[kept]
        W, c = program.P[owners].columns(owners), program.q[owners]
        check_size(n, 0, len(M))
        self._constant = AffineMap(program.q[np.array([-1])], (), sizes)
        self._terms: dict[str, tuple[AffineMap, ...]] = {}

        if _is_a_fit(P, q, W, c):
            own = _constant_matrix(sp.eye_array(n))
            rows = AffineMatrix.stack(M, own)
            targets = AffineMatrix.stack(offsets, q)
            weights = np.r_[W.constant().diagonal(), P.constant().diagonal()]
            roots = sp.diags_array(np.sqrt(weights), format="csr")[weights > 0]
            R, s = rows.combined(roots), targets.combined(-roots)
            self._maps = dict(R=AffineMap(R, (len(R), n), sizes), s=AffineMap(s, (len(s),), sizes))
            return

        self._maps = dict(q=AffineMap(q, (n,), sizes))
        if not P.is_zero.all():
            self._maps["P"] = AffineMap(P, (n, n), sizes)
        is_coupled = W.is_coupled()
        masks = dict(linear=~c.is_zero, squares=~W.is_zero & ~is_coupled, forms=is_coupled)
        for name, mask in masks.items():
            if count := len(which := np.flatnonzero(mask)):
                if name == "forms":
                    weight = AffineMap(W[which].columns(which), (count, count), sizes)
                else:
                    vector = c if name == "linear" else W.diagonal()
                    weight = AffineMap(vector[which], (count,), sizes)
                matrix = AffineMap(M[which], (count, n), sizes)
                self._terms[name] = weight, matrix, AffineMap(offsets[which], (count,), sizes)

    def arrays(self, values: Sequence[Array], dtype: Any) -> tuple[dict[str, Any], Any, Any]:
        """The arguments that hold the cost, its constant, and whether its factors are finite."""
        parts = {name: [function(values)] for name, function in self._maps.items()}
        constant, is_finite = _finite(self._constant(values), 0)
        constants, product = [constant], functools.partial(_product, dtype)
        for name, maps in self._terms.items():
            ranks = (2 if name == "forms" else 1), 2, 1
            (W, M, e), checks = zip(*map(_finite, (f(values) for f in maps), ranks), strict=True)
            is_finite = functools.reduce(jnp.logical_and, checks, is_finite)
            if name == "linear":
                parts["q"].append(product("...i,...ij->...j", W, M))
                constants.append(product("...i,...i->...", W, e))
                continue
            weigh = "...ik,...k" if name == "forms" else "...i,...i"
            WM, We = product(f"{weigh}j->...ij", W, M), product(f"{weigh}->...i", W, e)
            parts.setdefault("P", []).append(product("...ki,...kj->...ij", M, WM))
            parts["q"].append(product("...i,...ij->...j", We, M))
            constants.append(product("...i,...i->...", We, e) / 2)
        arrays = {name: sum(cast(X, dtype) for X in terms) for name, terms in parts.items()}
        return arrays, sum(cast(X, dtype) for X in constants), is_finite


def _split(rows: AffineMatrix, kept: np.ndarray) -> tuple[AffineMatrix, AffineMatrix]:
    """The coefficients of the variables, and the constants."""
    return rows.columns(kept), rows.columns([-1])


def _sides(M: AffineMatrix, kind: np.ndarray) -> tuple[np.ndarray, sp.csr_array, sp.csr_array]:
    """The rows that make `G`, and the matrices that take the rows' right-hand sides to the upper
    and to the lower sides of the variables and then of `G`."""
    n, entries = M.width, M.coefficients.sorted_indices()
    general: list[int] = []
    upper: dict[int, tuple[int, float]] = {}
    lower: dict[int, tuple[int, float]] = {}
    one_sided: dict[tuple[bytes, bytes], int] = {}
    for i in np.flatnonzero((kind != Kind.EQUALITY) & (kind != Kind.VALUE)).tolist():
        own, place = slice(*entries.indptr[i : i + 2]), n + len(general)
        products, values = M.products[entries.indices[own]], entries.data[own]
        if kind[i] == Kind.MAGNITUDE:
            lower[place] = i, 1
        elif kind[i] == Kind.INEQUALITY:
            if len(products) == 1 and (j := products[0]) < n:
                bounds = upper if values[0] > 0 else lower
                if j not in bounds:
                    bounds[j] = i, 1 / values[0]
                    continue
            if (opposite := (products.tobytes(), (-values).tobytes())) in one_sided:
                lower[one_sided.pop(opposite)] = i, -1
                continue
            one_sided[products.tobytes(), values.tobytes()] = place
        upper[place] = i, 1
        general.append(i)

    def choice(sides: dict[int, tuple[int, float]]) -> sp.csr_array:
        rows, factors = np.reshape(list(sides.values()), (-1, 2)).T
        return sparse(list(sides), rows, factors, (n + len(general), len(M)))

    return np.array(general, int), choice(upper), choice(lower)


def _is_a_fit(P: AffineMatrix, q: AffineMatrix, W: AffineMatrix, c: AffineMatrix) -> bool:
    def are_weights(X: AffineMatrix) -> bool:
        return X.is_constant and not X.is_coupled().any() and bool((X.terms.value > 0).all())

    is_linear = not (q.is_zero.all() and c.is_zero.all())
    return not is_linear and not W.is_zero.all() and are_weights(W) and are_weights(P)


def _constant_matrix(X: Any) -> AffineMatrix:
    X = X.tocoo()
    return AffineMatrix.of(Terms(X.row, X.col, 0 * X.row, X.data), *X.shape)


def _finite(X: Any, rank: int) -> tuple[Any, Any]:
    """One problem's NaN, even times zero, would spoil the derivative by a shared parameter."""
    xp: Any = jnp if isinstance(X, Array) else np
    is_finite = xp.isfinite(X)
    return xp.where(is_finite, X, 0), is_finite.all(tuple(range(-rank, 0)))


def _product(dtype: Any, subscripts: str, X: Any, Y: Any) -> Any:
    if isinstance(X, Array) or isinstance(Y, Array):
        return jnp.einsum(subscripts, cast(X, dtype), cast(Y, dtype), precision="highest")
    return np.einsum(subscripts, X, Y, optimize=True)
