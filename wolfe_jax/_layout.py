"""The named arrays of a problem, as every layer passes them around."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jax import Array, ShapeDtypeStruct, lax

Arrays = Mapping[str, Array]
Shapes = Mapping[str, ShapeDtypeStruct]

MATRICES = ("P", "R", "G", "A")

NO_LIMIT = 1e20
_REAL_LIMIT = 1e10  # times its row's largest entry


class Fields(NamedTuple):
    """The arrays of a `Solution`, in the order in which a method returns them."""

    status: Any
    iterations: Any
    basis: Any
    x: Any
    objective: Any
    y: Any
    z: Any
    z_box: Any
    primal_residual: Any
    dual_residual: Any
    ray: Any
    farkas_y: Any
    farkas_z: Any
    farkas_z_box: Any

    @staticmethod
    def shapes(n: int, m: int, k: int, dtype: Any) -> "Fields":
        x, y, z, number = (ShapeDtypeStruct(shape, dtype) for shape in ((n,), (m,), (k,), ()))
        count, basis = ShapeDtypeStruct((), "int32"), ShapeDtypeStruct((n + m + k,), "int8")
        return Fields(count, count, basis, x, number, y, z, x, number, number, x, y, z, x)


Solve = Callable[[Arrays], Fields]


def rank(name: str) -> int:
    """The number of axes that an array has in one problem."""
    return 2 if name in MATRICES else 1


def sizes(arrays: Mapping[str, Any]) -> tuple[int, int, int]:
    """The numbers of variables, equalities and rows of `G`, each copy counted."""
    m, k = (arrays[name].shape[-2] if name in arrays else 0 for name in "AG")
    return arrays["q"].shape[-1], m, k * copies(arrays)


def copies(arrays: Mapping[str, Any]) -> int:
    """How many times `G` is meant. Soft rows may have several sets of limits, end to end."""
    if "quadratic_penalty" not in arrays or not arrays["G"].shape[-2]:
        return 1
    return max(arrays["quadratic_penalty"].shape[-1] // arrays["G"].shape[-2], 1)


def written_out(arrays: Mapping[str, Any], count: int) -> dict[str, Any]:
    """With `G` repeated for each of `count` copies."""
    if count == 1 or "G" not in arrays:
        return dict(arrays)
    return {**arrays, "G": lax.concatenate([arrays["G"]] * count, arrays["G"].ndim - 2)}


def leading_shape(arrays: Mapping[str, Any]) -> tuple[int, ...]:
    """The shape of the batch, whose lengths may be symbolic."""
    shapes = {X.shape[: -rank(name)] for name, X in arrays.items()}
    return shapes.pop() if len(shapes) == 1 else lax.broadcast_shapes(*shapes)


def one_problem(arrays: Mapping[str, Any]) -> Shapes:
    return {name: ShapeDtypeStruct(X.shape[-rank(name) :], X.dtype) for name, X in arrays.items()}


def split_limits(w: Any, n: int, m: int) -> tuple[Any, Any, Any]:
    """The parts of a vector over all limits that belong to `A`, to `G` and to the variables."""
    return w[..., n : n + m], w[..., n + m :], w[..., :n]


def is_absent(limit: Any, row_size: Any = None) -> Any:
    """Whether a limit stands for none, given its row's largest entry. A NaN does not."""
    huge = abs(limit) >= NO_LIMIT
    return huge if row_size is None else huge & (abs(limit) / _REAL_LIMIT > row_size)


def with_infinities(arrays: Mapping[str, Any], xp: Any) -> dict[str, Any]:
    """The limits of a batch, with the right infinity wherever there is none."""
    row_size = abs(arrays["G"]).max(-1) if "G" in arrays else None
    kinds = {"lb": (-1, None), "ub": (1, None), "h_lower": (-1, row_size), "h": (1, row_size)}
    return {
        name: xp.where(is_absent(arrays[name], size), sign * xp.inf, arrays[name])
        for name, (sign, size) in kinds.items()
        if name in arrays
    }
