"""From a jaxpr to a graph, in the few operations that `text` knows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend import core

from .graph import Block, Shape, Value
from .reductions import reduced

_INDEX = np.dtype(np.int32)
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
_MARKS = {"reshard", "pvary"}  # which change nothing on one device
_ENTRYWISE = {
    "abs", "add", "and", "div", "eq", "floor", "ge", "gt", "is_finite", "le", "lt", "max", "min",
    "mul", "ne", "neg", "not", "or", "pow", "rem", "rsqrt", "shift_left", "shift_right_arithmetic",
    "shift_right_logical", "sign", "sqrt", "sub", "xor",
}  # fmt: skip
_DETAILS = {
    "broadcast_in_dim": ("broadcast_dimensions",),
    "dynamic_slice": ("slice_sizes",),
    "gather": (),
    "iota": ("dimension",),
    "reduce_precision": ("exponent_bits", "mantissa_bits"),
    "slice": ("start_indices", "limit_indices", "strides"),
    "transpose": ("permutation",),
    "bitcast_convert_type": (),
    "convert_element_type": (),
    "reshape": (),
}


class UnknownOperationError(Exception):
    """A primitive of JAX's that a routine cannot hold."""


class Reader:
    """`arguments` collects the arrays that the routine takes, one for each of its parameters."""

    def __init__(self, tuned: bool, optimised: bool) -> None:
        self.routine = Block(None, tuned, optimised=optimised)
        self.arguments: list[Any] = []

    def read(self, closed: Any, inputs: Sequence[Value], block: Block) -> list[Value]:
        jaxpr = getattr(closed, "jaxpr", closed)
        constants = map(self._given, getattr(closed, "consts", ()))
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *inputs), strict=True))

        def value(atom: Any) -> Value:
            if not isinstance(atom, core.Literal):
                return values[atom]
            aval: Any = atom.aval
            return self._given(atom.val) if aval.shape else block.constant(atom.val, (), aval.dtype)

        for eqn in jaxpr.eqns:
            results = self._results(eqn, [value(atom) for atom in eqn.invars], block)
            values.update(zip(eqn.outvars, results, strict=True))
        return [value(atom) for atom in jaxpr.outvars]

    def _given(self, X: Any) -> Value:
        if 0 in (shape := _shape(X)):
            return self.routine.constant(0, shape, X.dtype)
        self.arguments.append(X)
        return self.routine.parameter(shape, X.dtype)

    def _results(self, eqn: Any, inputs: list[Value], block: Block) -> Sequence[Value]:
        name, params = eqn.primitive.name, eqn.params
        if name in _CALLS:
            return self.read(params[_CALLS[name]], inputs, block)
        if name in _MARKS:
            return inputs
        if name in ("while", "cond"):
            control = (self._loop if name == "while" else self._branch)(params, inputs, block)
            return [
                block.append(Value("result", (control,), _shape(v.aval), v.aval.dtype, number))
                if 0 not in _shape(v.aval)
                else block.constant(0, _shape(v.aval), v.aval.dtype)
                for number, v in enumerate(eqn.outvars)
            ]
        if name == "unstack":  # which has no results for an empty axis
            return [_layer(block, inputs[0], params["axis"], i) for i in range(len(eqn.outvars))]
        shape, dtype = _shape(eqn.outvars[0].aval), eqn.outvars[0].aval.dtype
        if name == "dim_as_value" or (name == "broadcast_in_dim" and None in shape):
            # What needs a symbolic length is made outside.
            return [self._given(eqn.primitive.bind(*(v.val for v in eqn.invars), **params))]
        return [_operation(block, name, inputs, shape, dtype, params)]

    def _loop(self, params: Any, inputs: list[Value], block: Block) -> Value:
        ends = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        start = tuple(map(block.owned, inputs[ends[1] :]))

        is_branch = not params["cond_jaxpr"].eqns  # its test is a mere flag

        def part(closed: Any, captured: list[Value], hoists: bool) -> Block:
            inner = Block(block, block.tuned and not is_branch, hoists)
            state = [inner.parameter(v.shape, v.dtype) for v in start]
            state = [v if v.size else inner.constant(0, v.shape, v.dtype) for v in state]
            return self.filled(inner, closed, [*captured, *state])

        hoists = not block.depth and not is_branch
        test = part(params["cond_jaxpr"], inputs[: ends[0]], False)
        body = part(params["body_jaxpr"], inputs[ends[0] : ends[1]], hoists)
        return block.append(Value("while", start, (), _INDEX, (test, body)))

    def _branch(self, params: Any, inputs: list[Value], block: Block) -> Value:
        branches = [
            self.filled(Block(block, block.tuned), closed, inputs[1:])
            for closed in params["branches"]
        ]
        return block.append(Value("case", (block.kept(inputs[0]),), (), _INDEX, branches))

    def filled(self, block: Block, closed: Any, inputs: Sequence[Value]) -> Block:
        block.results = [block.owned(v) for v in self.read(closed, inputs, block)]
        return block


