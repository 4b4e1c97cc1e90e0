"""`solve_mpc`: the arguments, and the batch."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
from jax import Array

from .._arguments import count_option, real_option
from .._batching import sharding
from .._batching.implementation import requested
from .._batching.primitive import vary_together
from .._solution import Plan
from . import arguments
from .condensing import Prepared
from .problem import Sizes
from .solve import Options, set_up, solve_one

_MOST_CONSTANTS = 2**20  # entries of a set-up that becomes part of a compiled program


def solve_mpc(
    A: Any,
    B: Any,
    Q: Any,
    R: Any,
    x0: Any,
    *,
    horizon: int | None = None,
    x_ref: Any = None,
    u_ref: Any = None,
    Q_final: Any = None,
    S: Any = None,
    R_rate: Any = None,
    u_prev: Any = None,
    c: Any = None,
    q: Any = None,
    r: Any = None,
    lb: Any = None,
    ub: Any = None,
    rate_lb: Any = None,
    rate_ub: Any = None,
    C: Any = None,
    D: Any = None,
    h: Any = None,
    h_lower: Any = None,
    penalty: Any = None,
    quadratic_penalty: Any = None,
    C_final: Any = None,
    h_final: Any = None,
    warm_start: Any = None,
    smoothing: float = 0.0,
    max_iter: int | None = None,
    tol: float | None = None,
    implementation: str | None = None,
) -> Plan:
    """Plan the inputs of a linear system over a horizon, for model predictive control.

    Step `k = 0 ... horizon - 1` applies the input `u[k]` and reaches the state `x[k+1]`. With
    `x[0] = x0`, `du[k] = u[k] - u[k-1]`, `u[-1] = u_prev` and `quad(Q, e) = e'Qe / 2`:

        minimise    sum of quad(Q, x[k+1] - x_ref) + quad(R, u[k] - u_ref) + quad(R_rate, du[k])
                           + x[k]'S u[k] + q'x[k+1] + r'u[k]
        subject to  x[k+1] = A x[k] + B u[k] + c
                    lb <= u[k] <= ub,  rate_lb <= du[k] <= rate_ub
                    h_lower <= C x[k+1] + D u[k] <= h
                    C_final x[horizon] <= h_final

    An array with the shape given below holds at every step, and a scalar fills a vector. Its first
    extra axis is time, of length `horizon` or 1, and axes before that are a batch. `x0`, `u_prev`
    and the `_final` arrays have no time axis. Batches broadcast, and one that shares its matrices
    sets up once. A lone extra axis as long as the batch of `x0` is refused as ambiguous: write
    `q[None]` for time, or `q[:, None]` for a batch.

    The states are eliminated around a stabilising feedback, so an unstable plant is solved
    accurately over a long horizon, in float32 too. If the inputs cannot stop the state from growing
    by many orders of magnitude, the status may be `INACCURATE`. It is `NONCONVEX` if the cost is
    not convex in the inputs. Every real field of the plan is differentiable in every array.
    Precision, absent sides, statuses and transforms are those of `solve`, and values never raise.

    Args:
        A: `(states, states)`.
        B: `(states, inputs)`.
        Q: `(states, states)`, which may be singular, or a scalar for that multiple of the identity.
            Only its symmetric part counts.
        R: `(inputs, inputs)`, likewise.
        x0: `(..., states)`.
        horizon: The number of steps, static under `jit`. Needed unless a time axis gives it.
        x_ref: `(states,)`. In time, `x_ref[k]` is the reference for `x[k+1]`.
        u_ref: `(inputs,)`.
        Q_final: `(..., states, states)` or a scalar, which replaces `Q` in the last step.
        S: `(states, inputs)`. It weighs the state before the step, with no reference.
        R_rate: `(inputs, inputs)` or a scalar.
        u_prev: `(..., inputs)`, the last input applied. `R_rate` and the rate bounds require it.
        c: `(states,)`.
        q: `(states,)`.
        r: `(inputs,)`.
        lb: `(inputs,)`. Bounds are always hard.
        ub: `(inputs,)`.
        rate_lb: `(inputs,)`, which is hard too.
        rate_ub: `(inputs,)`.
        C: `(rows, states)`, or `(states,)` for one row. Zero if left out.
        D: `(rows, inputs)`, or `(inputs,)` for one row. Zero if left out.
        h: `(rows,)`.
        h_lower: `(rows,)`.
        penalty: `(rows,)`. Violating a row of `C` and `D` by `v` costs
            `penalty * v + quadratic_penalty * v**2 / 2`.
        quadratic_penalty: `(rows,)`. If only one penalty is given the other is 0; a row is hard
            where either is infinite.
        C_final: `(..., terminal rows, states)`, or `(states,)` for one row. They are hard.
        h_final: `(..., terminal rows)`.
        warm_start: The `basis` of an earlier plan, shifted or not. Zeros of its shape are a cold
            start.
        smoothing: Above 0, derivatives are those of the log-barrier problem with this weight. The
            plan stays exact.
        max_iter: The most pivots for one problem, as in `solve`.
        tol: The relative residual that the final check allows: 1e-9, or 1e-5 in float32.
        implementation: `"native"`, `"jax"` or None, as in `solve`.

    Returns:
        A `Plan`, with the batch's leading axes.

    Raises:
        ValueError: For shapes or time axes that do not fit, a problem that is too large, or a bad
            option.
        TypeError: For an argument that is not an array of real numbers.
    """
    given = dict(A=A, B=B, Q=Q, R=R, x0=x0, x_ref=x_ref, u_ref=u_ref, Q_final=Q_final, S=S)
    given |= dict(R_rate=R_rate, u_prev=u_prev, c=c, q=q, r=r, lb=lb, ub=ub, rate_lb=rate_lb)
    given |= dict(rate_ub=rate_ub, C=C, D=D, h=h, h_lower=h_lower, C_final=C_final, h_final=h_final)
    given |= dict(penalty=penalty, quadratic_penalty=quadratic_penalty)
    arrays, sizes = arguments.checked(given, horizon, warm_start)
    options = Options(
        smoothing=real_option("smoothing", smoothing, zero_allowed=True),
        max_iter=None if max_iter is None else count_option("max_iter", max_iter, 0),
        tol=None if tol is None else real_option("tol", tol, zero_allowed=False),
        implementation=requested(implementation),
    )
    has_side, prepared = arguments.has_side(arrays, sizes), None
    matrices = {name: X for name, X in arrays.items() if name in arguments.MATRICES}
    layout = sharding.of_batch(arrays, arguments.batch_of)
    if layout is None and _are_constants(matrices, sizes):
        # XLA would not move the set-up out of a loop, so it is done while the loop is traced.
        with jax.core.eval_context(), jax.transfer_guard("allow"):
            prepared = _set_up(matrices, has_side, sizes)
        arrays = {name: X for name, X in arrays.items() if name not in matrices}
    return _solve_batch(arrays, prepared, has_side, sizes, options, layout)


def _are_constants(matrices: Mapping[str, Any], sizes: Sizes) -> bool:
    width = sizes.inputs + sizes.bounds + sizes.rows + sizes.rates
    entries = sizes.horizon * sizes.inputs * (sizes.horizon * width + sizes.final)
    return (
        not any(isinstance(X, jax.core.Tracer) for X in matrices.values())
        and not arguments.batch_shape(matrices)
        and jax.sharding.get_abstract_mesh().empty
        and entries + 4 * sizes.horizon * (sizes.states + width) ** 2 <= _MOST_CONSTANTS
    )


_set_up = jax.jit(jax.numpy_rank_promotion("allow")(set_up), static_argnums=2)


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
@jax.numpy_rank_promotion("allow")
def _solve_batch(
    arrays: dict[str, Array],
    prepared: Prepared | None,
    has_side: Array,
    sizes: Sizes,
    options: Options,
    layout: sharding.Layout | None,
) -> Plan:
    def on_one_device(own: dict[str, Array]) -> Plan:
        own, sides = vary_together((own, has_side))

        def one(given: dict[str, Array]) -> Plan:
            p = prepared or set_up(given, sides, sizes)
            return solve_one(p, given, given.get("warm_start"), sizes, options)

        depths = {name: len(arguments.batch_of(name, X)) for name, X in own.items()}
        return _mapped(one, arguments.batch_shape(own), depths, own)

    return sharding.on_each_device(on_one_device, arrays, layout, arguments.batch_of)


def _mapped(
    function: Callable[[dict[str, Array]], Plan],
    shape: tuple[int, ...],
    depths: Mapping[str, int],
    arrays: dict[str, Array],
) -> Plan:
    """`vmap` over each axis of a batch. An array that lacks one, or has length 1, stays shared."""
    if not shape:
        return function(arrays)
    present = {name: X for name, X in arrays.items() if depths[name] >= len(shape)}
    shared = arrays | {name: X[0] for name, X in present.items() if X.shape[0] == 1}
    own = {name: X for name, X in present.items() if X.shape[0] != 1}
    return jax.vmap(
        lambda own: _mapped(function, shape[1:], depths, shared | own), axis_size=shape[0]
    )(own)
