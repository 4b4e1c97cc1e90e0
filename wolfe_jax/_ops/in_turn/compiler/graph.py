"""A traced routine as a graph of values, without repeated or dead work."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from . import algebra

VIEWS = {"broadcast_in_dim", "reshape", "slice", "transpose", "bitcast_convert_type"}
"""Operations that only change how memory is read."""
WRITE = "dynamic_update_slice"
IN_MEMORY = {"parameter", "result", "while", "case", "dot_general", WRITE}
"""Values that are never computed inside another's loop."""
_REINDEXING = (VIEWS - {"bitcast_convert_type"}) | {"dynamic_slice", "gather", "reduce", "iota"}

Shape = tuple[int | None, ...]  # None is a symbolic length


@dataclasses.dataclass(eq=False)
class Value:
    op: str
    operands: tuple["Value", ...]
    shape: Shape
    dtype: np.dtype
    detail: Any = None  # a loop's or a branch's blocks, a result's number, or the attributes
    block: "Block | None" = None  # None if it is made of constants alone
    stored: bool = False

    def __post_init__(self) -> None:
        self.size = math.prod(2 if n is None else n for n in self.shape)
        self.stored = self.stored or self.op in IN_MEMORY

    @property
    def base(self) -> "Value":
        """The same entries, before any reshaping."""
        return self.operands[0] if self.op == "reshape" else self

    @property
    def is_entrywise(self) -> bool:
        """Whether each entry comes from the same entry of each operand."""
        if self.op == "reshape":
            return [n for n in self.shape if n != 1] == [n for n in self.base.shape if n != 1]
        return self.op not in _REINDEXING

    @property
    def number(self) -> Any:
        """Of a constant, which holds it as bytes so that it can be compared."""
        return np.frombuffer(self.detail, self.dtype)[0]


class Block:
    """The body of the routine, of a loop, of a loop's test or of a branch."""

    def __init__(
        self, outer: "Block | None", tuned: bool, hoists: bool = False, optimised: bool = True
    ) -> None:
        self.outer = outer
        self.optimised: bool = outer.optimised if outer else optimised  # by LLVM
        self.tuned = tuned  # whether speed is worth more code
        self.hoists = hoists  # whether work that needs nothing of this block goes to the outer one
        self.depth: int = outer.depth + 1 if outer else 0
        self.parameters: list[Value] = []
        self.values: list[Value] = []
        self.results: list[Value] = []
        self._known: dict[Any, Value] = {}
        self._literals: dict[Any, Value] = outer._literals if outer else {}

    def parameter(self, shape: Shape, dtype: np.dtype) -> Value:
        self.parameters.append(Value("parameter", (), shape, dtype, len(self.parameters), self))
        return self.parameters[-1]

    def append(self, value: Value) -> Value:
        value.block = self
        self.values.append(value)
        return value

    def constant(self, number: Any, shape: Shape, dtype: np.dtype) -> Value:
        return self.make("constant", (), shape, dtype, np.asarray(number).astype(dtype).tobytes())

    def make(
        self, op: str, operands: Sequence[Value], shape: Shape, dtype: np.dtype, detail: Any = None
    ) -> Value:
        """An operation's value, in the block where it belongs."""
        if 0 in shape and op != "constant":
            return self.constant(0, shape, dtype)
        if (simpler := self._simplified(op, operands, shape, dtype, detail)) is not None:
            return simpler
        homes = [v.block for v in operands if v.block]
        home: Block | None = self
        if op in VIEWS or (not homes and op not in IN_MEMORY and op != "copy"):
            home = homes[0] if homes else None
        elif self.hoists and self not in homes:
            home = self.outer
        key = op, *operands, shape, dtype, detail
        known = home._known if home else self._literals
        if key not in known:
            known[key] = Value(op, tuple(operands), shape, dtype, detail)
            if home:
                home.append(known[key])
        return known[key]

    def reshaped(self, value: Value, shape: Shape) -> Value:
        return self.make("reshape", [value], shape, value.dtype)

    def kept(self, value: Value) -> Value:
        """The same value, in memory."""
        base = value.base
        if base.block is None or base.op in VIEWS:
            base = self.make("copy", [base], base.shape, base.dtype)
        base.stored = bool(base.size)
        return self.reshaped(base, value.shape)

    def owned(self, value: Value) -> Value:
        """`kept`, for a value that will be written over. A constant gets memory of its own."""
        if value.block is None:
            return self.append(Value("copy", (value,), value.shape, value.dtype, stored=True))
        return self.kept(value)

    def written(self, X: Value, update: Value, corner: Sequence[Value]) -> Value:
        if not update.size or update.shape == X.shape:
            return update if update.size else X
        is_steady = self.hoists and all(v.block is not self for v in (X, update, *corner))
        home = self.outer if self.outer and is_steady else self
        return home.append(Value(WRITE, (home.owned(X), update, *corner), X.shape, X.dtype))

    def _simplified(
        self, op: str, operands: Sequence[Value], shape: Shape, dtype: np.dtype, detail: Any
    ) -> Value | None:
        if not operands:
            return None
        first = operands[0]
        if op in VIEWS or op == "convert_element_type":
            if first.op == "constant":
                number = first.number
                return self.constant(number.view(dtype) if op in VIEWS else number, shape, dtype)
            if first.shape == shape and first.dtype == dtype and op != "transpose":
                return first
        if op == "broadcast_in_dim" and math.prod(n or 2 for n in shape) == first.size:
            return self.reshaped(first, shape)
        if op == "reshape" and first.op == "reshape":
            return self.reshaped(first.base, shape)
        if op == "bitcast_convert_type" and first.op == op:
            return self.make(op, first.operands, shape, dtype)
        found = algebra.known(op, operands)
        if found is None or isinstance(found, Value):
            return found
        return self.constant(found, shape, dtype)


def alive(results: Iterable[Value]) -> set[Any]:
    """The values that `results` need, and each needed result of a loop or branch as a pair."""
    found: set[Any] = set()
    waiting: list[Any] = list(results)
    loops: dict[Any, Value] = {}
    while waiting:
        if (v := waiting.pop()) in found:
            continue
        found.add(v)
        if isinstance(v, tuple):
            control, number = v
            waiting.append(control)
            if control.op == "while":
                loops |= dict.fromkeys(control.detail, control)
                waiting += control.operands[number], control.detail[1].results[number]
            else:
                waiting += [branch.results[number] for branch in control.detail]
        elif v.op == "result":
            waiting.append((v.operands[0], v.detail))
        elif v.op == "while":
            waiting += v.detail[0].results
        elif v.op == "parameter" and v.block in loops:
            waiting.append((loops[v.block], v.detail))
        else:
            waiting += v.operands
    return found
