"""The operations that the mathematics is written in.

Each means one thing and may be run in two forms: `in_turn`, for a CPU that takes one problem
after another, and `lockstep`, for many problems at once under `vmap`. A schedule picks the form
while it traces a job. Small calls on a CPU mix the two, in `in_turn.brief`.
"""

from .arrays import (
    best,
    best_number,
    diagonal,
    dot,
    every,
    extend,
    fetch,
    gram,
    head,
    join,
    largest,
    largest_index,
    least,
    one_hot,
    put,
    put_if,
    rescale,
    rows_as_columns,
    some,
    spread,
    square,
    tabulate,
    total,
)
from .control import (
    count_up,
    either,
    for_both,
    rarely,
    repeat,
    settle,
    shortcut,
    stage,
    unless,
    when,
)
from .elementary import choose, clip, iota, larger, pick, take, where
from .form import Square, Table, widest

__all__ = [
    "Square", "Table", "best", "best_number", "choose", "clip", "count_up", "diagonal", "dot",
    "either", "every", "extend", "fetch", "for_both", "gram", "head", "iota", "join", "larger",
    "largest", "largest_index", "least", "one_hot", "pick", "put", "put_if", "rarely", "repeat",
    "rescale", "rows_as_columns", "settle", "shortcut", "some", "spread", "square", "stage",
    "tabulate", "take", "total", "unless", "when", "where", "widest",
]  # fmt: skip
