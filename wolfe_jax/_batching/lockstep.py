"""The JAX solver on a batch: tiles of problems that pivot in lockstep, under `vmap`.

A first pass takes every problem. A second gathers the few that need the retries into small tiles,
unless the first has made those too.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._arrays import Arrays, rank
from .._jobs import Job, SolveAtBasis
from .._solver.model.masks import pick
from .._solver.solve import Plan
from . import stages, tiles


class Batch:
    """Problems along one axis. No array is copied that is shared along any of the caller's axes."""

    def __init__(self, arrays: Arrays) -> None:
        self.shape = arrays.batch_shape
        self.size: Any = math.prod(self.shape)  # it may be symbolic
        self._own_shapes = {name: X.shape[: -rank(name)] for name, X in arrays.present().items()}
        self.shared: dict[str, Array] = {}
        self.varying: dict[str, Array] = {}
        for name, X in arrays.present().items():
            length, core = math.prod(self._own_shapes[name]), X.shape[-rank(name) :]
            if length == 1:
                self.shared[name] = X.reshape(core)
            else:
                self.varying[name] = X.reshape(length, *core)

    def map(self, function: Callable[..., Any], places: Array | None, *extras: Any) -> Any:
        """`function(problem, *extras)` under `vmap`, for the problems at `places` or else all."""

        def one(own: dict[str, Array], *extras: Any) -> Any:
            return function(Arrays(**self.shared, **own), *extras)

        length = self.size if places is None else places.shape[0]
        if places is not None:
            extras = jax.tree.map(lambda X: pick(X, places), extras)
        return jax.vmap(one, axis_size=length)(self.take(places), *extras)

    def take(self, places: Array | None) -> dict[str, Array]:
        """The varying arrays of the problems at `places`, or else of all."""
        return {name: self._take(name, places) for name in self.varying}

    def shaped(self, results: Any) -> Any:
        return jax.tree.map(lambda X: X.reshape(self.shape + X.shape[1:]), results)

    def _take(self, name: str, places: Array | None) -> Array:
        X = self.varying[name]
        if X.shape[0] == self.size:
            return X if places is None else pick(X, places)
        rest = places_up_to(self.size) if places is None else places
        own, stride = jnp.zeros_like(rest), 1
        for length, own_length in zip(self.shape[::-1], self._own_shapes[name][::-1], strict=False):
            rest, digit = jnp.divmod(rest, _int(length))
            if own_length != 1:
                own, stride = own + digit * _int(stride), stride * own_length
        return pick(X, own)


def run(job: Job, arrays: Arrays, platform: str | None) -> Any:
    """The job's result for each problem, with the batch's leading axes."""
    batch = Batch(arrays)
    if batch.size == 0:
        return batch.shaped(_zeros(job.results(arrays), 0))
    if isinstance(job, SolveAtBasis) and _varies_only_on_the_right(arrays):
        return _by_columns(job, arrays, platform)
    plan = tiles.plan(job, arrays, platform)
    results, unsolved = first_pass(job, arrays, platform, plan)
    return batch.shaped(second_pass(job, arrays, platform, plan, results, unsolved))


def _varies_only_on_the_right(arrays: Arrays) -> bool:
    """Whether the first axis is one of right-hand sides alone, as the columns of a Jacobian are."""
    depth = len(arrays.batch_shape)
    along = {
        name
        for name, X in arrays.present().items()
        if X.ndim - rank(name) == depth and X.shape[0] != 1
    }
    return depth > 0 and bool(along) and along <= {"q", "s", "inputs"}


def _by_columns(job: Job, arrays: Arrays, platform: str | None) -> Any:
    """Under one more `vmap`, each system is factored once for all its columns."""
    depth, columns, shared = len(arrays.batch_shape), {}, {}
    for name, X in arrays.present().items():
        if X.ndim - rank(name) < depth:
            shared[name] = X
        elif X.shape[0] == 1:
            shared[name] = X[0]
        else:
            columns[name] = X
    return jax.vmap(lambda own: run(job, Arrays(**shared, **own), platform))(columns)


def first_pass(job: Job, arrays: Arrays, platform: str | None, plan: Plan) -> tuple[Any, Array]:
    """The results along one axis, and which of them need the retries."""
    batch, parts = Batch(arrays), stages.of(job, plan)
    shares_matrices = all(rank(name) == 1 for name in batch.varying)
    shared_setup = None
    if shares_matrices:
        any_problem = {name: X[0] for name, X in batch.varying.items()}
        shared_setup = parts.set_up(Arrays(**batch.shared, **any_problem))

    def solve(problem: Arrays) -> tuple[Any, Array]:
        return parts.first(problem, shared_setup if shares_matrices else parts.set_up(problem))

    shapes = job.results(arrays), jax.ShapeDtypeStruct((), bool)
    return _in_tiles(batch, solve, shapes, tiles.first_width(job, arrays, platform))


def second_pass(
    job: Job, arrays: Arrays, platform: str | None, plan: Plan, results: Any, unsolved: Array
) -> Any:
    """Feed tiles from a queue of the problems that need the retries."""
    batch, retry = Batch(arrays), stages.of(job, plan).retry
    if retry is None:
        return results
    width, count = tiles.retry_width(job, arrays, platform), unsolved.sum(dtype=jnp.int32)

    def drain(state: tuple[Array, Any]) -> tuple[Array, Any]:
        queue = jnp.argsort(~unsolved | (state[0] > 0)).astype(jnp.int32)

        def one_tile(state: tuple[Array, Any]) -> tuple[Array, Any]:
            done, results = state
            # Spare lanes repeat the last problem, so that they keep no loop waiting.
            places = pick(queue, jnp.minimum(done + places_up_to(width), count - 1))
            found = batch.map(retry, places, results)
            results = jax.tree.map(lambda X, part: X.at[places].set(part), results, found)
            return done + _int(width), results

        return lax.while_loop(is_unfinished, one_tile, state)

    def is_unfinished(state: tuple[Array, Any]) -> Array:
        return state[0] < count

    # The outer loop turns at most once, and spares most calls the sort. A branch would copy the
    # results. The sort depends on the loop's state, or the compiler would lift it out.
    return lax.while_loop(is_unfinished, drain, (_int(0), results))[1]


def _in_tiles(batch: Batch, function: Callable[..., Any], shapes: Any, width: Any) -> Any:
    """`batch.map` over all problems, `width` at a time. `shapes` are those of one result."""
    if width == batch.size:
        return batch.map(function, None)

    def one_tile(number: Array, results: Any) -> Any:
        # The last tile overlaps the one before it, so nothing is padded.
        first = jnp.minimum(_int(number) * _int(width), _int(batch.size - width))
        found = batch.map(function, first + places_up_to(width))
        return jax.tree.map(
            lambda X, part: lax.dynamic_update_slice_in_dim(X, part, first, 0), results, found
        )

    count = (batch.size - 1) // width + 1
    return lax.fori_loop(0, count, one_tile, _zeros(shapes, batch.size))


def places_up_to(length: Any) -> Array:
    return lax.iota(jnp.int32, length)


def _zeros(shapes: Any, length: Any) -> Any:
    return jax.tree.map(lambda X: jnp.zeros((length, *X.shape), X.dtype), shapes)


def _int(length: Any) -> Array:
    return jnp.asarray(length, jnp.int32)
