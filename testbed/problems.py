"""Seeded batches of awkward problems, for the stress run and the tests.

Each family returns all eight arrays with a batch axis, so one compiled solver serves them all.
"""

import numpy as np

from .verify import times


def small_integers(rng, batch, n, m, k):
    """Entries from -2 to 2: ties everywhere, any rank, and all three outcomes."""

    def integers(*shape):
        return rng.integers(-2, 3, (batch, *shape)).astype(float)

    def sometimes(*shape):
        return rng.random((batch, *shape)) < rng.random((batch,) + (1,) * len(shape))

    F = integers(n, n) * sometimes(n, 1)
    G, A, x = integers(k, n) * (sometimes(k, n) | sometimes(k, n)), integers(m, n), integers(n)
    A *= sometimes(m, 1)
    # Most problems pass through the point x, with many of their limits tight there.
    astray = rng.random((batch, 1)) < 0.3
    h = times(G, x) + rng.integers(0, 2, (batch, k)) + astray * integers(k)
    return dict(
        P=F.swapaxes(1, 2) @ F,
        q=integers(n) * (rng.random((batch, 1)) < 0.95),
        G=G,
        h=np.where(sometimes(k) | sometimes(k), h, np.inf),
        A=A,
        b=times(A, x) + astray * integers(m) * sometimes(m) * A.any(2),
        lb=np.where(sometimes(n), x - rng.integers(0, 2, (batch, n)), -np.inf),
        ub=np.where(sometimes(n), x + rng.integers(0, 2, (batch, n)), np.inf),
    )


def planted(rng, batch, n, m, k, condition=100.0, rank=None, active=None, degenerate=0):
    """Problems built around a known minimiser, which is returned too.

    `active` rows bind, with `degenerate` more passing through the minimiser at no cost. It is the
    only minimiser if `rank + m + active >= n`.
    """
    rank = n if rank is None else rank
    active = min(k, (n - m) // 2) if active is None else active
    Q = np.linalg.qr(rng.standard_normal((batch, n, n)))[0][..., :rank]
    P = (Q * np.geomspace(1, 1 / condition, rank)) @ Q.swapaxes(1, 2)
    x, y = rng.standard_normal((batch, n)), rng.standard_normal((batch, m))
    G, A = rng.standard_normal((batch, k, n)), rng.standard_normal((batch, m, n))
    place = rng.random((batch, k)).argsort(1)
    z = np.where(place < active, rng.uniform(0.1, 1, (batch, k)), 0)
    slack = np.where(place < active + degenerate, 0, rng.uniform(0.1, 1, (batch, k)))
    q = -times(P, x) - times(G.swapaxes(1, 2), z) - times(A.swapaxes(1, 2), y)
    lb = np.where(rng.random((batch, n)) < 0.5, x - rng.uniform(0.1, 1, (batch, n)), -np.inf)
    ub = np.where(rng.random((batch, n)) < 0.5, x + rng.uniform(0.1, 1, (batch, n)), np.inf)
    return dict(P=P, q=q, G=G, h=times(G, x) + slack, A=A, b=times(A, x), lb=lb, ub=ub), x


def in_other_units(rng, problems, variables=4, rows=6, cost=9, base=10.0):
    """The same problems with units off by up to these powers of `base`, and the variables' units.

    The new minimiser times those units is the old one.
    """

    def units(like, power):
        return base ** rng.integers(-power, power + 1, like.shape)

    p = problems
    d, g, a = units(p["q"], variables), units(p["h"], rows), units(p["b"], rows)
    c = units(p["q"][:, :1], cost)
    return dict(
        P=c[..., None] * p["P"] * d[:, None] * d[..., None],
        q=c * p["q"] * d,
        G=g[..., None] * p["G"] * d[:, None],
        h=g * p["h"],
        A=a[..., None] * p["A"] * d[:, None],
        b=a * p["b"],
        lb=p["lb"] / d,
        ub=p["ub"] / d,
    ), d


def with_subnormals(rng, problems):
    """The same problems with subnormal numbers for their zeros, as after an underflow."""

    def underflowed(name, X):
        steps = rng.integers(0 if name.endswith("penalty") else -99, 100, X.shape)
        return np.where(X == 0, steps * np.finfo(X.dtype).smallest_subnormal, X).astype(X.dtype)

    return {name: underflowed(name, X) for name, X in problems.items()}


def ranked(rng, batch, n):
    """Three levels of tasks and limits under hard rows and bounds, and the rows' priorities.

    A level has n / 2 rows, so the later ones conflict with the earlier. In many problems a level is
    rank-deficient, or has a row that is opposite to another.
    """
    each = max(2, n // 2)
    priority = np.r_[np.zeros(n // 3, int), np.repeat([1, 2, 3], each)]
    hard, k = priority == 0, len(priority)
    G, h = rng.standard_normal((batch, k, n)), rng.standard_normal((batch, k))
    for first in range(hard.sum(), k, each):
        last, some = first + each - 1, rng.random((2, batch, 1)) < 0.35
        mix = times(G[:, first:last].swapaxes(1, 2), rng.standard_normal((batch, each - 1)))
        G[:, last] = np.where(some[0], mix, G[:, last])
        G[:, first] = np.where(some[1], -G[:, rng.integers(k)], G[:, first])
    G /= np.linalg.norm(G, axis=2, keepdims=True)  # as DAQP does, which changes a level's weights
    width = np.where(hard, np.inf, rng.choice([0, 0, 0, 1, np.inf], (batch, k)))
    h = np.where(hard, abs(h), h)
    limits = dict(G=G, h=h, h_lower=h - width, lb=-np.ones(n), ub=np.ones(n))
    return dict(P=np.eye(n), q=rng.standard_normal((batch, n)), **limits), priority


def with_slacks(p):
    """A batch with `penalty` and `quadratic_penalty` on upper limits, as slack variables."""
    (count, k, n), slack = p["G"].shape, np.eye(p["G"].shape[1])
    P = np.zeros((*p["P"].shape[:-2], n + k, n + k))
    P[..., :n, :n], P[..., n:, n:] = p["P"], slack * p["quadratic_penalty"]
    return dict(
        P=P,
        q=np.hstack([p["q"], np.broadcast_to(p["penalty"], (count, k))]),
        G=np.concatenate([p["G"], np.broadcast_to(-slack, (count, k, k))], 2),
        h=p["h"],
        lb=np.r_[p["lb"], np.zeros(k)],
        ub=np.r_[p["ub"], np.full(k, np.inf)],
    )
