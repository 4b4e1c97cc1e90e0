"""Compiling a stretch of the solver, loops and all, to one native routine."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from ..form import Tree
from .memory import opaque, plan


def stage(work: Callable[[], Tree]) -> Tree:
    """`work()` as one routine, which is what XLA makes by itself of tiny loops.

    Dispatching each small operation on its own would cost ten times what it computes. Compile time
    grows faster than a routine's length, so a long job is several. They do not nest, and `work`
    may use only operations that XLA emits itself, as those of this package are.
    """
    traced, shapes = jax.make_jaxpr(work, return_shape=True)()
    planned = plan(traced.jaxpr)

    # XLA aborts on such a routine if it has an argument that nothing reads. So empty arrays, which
    # it would optimise away, are made inside. The others are hidden on the way in, or a constant
    # would be copied inside and its argument left unread, and then shown to an opaque call.
    def routine(arguments: list[Any]) -> Any:
        pairs = zip(arguments, traced.consts, strict=True)
        inputs = [lax.full(like.shape, 0, like.dtype) if X is None else X for X, like in pairs]
        return opaque((jax.core.eval_jaxpr(planned, inputs), arguments))[0]

    results = jax.jit(routine)(opaque([None if X.size == 0 else X for X in traced.consts]))
    results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