def _shape(X: Any) -> Shape:
    return tuple(n if isinstance(n, int) else None for n in X.shape)


def _operation(
    block: Block, name: str, inputs: list[Value], shape: Shape, dtype: np.dtype, params: Any
) -> Value:
    def make(op: str, operands: Sequence[Value], detail: Any = None) -> Value:
        return block.make(op, operands, shape, dtype, detail)

    def spread(v: Value) -> Value:
        axes = (tuple(range(len(v.shape))),)
        return v if v.shape == shape else block.make("broadcast_in_dim", [v], shape, v.dtype, axes)

    if 0 in shape:
        return block.constant(0, shape, dtype)
    if name == "wolfe_keep":
        return block.kept(inputs[0])
    if name in _DETAILS or name == "squeeze":
        params = params | {"strides": params.get("strides") or (1,) * len(shape)}
        detail = tuple(params[key] for key in _DETAILS.get(name, ()))
        return make(name if name in _DETAILS else "reshape", inputs, detail or None)
    if name == "wolfe_reduce":
        start = block.constant(params["start"], (), dtype)
        if not inputs[0].size:
            return spread(start)
        return reduced(block, inputs[0], start, params["op"], params["axis"])
    if name == "dot_general":
        if not inputs[0].size:
            return block.constant(0, shape, dtype)
        return make(name, [block.kept(v) for v in inputs])
    if name == "dynamic_update_slice":
        return block.written(inputs[0], inputs[1], inputs[2:])
    if name == "pad":
        corner = [block.constant(low, (), _INDEX) for low, _, _ in params["padding_config"]]
        return block.written(spread(inputs[1]), inputs[0], corner)
    if name == "concatenate":
        return _joined(block, inputs, params["dimension"], shape)
    if name == "select_n":
        return make("select", [spread(inputs[0]), inputs[2], inputs[1]])
    if name not in _ENTRYWISE:
        raise UnknownOperationError(name)
    return make(name, [spread(v) for v in inputs])


def _layer(block: Block, X: Value, axis: int, index: int) -> Value:
    before, after = X.shape[:axis], X.shape[axis + 1 :]
    first = tuple(index * (i == axis) for i in range(len(X.shape)))
    detail = first, (*before, index + 1, *after), (1,) * len(first)
    layer = block.make("slice", [X], (*before, 1, *after), X.dtype, detail)
    return block.reshaped(layer, before + after)


def _joined(block: Block, parts: list[Value], axis: int, shape: Shape) -> Value:
    """Each part is computed into its place. XLA's own way is a branch for each entry."""
    filler = next((v for v in parts if v.op == "constant" and v.size), None)
    dtype, offset = parts[0].dtype, 0
    whole = block.constant(filler.number if filler else 0, shape, dtype)
    for part in parts:
        if not (filler and part.op == "constant" and part.detail == filler.detail):
            corner = [block.constant(offset * (i == axis), (), _INDEX) for i in range(len(shape))]
            whole = block.written(whole, part, corner)
        offset += part.shape[axis] or 0
    return whole
