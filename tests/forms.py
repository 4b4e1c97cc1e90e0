"""Seeded, degenerate batches of every form that `solve` and `solve_least_squares` take."""

import numpy as np

from testbed.problems import small_integers

FORMS = (
    "plain",
    "linear",
    "least squares",
    "linear penalty",
    "quadratic penalty",
    "both penalties",
    "crossed sides",
    "priorities",
)


def degenerate(rng, form, batch, n, m, k):
    """The arrays, with small integers, zeros, and repeated and opposite rows; and the options."""
    p = small_integers(rng, batch, n, m, k)
    p["P"] += np.eye(n) * (rng.random((batch, 1, 1)) < 0.5)
    for row in range(1, k):
        factor = rng.choice([0, 0, 0, 0, 0, 0, 0, 1, 2, -1], batch)
        copied = factor != 0
        p["G"][copied, row] = factor[copied, None] * p["G"][copied, row - 1]
        p["h"][copied, row] = factor[copied] * p["h"][copied, row - 1]
    p["h"] = np.where(np.isfinite(p["h"]), p["h"], np.inf)

    def each_row(*choices):
        return rng.choice(np.array(choices, float), (batch, k))

    def lower_sides(*widths):
        return np.where(p["h"] < np.inf, p["h"], -np.inf) - each_row(*widths)

    if form == "plain":
        return p | dict(h_lower=lower_sides(np.inf, np.inf, np.inf, 4, 1, 0)), {}
    if form == "linear":
        return p | dict(P=0 * p["P"], lb=p["lb"].clip(min=-3), ub=p["ub"].clip(max=3)), {}
    if form == "least squares":
        R = rng.integers(-2, 3, (batch, n + 1, n)) * (rng.random((batch, n + 1, 1)) < 0.9)
        del p["P"], p["q"]
        return p | dict(R=1.0 * R, s=1.0 * rng.integers(-2, 3, (batch, n + 1))), {}
    if form == "priorities":
        priority = np.arange(k) * 3 // k
        p["h"] -= (priority > 0) * each_row(0, 0, 1, 2)
        lower = np.where(priority > 0, lower_sides(np.inf, 2, 0, 0, -1), -np.inf)
        return p | dict(h_lower=lower), dict(priority=tuple(priority.tolist()))

    # The soft forms all have the same arrays, so that they share what is compiled.
    p["h"] -= each_row(0, 0, 0, 1)
    crossed = form == "crossed sides"
    p["h_lower"] = lower_sides(np.inf, -1, -2) if crossed else lower_sides(np.inf, np.inf, 2, 0)
    p["penalty"] = each_row(0) if form == "quadratic penalty" else each_row(0, 1, 1, 2)
    p["quadratic_penalty"] = each_row(0) if form == "linear penalty" else each_row(0, 1, 1, 2)
    hard = (rng.random((batch, k)) < 0.2) & (p["h_lower"] < p["h"])
    p["penalty"][hard] = np.inf
    return p, {}
