"""`solve_path`: the minimiser for every value of a parameter in the linear cost."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .. import _arguments
from .._batching import eager, primitive, sharding
from .._layout import Arrays, Fields, sizes
from .._methods.jobs import Auto, Job, PathTracer
from .._solution import Status, describe, exportable


@exportable
@dataclasses.dataclass(frozen=True, repr=False)
class Path:
    """A piecewise linear path of minimisers, by its breakpoints. Leading axes are the batch's.

    Attributes:
        t: The breakpoints in rising order, `(..., max_breakpoints)`. Where `x` jumps, two have the
            same `t`.
        x: The minimisers there, `(..., max_breakpoints, n)`. Like `t`, it repeats the last
            breakpoint from `count` on.
        count: The number of breakpoints, both ends included.
        status: `OPTIMAL` if the path reaches `t_max`. Otherwise the path is valid up to its last
            breakpoint, and this says why it ends: `UNBOUNDED` from there on, `MAX_ITER` for too
            many breakpoints, or `INACCURATE`. If the problem at `t = 0` has no solution, the path
            is empty and has that problem's status.
    """

    t: Array
    x: Array
    count: Array
    status: Array

    @property
    def ok(self) -> Array:
        """Where the status is `OPTIMAL`."""
        return self.status == int(Status.OPTIMAL)

    def at(self, t: Any) -> Array:
        """The minimiser at `t`, which broadcasts against the batch; NaN outside the path."""
        with jax.numpy_rank_promotion("allow"):
            return _interpolate(jnp.asarray(t, self.t.dtype), self.t, self.x)

    def __repr__(self) -> str:
        return describe("Path", self.status, {"count": self.count, "t": self.t, "x": self.x})


@jax.jit
@functools.partial(jnp.vectorize, signature="(),(b),(b,n)->(n)")
def _interpolate(t: Array, breakpoints: Array, x: Array) -> Array:
    right = jnp.clip((breakpoints < t).sum(), 1, len(breakpoints) - 1)
    length = breakpoints[right] - breakpoints[right - 1]
    share = (t - breakpoints[right - 1]) / jnp.where(length > 0, length, 1)
    inside = (t >= breakpoints[0]) & (t <= breakpoints[-1])
    return jnp.where(inside, (1 - share) * x[right - 1] + share * x[right], jnp.nan)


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
) -> Path:
    """Solve the problem with linear cost `q + t dq` for every `t` from 0 to `t_max`.

    The other arrays are those of `solve`, and batches and `jit` work in the same way. There are no
    derivatives. The optimality conditions are checked at both ends of every segment, which by
    convexity proves them between.

    Args:
        dq: The change of the linear cost for each unit of `t`, `(..., n)`.
        t_max: A finite number from 0 up, or one for each problem.
        max_breakpoints: The room for breakpoints. By default `16 + 4 (n + min(k, 4 n))`.
    """
    if dq is None:
        raise ValueError("dq is None; expected the change of the linear cost, of shape (..., n)")
    if isinstance(t_max, int | float):
        t_max = _arguments.real_option("t_max", t_max, zero_allowed=True)
    given = dict(P=P, q=q, dq=dq, G=G, h=h, A=A, b=b, lb=lb, ub=ub)
    arrays = _arguments.as_arrays(given)
    arrays["t_max"] = _arguments.as_scalars("t_max", t_max, arrays["q"].dtype)
    _arguments.batch_shape(arrays)
    n, _, k = sizes(arrays)
    room = 16 + 4 * (n + min(k, 4 * n)) if max_breakpoints is None else max_breakpoints
    tracer = PathTracer(breakpoints=_arguments.count_option("max_breakpoints", room, 2))
    if (place := eager.place_of(arrays)) is not None:
        return Path(*place.deliver(_both_jobs(functools.partial(eager.run, place), tracer, arrays)))
    return _solve_path(arrays, tracer, sharding.of_batch(arrays))


def _both_jobs(run: Callable[[Job, Arrays], Any], tracer: PathTracer, arrays: Arrays) -> list[Any]:
    """The fields of a `Path`."""
    problem = {name: X for name, X in arrays.items() if name not in ("dq", "t_max")}
    start = Fields(*run(Auto(), problem))
    status, count, t, x = run(
        tracer, {**arrays, "basis": start.basis, "status": start.status[..., None]}
    )
    return [t, x, count, status]


@functools.partial(jax.jit, static_argnums=(1, 2))
def _solve_path(arrays: Arrays, tracer: PathTracer, layout: sharding.Layout | None) -> Path:
    return sharding.on_each_device(functools.partial(_trace, tracer), arrays, layout)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _trace(tracer: PathTracer, arrays: Arrays) -> Path:
    return Path(*_both_jobs(primitive.run, tracer, arrays))


@_trace.defjvp
def _refuse_derivative(*_: Any) -> Any:
    raise NotImplementedError(
        "solve_path has no derivatives; differentiate solve at the t you need"
    )
