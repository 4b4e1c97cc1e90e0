"""A problem as one value, and the two forms of Skowronek and Serafin's paper."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from . import _arguments
from ._arrays import NO_SIDE, with_infinities


class Problem(NamedTuple):
    """The named tuple `(P, q, G, h, A, b, lb, ub)`, in the order of `solve(*problem)`."""

    P: Any
    q: Any
    G: Any = None
    h: Any = None
    A: Any = None
    b: Any = None
    lb: Any = None
    ub: Any = None


def from_general_form(
    c: Any,
    D: Any,
    A: Any = None,
    b: Any = None,
    H: Any = None,
    e: Any = None,
    n_nonnegative: int = 0,
) -> Problem:
    """The problem of minimising `c'x + x'Dx` subject to `Ax = b` and `Hx <= e`.

    This is the general form of Skowronek and Serafin's paper. The first `n_nonnegative` variables
    are non-negative and the others free. NumPy arrays and lists keep their precision, so the result
    also suits `reference.solve`.
    """
    c, D, A, b, H, e = (
        X if X is None or isinstance(X, jax.Array) else np.asarray(X) for X in (c, D, A, b, H, e)
    )
    if c is None or c.ndim == 0:
        raise ValueError(f"c is {c}; expected the linear cost, of shape (..., n)")
    n = c.shape[-1]
    if _arguments.count_option("n_nonnegative", n_nonnegative, 0) > n:
        raise ValueError(f"n_nonnegative is {n_nonnegative}; expected at most the {n} variables")
    lb = np.where(np.arange(n) < n_nonnegative, 0, -np.inf).astype(
        c.dtype if c.dtype.kind == "f" else float
    )
    return Problem(None if D is None else 2 * D, c, H, e, A, b, lb, None)


def to_canonical(problem: Problem) -> Problem:
    """The same problem with only equalities and `x >= 0`, as textbooks solve it.

    Its variables are the original ones (their positive parts), then the negative parts of the free
    ones, then a slack for each row of `G`. The problem must be in the paper's form: each variable
    non-negative or free, the same ones throughout a batch, and a finite `h` in each row.
    """
    given = Problem(*problem)._asdict()
    xp: Any = jnp if any(isinstance(X, jax.Array) for X in given.values()) else np
    arrays = jax.tree.map(xp.asarray, _arguments.as_arrays(given, any_precision=xp is np))
    n, m, k = arrays.sizes
    free = _free_variables(given["lb"], given["ub"], n)
    with jax.numpy_rank_promotion("allow"):
        h = with_infinities(arrays, xp).h
    if k and not isinstance(h, jax.core.Tracer) and xp.isinf(h).any():
        raise ValueError("h has an absent or infinite entry; expected a finite one for each row")
    dtype, size = arrays.q.dtype, n + len(free) + k
    source = np.concatenate([np.arange(n), free, np.zeros(k, int)])
    sign = np.concatenate([np.ones(n), -np.ones(len(free)), np.zeros(k)]).astype(dtype)

    def widen(X: Any) -> Any:
        return X[..., source] * sign

    def stack(blocks: list[Any], axis: int) -> Any:
        batch = np.broadcast_shapes(*(X.shape[:axis] for X in blocks))
        return xp.concatenate([xp.broadcast_to(X, batch + X.shape[axis:]) for X in blocks], axis)

    with jax.numpy_rank_promotion("allow"):
        rows = [widen(arrays.A)] if m else []
        rows += [widen(arrays.G) + np.eye(k, size, size - k, dtype=dtype)] if k else []
        P = None if arrays.P is None else widen(widen(arrays.P).mT).mT
        q = widen(arrays.q)
    right = [side for side in (arrays.b, arrays.h) if side is not None]
    A, b = (stack(rows, -2), stack(right, -1)) if rows else (None, None)
    return Problem(P, q, None, None, A, b, np.zeros(size, dtype), None)


def _free_variables(lb: Any, ub: Any, n: int) -> np.ndarray:
    if isinstance(lb, jax.core.Tracer) or isinstance(ub, jax.core.Tracer):
        raise ValueError("lb or ub is traced; expected concrete bounds, which set the form's size")
    if ub is not None and not (np.asarray(ub, float) >= NO_SIDE).all():
        raise ValueError("ub has an entry below +inf; expected none: write bounds as rows of G")
    lb = np.asarray(-np.inf if lb is None else lb, float)
    lb = np.broadcast_to(lb, (*lb.shape[:-1], n)).reshape(-1, n)
    free = lb <= -NO_SIDE
    if (lb[~free] != 0).any() or (free != free[:1]).any():
        raise ValueError("lb has other entries than expected: 0 or -inf, the same in every problem")
    return np.flatnonzero(free[0])
