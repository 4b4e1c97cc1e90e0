"""A planned routine as the text of an MLIR module."""

from collections.abc import Sequence

from .fusion import Fusion
from .graph import Block, Shape, Value
from .plan import Plan
from .text import Name, Text


def module(routine: Block, used: Sequence[Value], plan: Plan, portable: bool) -> str:
    """Its `main` takes the parameters that are `used`."""
    text = Text()
    inputs = text.like(used)
    writer = _Writer(routine, text, dict(zip(used, inputs, strict=True)), plan, portable)
    results = [writer.fetch(v, v.shape) for v in routine.results]
    # XLA aborts on a routine with a parameter that nothing reads, once it has optimised it.
    results = text.hidden([*results, *inputs])[: len(results)]
    return "\n".join([*text.functions, text.as_function("@main", inputs, results)])


class _Writer:
    """Writes a block into `text`, and notes in `memory` where its stored values are."""

    def __init__(
        self, block: Block, text: Text, memory: dict[Value, Name], plan: Plan, portable: bool
    ) -> None:
        self._text, self._memory, self._plan, self._portable = text, memory, plan, portable
        self._fetched: dict[tuple[Value, Shape], Name] = {}
        for loop in plan.loops[block]:
            v = loop.members[0]
            if v.op in ("while", "case"):
                self._control(v, block)
            elif v.op == "dot_general":
                memory[v] = self._product(v)
            else:
                outputs = [v for v in loop.members if v in plan.read]
                fusion = Fusion(loop, plan.as_stored(v.shape), text, self.fetch, portable)
                names = fusion.results(outputs)
                memory.update(zip(outputs, names, strict=True))

    def fetch(self, v: Value, shape: Shape) -> Name:
        """A value from memory, or computed in the open for XLA to move into its readers."""
        v = v.base
        if (v, shape) not in self._fetched:
            if v.stored:
                name = self._memory[v]
            elif shape != v.shape and v.op != "constant":
                name = self.fetch(v, v.shape)
            else:
                name = self._text.computed(v, [self.fetch(x, x.shape) for x in v.operands], shape)
            self._fetched[v, shape] = self._text.reshaped(name, shape)
        return self._fetched[v, shape]

    def stored(self, values: Sequence[Value], numbers: Sequence[int]) -> list[Name]:
        return [self.fetch(values[i], self._plan.as_stored(values[i].shape)) for i in numbers]

    def _product(self, v: Value) -> Name:
        """As one of two matrices, which XLA would otherwise copy the vector to make."""
        X, Y = v.operands
        left, right = (1, *X.shape)[-2:], (*Y.shape, 1)[:2]
        inputs = [self.fetch(X, left), self.fetch(Y, right)]
        return self._text.apply("dot", inputs, (left[0], right[1]), v.dtype)

    def _control(self, control: Value, block: Block) -> None:
        kept, is_loop, regions = self._plan.kept_of(control), control.op == "while", list[str]()
        for inner in control.detail:
            text = Text(self._text)
            state = [inner.parameters[i] for i in kept] if is_loop else []
            parameters = [text.new(self._plan.as_stored(v.shape), v.dtype) for v in state]
            self._memory.update(zip(state, parameters, strict=True))
            writer = _Writer(inner, text, self._memory, self._plan, self._portable)
            is_test = is_loop and not regions
            results = writer.stored(inner.results, [0] if is_test else kept)
            regions.append(text.as_region(parameters, results))
        inputs = self.stored(control.operands, kept if is_loop else [0])
        names = self._text.add(control.op, inputs, self._text.like(results), regions=regions)
        for v in block.values:
            if v.op == "result" and v.operands[0] is control and v.detail in kept:
                self._memory[v] = names[kept.index(v.detail)]
