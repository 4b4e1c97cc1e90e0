"""Branches and loops that are taken by one problem alone."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from ..form import Tree
from ..staging import cond, while_loop


def when(condition: Array, update: Callable[[Tree], Tree], state: Tree) -> Tree:
    # A loop of at most one turn updates in place, where `lax.cond` would copy.
    return while_loop(
        lambda s: s[0], lambda s: (jnp.bool(False), update(s[1])), (condition, state)
    )[1]


rarely = when


def either(condition: Array, yes: Callable[[], Tree], no: Callable[[], Tree]) -> Tree:
    return cond(condition, yes, no)


def shortcut(
    condition: Array,
    quick: Callable[[Tree], Tree],
    general: Callable[[Tree], Tree],
    state: Tree,
    needed: Array,
) -> Tree:
    return when(needed & ~condition, general, when(condition, quick, state))


def unless(known: Array, answer: Tree, work: Callable[[], Tree]) -> Tree:
    return when(~known, lambda _: work(), answer)


def repeat(unfinished: Callable[[Tree], Array], step: Callable[[Tree], Tree], state: Tree) -> Tree:
    # If a condition reads just one array, XLA takes that for a counter, and copies the step in
    # pass after pass to look for a trip count: a fifth of the compile time.
    return while_loop(
        lambda s: (s[0] >= 0) & unfinished(s[1]),
        lambda s: (s[0] + 1, step(s[1])),
        (jnp.int32(0), state),
    )[1]


def settle(
    unfinished: Callable[[Tree], Array], step: Callable[[Tree], Tree], state: Tree, stride: int
) -> Tree:
    return repeat(unfinished, step, state)
