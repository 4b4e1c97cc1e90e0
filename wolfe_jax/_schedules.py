"""The order in which a batch is worked through: in turn on a CPU, in lockstep elsewhere."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax

from ._pivoting.answer import UNSETTLED
from ._pivoting.arrays import iota, pick, put, repeat, when
from ._pivoting.xla import Fuse, as_it_is, as_one_kernel

Arrays = Mapping[str, Array]
Shapes = Mapping[str, ShapeDtypeStruct]
Results = Sequence[Array | None]
"""One problem's results; None leaves one as it is, which at first is zero."""

MATRICES = ("P", "G", "A")

_DEVICE_BYTES = 2**30  # what the problems in lockstep may fill of an accelerator's memory


class Kernel(Protocol):
    """A hashable description of the work on one problem."""

    @property
    def finish(self) -> Callable[[Arrays, Sequence[Array], Fuse], Results] | None:
        """A second stage, for the problems whose first result, a status, is `UNSETTLED`."""

    def results(self, shapes: Shapes) -> Sequence[ShapeDtypeStruct]: ...

    def footprint(self, shapes: Shapes) -> int:
        """The entries that a pivot touches."""

    def prepare(self, arrays: Arrays) -> Any:
        """The work that needs only the `MATRICES`."""

    def __call__(self, arrays: Arrays, prepared: Any, alone: bool) -> Results: ...


def rank(name: str) -> int:
    """The number of axes that an array has in one problem."""
    return 2 if name in MATRICES else 1


def split_shapes(arrays: Mapping[str, Any]) -> tuple[tuple[int, ...], Shapes]:
    """The shape of the batch, and the shapes of one problem."""
    batch = np.broadcast_shapes(*(X.shape[: -rank(name)] for name, X in arrays.items()))
    return batch, {
        name: ShapeDtypeStruct(X.shape[-rank(name) :], X.dtype) for name, X in arrays.items()
    }


class Batch:
    """A batch flattened to one axis, with no array copied that is shared along any."""

    def __init__(self, kernel: Kernel, arrays: Arrays) -> None:
        self.kernel = kernel
        self.shape, shapes = split_shapes(arrays)
        self.size = math.prod(self.shape)
        self.bytes_each = kernel.footprint(shapes) * shapes["q"].dtype.itemsize
        self.results = kernel.results(shapes)
        self._own = {name: X.shape[: len(self.shape)] for name, X in arrays.items()}
        self._flat = {
            name: X.reshape(math.prod(self._own[name]), *shapes[name].shape)
            for name, X in arrays.items()
        }

    def zeros(self) -> list[Array]:
        return [jnp.zeros((self.size, *r.shape), r.dtype) for r in self.results]

    def problem(self, index: Array) -> Arrays:
        def load(name: str, X: Array) -> Array:
            if len(X) == 1:
                return X[0]
            if len(X) == self.size:
                return pick(X, index)
            return pick(
                X,
                jnp.ravel_multi_index(
                    jnp.unravel_index(index, self.shape), self._own[name], mode="clip"
                ),
            )

        return {name: load(name, X) for name, X in self._flat.items()}

    def first_stage(self, alone: bool) -> Callable[[Array], Results]:
        """The kernel as a function of the index. Shared matrices are prepared here, once."""
        shared = all(len(X) == 1 for name, X in self._flat.items() if name in MATRICES)
        prepared = self.kernel.prepare(self.problem(jnp.int32(0))) if shared else None

        def solve(index: Array) -> Results:
            problem = self.problem(index)
            return self.kernel(problem, prepared if shared else self.kernel.prepare(problem), alone)

        return solve


def run(schedule: Callable[[Batch], list[Array]], kernel: Kernel, arrays: Arrays) -> list[Array]:
    batch = Batch(kernel, arrays)
    results = schedule(batch) if batch.size else batch.zeros()
    return [X.reshape(batch.shape + X.shape[1:]) for X in results]


def in_turn(batch: Batch) -> list[Array]:
    """One problem after another: each stays in the nearest cache, and waits for no other."""
    finish = batch.kernel.finish

    def store(results: list[Array], index: Array, new: Results) -> list[Array]:
        pairs = zip(results, new, strict=True)
        return [X if part is None or not X.size else put(X, index, part) for X, part in pairs]

    def first_pass() -> list[Array]:
        solve = batch.first_stage(alone=True)
        ends = jnp.int32(0), jnp.int32(batch.size)
        return lax.fori_loop(*ends, lambda i, results: store(results, i, solve(i)), batch.zeros())

    results = as_one_kernel(first_pass)
    if finish is None:
        return results

    def next_unsettled(status: Array, start: Array) -> Array:
        def settled(index: Array) -> Array:
            return (index < batch.size) & (pick(status, index) != UNSETTLED)

        return lax.while_loop(settled, lambda index: index + 1, start)

    def finish_one(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        index, results = state
        problem, old = as_one_kernel(
            lambda: (batch.problem(index), [pick(X, index) for X in results])
        )
        results = store(results, index, finish(problem, old, as_one_kernel))
        return as_one_kernel(lambda: next_unsettled(results[0], index + 1)), results

    start = as_one_kernel(lambda: next_unsettled(results[0], jnp.int32(0)))
    return repeat(lambda state: state[0] < batch.size, finish_one, (start, results))[1]


def in_lockstep(batch: Batch) -> list[Array]:
    """Many problems at once under `vmap`: the whole batch, if it fits the device."""
    width = max(1, min(batch.size, _DEVICE_BYTES // batch.bytes_each))
    solve, finish = batch.first_stage(alone=False), batch.kernel.finish

    def merged(old: Sequence[Array], new: Results) -> list[Array]:
        return [X if part is None else part for X, part in zip(old, new, strict=True)]

    def both_stages(index: Array) -> list[Array]:
        results = merged([jnp.zeros(r.shape, r.dtype) for r in batch.results], solve(index))
        if finish is None:
            return results

        def second(old: list[Array]) -> list[Array]:
            return merged(old, finish(batch.problem(index), old, as_it_is))

        return when(results[0] == UNSETTLED, second, results)

    def one_tile(number: Array, results: list[Array]) -> list[Array]:
        # The last tile overlaps the one before it, so nothing is padded.
        first = jnp.minimum(number * width, batch.size - width)
        pairs = zip(results, jax.vmap(both_stages)(first + iota(width)), strict=True)
        return [lax.dynamic_update_slice_in_dim(X, part, first, 0) for X, part in pairs]

    return lax.fori_loop(jnp.int32(0), jnp.int32(-(-batch.size // width)), one_tile, batch.zeros())
