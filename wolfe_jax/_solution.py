"""What `solve`, `solve_path` and `solve_mpc` return."""

import dataclasses
import enum
import functools
from collections import Counter
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Class = TypeVar("Class", bound=type)


class Status(enum.IntEnum):
    """How a problem ended: an `IntEnum` to compare with `Solution.status`.

    | Code | Name | Meaning | `x` |
    |--:|---|---|---|
    | 0 | `OPTIMAL` | The KKT conditions were checked, and hold | The minimiser |
    | 1 | `INFEASIBLE` | The problem is primal infeasible. `objective` is `inf` | NaN |
    | 2 | `UNBOUNDED` | It is feasible, and has a ray of descent. `objective` is `-inf` | NaN |
    | 3 | `NONCONVEX` | `P` has a negative eigenvalue beyond round-off | NaN |
    | 4 | `INVALID_INPUT` | A NaN, a forbidden infinity or a negative penalty | NaN |
    | 5 | `MAX_ITER` | The pivots ran out | The best point |
    | 6 | `INACCURATE` | No answer passed the check, even after refinement | The best point |
    | 7 | `STALLED` | `method="two_phase"` has no permitted pivot left | The best point |

    Only `h`, `h_lower`, `lb`, `ub` and the penalties may be infinite. The best point is the least
    violating one that was checked. It is finite, and within `lb` and `ub`.
    """

    OPTIMAL = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    NONCONVEX = 3
    INVALID_INPUT = 4
    MAX_ITER = 5
    INACCURATE = 6
    STALLED = 7

    @property
    def message(self) -> str:
        """The cause and the remedy, in a few sentences."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OPTIMAL: "The optimality conditions were checked on the given data, and hold.",
    Status.INFEASIBLE: (
        "The problem is primal infeasible, and `x` is NaN. The non-zero multipliers in "
        "`certificate` mark constraints that conflict (if there are none, a lower side is above "
        "its upper side). Relax one of them, or make rows soft with `penalty` or `priority`."
    ),
    Status.UNBOUNDED: (
        "The cost is unbounded below along the ray `certificate.x`, and `x` is NaN. Add a "
        "constraint or curvature in that direction."
    ),
    Status.NONCONVEX: (
        "P has a negative eigenvalue beyond round-off. Check its sign, or add a multiple of the "
        "identity to make it semidefinite."
    ),
    Status.INVALID_INPUT: (
        "The data hold a NaN, an infinity in P, q, R, s, G, A or b, or a negative penalty. "
        "Check the code that builds the problem; only h, h_lower, lb, ub and the penalties may "
        "be infinite."
    ),
    Status.MAX_ITER: (
        "The pivots ran out, and `x` is the least violating point that was checked. "
        "Raise `max_iter`."
    ),
    Status.INACCURATE: (
        "No answer passed the check, and `x` is the least violating point that was checked. Use "
        'method="auto". If you did, the problem is too ill-conditioned for this precision: use '
        "float64, or a larger `tol`."
    ),
    Status.STALLED: (
        "The two-phase method has no permitted pivot left, which a singular P can cause. "
        'Use method="auto".'
    ),
}


def exportable(kind: Class) -> Class:
    """Make a dataclass a pytree that `jax.export` can serialise."""
    jax.tree_util.register_dataclass(kind)
    jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=f"wolfe_jax.{kind.__name__}",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: (),
    )
    return kind


@exportable
@dataclasses.dataclass(frozen=True)
class Certificate:
    """The proof of a status: a ray `x` if unbounded, Farkas multipliers if infeasible, else 0."""

    x: Array
    y: Array
    z: Array
    z_box: Array


@exportable
@dataclasses.dataclass(frozen=True, repr=False)
class Solution:
    """The answers to a batch of problems: an immutable pytree whose fields have the batch's axes.

    The multipliers satisfy `Px + q + A'y + G'z + z_box = 0`. Those of inequalities are positive at
    an upper side and negative at a lower one.

    Attributes:
        x: The minimiser. `Status` says what it holds if there is none, or none was found.
        objective: The cost at `x`, with the penalties of violated soft rows. Round-off in a row
            that is satisfied is not charged.
        y: The multipliers of the rows of `A`.
        z: The multipliers of the rows of `G`.
        z_box: The multipliers of the bounds.
        status: A `Status` code.
        iterations: The number of pivots after the starting basis was set up.
        primal_residual: The largest violation of a hard constraint, in the caller's units.
        dual_residual: The largest magnitude in `Px + q + A'y + G'z + z_box`.
        basis: The active set, for `warm_start`: `(..., n + m + k)` codes for the variables, then
            the rows of `A`, then the rows of `G`. The codes are listed below.
        certificate: The proof of `INFEASIBLE` or `UNBOUNDED`, described below. It has the fields
            `x`, `y`, `z` and `z_box`, which are zero for any other status.

    | Code in `basis` | Meaning |
    |--:|---|
    | 0 | Inactive |
    | 1 | Active at the upper side |
    | -1 | Active at the lower side, or an active equality |
    | 2, -2 | A row beyond its upper or lower side, which pays its linear `penalty` |
    | 3 | A variable that is temporarily fixed at zero, because nothing determines it |

    A row with only a quadratic penalty has the code 1 or -1 while it is violated, or 2 or -2 if a
    `penalty` of zero was given. If `h_lower > h` and both are violated, it has the code 0.

    For `UNBOUNDED`, `certificate.x` is the ray of descent. For `INFEASIBLE`, the certificate holds
    Farkas multipliers: `A'y + G'z + z_box = 0`, and the sum of each multiplier times its side of
    its constraint is negative. So the non-zero ones mark constraints that conflict. A lower side
    above its own upper side cannot be expressed that way, and leaves zeros.
    """

    x: Array
    objective: Array
    y: Array
    z: Array
    z_box: Array
    status: Array
    iterations: Array
    primal_residual: Array
    dual_residual: Array
    basis: Array
    certificate: Certificate

    @property
    def ok(self) -> Array:
        """Where the status is `OPTIMAL`."""
        return self.status == int(Status.OPTIMAL)

    def __repr__(self) -> str:
        fields = {name: getattr(self, name) for name in ("x", "objective", "iterations")}
        return describe("Solution", self.status, fields)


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


@exportable
@dataclasses.dataclass(frozen=True, repr=False)
class Plan:
    """The trajectories that `solve_mpc` found. Every field has the batch's leading axes.

    The trajectories and multipliers are NaN if there is no minimiser. If the solver gave up, `x`
    and `u` are its best attempt, which is finite and within `lb` and `ub`. Multipliers are positive
    at an upper side and negative at a lower one.

    Attributes:
        x: `(..., horizon + 1, states)`, starting with `x0`.
        u: `(..., horizon, inputs)`, exactly within `lb` and `ub`.
        objective: The cost, with the references' constant and the penalties of violated soft rows.
        status: A `Status` code.
        iterations: Pivots taken after the starting basis was set up.
        basis: `(..., horizon, inputs + rows)`, for `warm_start`. Each step has a code for each
            entry of `z_box`, then of `z`: 0 if inactive, 1 or -1 if active at the upper or lower
            side, and 2 or -2 if beyond it at a linear penalty. Shift it along its time axis as you
            shift `u`. The terminal rows are not in it.
        z_box: `(..., horizon, inputs)`, the multipliers of `lb` and `ub`.
        z: `(..., horizon, rows)`, those of the rows of `C` and `D`. With a rate bound, each step of
            `z` and of `basis` ends with a further entry for each input.
        z_final: `(..., terminal rows)`, those of `C_final`.
        costate: `(..., horizon, states)`, the derivative of `objective` by `c`.
    """

    x: Array
    u: Array
    objective: Array
    status: Array
    iterations: Array
    basis: Array
    z_box: Array
    z: Array
    z_final: Array
    costate: Array

    @property
    def ok(self) -> Array:
        """Where the status is `OPTIMAL`."""
        return self.status == int(Status.OPTIMAL)

    def __repr__(self) -> str:
        fields = {name: getattr(self, name) for name in ("x", "u", "objective", "iterations")}
        return describe("Plan", self.status, fields)


def describe(kind: str, status: Any, fields: dict[str, Any]) -> str:
    """A short `repr`: the statuses by name, and small fields in full."""

    def known(value: Any) -> bool:
        if isinstance(value, Array):
            return not isinstance(value, jax.core.Tracer) and value.is_fully_addressable
        return isinstance(value, np.ndarray | np.generic)

    def show(value: Any) -> str:
        if not known(value):
            return repr(value)
        if value.size > 12 or value.ndim > 1:
            return f"{value.dtype}{list(value.shape)}"
        return np.array2string(np.asarray(value), precision=6, separator=", ")

    summary = show(status)
    if known(status) and status.dtype.kind == "i" and np.isin(status, list(Status)).all():
        counts = sorted(Counter(np.ravel(status).tolist()).items())
        names = [f"{count} {Status(code).name}" for code, count in counts]
        summary = f"[{', '.join(names)}]" if status.ndim else Status(int(status)).name
    return (
        f"{kind}(status={summary}, " + ", ".join(f"{k}={show(v)}" for k, v in fields.items()) + ")"
    )
