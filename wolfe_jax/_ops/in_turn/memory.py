"""Deciding which values a routine computes once, in memory.

XLA fuses a cheap value into every loop that reads it, and computes it again for each entry. At
these sizes that multiplies both the work and the code. So `plan` goes over the traced routine, and
shields each value that would be computed more than once.
"""

import math
from collections import defaultdict
from typing import Any

import jax
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.interpreters import mlir

from ..form import Tree

# Operations that only change how an array is indexed.
_VIEWS = {"broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "bitcast_convert_type"}
# Those that are never fused with their neighbours, and those that are with their operands only.
_APART = {"while", "cond", "scan", "dot_general", "concatenate", "wolfe_shield"}
_WRITE = "dynamic_update_slice"
_ENDS = {"reduce", "reduce_sum", "reduce_max", "reduce_min", "reduce_or", _WRITE}

# The operations that a scalar, or each entry of an array, may repeat.
_MOST_FOR_SCALARS, _MOST_FOR_ARRAYS = 12, 6
_SYMBOLIC = 1024  # what a symbolic length counts as


def nest(X: Array) -> Array:
    """`X` with a last axis of length one.

    LLVM unrolls a short innermost loop into scalar code, but vectorises the loop around one.
    """
    return lax.expand_dims(X, [X.ndim])


def keep(X: Array) -> Array:
    """Have `plan` compute this array in memory."""
    return _keep.bind(X)


def opaque(tree: Tree) -> Tree:
    """The same arrays, past which XLA cannot see. It would remove a barrier, but not this call."""
    return set_xla_metadata(jax.jit(lax.optimization_barrier)(tree), inlineable="false")


def plan(jaxpr: Any) -> Any:
    """The same jaxpr with shields, in its loops too."""
    if hasattr(jaxpr, "consts") and jaxpr.jaxpr is not jaxpr:
        return jaxpr.replace(jaxpr=plan(jaxpr.jaxpr))
    same: dict[Any, Any] = {}
    wanted, eqns = set(), []
    for eqn in jaxpr.eqns:
        eqn = eqn.replace(invars=_renamed(eqn.invars, same), params=_planned_inside(eqn))
        if eqn.primitive is _keep:
            same[eqn.outvars[0]] = eqn.invars[0]
            wanted.update(_variables(eqn.invars))
        else:
            eqns.append(eqn)
    results = _renamed(jaxpr.outvars, same)
    eqns, results = _with_shields(eqns, results, _to_shield(eqns, results, wanted))
    return jaxpr.replace(eqns=eqns, outvars=results)


def _planned_inside(eqn: Any) -> dict[str, Any]:
    if eqn.primitive.name == "cond":
        return eqn.params | {"branches": tuple(map(plan, eqn.params["branches"]))}
    inner = {"while": "body_jaxpr", "scan": "jaxpr"}.get(eqn.primitive.name)
    return eqn.params | {inner: plan(eqn.params[inner])} if inner else eqn.params


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def _renamed(atoms: Any, names: dict[Any, Any]) -> list[Any]:
    return [atom if isinstance(atom, core.Literal) else names.get(atom, atom) for atom in atoms]


def _size(atom: Any) -> int:
    return math.prod(n if isinstance(n, int) else _SYMBOLIC for n in atom.aval.shape)


def _costs(eqns: list[Any], wanted: set[Any]) -> dict[Any, int]:
    """For each value, the operations of its own size that would be fused along with it."""
    costs: dict[Any, int] = defaultdict(int)
    for eqn in eqns:
        name = eqn.primitive.name
        if name not in _APART:
            own = 0 if name in _VIEWS or name == "iota" else 8 if name in _ENDS else 1
            fused = [v for v in _variables(eqn.invars) if v not in wanted]
            for result in eqn.outvars:
                costs[result] = own + sum(costs[v] for v in fused if _size(v) >= _size(result))
    return costs


def _to_shield(eqns: list[Any], results: list[Any], wanted: set[Any]) -> set[Any]:
    """Go backwards, noting the loops in which each value would end up."""
    costs, shielded = _costs(eqns, wanted), set()
    loops: dict[Any, set[Any]] = defaultdict(set)
    per_entry: set[Any] = set()  # values that a larger loop would compute again for each entry
    stored: set[Any] = set(_variables(results))  # those that must be in memory anyway
    for eqn in reversed(eqns):
        name, own = eqn.primitive.name, set()
        for v in (v for v in eqn.outvars if _size(v) and (v in stored or loops[v])):
            pays = _pays(name, v, costs[v], len(loops[v]), v in stored, v in per_entry)
            if name not in _APART - {"concatenate"} and (v in wanted or pays):
                shielded.add(v)
            own |= {v} if v in shielded else loops[v] | ({v} & stored)
        inherited = any(r in per_entry and r not in shielded for r in eqn.outvars)
        for v in _variables(eqn.invars) if own else ():
            if name in _APART:
                stored.add(v)
                continue
            loops[v] |= own
            if inherited or (name != _WRITE and any(_size(r) > _size(v) for r in eqn.outvars)):
                per_entry.add(v)
    return shielded


def _pays(name: str, v: Any, cost: int, loops: int, stored: bool, per_entry: bool) -> bool:
    """Whether to shield the result `v` of an operation, which `loops` other loops read."""
    if name == _WRITE:
        return loops > 0
    is_array = _size(v) > 1
    # A mask in memory is bytes, which are compared and stored one at a time.
    if name in _VIEWS or not cost or (is_array and v.aval.dtype == bool and not stored):
        return False
    if stored and is_array and v.aval.ndim == 1:
        return True  # the shield nests it, so that its loop is vectorised
    most = _MOST_FOR_ARRAYS if is_array else _MOST_FOR_SCALARS
    return per_entry or cost * (loops + stored - 1) > most


def _with_shields(
    eqns: list[Any], results: list[Any], shielded: set[Any]
) -> tuple[list[Any], list[Any]]:
    """Shields cost compile time, so values wait for one until the first of them is read."""
    names: dict[Any, Any] = {}
    waiting: list[Any] = []
    done: list[Any] = []

    def read(atoms: Any) -> list[Any]:
        if any(v in waiting for v in _variables(atoms)):
            copies = [core.Var(v.aval) for v in waiting]
            shield = dict(invars=list(waiting), outvars=copies, primitive=_shield, params={})
            done.append(done[-1].replace(**shield, effects=core.no_effects))
            names.update(zip(waiting, copies, strict=True))
            waiting.clear()
        return _renamed(atoms, names)

    for eqn in eqns:
        eqn = eqn.replace(invars=read(eqn.invars))
        done.append(eqn)
        waiting.extend(v for v in eqn.outvars if v in shielded)
    return done, read(results)


def _shield_call(*arrays: Array) -> list[Array]:
    nested = opaque([nest(X) if X.ndim == 1 else X for X in arrays])
    return [lax.reshape(X, like.shape) for X, like in zip(nested, arrays, strict=True)]


_keep = core.Primitive("wolfe_keep")
_keep.def_abstract_eval(lambda aval: aval)
mlir.register_lowering(_keep, lambda _, X: [X])

_shield = core.Primitive("wolfe_shield")
_shield.multiple_results = True
_shield.def_abstract_eval(lambda *avals: avals)
mlir.register_lowering(_shield, mlir.lower_fun(_shield_call))
