"""The solver's public functions: arguments in, a `Solution`, a `Path` or a basis out."""

import functools
from typing import Any, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array

from . import _arguments, _dispatch
from ._batching.implementation import requested
from ._jobs import FollowPath, Implementation, Method, Solve, SolveByLevels
from ._solution import Path, Solution

METHODS = get_args(Method)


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
    method: Method = "auto",
    warm_start: Any = None,
    smoothing: float = 0.0,
    max_iter: int | None = None,
    tol: float | None = None,
    implementation: Implementation = None,
) -> Solution:
    """Minimise `x'Px / 2 + q'x` subject to `h_lower <= Gx <= h`, `Ax = b` and `lb <= x <= ub`.

    Only `P` and `q` are required. The order and signs are those of qpsolvers. Leading axes
    broadcast into a batch, and an array without them is shared. Values never raise: a problem that
    fails gets its own `Status`. The call works under `jit`, `vmap`, `scan`, `shard_map` and
    differentiation in both modes.

    Args:
        P: The Hessian, `(..., n, n)`, or None for a linear program. Only its symmetric part counts.
        q: The linear cost, `(..., n)`.
        G: The inequality rows, `(..., k, n)`, or `(n,)` for one row.
        h: Their upper sides, `(..., k)` or a scalar. `inf` means that there is none.
        A: The equality rows, `(..., m, n)`, or `(n,)` for one row.
        b: Their right-hand sides, `(..., m)` or a scalar.
        lb: The lower bounds, `(..., n)` or a scalar.
        ub: The upper bounds, `(..., n)` or a scalar.
        h_lower: The lower sides of the rows of `G`, `(..., k)` or a scalar.
        penalty: `(..., k)` or a scalar. Violating a row of `G` by `v` costs `penalty * v`.
        quadratic_penalty: Likewise, and adds `quadratic_penalty * v**2 / 2`. If only one penalty
            is given the other is 0. A row is hard where either is infinite.
        priority: An integer, or one for each row of `G`. Rows of priority 0 are hard. The squared
            violations of those of priority 1 are minimised, then those of priority 2, and so on,
            and last the cost. It cannot be combined with a penalty.
        method: If unsure, keep `"auto"`: a dual active-set method that is retried with a
            proximal term where it fails, for any convex problem. `"dual"` makes only the first
            attempt, so it has less to compile and a shorter worst case, but reports `INACCURATE`
            for a problem that is unbounded, barely infeasible or ill-conditioned. `"two_phase"` is
            Skowronek and Serafin's method, which takes no penalty, `priority` or `warm_start`.
        warm_start: `(..., n + m + k)`: the `basis` of an earlier solution, or `cold_basis(...)`.
            Any basis is safe.
        smoothing: Above 0, derivatives are those of the log-barrier problem with this weight. The
            solution stays exact.
        max_iter: The most pivots for one problem, or for one level of `priority`. By default
            `1000 + 50 (n + m) + 10 k`.
        tol: The relative residual that the final check allows. By default 1e-9, or 1e-5 in
            float32.
        implementation: `"jax"` is the `lax.while_loop` solver under `vmap`, which runs on any
            device. `"native"` is the same method as a compiled kernel, for CPUs only and without
            `method="two_phase"`. By default it is `"native"` wherever that can serve, except under
            `jax.export`, and otherwise `"jax"`.

    Returns:
        The minimisers, multipliers and statuses. Test `ok` before using `x`.

    Raises:
        ValueError: For shapes that do not fit, a problem that is too large, or a bad option.
        TypeError: For an argument that is not an array of real numbers.
        MemoryError: For a batch whose results would not fit in the machine's memory.
    """
    given = dict(P=P, q=q, G=G, h=h, A=A, b=b, lb=lb, ub=ub, h_lower=h_lower)
    given |= dict(penalty=penalty, quadratic_penalty=quadratic_penalty)
    return _solve(given, priority, method, warm_start, smoothing, max_iter, tol, implementation)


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
    h_lower: Any = None,
    penalty: Any = None,
    quadratic_penalty: Any = None,
    priority: Any = None,
    method: Method = "auto",
    warm_start: Any = None,
    smoothing: float = 0.0,
    max_iter: int | None = None,
    tol: float | None = None,
    implementation: Implementation = None,
) -> Solution:
    """Minimise `|Rx - s|^2 / 2`, which is also the `objective`, under the constraints of `solve`.

    Its accuracy follows the condition number of `R`, not that of `R'R`. The other arguments, the
    result and the errors are those of `solve`.

    Args:
        R: The matrix to fit with, `(..., rows, n)`, of any shape and rank.
        s: The targets, `(..., rows)` or a scalar.
    """
    given = dict(R=R, s=s, G=G, h=h, A=A, b=b, lb=lb, ub=ub, h_lower=h_lower)
    given |= dict(penalty=penalty, quadratic_penalty=quadratic_penalty)
    return _solve(given, priority, method, warm_start, smoothing, max_iter, tol, implementation)


