"""The stress run's least squares, quadratic soft rows and priorities, all on small integers.

Each answer is compared with ours for the same problem written out plainly, whose proof is checked,
or, for priorities, in the other precision. A sample is compared with the exact reference.
"""

import jax
import numpy as np

import wolfe_jax
from wolfe_jax import reference

from .problems import small_integers
from .verify import gave_up, is_proved

SHAPE = N, M, K = 5, 2, 8


def least_squares(rng, size):
    p = small_integers(rng, size, *SHAPE)
    R = rng.integers(-2, 3, (size, 7, N)) * (rng.random((size, 7, 1)) < rng.random((size, 1, 1)))
    s = rng.integers(-3, 4, (size, 7)) * 1.0
    limits = {name: X for name, X in p.items() if name not in "Pq"}
    plain = limits | dict(P=1.0 * R.mT @ R, q=-(s[:, None] @ R)[:, 0])
    return limits | dict(R=1.0 * R, s=s), {}, plain, (s * s).sum(1) / 2


def quadratic_rows(rng, size):
    p = small_integers(rng, size, *SHAPE)
    price = rng.choice([0, 0, 1, 3, np.inf], (size, K))
    weight = rng.choice([0, 0.5, 2, 1024, np.inf], (size, K))
    soft = np.maximum(price, weight) < np.inf

    def widened(X, new):
        return np.concatenate([X, np.broadcast_to(new, (*X.shape[:-1], K))], -1)

    P = np.pad(p["P"], ((0, 0), (0, K), (0, K)))
    P[:, N:, N:] = np.eye(K) * np.where(soft, weight, 0)[:, None]
    plain = p | dict(P=P, q=widened(p["q"], np.where(soft, price, 0)), A=widened(p["A"], 0))
    plain |= dict(G=widened(p["G"], -np.eye(K)), lb=widened(p["lb"], 0))
    plain["ub"] = widened(p["ub"], np.where(soft, np.inf, 0))
    return p | dict(penalty=price, quadratic_penalty=weight), {}, plain, 0


def priorities(rng, size):
    p = small_integers(rng, size, *SHAPE)
    priority = np.array([0, 1, 1, 1, 2, 2, 3, 3])
    p["h"] -= (priority > 0) * rng.integers(0, 4, (size, K))
    width = rng.choice([np.inf, 0, 0, 2, -1], (size, K))
    lower = np.where((priority > 0) & (p["h"] < np.inf), p["h"], -np.inf) - width
    return p | dict(h_lower=lower), dict(priority=priority), None, 0


def solver(module, problems):
    return module.solve_least_squares if "R" in problems else module.solve


def differ(status, objective, expected, value, tol):
    with np.errstate(invalid="ignore"):
        off = abs(objective - value) > tol * (1 + abs(value))
    return (status != expected) | ((status == 0) & off)


def run(rng, size, exact, single, method):
    """Yield each family's name, and its counts of problems, of give-ups and of wrong answers."""
    tol = 1e-2 if single else 1e-6
    for family in (least_squares, quadratic_rows, priorities) if method != "two_phase" else ():
        problems, options, plain, constant = family(rng, size)
        s = jax.device_get(solver(wolfe_jax, problems)(**problems, **options, method=method))
        with jax.enable_x64(plain is not None or single):
            other = jax.device_get(wolfe_jax.solve(**plain or problems, **options))
        wrong = differ(
            s.status, s.objective, other.status, other.objective + constant, tol if plain else 1e-2
        )
        wrong &= is_proved(plain, other, 1e-8) if plain else ~gave_up(other)
        for i in range(min(exact, size)):
            one = {name: X[i] for name, X in problems.items()}
            true = solver(reference, one)(**one, **options, exact=True)
            wrong[i] |= differ(s.status[i], s.objective[i], true.status, float(true.objective), tol)
        yield family.__name__.replace("_", " "), size, gave_up(s).sum(), (wrong & ~gave_up(s)).sum()
