"""Two-sided, soft and ranked rows and least squares, written out as plain problems."""

import dataclasses
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from .._solution import Solution, Status
from ._plain import is_real, solve_plain, with_all_blocks, without_point

_LEEWAY = 1e-12  # that a level leaves the next, for its round-off


class Sides(NamedTuple):
    """The limits of `G` as rows `Cx <= d`, each with the row that it came from and its sign."""

    C: np.ndarray
    d: np.ndarray
    row: np.ndarray
    sign: np.ndarray


def solve(
    P: Any,
    q: Any,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
    *,
    h_lower: Any = None,
    penalty: Any = None,
    quadratic_penalty: Any = None,
    priority: Any = None,
    method: str = "auto",
    exact: bool = False,
) -> Solution:
    """Solve one problem of `wolfe_jax.solve`'s form. The fields are NumPy arrays.

    Args:
        method: `"auto"` or `"two_phase"`.
        exact: Pivot on `fractions.Fraction`, with no tolerances, and return fractions. Floats are
            taken at their exact binary value, and fractions may be passed too. Without it, a very
            degenerate problem can end as `INACCURATE`.
    """
    given = dict(P=P, q=q, G=G, h=h, A=A, b=b, lb=lb, ub=ub)
    soft = penalty is not None or quadratic_penalty is not None
    if h_lower is None and priority is None and not soft:
        return solve_plain(given, method, exact)
    if soft and priority is not None:
        raise ValueError("a penalty and priority were both given; expected one way to soften rows")
    p = with_all_blocks(given | {"h": np.inf} if h is None and h_lower is not None else given)
    k = len(p["G"])
    lower, price, weight = (
        np.broadcast_to(absent if v is None else v, k)
        for v, absent in (
            (h_lower, -np.inf),
            (penalty, 0 if soft else np.inf),
            (quadratic_penalty, 0),
        )
    )
    if np.isnan(np.r_[lower, p["h"]].astype(float)).any() or not (np.r_[price, weight] >= 0).all():
        return without_point(p, Status.INVALID_INPUT)
    is_soft = np.maximum(price, weight) < np.inf if priority is None else np.asarray(priority) > 0
    if (is_soft & ((p["h"] == -np.inf) | (lower == np.inf))).any():
        return without_point(p, Status.INVALID_INPUT)
    p = {name: _numbers(X, exact) for name, X in p.items()}
    lower, price, weight = (_numbers(v, exact) for v in (lower, price, weight))
    sides = _sides(p["G"], lower, p["h"])
    price = np.where(weight == np.inf, np.inf, price)[sides.row]
    if priority is None:
        found = _with_slacks(p, sides, price, weight[sides.row], method, exact)
    else:
        found = _by_level(p, sides, np.broadcast_to(priority, k)[sides.row], method, exact)
    return _as_given(p, sides, found)


def solve_least_squares(
    R: Any,
    s: Any,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
    *,
    exact: bool = False,
    **options: Any,
) -> Solution:
    """Minimise `|Rx - s|^2 / 2`, with the options of `solve`.

    It forms `R'R`, so an ill-conditioned fit needs `exact=True`.
    """
    R = _numbers(np.atleast_2d(R), exact)
    s = _numbers(np.broadcast_to(s, len(R)), exact)
    found = solve(R.T @ R, -s @ R, G, h, A, b, lb, ub, exact=exact, **options)
    return dataclasses.replace(found, objective=found.objective + s @ s / 2)


def _numbers(X: np.ndarray, exact: bool) -> np.ndarray:
    """Floats, or else fractions wherever they are finite."""
    if not exact:
        return X.astype(float)
    convert = np.vectorize(lambda v: Fraction(v) if abs(v) < np.inf else v, [object])
    return convert(X.astype(object))


def _sides(G: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Sides:
    C, d = np.vstack([G, -G]), np.r_[upper, -lower]
    real, index = is_real(d, C), np.arange(len(G))
    return Sides(C[real], d[real], np.r_[index, index][real], np.repeat([1, -1], len(G))[real])


def _with_slacks(
    p: dict[str, Any], sides: Sides, price: Any, weight: Any, method: str, exact: bool
) -> Solution:
    """Solve with a variable for the violation of each side whose price is finite."""
    soft = price < np.inf
    n, more = len(p["q"]), int(soft.sum())
    P = np.block(
        [[p["P"], np.zeros((n, more), int)], [np.zeros((more, n), int), np.diag(weight[soft])]]
    )
    wide = dict(P=P, q=np.r_[p["q"], price[soft]], h=sides.d, b=p["b"])
    wide["G"] = np.hstack([sides.C, -np.eye(len(soft), dtype=int)[:, soft]])
    wide["A"] = np.hstack([p["A"], np.zeros((len(p["A"]), more), int)])
    wide |= dict(lb=np.r_[p["lb"], np.zeros(more, int)], ub=np.r_[p["ub"], np.full(more, np.inf)])
    return solve_plain(wide, method, exact)


def _by_level(p: dict[str, Any], sides: Sides, levels: Any, method: str, exact: bool) -> Solution:
    no_cost = p | {name: 0 * p[name] for name in "Pq"}
    hard, ones = np.full(len(levels), np.inf, object if exact else float), np.ones(len(levels), int)
    ranks = np.unique(levels[levels > 0])
    for level in ranks:
        reached = sides._replace(d=np.where(levels <= level, sides.d, np.inf))
        found = _with_slacks(
            no_cost, reached, np.where(levels == level, 0, hard), ones, method, exact
        )
        if not found.ok:
            return found if level == ranks[0] else _known_feasible(found)
        x = found.x[: len(p["q"])]
        achieved = sides.C @ x if exact else sides.C @ x + _LEEWAY * (abs(sides.C) @ abs(x))
        sides = sides._replace(d=np.where(levels == level, np.maximum(sides.d, achieved), sides.d))
    found = _with_slacks(p, sides, hard, ones, method, exact)
    return _known_feasible(found) if len(ranks) else found


def _known_feasible(found: Solution) -> Solution:
    """A level's point is feasible for the next, so only round-off can prove otherwise."""
    if found.status != Status.INFEASIBLE:
        return found
    blocks: Any = dict(q=found.x, A=found.y, G=found.z)
    return without_point(blocks, Status.INACCURATE, int(found.iterations))


def _as_given(p: dict[str, Any], sides: Sides, found: Solution) -> Solution:
    """Without the slacks, and with one multiplier for each row."""
    n, m, k = (len(p[name]) for name in "qAG")
    rows = (np.arange(k)[:, None] == sides.row) * sides.sign

    def narrowed(fields: Any) -> dict[str, Any]:
        return dict(x=fields.x[:n], z=rows @ fields.z, z_box=fields.z_box[:n])

    of_A = len(found.x)
    basis: Any = np.r_[
        found.basis[:n], found.basis[of_A : of_A + m], rows @ found.basis[of_A + m :]
    ]
    proof = dataclasses.replace(found.certificate, **narrowed(found.certificate))
    return dataclasses.replace(
        found, **narrowed(found), basis=basis.astype(np.int8), certificate=proof
    )
