"""Time against the horizon: `solve_mpc`, and sparse solvers on the problem with its states.

The plant is a chain of masses and springs with bounded forces and limits on each position. Each
solver gets the same cold starts, either sharing one plant or with a plant for each.
Building the sparse matrices is not timed.
"""

import argparse

import clarabel
import jax
import numpy as np
import osqp
import piqp
import scipy.linalg
from scipy import sparse

import wolfe_jax

from . import timing

HORIZONS = 10, 40, 80, 160, 320
FORCE, REACH, EFFORT, TOL = 0.5, 4.0, 0.1, 1e-6


def plants(rng, count, masses, dt=0.25):
    """`A` for each plant, and `B`, which has a force on every other mass."""
    springs = 2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1)
    flows = [
        np.block([[0 * springs, np.eye(masses)], [-stiffness * springs, -0.05 * springs]])
        for stiffness in rng.uniform(0.9, 1.1, count)
    ]
    return scipy.linalg.expm(dt * np.array(flows)), dt * np.eye(2 * masses)[:, masses::2]


def uncondensed(A, B, horizon):
    """`P`, the dynamics `E`, and `|Gw| <= h`, where `w` is the states and then the inputs."""
    (states, inputs), steps = B.shape, sparse.eye(horizon)
    P = sparse.block_diag([sparse.eye(horizon * states), EFFORT * sparse.eye(horizon * inputs)])
    moves = sparse.eye(horizon * states) - sparse.kron(sparse.eye(horizon, k=-1), A, "csc")
    E = sparse.hstack([moves, -sparse.kron(steps, B, "csc")])
    positions = sparse.kron(steps, sparse.eye(states // 2, states), "csc")
    G = sparse.block_diag([positions, sparse.eye(horizon * inputs)])
    h = np.repeat([REACH, FORCE], [horizon * states // 2, horizon * inputs])
    return P.tocsc(), E.tocsc(), G.tocsc(), h


# Each of these prepares a problem, and returns its set-up. That returns the solve, which maps the
# right-hand side of the dynamics to the minimiser.


def by_clarabel(P, E, G, h):
    settings, rows = clarabel.DefaultSettings(), sparse.vstack([E, G, -G], "csc")
    settings.verbose = settings.presolve_enable = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = TOL
    cones = [clarabel.ZeroConeT(E.shape[0]), clarabel.NonnegativeConeT(2 * len(h))]
    q, b = np.zeros(P.shape[0]), np.r_[np.zeros(E.shape[0]), h, h]

    def set_up():
        solver = clarabel.DefaultSolver(P, q, rows, b, cones, settings)

        def solve(e):
            solver.update(b=np.concatenate([e, h, h]))
            return solver.solve().x

        return solve

    return set_up


def by_osqp(P, E, G, h):
    rows, q, zero = sparse.vstack([E, G], "csc"), np.zeros(P.shape[0]), np.zeros(E.shape[0])
    settings = dict(verbose=False, eps_abs=TOL, eps_rel=TOL, warm_starting=False)

    def set_up():
        solver = osqp.OSQP()
        solver.setup(P, q, rows, np.concatenate([zero, -h]), np.concatenate([zero, h]), **settings)

        def solve(e):
            solver.update(l=np.concatenate([e, -h]), u=np.concatenate([e, h]))
            return solver.solve(raise_error=True).x.copy()

        return solve

    return set_up


def by_piqp(P, E, G, h):
    q, zero = np.zeros(P.shape[0]), np.zeros(E.shape[0])
    bounds = G.T @ h
    bounds[bounds == 0] = np.inf  # every row of G is a bound on one variable

    def set_up():
        solver = piqp.SparseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = TOL
        solver.setup(P, q, E, zero, x_l=-bounds, x_u=bounds)

        def solve(e):
            solver.update(b=e)
            solver.solve()
            return solver.result.x.copy()

        return solve

    return set_up


PEERS = {"Clarabel": by_clarabel, "OSQP": by_osqp, "PIQP": by_piqp}


def peer_runner(peer, A, B, x0, horizon):
    """One set-up for each plant, and a solve for each of its starts."""
    set_ups = [peer(*uncondensed(one, B, horizon)) for one in A]
    sides = np.pad(x0 @ A.mT, [(0, 0), (0, 0), (0, (horizon - 1) * len(B))])
    return lambda: [
        w for set_up, starts in zip(set_ups, sides, strict=True) for w in map(set_up(), starts)
    ]


def compare(A, B, x0, horizon):
    """A row of the table. `x0` is `(plants, starts, states)`."""
    states, inputs = B.shape
    limits = dict(lb=-FORCE, ub=FORCE, C=np.eye(states // 2, states), h=REACH, h_lower=-REACH)

    @jax.jit
    @jax.vmap
    def plan(A, x0):
        costs = np.eye(states), EFFORT * np.eye(inputs)
        return wolfe_jax.solve_mpc(A, B, *costs, x0, horizon=horizon, **limits)

    on_device = jax.device_put((A, x0))
    runners = {name: peer_runner(peer, A, B, x0, horizon) for name, peer in PEERS.items()}
    ours = plan(*on_device)
    for name, run in runners.items():
        theirs = np.array(run())[:, horizon * states :]
        if not ours.ok.all() or not abs(theirs - ours.u.reshape(theirs.shape)).max() < 2e-2:
            raise SystemExit(f"{name} and solve_mpc disagree: {ours}")
    times = timing.take_turns(dict(ours=lambda: plan(*on_device)) | runners, 3)
    ratio = min(np.median(times[name] / times["ours"]) for name in runners)
    return horizon, *(np.median(t) / ours.ok.size * 1e6 for t in times.values()), ratio


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--horizons", type=int, nargs="+", default=HORIZONS)
    parser.add_argument("--masses", type=int, default=6, help="each has two states")
    args = parser.parse_args()
    timing.set_up()
    rng = np.random.default_rng(0)
    A, B = plants(rng, 16, args.masses)
    x0 = rng.uniform(-1, 1, (16, len(B)))
    print(f"{B.shape[0]} states, {B.shape[1]} inputs and {args.masses} rows in each step\n")
    header = "Horizon", "µs", *(f"{name}, µs" for name in PEERS), "Best of those over ours"
    for title, case in (("One plant", (A[:1], B, x0[None])), ("A plant each", (A, B, x0[:, None]))):
        print(f"{title}, for 16 starts\n")
        rows = timing.table(header, (compare(*case, horizon) for horizon in args.horizons))
        slower = [horizon for horizon, *_, ratio in rows if ratio < 1]
        print(f"Horizons at which a sparse solver is faster: {slower or 'none of these'}\n")


if __name__ == "__main__":
    main()
