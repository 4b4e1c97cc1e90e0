"""Predictive control problems, and their answers without condensing."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

STEPS = 5


def uncondensed(p, x0, steps):
    """`P, q, G, h, E, e` and the constant, with `Gw <= h` and `Ew = e`, in the states and then the
    inputs."""
    states, inputs = p["B"].shape[-2:]
    rows = p["C" if "C" in p else "D"].shape[-2] if "C" in p or "D" in p else 0

    def blocks(name, *shape):
        return scipy.linalg.block_diag(*np.broadcast_to(p.get(name, 0.0), (steps, *shape)))

    def vector(name, size, default=0.0):
        return np.broadcast_to(p.get(name, default), (steps, size)).ravel().astype(float)

    A, n = blocks("A", states, states), steps * states
    E = np.c_[np.eye(n) - A @ np.eye(n, k=-states), -blocks("B", states, inputs)]
    e = vector("c", states) + A[:, :states].astype(float) @ x0
    Q, R = blocks("Q", states, states), blocks("R", inputs, inputs)
    Q[-states:, -states:] = p.get("Q_final", Q[-states:, -states:])
    P, reference = (
        scipy.linalg.block_diag(Q, R),
        np.r_[vector("x_ref", states), vector("u_ref", inputs)],
    )
    P = (P + P.T) / 2.0
    q, constant = (
        np.r_[vector("q", states), vector("r", inputs)] - P @ reference,
        reference @ P @ reference / 2,
    )

    # The states before each step, and the changes of the inputs, are each a matrix and an offset.
    x, u = np.split(np.eye(len(P)), [n])
    before, first = np.eye(n, k=-states) @ x, np.pad(x0, (0, n - states))
    rates = u - np.eye(len(u), k=-inputs) @ u
    previous = np.pad(np.broadcast_to(p.get("u_prev", 0.0), inputs), (0, len(u) - inputs))
    S, W = blocks("S", states, inputs) @ u, blocks("R_rate", inputs, inputs)
    P += before.T @ S + S.T @ before + rates.T @ W @ rates
    q += first @ S - previous @ W @ rates
    constant += previous @ W @ previous / 2

    final = p.get("C_final", np.zeros((0, states))) @ x[-states:]
    G = np.r_[blocks("C", rows, states) @ x + blocks("D", rows, inputs) @ u, u, rates, final]
    upper = [vector("h", rows, np.inf), vector("ub", inputs, np.inf)]
    upper += [vector("rate_ub", inputs, np.inf) + previous, p.get("h_final", [])]
    lower = [vector("h_lower", rows, -np.inf), vector("lb", inputs, -np.inf)]
    lower += [vector("rate_lb", inputs, -np.inf) + previous, np.full(len(final), -np.inf)]
    return P, q, np.r_[G, -G], np.r_[np.concatenate(upper), -np.concatenate(lower)], E, e, constant


def by_clarabel(p, x0, steps, may_fail=False):
    """`x`, `u` and the objective, or None if infeasible. Soft rows get slack variables."""
    P, q, G, h, E, e, constant = uncondensed(p, x0, steps)
    n = len(P)
    if "penalty" in p or "quadratic_penalty" in p:
        count = steps * p["C"].shape[-2]
        slacks = np.tile(np.eye(len(G) // 2, count), (2, 1))
        P = scipy.linalg.block_diag(P, p.get("quadratic_penalty", 0) * np.eye(count))
        q, E = np.r_[q, np.full(count, p.get("penalty", 0))], np.pad(E, [(0, 0), (0, count)])
        G, h = np.r_[np.c_[G, -slacks], -np.eye(len(P))[n:]], np.r_[h, np.zeros(count)]
    G, h = G[np.isfinite(h)], h[np.isfinite(h)]
    clarabel = pytest.importorskip("clarabel")
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-11, 1e-11
    P, rows = (scipy.sparse.csc_matrix(X, dtype=float) for X in (np.triu(P), np.r_[E, G]))
    cones = [clarabel.ZeroConeT(len(e)), clarabel.NonnegativeConeT(len(h))]
    result = clarabel.DefaultSolver(P, q, rows, np.r_[e, h], cones, settings).solve()
    if may_fail and "PrimalInfeasible" in str(result.status):
        return None
    assert "Solved" in str(result.status)
    x, u = np.split(np.array(result.x[:n]), [len(e)])
    return np.r_[x0, x].reshape(steps + 1, -1), u.reshape(steps, -1), result.obj_val + constant


def time_varying(rng):
    """Three states, two inputs and two rows, with every array varying in time."""

    def normal(*shape):
        return rng.standard_normal((STEPS, *shape))

    F, H = normal(3, 3), normal(2, 2)
    p = dict(A=np.eye(3) + 0.3 * normal(3, 3), B=normal(3, 2), Q=F @ F.mT, R=H @ H.mT + np.eye(2))
    p |= dict(c=0.2 * normal(3), q=normal(3), r=normal(2), C=0.2 * normal(2, 3), D=normal(2, 2))
    p |= {name: 0.5 + 0.03 * normal(2) for name in ("ub", "h")}
    p |= {name: -0.5 + 0.03 * normal(2) for name in ("lb", "h_lower")}
    return p | dict(x0=0.5 * rng.standard_normal((4, 3)))
