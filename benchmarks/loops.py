"""Control loops beside DAQP, and what a warm start saves."""

import daqp
import jax
import numpy as np

import wolfe_jax

from . import timing
from .horizons import EFFORT, FORCE, REACH, plants
from .workloads import make

TICKS, HORIZON = 200, 30


def condensed(A, B):
    """`F` and `S` of the states `F x0 + S u`, with a leading time axis."""
    inputs, F, S, steps = B.shape[1], np.eye(len(A)), np.zeros((len(A), HORIZON * B.shape[1])), []
    for k in range(HORIZON):
        F, S = A @ F, A @ S
        S[:, k * inputs : (k + 1) * inputs] = B
        steps.append((F, S))
    return map(np.array, zip(*steps, strict=True))


def control_loop():
    """A disturbed chain of masses. The matrices stay, and `q` and the rows' sides move."""
    rng = np.random.default_rng(0)
    (A,), B = plants(rng, 1, 6)
    F, S = condensed(A, B)
    G, C = (M[:, :2].reshape(2 * HORIZON, -1) for M in (S, F))
    F, S = (M.reshape(-1, M.shape[-1]) for M in (F, S))
    P, most = S.T @ S + EFFORT * np.eye(S.shape[1]), np.full(S.shape[1], FORCE)
    model, reach = daqp.Model(), np.r_[most, np.full(len(G), REACH)]
    model.setup(P.copy(), 0 * most, G.copy(), reach.copy(), -reach)

    def by_daqp(q, upper, lower):
        model.update(f=q, bupper=upper, blower=lower)
        return model.solve()[0].copy()

    x, states, theirs = np.zeros(len(A)), [], []
    for noise in 0.08 * rng.standard_normal((TICKS, len(A))):
        drift = np.r_[0 * most, C @ x]
        states.append(x)
        theirs.append((S.T @ F @ x, reach - drift, -reach - drift))
        x = A @ x + B @ by_daqp(*theirs[-1])[: B.shape[1]] + noise
    vectors = [(q, upper[len(P) :], lower[len(P) :]) for q, upper, lower in theirs]

    def by_solve(basis, tick):
        q, h, h_lower = tick
        s = wolfe_jax.solve(P, q, G, h, h_lower=h_lower, lb=-most, ub=most, warm_start=basis)
        return s.basis, s.x

    def by_mpc(basis, x):
        limits = dict(lb=-FORCE, ub=FORCE, C=np.eye(2, len(A)), h=REACH, h_lower=-REACH)
        costs = np.eye(len(A)), EFFORT * np.eye(B.shape[1])
        plan = wolfe_jax.solve_mpc(A, B, *costs, x, horizon=HORIZON, warm_start=basis, **limits)
        return jax.numpy.concatenate([plan.basis[1:], plan.basis[-1:]]), plan.u.ravel()

    def scanned(tick, cold, data):
        run, data = jax.jit(lambda data: jax.lax.scan(tick, cold, data)[1]), jax.device_put(data)
        return lambda: run(data)

    cold, jitted = wolfe_jax.cold_basis(P, most, G, REACH), jax.jit(by_solve)

    def from_python():
        basis, inputs = cold, []
        for tick in vectors:
            basis, u = jitted(basis, tick)
            inputs.append(np.asarray(u))
        return inputs

    stacked = tuple(map(np.array, zip(*vectors, strict=True)))
    runners = {
        "`solve` in a `scan`": scanned(by_solve, cold, stacked),
        "`solve`, one jitted call for each tick": from_python,
        "`solve_mpc` in a `scan`": scanned(
            by_mpc, np.zeros((HORIZON, B.shape[1] + 2), np.int8), np.array(states)
        ),
        "DAQP's `update` and `solve`": lambda: [by_daqp(*tick) for tick in theirs],
    }
    for run in runners.values():
        np.testing.assert_allclose(run(), from_python(), atol=1e-4)
    seconds = timing.take_turns(runners, 15)
    timing.table(
        ("Loop", "µs a tick"), ((k, np.median(t) / TICKS * 1e6) for k, t in seconds.items())
    )


def large_portfolios(rng, count=16, n=300):
    """Long-only weights under a factor model, of which about a tenth are not zero."""
    F = 0.05 * rng.standard_normal((n, 10))
    P = 10 * (F @ F.T + np.diag(rng.uniform(0.01, 0.04, n))) * rng.uniform(0.9, 1.1, (count, 1, 1))
    q = 0.02 * rng.standard_normal((count, n))
    return dict(P=P, q=q, A=np.ones((1, n)), b=np.ones(1), lb=np.zeros(n))


def warm_start(name, problems):
    """The basis comes from the same problems with noise of 2 % of `q`'s spread added to `q`."""
    q = problems["q"]
    nearby = q + 0.02 * q.std() * np.random.default_rng(1).standard_normal(q.shape)
    basis = wolfe_jax.solve(**problems | dict(q=nearby)).basis
    runners = dict(cold=timing.ours(problems), warm=timing.ours(problems | dict(warm_start=basis)))
    solutions = [run() for run in runners.values()]
    for solution in solutions:
        timing.check(problems, solution)
    t = timing.take_turns(runners, 15)
    return name, *(s.iterations.mean() for s in solutions), np.median(t["warm"] / t["cold"])


def main():
    timing.set_up()
    control_loop()
    cases = {name: make(name) for name in ("safety_filter", "mpc", "dense_large")}
    cases["300 assets"] = large_portfolios(np.random.default_rng(0))
    header = "Problems", "Cold pivots", "Warm pivots", "Warm time over cold"
    timing.table(header, (warm_start(*case) for case in cases.items()))


if __name__ == "__main__":
    main()
