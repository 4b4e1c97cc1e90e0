"""Soft rows in the two kinds that the methods know: with a linear penalty, or a quadratic one.

A row with both gets a copy for each, and the multipliers of its copies add up. A quadratic row
whose sides are crossed can violate both at once, so its lower side moves to one more copy. For a
linear one, swapping the sides changes the cost by a constant.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .answer import Answer
from .problem import ABOVE, AT_LOWER, AT_UPPER, INACTIVE, Problem


class _Copy(NamedTuple):
    """Of the rows of `G`."""

    lower: Array
    upper: Array
    penalty: Array
    weight: Array


class SoftRows(NamedTuple):
    """The way from a problem to its expanded form, and back."""

    problem: Problem
    two_sided: bool  # whether its rows were given both sides

    @property
    def copies(self) -> int:
        linear, quadratic = self.problem.penalty is not None, self.problem.weight is not None
        return max(linear + quadratic + (quadratic and self.two_sided), 1)

    def expanded(self) -> Problem:
        problem, first = self.problem, self._first_row
        if self._are_plain:
            return problem
        rows = _Copy(*map(jnp.concatenate, zip(*self._copies(), strict=True)))
        warm_start = problem.warm_start
        return problem._replace(
            G=jnp.concatenate([problem.G] * self.copies),
            lower=jnp.concatenate([problem.lower[:first], rows.lower]),
            upper=jnp.concatenate([problem.upper[:first], rows.upper]),
            penalty=None if problem.penalty is None else rows.penalty,
            weight=None if problem.weight is None else rows.weight,
            warm_start=None if warm_start is None else self.expanded_basis(warm_start),
        )

    def expanded_basis(self, basis: Array) -> Array:
        """A row's code is the state of its linear copy, or else the sum of those of the others.

        That sum is doubled if a penalty of zero was given. Between crossed sides both quadratic
        copies are active, and the code is zero.
        """
        if self.copies == 1:
            return basis
        code, crossed, is_linear = basis[self._first_row :], self._crossed, self._is_linear
        is_violated = (jnp.abs(code) == ABOVE) | (~is_linear & (jnp.abs(code) == AT_UPPER))
        quadratic = jnp.where(is_violated, jnp.sign(code), INACTIVE)
        states = [] if self.problem.penalty is None else [jnp.where(is_linear, code, INACTIVE)]
        states += [jnp.where(crossed, jnp.where(code >= 0, AT_UPPER, INACTIVE), quadratic)]
        states += [jnp.where(crossed & (code <= 0), AT_LOWER, INACTIVE)] * self.two_sided
        return jnp.concatenate([basis[: self._first_row], *states])

    def merged(self, found: Answer) -> Answer:
        """The answer to the problem, from that to its expanded form."""
        if self._are_plain:
            return found
        first, point, given = self._first_row, found.point, self._given

        def summed(v: Array) -> Array:
            by_copy = v[first:].reshape(self.copies, -1)
            return jnp.concatenate([v[:first], by_copy.sum(0, dtype=v.dtype)])

        basis, objective = summed(point.basis), point.objective
        if self.problem.penalty is not None:
            linear = point.basis[: len(basis)]
            basis = jnp.where(
                jnp.pad(self._is_linear, (first, 0), constant_values=True), linear, 2 * basis
            )
            objective += jnp.where(
                self._crossed, given.penalty * (given.lower - given.upper), 0
            ).sum()
        point = point._replace(w=summed(point.w), basis=basis, objective=objective)
        return found._replace(point=point, certificate=summed(found.certificate))

    @property
    def may_cancel(self) -> bool:
        """Whether a row's copies can have multipliers of opposite signs."""
        return self.two_sided and self.problem.weight is not None

    @property
    def has_crossed_rows(self) -> Array:
        return self._crossed.any()

    def _copies(self) -> list[_Copy]:
        lower, upper, penalty, weight = self._given
        hard, crossed, infinite = self._hard, self._crossed, jnp.full_like(lower, jnp.inf)
        # A hard row is enforced by its first copy alone. A bad penalty stays bad.
        spare_weight = jnp.where(hard & (weight >= 0), 0, weight)
        copies = []
        if self.problem.penalty is not None:
            is_linear = self._is_linear
            linear = _Copy(
                lower=jnp.where(is_linear, jnp.where(crossed, upper, lower), -jnp.inf),
                upper=jnp.where(is_linear, jnp.where(crossed, lower, upper), jnp.inf),
                penalty=jnp.where(hard & (penalty >= 0), jnp.inf, penalty),
                weight=infinite,
            )
            copies.append(linear)
        if self.problem.weight is not None:
            own_weight = spare_weight if copies else weight
            copies.append(_Copy(jnp.where(crossed, -jnp.inf, lower), upper, infinite, own_weight))
            if self.two_sided:
                copies.append(
                    _Copy(jnp.where(crossed, lower, -jnp.inf), infinite, infinite, spare_weight)
                )
        return copies

    @property
    def _first_row(self) -> int:
        return len(self.problem.q) + len(self.problem.A)

    @property
    def _are_plain(self) -> bool:
        return self.copies == 1 and not (self.two_sided and self.problem.penalty is not None)

    @property
    def _given(self) -> _Copy:
        problem, rows = self.problem, slice(self._first_row, None)
        none = jnp.zeros_like(problem.lower[rows])
        return _Copy(
            lower=problem.lower[rows],
            upper=problem.upper[rows],
            penalty=none if problem.penalty is None else problem.penalty,
            weight=none if problem.weight is None else problem.weight,
        )

    @property
    def _hard(self) -> Array:
        return (self._given.penalty == jnp.inf) | (self._given.weight == jnp.inf)

    @property
    def _crossed(self) -> Array:
        return (self._given.lower > self._given.upper) & ~self._hard

    @property
    def _is_linear(self) -> Array:
        """The rows that their linear copy speaks for. In the others it has no sides."""
        if self.problem.penalty is None or self.problem.weight is None:
            return jnp.full(len(self.problem.G), self.problem.penalty is not None)
        return (self.problem.penalty != 0) | self._hard
