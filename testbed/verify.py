"""Judge a batch of answers in float64 NumPy, from the problems' data alone."""

import numpy as np

from wolfe_jax import Status


def times(M, v):
    return (M @ v[..., None])[..., 0]


def _limits(problems, n):
    """All constraints as `lower <= Cx <= upper`, in the order of `(z_box, y, z)`."""
    p = {name: np.asarray(X, float) for name, X in problems.items() if X is not None}
    A, G = (p.get(name, np.zeros((0, n))) for name in "AG")

    def stack(blocks, axis):
        batch = np.broadcast_shapes(*(X.shape[:axis] for X in blocks))
        return np.concatenate([np.broadcast_to(X, batch + X.shape[axis:]) for X in blocks], axis)

    def side(names, none):
        lengths = n, A.shape[-2], G.shape[-2]
        v = stack(
            [p.get(name, none) + np.zeros(size) for name, size in zip(names, lengths, strict=True)],
            -1,
        )
        of_A = (np.arange(v.shape[-1]) >= n) & (np.arange(v.shape[-1]) < n + A.shape[-2])
        return np.where((np.sign(none) * v < 1e20) | of_A, v, none)

    P = p.get("P", np.zeros((n, n)))
    limits = side(("lb", "b", "h_lower"), -np.inf), side(("ub", "b", "h"), np.inf)
    return (P + P.swapaxes(-1, -2)) / 2, p["q"], stack([np.eye(n), A, G], -2), *limits


def _unpack(answer):
    w = np.concatenate([answer.z_box, answer.y, answer.z], -1)
    return np.asarray(answer.x, float), w.astype(float)


def _size(v):
    return abs(v).max(-1, keepdims=True) + 1e-300


def optimality_error(problems, solution):
    """The worst relative error in feasibility, stationarity and complementarity."""
    x, w = _unpack(solution)
    P, q, C, lower, upper = _limits(problems, x.shape[-1])
    Ct, values, lengths = C.swapaxes(-1, -2), times(C, x), abs(C).sum(-1)
    size = np.where(_size(x) > 1e-200, _size(x), 1)
    reach = np.where(lengths > 0, lengths * size, 1)
    force = _size(abs(P).sum(-1) * size + abs(q) + times(abs(Ct), abs(w)))
    apart = np.where(w == 0, 0, abs(values - np.where(w > 0, upper, lower)))
    errors = (
        np.maximum(np.maximum(values - upper, lower - values), apart) / reach,
        abs(times(P, x) + q + times(Ct, w)) / force,
    )
    return np.maximum(*(np.nan_to_num(e, nan=np.inf).max(-1) for e in errors))


def proves_infeasible(problems, solution, tol):
    x, w = _unpack(solution.certificate)
    _, _, C, lower, upper = _limits(problems, x.shape[-1])
    Ct = C.swapaxes(-1, -2)
    support = (w * np.where(w > 0, upper, np.where(w < 0, lower, 0))).sum(-1)
    cancels = abs(times(Ct, w)) <= tol * _size(times(abs(Ct), abs(w)))
    is_empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    return (cancels.all(-1) & (support < 0)) | is_empty.any(-1)


def proves_unbounded(problems, solution, tol):
    """Whether the ray descends for ever. That there is a feasible point is not checked here."""
    ray, _ = _unpack(solution.certificate)
    P, q, C, lower, upper = _limits(problems, ray.shape[-1])
    drift, allowed = times(C, ray), tol * _size(ray) * abs(C).sum(-1)
    escapes = ((drift > allowed) & (upper < np.inf)) | ((drift < -allowed) & (lower > -np.inf))
    straight = abs(times(P, ray)) <= tol * _size(ray) * abs(P).sum(-1)
    return straight.all(-1) & ~escapes.any(-1) & ((q * ray).sum(-1) < 0)


def is_proved(problems, solution, tol):
    """Where the status is `OPTIMAL`, `INFEASIBLE` or `UNBOUNDED`, and its proof holds."""
    status = np.asarray(solution.status)
    with np.errstate(invalid="ignore", over="ignore"):
        return (
            (status == Status.OPTIMAL) & (optimality_error(problems, solution) <= tol)
            | (status == Status.INFEASIBLE) & proves_infeasible(problems, solution, tol)
            | (status == Status.UNBOUNDED) & proves_unbounded(problems, solution, tol)
        )


def gave_up(solution):
    return np.isin(solution.status, (Status.MAX_ITER, Status.INACCURATE, Status.STALLED))
