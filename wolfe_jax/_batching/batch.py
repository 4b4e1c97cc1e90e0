"""A batch of problems, flattened to one axis."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._layout import MATRICES, Arrays, leading_shape, one_problem
from .._methods.jobs import Job, Results
from .._ops import fetch, rarely


class Batch:
    """No array is copied that is shared along any axis. Lengths may be symbolic.

    Only the first `count` problems are to be solved, if that is given. Unless it is `tuned`, the
    time to compile counts for more than the time to run.
    """

    def __init__(
        self, job: Job, arrays: Arrays, count: Array | None = None, tuned: bool = True
    ) -> None:
        self.job, self.count, self.tuned = job, count, tuned
        self.shape, self.shapes = leading_shape(arrays), one_problem(arrays)
        self.size: Any = math.prod(self.shape)
        self.results = job.results(self.shapes)
        self._own = {name: X.shape[: X.ndim - self.shapes[name].ndim] for name, X in arrays.items()}
        self.flat = {
            name: X.reshape(math.prod(self._own[name]), *self.shapes[name].shape)
            for name, X in arrays.items()
        }

    def end(self) -> Array:
        return jnp.asarray(self.size, jnp.int32) if self.count is None else self.count

    def zeros(self) -> list[Array]:
        return [jnp.zeros((self.size, *r.shape), r.dtype) for r in self.results]

    def flattened(self, results: Sequence[Array]) -> list[Array]:
        return [X.reshape(self.size, *r.shape) for X, r in zip(results, self.results, strict=True)]

    def shaped(self, results: Sequence[Array]) -> list[Array]:
        return [X.reshape(self.shape + X.shape[1:]) for X in results]

    def is_shared(self, name: str) -> bool:
        return name not in self.flat or self.flat[name].shape[0] == 1

    def problem(self, index: Array) -> Arrays:
        return {name: self._load(name, index) for name in self.flat}

    def _load(self, name: str, index: Array) -> Array:
        X, own = self.flat[name], self._own[name]
        if self.is_shared(name):
            return X[0]
        if X.shape[0] == self.size:
            return fetch(X, index)
        place, stride = jnp.zeros_like(index), 1
        for length, mine in zip(self.shape[::-1], own[::-1], strict=False):
            index, digit = jnp.divmod(index, jnp.asarray(length, index.dtype))
            if mine != 1:
                place, stride = place + digit * jnp.asarray(stride, index.dtype), stride * mine
        return fetch(X, place)

    def first_stage(self, any_problem: Arrays) -> Callable[[Arrays], Results]:
        """The job as a function of a problem. What the batch shares is prepared here, once.

        A problem that is marked as not `wanted` gets zeros, and so the status `OPTIMAL`.
        """
        job = self.job
        one_cost, all_one = (all(map(self.is_shared, names)) for names in ("PR", MATRICES))
        cost = job.prepare_cost(any_problem, True, not all_one) if one_cost else None
        prepared = job.prepare(any_problem, cost) if all_one else None

        def solve(problem: Arrays) -> Results:
            if all_one:
                return job.start(problem, prepared)
            own = cost if one_cost else job.prepare_cost(problem, False, False)
            return job.start(problem, job.prepare(problem, own))

        def if_wanted(problem: Arrays) -> Results:
            def work(zeros: list[Array]) -> list[Array]:
                pairs = zip(zeros, solve(problem), strict=True)
                return [zero if found is None else found for zero, found in pairs]

            zeros = [jnp.zeros(r.shape, r.dtype) for r in self.results]
            return rarely(problem["wanted"][0], work, zeros)

        return if_wanted if "wanted" in self.flat else solve
