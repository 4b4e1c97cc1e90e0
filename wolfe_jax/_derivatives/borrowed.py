"""Derivatives of one way to an answer, taken from another."""

import jax
from jax.custom_derivatives import SymbolicZero

from .._layout import Arrays, Fields, Solve


def run(quick: Solve, differentiable: Solve, arrays: Arrays) -> Fields:
    """`quick(arrays)`, or `differentiable(arrays)` where a derivative is taken."""

    def jvp(primals: tuple[Arrays], tangents: tuple[Arrays]) -> tuple[Fields, Fields]:
        (arrays,), (given,) = primals, tangents
        moving = {name: v for name, v in given.items() if not isinstance(v, SymbolicZero)}
        at = {name: arrays[name] for name in moving}
        return jax.jvp(lambda at: differentiable({**arrays, **at}), (at,), (moving,))

    function = jax.custom_jvp(quick)
    function.defjvp(jvp, symbolic_zeros=True)
    return function(arrays)
