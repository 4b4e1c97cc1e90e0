"""A reduction, in the form that compiles best for its length.

Each call of a program sets up three buffers for each reduction in it, however rarely that is
reached. So a short sum becomes a product (in `fusion`), and a short maximum a chain of pairs.
"""

import functools
import math
from collections.abc import Iterable

from .graph import VIEWS, Block, Shape, Value

_UNROLLED, _LANES = range(12, 49), 4
_BANDED, _BAND = range(33, 97), 24  # rows
_MOST_UNROLLED = 200  # operations; LLVM would vectorise a longer sum across its terms, by gathers


def reduced(block: Block, X: Value, start: Value, op: str, axis: int) -> Value:
    """`start` must change nothing when it is combined with any entry."""
    chains = block.optimised and op != "add"  # they would add a tenth to a brief compilation
    if len(X.shape) == 1 and X.size < _UNROLLED.start and chains:
        return _chained(block, op, [start, *(_part(block, X, i, ()) for i in range(X.size))])
    if len(X.shape) == 1 and X.size in _UNROLLED and (chains or block.tuned):
        return _by_lanes(block, X, start, op)
    if block.tuned and len(X.shape) == 2 and not axis and X.shape[0] in _BANDED:
        return _by_bands(block, X, start, op)
    return _as_loop(block, X, start, op, axis)


def _as_loop(block: Block, X: Value, start: Value, op: str, axis: int = 0) -> Value:
    shape = X.shape[:axis] + X.shape[axis + 1 :]
    return block.kept(block.make("reduce", [X, start], shape, X.dtype, (op, axis)))


def _chained(block: Block, op: str, terms: Iterable[Value]) -> Value:
    return functools.reduce(lambda a, b: block.make(op, [a, b], a.shape, a.dtype), terms)


def _part(block: Block, v: Value, first: int, shape: Shape) -> Value:
    size = math.prod(n or 0 for n in shape)
    entries = block.make("slice", [v], (size,), v.dtype, ((first,), (first + size,), (1,)))
    return block.reshaped(entries, shape)


def _by_lanes(block: Block, v: Value, start: Value, op: str) -> Value:
    """A reduction that LLVM would unroll into scalar code, in a form that it vectorises."""
    rows = v.size // _LANES
    if len(_computed_with(v)) * rows > _MOST_UNROLLED:
        v = block.kept(v)
    if op == "add":
        folded = _as_loop(block, _part(block, v, 0, (rows, _LANES)), start, op)
    else:
        parts = (_part(block, v, _LANES * row, (_LANES,)) for row in range(rows))
        folded = block.kept(_chained(block, op, parts))
    places = [(folded, i) for i in range(_LANES)] + [(v, i) for i in range(rows * _LANES, v.size)]
    return _chained(block, op, (_part(block, source, i, ()) for source, i in places))


def _by_bands(block: Block, X: Value, start: Value, op: str) -> Value:
    """A reduction down columns too long to unroll, which LLVM would vectorise by gathers."""
    height, width, found = X.shape[0] or 0, X.shape[1], []
    step = math.ceil(height / math.ceil(height / _BAND))
    for top in range(0, height, step):
        end = min(top + step, height)
        detail = (top, 0), (end, width), (1, 1)
        band = block.make("slice", [X], (end - top, width), X.dtype, detail)
        found.append(_as_loop(block, band, start, op))
    return _chained(block, op, found)


def _computed_with(v: Value) -> set[Value]:
    """The operations on each entry that a loop which reads `v` may have to do."""
    found, waiting = set(), [v]
    while waiting:
        x = waiting.pop()
        if x not in found and x.block and not x.stored and x.size >= v.size:
            found.add(x)
            waiting += x.operands
    return {x for x in found if x.op not in VIEWS}
