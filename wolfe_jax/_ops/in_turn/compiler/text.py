"""StableHLO as text, which is several times quicker to make than through JAX's rules."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .graph import Shape, Value

FLAG = np.dtype(bool)
_RENAMED = {
    "sub": "subtract", "mul": "multiply", "div": "divide", "neg": "negate", "max": "maximum",
    "min": "minimum", "pow": "power", "rem": "remainder", "convert_element_type": "convert",
    "bitcast_convert_type": "bitcast_convert",
}  # fmt: skip
_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge"}
_ATTRIBUTES = {
    "broadcast_in_dim": "broadcast_dimensions = {}",
    "dot_general": "dot_dimension_numbers = #stablehlo.dot<lhs_contracting_dimensions = [{}], "
    "rhs_contracting_dimensions = [0]>",
    "dynamic_slice": "slice_sizes = {}",
    "gather": "dimension_numbers = #stablehlo.gather<collapsed_slice_dims = [0], "
    "start_index_map = [0], index_vector_dim = 1>, slice_sizes = array<i64: 1>",
    "iota": "iota_dimension = {} : i64",
    "reduce": "dimensions = {}",
    "reduce_precision": "exponent_bits = {} : i32, mantissa_bits = {} : i32",
    "slice": "start_indices = {}, limit_indices = {}, strides = {}",
    "transpose": "permutation = {}",
    "while": 'mhlo.frontend_attributes = {{_xla_disable_loop_instr_hoisting = "true"}}',
    "mhlo.fusion": "fusion_kind = #mhlo<fusion_kind kLoop>",
}


class Name(NamedTuple):
    """An array in the text."""

    text: str
    shape: Shape
    dtype: np.dtype

    @property
    def type(self) -> str:
        return _type(self.shape, self.dtype)


class Text:
    """The lines of one region. It shares its numbering and the module's functions with `outer`."""

    def __init__(self, outer: "Text | None" = None) -> None:
        self.lines: list[str] = []
        self.functions: list[str] = outer.functions if outer else []
        self._numbers: Iterator[int] = outer._numbers if outer else itertools.count()
        self._constants: dict[tuple[str, Shape, np.dtype], Name] = {}

    def new(self, shape: Shape, dtype: np.dtype) -> Name:
        return Name(f"%{next(self._numbers)}", shape, dtype)

    def like(self, others: Sequence[Name | Value]) -> list[Name]:
        return [self.new(other.shape, other.dtype) for other in others]

    def add(
        self,
        op: str,
        inputs: Sequence[Name],
        results: list[Name],
        detail: Sequence[Any] = (),
        regions: Sequence[str] = (),
    ) -> list[Name]:
        """An operation, by its name in JAX."""
        attributes = _ATTRIBUTES.get(op, "").format(*map(_attribute, detail))
        if op in _COMPARISONS:
            direction = f"#stablehlo<comparison_direction {op.upper()}>"
            op, attributes = "compare", f"comparison_direction = {direction}"
        op = op if "." in op else f"stablehlo.{_RENAMED.get(op, op)}"
        inside = f"({', '.join(regions)})" if regions else ""
        self.lines.append(
            f'{_texts(results)} = "{op}"({_texts(inputs)}) {inside} {{{attributes}}} '
            f": ({_types(inputs)}) -> ({_types(results)})"
        )
        return results

    def apply(
        self, op: str, inputs: Sequence[Name], shape: Shape, dtype: np.dtype, *detail: Any
    ) -> Name:
        return self.add(op, inputs, [self.new(shape, dtype)], detail)[0]

    def reshaped(self, name: Name, shape: Shape) -> Name:
        return name if name.shape == shape else self.apply("reshape", [name], shape, name.dtype)

    def spread(self, scalar: Name, shape: Shape) -> Name:
        return (
            self.apply("broadcast_in_dim", [scalar], shape, scalar.dtype, ()) if shape else scalar
        )

    def constant(self, number: Any, shape: Shape, dtype: np.dtype) -> Name:
        """Equal constants have one name. MLIR merges them in any case, and XLA may abort on a
        fusion that is thus given the same operand twice."""
        data = np.asarray(number, dtype)
        text = f"0x{data.view(f'u{dtype.itemsize}'):X}" if dtype.kind == "f" else str(data).lower()
        key = text, shape, np.dtype(dtype)
        if key not in self._constants:
            scalar = self.new((), dtype)
            self.lines.append(f"{scalar.text} = stablehlo.constant dense<{text}> : {scalar.type}")
            self._constants[key] = self.spread(scalar, shape)
        return self._constants[key]

    def computed(self, v: Value, inputs: list[Name], shape: Shape) -> Name:
        if v.op == "constant":
            return self.constant(v.number, shape, v.dtype)
        if v.op in ("copy", "reshape"):
            return self.reshaped(inputs[0], shape)
        return self.apply(v.op, inputs, shape, v.dtype, *(v.detail or ()))

    def hidden(self, names: list[Name]) -> list[Name]:
        """The same arrays, past which XLA cannot see. It would remove a barrier, but not a call."""
        body, function, inputs = Text(self), f"@hide{next(self._numbers)}", self.like(names)
        same = body.add("optimization_barrier", inputs, self.like(names))
        self.functions.append(body.as_function(f"private {function}", inputs, same))
        results, types = self.like(names), _types(names)
        self.lines.append(
            f"{_texts(results)} = func.call {function}({_texts(names)}) "
            f'{{mhlo.frontend_attributes = {{inlineable = "false"}}}} : ({types}) -> ({types})'
        )
        return results

    def as_region(
        self, parameters: Sequence[Name], results: Sequence[Name], dialect: str = "stablehlo"
    ) -> str:
        ending = f'"{dialect}.return"({_texts(results)}) : ({_types(results)}) -> ()'
        return "\n".join([f"{{ ^entry({_declared(parameters)}):", *self.lines, ending, "}"])

    def as_function(self, name: str, parameters: Sequence[Name], results: Sequence[Name]) -> str:
        head = f"func.func {name}({_declared(parameters)}) -> ({_types(results)}) {{"
        return "\n".join([head, *self.lines, f"return {_texts(results)} : {_types(results)}", "}"])


@functools.lru_cache(maxsize=1024)
def _type(shape: Shape, dtype: np.dtype) -> str:
    kind = {"f": "f", "i": "i", "u": "ui"}.get(dtype.kind)
    lengths = "".join(f"{'?' if n is None else n}x" for n in shape)
    return f"tensor<{lengths}{f'{kind}{8 * dtype.itemsize}' if kind else 'i1'}>"


def _attribute(value: Any) -> str:
    if not isinstance(value, tuple):
        return str(value)
    return f"array<i64: {', '.join(map(str, value))}>" if value else "array<i64>"


def _texts(names: Sequence[Name]) -> str:
    return ", ".join(name.text for name in names)


def _types(names: Sequence[Name]) -> str:
    return ", ".join(name.type for name in names)


def _declared(names: Sequence[Name]) -> str:
    return ", ".join(f"{name.text}: {name.type}" for name in names)
