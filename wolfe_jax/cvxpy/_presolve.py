"""Taking out the variables that CVXPY adds, wherever `solve` has a form for them.

With them a problem takes 8 to 30 times as long. The rules read only the sparsity pattern, the
constant entries and the parameters' declared signs, so they hold for every value of the
parameters. A variable whose value the caller wants is never taken out, so nothing is put back.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ._affine import AffineMatrix, sparse
from ._program import Kind, Program

_Row = dict[int, float]
"""A new row, by the weights of the old ones in it."""
_NewRow = tuple[_Row, Kind, int]
"""With its kind and its owner."""


def presolve(program: Program) -> Program:
    program = _substitute(_merge_copies(program))
    # Nested atoms come out one level in each pass.
    while (smaller := _remove_epigraphs(program)) is not None:
        program = smaller
    return program


def _candidates(program: Program) -> Iterator[tuple[int, _Row]]:
    """The variables that may go, each with its column, which is constant. Short ones come first."""
    is_free = ~program.is_gone & ~program.is_needed
    is_free &= program.rows.pattern(varying=True).sum(0) == 0
    columns = program.rows.constant().tocsc()
    for j in np.argsort(np.diff(columns.indptr[:-1]), kind="stable"):
        if is_free[j]:
            own = slice(*columns.indptr[j : j + 2])
            yield j, dict(zip(columns.indices[own].tolist(), columns.data[own], strict=True))


def _has_dual(program: Program) -> np.ndarray:
    """The rows whose multipliers the caller wants. They must stay constraints."""
    return np.diff(program.dual.indptr) > 0


def _merge_copies(program: Program) -> Program:
    """Where `t = a u` is all that is said of `t`, charge its cost to `u`.

    `sum_squares(pos(...))` makes such a copy, which would hide that `u` is a positive part.
    """
    n, constant = program.rows.width, program.rows.constant()
    is_pair = (np.diff(constant.indptr) == 2) & (program.rows.pattern(varying=True).sum(1) == 0)
    is_pair &= (program.kind == Kind.EQUALITY) & ~_has_dual(program)
    columns, is_coupled = dict(_candidates(program)), program.P.is_coupled()
    original, factor, taken = np.arange(n), np.ones(n), {}
    for t, column in columns.items():
        if len(column) != 1 or is_coupled[t]:
            continue
        ((i, pivot),) = column.items()
        if is_pair[i] and i not in taken and abs(pivot) == 1:
            u = constant.indices[constant.indptr[i] : constant.indptr[i + 1]].sum() - t
            if u in columns:
                original[t], factor[t], taken[i] = u, -columns[u][i] / pivot, t
    move = sparse(original, np.arange(n), factor, (n, n))
    P, q = program.P.combined(move).T.combined(move), program.q.combined(move)
    return _replaced(dataclasses.replace(program, P=P, q=q), set(taken), [], [*taken.values()])


def _substitute(program: Program) -> Program:
    """Where `t = e` is the only equality with `t`, put `e` in its place, as for `sum_squares(e)`.

    This is done once and on unit pivots. Repeating it would unroll a system's dynamics, which
    loses all accuracy if they are unstable.
    """
    is_equality, has_dual = program.kind == Kind.EQUALITY, _has_dual(program)
    chosen: dict[int, tuple[int, _Row]] = {}
    for t, column in _candidates(program):
        found = [i for i in column if is_equality[i]]
        if len(found) == 1 and abs(column[found[0]]) == 1 and not has_dual[found[0]]:
            chosen.setdefault(found[0], (t, column))
    # The variables of one quadratic form go together or not at all.
    form = connected_components(program.P.pattern(), directed=False)[1]
    stays = np.isin(form, np.delete(form, [t for t, _ in chosen.values()]))
    chosen = {i: (t, column) for i, (t, column) in chosen.items() if not stays[t]}

    changed: dict[int, _Row] = {}
    values: list[_NewRow] = []
    for i, (t, column) in chosen.items():
        values.append(({i: -column[i]}, Kind.VALUE, t))
        for other in column.keys() - {i}:
            changed.setdefault(other, {other: 1.0})[i] = -column[other] * column[i]
    new = values + [(row, Kind.INEQUALITY, -1) for row in changed.values()]
    return _replaced(program, {*chosen, *changed}, new, [t for t, _ in chosen.values()])


def _remove_epigraphs(program: Program) -> Program | None:
    """Take out variables that occur only in inequalities, and can sit on their highest floor.

    Each floor is put under each ceiling (Fourier-Motzkin elimination), if that makes fewer rows.
    So `abs(e) <= c` becomes `-c <= e <= c`. A cost on two floors becomes a soft row.
    """
    is_free_of_cost, has_dual = program.P.is_zero & program.q.is_zero, _has_dual(program)
    is_rising = ~program.P.is_coupled()
    is_rising &= _is_nonnegative(program.q, program) & _is_nonnegative(program.P, program)
    taken: set[int] = set()
    new: list[_NewRow] = []
    gone = []
    for t, column in _candidates(program):
        if taken & column.keys() or (program.kind[list(column)] != Kind.INEQUALITY).any():
            continue
        floors = {i: -1 / entry for i, entry in column.items() if entry < 0}
        ceilings = {i: 1 / entry for i, entry in column.items() if entry > 0}
        if min(len(floors), len(ceilings)) > 1:
            continue
        if not is_free_of_cost[t]:
            if len(floors) != 2 or not is_rising[t] or has_dual[list(floors)].any():
                continue
            if not (soft := _soft_rows(program, t, floors)):
                continue
            new += soft
        for f, a in floors.items():
            new += [({f: a, c: b}, Kind.INEQUALITY, -1) for c, b in ceilings.items()]
        taken |= column.keys()
        gone.append(t)
    return _replaced(program, taken, new, gone) if gone else None


def _soft_rows(program: Program, t: int, floors: _Row) -> list[_NewRow]:
    """The rows that carry the cost of `t = max(f, g)`, if there are such."""
    rows = {i: _entries(program.rows, i, scale, without=t) for i, scale in floors.items()}
    # The shorter is most often the zero of `pos`, beside which `g` may be infinite.
    f, g = sorted(rows, key=lambda i: len(rows[i]))
    if not np.isfinite(list(rows[f].values())).all():
        return []
    if not rows[f]:
        return [({g: floors[g]}, Kind.POSITIVE_PART, t)]
    if rows[f] == {product: -value for product, value in rows[g].items()}:
        return [({g: floors[g]}, Kind.MAGNITUDE, t)]
    if program.P.coefficients.indptr[t] < program.P.coefficients.indptr[t + 1]:
        return []
    difference = {g: floors[g], f: -floors[f]}
    return [({f: floors[f]}, Kind.VALUE, t), (difference, Kind.POSITIVE_PART, t)]


def _entries(matrix: AffineMatrix, i: int, scale: float, without: int) -> dict[int, float]:
    own = slice(*matrix.coefficients.indptr[i : i + 2])
    products, values = matrix.coefficients.indices[own], scale * matrix.coefficients.data[own]
    return {k: v for k, v in zip(matrix.products[products], values, strict=True) if k != without}


def _is_nonnegative(matrix: AffineMatrix, program: Program) -> np.ndarray:
    """For each row, whether the declared signs prove it."""
    row, _, parameter, value = matrix.terms
    return ~np.isin(np.arange(len(matrix)), row[~(value * program.signs[parameter] > 0)])


def _replaced(program: Program, old: set[int], new: list[_NewRow], gone: list[int]) -> Program:
    """With `new` rows in place of the `old`, and without the variables `gone`."""
    count = len(program.rows)
    kept = np.delete(np.arange(count), list(old))
    place = [i for i, (row, _, _) in enumerate(new) for _ in row]
    source = [i for row, _, _ in new for i in row]
    weight = [w for row, _, _ in new for w in row.values()]
    blocks = (
        sparse(np.arange(len(kept)), kept, 1, (len(kept), count)),
        sparse(place, source, weight, (len(new), count)),
    )
    kind = np.r_[program.kind[kept], [kind for _, kind, _ in new]].astype(int)
    owner = np.r_[program.owner[kept], [owner for _, _, owner in new]].astype(int)
    return program.combined(sp.vstack(blocks, format="csr"), kind, owner).without(gone)
