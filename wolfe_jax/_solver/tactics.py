"""The settings that the long form is run with, one after another until an answer passes."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .model.masks import pick
from .model.program import Program
from .model.tolerances import Tolerances, tolerances
from .pivot.rebuild import Thresholds

MOST_REBUILDS = 200


class Tactic(NamedTuple):
    geometric: Any = False  # how to scale
    exacting: Any = False  # whether to pivot down to the round-off of the arithmetic, not the data
    daring: Any = False  # whether to trust curvature that is barely above that
    fine: Any = False  # whether pivots too may be that small


FOR_SOLVING = (
    Tactic(geometric=True, exacting=True, daring=True),
    Tactic(exacting=True),
    Tactic(geometric=True, exacting=True, daring=True, fine=True),
    Tactic(geometric=True),
    Tactic(),
    # On a P that is singular only to round-off, another perturbation often gets through.
    Tactic(geometric=True),
)
FOR_PATHS = (
    Tactic(geometric=True, exacting=True, daring=True),
    Tactic(exacting=True),
    Tactic(geometric=True),
    Tactic(),
)


def after(failures: Array, tactics: tuple[Tactic, ...]) -> Tactic:
    return Tactic(*pick(jnp.asarray(tactics), failures))


def tolerances_for(program: Program, tactic: Tactic, tol: Tolerances) -> Tolerances:
    """`tol` is for the data, and `program` is in the precision of the arithmetic."""
    own, has_compliance = tolerances(program.q.dtype), program.matrices.compliance is not None
    exacting_fit = tactic.exacting & has_compliance
    # Without curvature an error in a multiplier moves nothing further than a neighbouring vertex.
    is_curved = (program.matrices.P != 0).any() | has_compliance
    if_curved = jnp.where(tactic.exacting, own.noise / 4, max(own.residue, tol.eps))
    if_linear = min(tol.multiplier, max(own.multiplier, tol.eps))
    finest = max(own.pivot / 100, own.noise)
    usual = jnp.where(exacting_fit, max(finest, tol.pivot / 50), max(own.pivot, tol.pivot / 10))
    curvature = jnp.where(tactic.exacting, own.noise, tol.noise)
    return tol._replace(
        multiplier=jnp.where(is_curved, if_curved, if_linear),
        curvature=jnp.where(tactic.daring, own.eps, curvature),
        pivot=jnp.where(tactic.fine, finest, usual),
        cost_floor=jnp.where(tactic.exacting, 0, own.check * own.entry_floor / tol.check),
        origin_floor=jnp.where(tactic.exacting, 0, tol.noise),
        rounding_of_x=2 * tol.noise if tol.single else tol.residue,
        stale=max(own.stale, tol.stale / 100),
        exacting_fit=exacting_fit,
    )


def thresholds(program: Program, tactic: Tactic) -> Thresholds:
    """For rebuilding the tableau."""
    own = tolerances(program.q.dtype)
    is_fine = tactic.fine | (tactic.exacting & (program.matrices.compliance is not None))
    return Thresholds(
        pivot=jnp.where(is_fine, own.residue, own.pivot),
        curvature=jnp.where(tactic.daring, 2 * own.eps, own.pivot),
    )
