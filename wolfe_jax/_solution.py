"""What `solve` returns."""

import dataclasses
import enum
from collections import Counter
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

Class = TypeVar("Class", bound=type)


class Status(enum.IntEnum):
    """How a problem ended. Compare with `Solution.status`; `message` gives cause and remedy."""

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
        return _MESSAGES[self]


_MESSAGES = {
    Status.OPTIMAL: "The optimality conditions were checked on the given data, and hold.",
    Status.INFEASIBLE: (
        "No point meets all the limits. The non-zero multipliers in `certificate` mark a set that "
        "conflicts (if there are none, a lower limit is above its upper one): relax one of them, "
        "or make rows soft with `penalty` or `priority`."
    ),
    Status.UNBOUNDED: (
        "The cost falls without end along `certificate.x`. Add a limit or curvature that way."
    ),
    Status.NONCONVEX: (
        "P has a negative eigenvalue beyond round-off. Check its sign, or add a multiple of the "
        "identity to make it semidefinite."
    ),
    Status.INVALID_INPUT: (
        "The data hold a NaN, an infinity in P, q, R, s, G, A or b, or a negative penalty. "
        "Check the code that builds the problem; only limits and penalties may be infinite."
    ),
    Status.MAX_ITER: (
        "The pivots ran out, and `x` is the least violating point that was checked. "
        "Raise `max_iter`."
    ),
    Status.INACCURATE: (
        "Nothing could be proved, and `x` is the least violating point that was checked. With "
        'another method, use method="auto". With that one, the problem is too ill-conditioned for '
        "this precision: use float64, or a larger `tol`."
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
    """The answers to a batch of problems. Every field has the batch's leading axes.

    Attributes:
        x: The minimiser; NaN if there is none. If the solver gave up, the least violating point
            that it checked, which is finite and within the bounds.
        objective: Its cost, with the price of any soft rows that it violates.
        y, z, z_box: Multipliers, with `Px + q + A'y + G'z + z_box = 0`. They are positive at an
            upper limit and negative at a lower one.
        status: A `Status` code.
        iterations: Pivots taken after the starting basis was set up.
        primal_residual: The largest violation of a hard limit.
        dual_residual: The largest entry of `Px + q + A'y + G'z + z_box`.
        basis: For `warm_start`.
        certificate: The proof of `INFEASIBLE` or `UNBOUNDED`.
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