def solve_path(
    P: Any,
    q: Any,
    dq: Any,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
    *,
    t_max: Any = 1.0,
    max_breakpoints: int | None = None,
    implementation: Implementation = None,
) -> Path:
    """Solve the problem with linear cost `q + t dq` for every `t` from 0 to `t_max`.

    The other arrays are those of `solve`, but for `h_lower`, the penalties and `priority`. Batches
    and `jit` work in the same way. There are no derivatives. The optimality conditions are checked
    at both ends of every segment, which by convexity proves them between.

    Args:
        dq: The change of the linear cost for each unit of `t`, `(..., n)`.
        t_max: A finite number from 0 up, or one for each problem.
        max_breakpoints: The most breakpoints that are kept. By default `16 + 4 (n + min(k, 4 n))`.
        implementation: `"native"`, `"jax"` or None, as in `solve`.
    """
    if dq is None:
        raise ValueError("dq is None; expected the change of the linear cost, of shape (..., n)")
    if isinstance(t_max, int | float):
        t_max = _arguments.real_option("t_max", t_max, zero_allowed=True)
    given = dict(P=P, q=q, dq=dq, G=G, h=h, A=A, b=b, lb=lb, ub=ub)
    arrays = _arguments.as_arrays(given)
    arrays = arrays._replace(t_max=_arguments.as_scalars("t_max", t_max, arrays.q.dtype))
    _arguments.batch_shape(arrays.present())
    n, _, k = arrays.sizes
    most = 16 + 4 * (n + min(k, 4 * n)) if max_breakpoints is None else max_breakpoints
    job = FollowPath(
        implementation=requested(implementation),
        breakpoints=_arguments.count_option("max_breakpoints", most, 2),
    )
    return _dispatch.run(job, arrays)


def cold_basis(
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
) -> Array:
    """The `warm_start` of a cold start, in which only the equalities are active.

    It takes the arrays of `solve`, and gives a `lax.scan` the first basis to carry.
    """
    given = dict(P=P, q=q, G=G, h=h, A=A, b=b, lb=lb, ub=ub, h_lower=h_lower)
    arrays = _arguments.as_arrays(
        given | dict(penalty=penalty, quadratic_penalty=quadratic_penalty)
    )
    n, m, k = arrays.sizes
    basis = jnp.zeros_like(arrays.q, jnp.int8, shape=(*arrays.batch_shape, n + m + k))
    return basis.at[..., n : n + m].set(-1)


def _solve(
    given: dict[str, Any],
    priority: Any,
    method: Any,
    warm_start: Any,
    smoothing: Any,
    max_iter: Any,
    tol: Any,
    implementation: Any,
) -> Solution:
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f'method is {method!r}; expected "auto", "dual" or "two_phase"')
    if method == "two_phase" or priority is not None:
        _check_combination(given | dict(priority=priority, warm_start=warm_start), method)
    if tol is not None:
        tol = _arguments.real_option("tol", tol, zero_allowed=False)
    if max_iter is not None:
        max_iter = _arguments.count_option("max_iter", max_iter, 0)
    if type(smoothing) is not float or smoothing:
        smoothing = _arguments.real_option("smoothing", smoothing, zero_allowed=True)
    arrays = _arguments.as_arrays(given, rows_in_tableau=method == "two_phase")
    if warm_start is not None:
        arrays = arrays._replace(warm_start=_arguments.as_basis(warm_start, sum(arrays.sizes)))
        _arguments.batch_shape(arrays.present())
    priority = () if priority is None else _arguments.as_priorities(priority, arrays.sizes[2])
    implementation = requested(implementation, method)
    job = _job(priority, implementation=implementation, method=method, tol=tol, max_iter=max_iter)
    result = _dispatch.run(job, arrays, smoothing)
    return result.solution if isinstance(job, SolveByLevels) else result


@functools.lru_cache(maxsize=256)
def _job(priority: tuple[int, ...], **options: Any) -> Solve:
    """The same object each time, which later caches find without comparing it."""
    if not any(priority):
        return Solve(**options)
    levels = np.unique([0, *priority], return_inverse=True)[1][1:]
    return SolveByLevels(levels=tuple(levels.tolist()), **options)


def _check_combination(given: dict[str, Any], method: str) -> None:
    for name in ("penalty", "quadratic_penalty", "priority", "warm_start"):
        if given[name] is None:
            continue
        if method == "two_phase":
            raise ValueError(
                f'{name} was given, which method="two_phase" cannot honour; use "auto"'
            )
        if name.endswith("penalty") and given["priority"] is not None:
            raise ValueError(
                f"{name} and priority were both given; expected one way to soften rows"
            )
    if given["priority"] is not None and given["G"] is None:
        raise ValueError("priority was given without G; expected the rows that it ranks")
