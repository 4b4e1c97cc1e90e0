"""Hints to XLA's CPU compiler. None changes a value, and other platforms do without them."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import jax
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

Tree = TypeVar("Tree")


def nest(X: Array) -> Array:
    """`X` with a last axis of length one.

    LLVM unrolls a short innermost loop into scalar code, but vectorises the loop around one.
    """
    return lax.expand_dims(X, [X.ndim])


def for_long_passes(T: Array) -> Array:
    """A nested square matrix, in the shape that suits passes of four or more outer products.

    From this size on, a row of such a pass is too much code to unroll, so LLVM vectorises it
    without `nest`. It then also unrolls the vector loop, which `nest` forbids: 1.5 times as fast.
    """
    return T[..., 0] if len(T) >= 20 else T


def lanes(X: Array) -> int:
    """The entries of `X` in one of the vectors that XLA uses."""
    return 32 // X.dtype.itemsize


def materialize(tree: Tree) -> Tree:
    """Compute these arrays once, in memory.

    XLA otherwise fuses a cheap value into every loop that reads it, and recomputes it for each
    entry. An optimisation barrier alone is removed before fusion; a call is not.
    """
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, _materialize.bind(*leaves)) if leaves else tree


def _opaque(tree: Tree) -> Tree:
    return set_xla_metadata(jax.jit(lax.optimization_barrier)(tree), inlineable="false")


def _opaque_call(*arrays: Array) -> list[Array]:
    nested = _opaque([nest(X) if X.ndim == 1 else X for X in arrays])
    return [lax.reshape(X, like.shape) for X, like in zip(nested, arrays, strict=True)]


_materialize = Primitive("wolfe_materialize")
_materialize.multiple_results = True
_materialize.def_impl(lambda *arrays: arrays)
_materialize.def_abstract_eval(lambda *avals: avals)
batching.primitive_batchers[_materialize] = lambda arrays, axes: (arrays, axes)
mlir.register_lowering(_materialize, lambda _, *arrays: arrays)
mlir.register_lowering(_materialize, mlir.lower_fun(_opaque_call), platform="cpu")


class Fuse(Protocol):
    """A way to run a stretch of the solver: `as_one_kernel` or `as_it_is`."""

    def __call__(self, work: Callable[[], Tree], /) -> Tree: ...


def as_one_kernel(work: Callable[[], Tree]) -> Tree:
    """Compile `work`, loops and all, to one native routine, as XLA does by itself for tiny loops.

    Dispatching each small operation on its own would cost ten times what it computes. These do
    not nest, and `work` may use only operations that XLA emits itself, as `arrays` does.
    """
    traced, shapes = jax.make_jaxpr(work, return_shape=True)()

    # XLA aborts on such a routine if it has an argument that nothing reads. So empty arrays, which
    # it would optimise away, are made inside, and the others are shown to an opaque call.
    def routine(arguments: list[Any]) -> Any:
        pairs = zip(arguments, traced.consts, strict=True)
        inputs = [lax.full(like.shape, 0, like.dtype) if X is None else X for X, like in pairs]
        return _opaque((jax.core.eval_jaxpr(traced.jaxpr, inputs), arguments))[0]

    results = jax.jit(routine)([X if X.size else None for X in traced.consts])
    results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def as_it_is(work: Callable[[], Tree]) -> Tree:
    return work()
