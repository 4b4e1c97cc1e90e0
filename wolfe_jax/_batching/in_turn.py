"""The CPU's schedule: one problem after another. Each stays in cache, and waits for no other."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._methods.jobs import Results
from .._ops import in_turn as FORM  # noqa: N812
from .._ops import pick, put, repeat, stage, when
from .._ops.form import current
from .._ops.staging import fori_loop, while_loop
from .._tableau.answer import UNSETTLED
from .batch import Batch

__all__ = ["FORM", "first_pass", "second_pass"]


def first_pass(batch: Batch) -> list[Array]:
    end, tuned = batch.end(), batch.tuned and batch.size != 1
    rare = batch.job.rare_results if tuned else 0

    def work() -> list[Array]:
        solve = batch.first_stage(batch.problem(jnp.int32(0)))

        def step(index: Array, results: list[Array]) -> list[Array]:
            new: Any = solve(batch.problem(index))
            if not rare:
                return _stored(results, index, new)
            last = when(new[0] != 0, lambda old: _stored(old, index, new[-rare:]), results[-rare:])
            return _stored(results[:-rare], index, new[:-rare]) + last

        return fori_loop(jnp.int32(0), end, step, batch.zeros())

    return current().stage(work, tuned)


def second_pass(batch: Batch, results: list[Array]) -> list[Array]:
    end = batch.end()

    def next_unsettled(status: Array, start: Array) -> Array:
        def settled(index: Array) -> Array:
            return (index < end) & (pick(status, index) != UNSETTLED)

        return while_loop(settled, lambda index: index + 1, start)

    def finish_one(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        index, results = state
        problem, old = stage(lambda: (batch.problem(index), [pick(X, index) for X in results]))
        results = _stored(results, index, batch.job.finish(problem, old))
        return stage(lambda: next_unsettled(results[0], index + 1)), results

    start = stage(lambda: next_unsettled(results[0], jnp.int32(0)))
    return repeat(lambda state: state[0] < end, finish_one, (start, results))[1]


def _stored(results: list[Array], index: Array, new: Results) -> list[Array]:
    pairs = zip(results, new, strict=True)
    return [X if part is None or not part.size else put(X, index, part) for X, part in pairs]
