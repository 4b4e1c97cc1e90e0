"""Soft rows in the two kinds that the solver knows: with a linear price, or with a quadratic one.

A row with both prices counts twice, and the multipliers of its copies add up. A quadratic row
whose limits are crossed can violate both at once, so its lower limit moves to another copy. For a
linear one, swapping them changes the cost by a constant. Only limits and prices are repeated here,
and not `G`.
"""

from typing import Any

from .._layout import Arrays, Fields, Solve, sizes, with_infinities

_ABSENT = {
    "h_lower": -float("inf"),
    "h": float("inf"),
    "penalty": float("inf"),
    "quadratic_penalty": float("inf"),
}


def are_plain(arrays: Arrays) -> bool:
    """Whether the solver takes these rows as they are."""
    return ("penalty" in arrays) + ("quadratic_penalty" in arrays) + _are_two_sided(arrays) < 2


def _are_two_sided(arrays: Arrays) -> bool:
    return "h" in arrays and "h_lower" in arrays


def solve(inner: Solve, arrays: Arrays, xp: Any) -> Fields:
    """`inner(arrays)`, for any soft rows. `xp` is NumPy or `jax.numpy`."""
    if are_plain(arrays):
        return inner(arrays)
    given = {name: xp.asarray(arrays[name]) for name in ("G", *_ABSENT) if name in arrays}
    rows = {name: given[name] for name in _ABSENT if name in given}
    if _are_two_sided(arrays):
        rows |= {name: v for name, v in with_infinities(given, xp).items()}
    copies, constant = _copies(rows, xp)
    fields = inner({**arrays, **_stacked(arrays, copies, xp)})
    if len(copies) > 1:
        fields = _merged(fields, *sizes(arrays), "penalty" in arrays, xp)
    objective = xp.asarray(fields.objective)
    return fields._replace(
        objective=xp.where(xp.isfinite(objective), objective + constant, objective)
    )


def _copies(rows: dict[str, Any], xp: Any) -> tuple[list[dict[str, Any]], Any]:
    """The limits and prices of each copy of `G`, and the constant to be added to the cost."""
    price, weight = rows.get("penalty"), rows.get("quadratic_penalty")
    hard = (rows.get("penalty", 0) == xp.inf) | (rows.get("quadratic_penalty", 0) == xp.inf)
    limits = {name: rows[name] for name in ("h_lower", "h") if name in rows}
    low, high = rows.get("h_lower", -xp.inf), rows.get("h", xp.inf)
    crossed = (low > high) & ~hard if len(limits) == 2 else None

    def if_hard(value: float, price: Any) -> Any:
        return xp.where(hard & (price >= 0), value, price)  # a bad price stays bad

    copies, constant = [], 0
    if price is not None:
        copies.append(limits | {"penalty": if_hard(xp.inf, price)})
        if crossed is not None:
            copies[0] |= {
                "h_lower": xp.where(crossed, high, low),
                "h": xp.where(crossed, low, high),
            }
            constant = (
                xp.where(crossed, price, 0)
                * (xp.where(crossed, low, 0) - xp.where(crossed, high, 0))
            ).sum(-1)
    if weight is not None:
        copies.append(
            limits | {"quadratic_penalty": weight if price is None else if_hard(0, weight)}
        )
        if crossed is not None:
            copies[-1]["h_lower"] = xp.where(crossed, -xp.inf, low)
            copies.append(
                {
                    "h_lower": xp.where(crossed, low, -xp.inf),
                    "quadratic_penalty": if_hard(0, weight),
                }
            )
    return copies, constant


def _stacked(arrays: Arrays, copies: list[dict[str, Any]], xp: Any) -> dict[str, Any]:
    (n, m, k), dtype = sizes(arrays), arrays["G"].dtype

    def side_by_side(parts: list[Any]) -> Any:
        return xp.concatenate(xp.broadcast_arrays(*parts), -1)

    stacked = {
        name: side_by_side([copy.get(name, xp.full(k, absent, dtype)) for copy in copies])
        for name, absent in _ABSENT.items()
        if name in arrays
    }
    if len(copies) == 1:
        return stacked
    if "warm_start" in arrays:
        basis = xp.asarray(arrays["warm_start"])
        state = basis[..., n + m :]
        stretched = xp.sign(state) * (abs(state) == 2).astype(state.dtype)
        others = [stretched if "penalty" in arrays else 0 * state, 0 * state]
        stacked["warm_start"] = xp.concatenate([basis, *others[: len(copies) - 1]], -1)
    return stacked


def _merged(fields: Fields, n: int, m: int, k: int, priced: bool, xp: Any) -> Fields:
    def by_copy(v: Any) -> list[Any]:
        return xp.split(xp.asarray(v), v.shape[-1] // k, -1)

    def summed(v: Any) -> Any:
        first, *others = by_copy(v)
        return sum(others, first)

    basis = xp.asarray(fields.basis)
    state, second, *_ = by_copy(basis[..., n + m :])
    state = xp.where((second != 0) & (priced | (state == 0)), (1 + priced) * second, state)
    return fields._replace(
        basis=xp.concatenate([basis[..., : n + m], state], -1),
        z=summed(fields.z),
        farkas_z=summed(fields.farkas_z),
    )
