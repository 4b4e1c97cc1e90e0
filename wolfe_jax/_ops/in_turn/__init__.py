"""The operations for a CPU, which solves one problem after another inside one native routine.

Everything odd here is for XLA's CPU compiler and LLVM. No value depends on it, and not all of it
is part of JAX's stable interface.
"""

from .arrays import (
    diagonal,
    dot,
    extend,
    fetch,
    gram,
    head,
    join,
    one_hot,
    put,
    put_if,
    rescale,
    rows_as_columns,
    spread,
    tabulate,
)
from .compiler import stage
from .control import either, rarely, repeat, settle, shortcut, unless, when
from .hints import reduce
from .square import square

__all__ = [
    "diagonal", "dot", "either", "extend", "fetch", "gram", "head", "join", "one_hot", "put",
    "put_if", "rarely", "reduce", "repeat", "rescale", "rows_as_columns", "settle", "shortcut",
    "spread", "square", "stage", "tabulate", "unless", "when",
]  # fmt: skip
