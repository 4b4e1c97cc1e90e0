"""From a plain problem to the general form, and from an outcome to a `Solution`."""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from .._solution import Certificate, Solution, Status
from ._form import GeneralForm, Outcome
from ._long_form import long_form
from ._tableau import eye, zeros
from ._two_phase import two_phase

_METHODS = {"auto": long_form, "two_phase": two_phase}
_NO_LIMIT = 1e20
_CHECK = 1e-7


class Data(NamedTuple):
    """A problem with every block present. Missing limits are zero, and marked."""

    P: np.ndarray
    q: np.ndarray
    G: np.ndarray
    h: np.ndarray
    A: np.ndarray
    b: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    has_h: np.ndarray
    has_lb: np.ndarray
    has_ub: np.ndarray


def solve_plain(arrays: dict[str, Any], method: str, exact: bool) -> Solution:
    """Solve a problem of eight arrays."""
    if method not in _METHODS:
        raise ValueError(f'method is {method!r}; expected "auto" or "two_phase"')
    given = with_all_blocks(arrays)
    floats = {name: X.astype(float) for name, X in given.items()}
    has = dict(lb=floats["lb"] > -_NO_LIMIT, ub=floats["ub"] < _NO_LIMIT)
    has["h"] = is_real(floats["h"], floats["G"])
    if any((np.isnan(X) if name in has else ~np.isfinite(X)).any() for name, X in floats.items()):
        return without_point(floats, Status.INVALID_INPUT)
    if -np.inf in np.r_[floats["h"], floats["ub"], -floats["lb"]]:
        return without_point(floats, Status.INFEASIBLE)
    arrays = {
        name: np.where(has.get(name, True), X, 0)
        for name, X in (given if exact else floats).items()
    }
    for matrix, limit in (("G", "h"), ("A", "b")):
        # Round-off in the limit of an all-zero row is no contradiction, unless all is exact.
        noise = ~floats[matrix].any(1) & (abs(floats[limit]) <= 16 * np.finfo(float).eps)
        arrays[limit] = np.where(noise & (not exact), 0, arrays[limit])
    if exact:
        arrays = {
            name: np.vectorize(Fraction, [object])(X.astype(object)) for name, X in arrays.items()
        }
    arrays["P"] = (arrays["P"] + arrays["P"].T) / 2
    data = Data(**arrays, has_h=has["h"], has_lb=has["lb"], has_ub=has["ub"])
    columns, rows = _scales(data)
    if not _is_semidefinite(data.P * columns * columns[:, None]):
        return without_point(floats, Status.NONCONVEX)
    if (data.lb > data.ub)[data.has_lb & data.has_ub].any():
        return without_point(floats, Status.INFEASIBLE)

    # x = lb + columns * (the form's x), and upper bounds are rows of H.
    m = len(data.A)
    C = np.vstack([data.A, data.G[data.has_h], eye(len(data.q), data.q)[data.has_ub]])
    rows = np.r_[rows[:m], rows[m:][data.has_h], columns[data.has_ub]]
    right = (np.r_[data.b, data.h[data.has_h], data.ub[data.has_ub]] - C @ data.lb) / rows
    scaled, cost = C * columns / rows[:, None], (data.q + data.P @ data.lb) * columns
    D = data.P * columns * columns[:, None] / 2
    form = GeneralForm(cost, D, scaled[:m], right[:m], scaled[m:], right[m:], ~data.has_lb)
    outcome = _METHODS[method](
        form, np.inf if exact and method == "auto" else 1000 + 50 * sum(C.shape)
    )
    return _solution(
        data, outcome, columns * outcome.x, np.r_[outcome.of_A, outcome.of_H] / rows, C
    )


def is_real(limit: np.ndarray, G: np.ndarray) -> np.ndarray:
    """Whether each row's upper limit is one, and does not stand for none."""
    size = limit.astype(float)
    return (size < _NO_LIMIT) | (size / 1e10 <= abs(G.astype(float)).max(1))


def with_all_blocks(given: dict[str, Any]) -> dict[str, np.ndarray]:
    q = np.asarray(given["q"])
    if q.ndim != 1:
        raise ValueError(f"q has shape {q.shape}; expected (n,): the reference solves one problem")
    n = len(q)
    for matrix, limit in (("G", "h"), ("A", "b")):
        if (given[matrix] is None) != (given[limit] is None):
            raise ValueError(f"one of {matrix} and {limit} was given; expected both or neither")
    arrays = {"P": np.zeros((n, n), int) if given["P"] is None else np.asarray(given["P"]), "q": q}
    for name in "GA":
        absent = given[name] is None or not np.size(given[name])
        arrays[name] = np.zeros((0, n)) if absent else np.atleast_2d(given[name])
    for name, shape in (("P", (n, n)), ("G", (len(arrays["G"]), n)), ("A", (len(arrays["A"]), n))):
        if arrays[name].shape != shape:
            raise ValueError(f"{name} has shape {arrays[name].shape}; expected {shape}")
    for name, length in (("h", len(arrays["G"])), ("b", len(arrays["A"])), ("lb", n), ("ub", n)):
        none = -np.inf if name == "lb" else np.inf
        vector = np.asarray(none if given[name] is None else given[name])
        if vector.shape not in ((), (length,)):
            raise ValueError(f"{name} has shape {vector.shape}; expected ({length},) or a scalar")
        arrays[name] = np.broadcast_to(vector, length)
    return arrays


def _scales(data: Data) -> tuple[np.ndarray, np.ndarray]:
    """Powers of two that bring the diagonal of `P`, and each row's largest entry, near one.

    The choice of pivots depends on units, so this is the rule of the JAX solver.
    """

    def power_of_two(size: np.ndarray) -> np.ndarray:
        return np.where(size > 0, np.ldexp(1.0, np.frexp(size)[1] - 1), 1)

    C, curvature = abs(np.vstack([data.A, data.G]).astype(float)), np.diag(data.P).astype(float)
    columns = power_of_two(np.where(curvature > 0, curvature, 1) ** -0.5)
    rows = power_of_two((C * columns).max(1))
    columns = np.where(
        curvature > 0, columns, 1 / power_of_two((C / rows[:, None]).max(0, initial=0))
    )
    rows = power_of_two((C * columns).max(1))
    convert = np.vectorize(Fraction, [object]) if data.q.dtype == object else np.asarray
    return convert(columns), convert(rows)


def _is_semidefinite(P: np.ndarray) -> bool:
    if P.dtype != object:
        return bool(np.linalg.eigvalsh(P)[0] >= -1e-11 * abs(P).max())
    while len(P):
        if P[0, 0] < 0 or (P[0, 0] == 0 and P[0].any()):
            return False
        P = P[1:, 1:] - np.outer(P[0, 1:], P[0, 1:]) / (P[0, 0] or 1)
    return True


def _is_contradiction(data: Data, y: np.ndarray, z: np.ndarray, z_box: np.ndarray) -> bool:
    """Whether the rows cancel with these weights, and their limits add up to less than zero."""
    rows, weights = np.vstack([data.A, data.G, eye(len(z_box), z_box)]), np.r_[y, z, z_box]
    limits = np.r_[data.b, data.h, np.where(z_box > 0, data.ub, data.lb)]
    cancel = abs(weights @ rows).max() <= _CHECK * (abs(weights) @ abs(rows)).max()
    return bool(cancel and weights @ limits < 0)


def _is_ray(data: Data, ray: np.ndarray) -> bool:
    """Whether the cost falls along it, with no curvature and no limit in the way."""
    box = eye(len(ray), ray)
    level = np.vstack([data.P, data.A])
    rows = np.vstack([level, -level, data.G[data.has_h], box[data.has_ub], -box[data.has_lb]])
    clear = (rows @ ray <= _CHECK * abs(rows).sum(1) * abs(ray).max()).all()
    return bool(clear and data.q @ ray < 0)


def _solution(
    data: Data, outcome: Outcome, step: np.ndarray, w: np.ndarray, C: np.ndarray
) -> Solution:
    status, x, m = outcome.status, data.lb + step, len(data.A)
    if x.dtype != object:
        x[abs(x) <= 1e-13 * abs(step)] = 0  # what is left when the shift cancels
    gradient = zeros(len(x), x) if status == Status.INFEASIBLE else data.P @ x + data.q
    y, z, z_box = w[:m], zeros(len(data.G), x), zeros(len(x), x)
    z[data.has_h], z_box[data.has_ub] = np.split(w[m:], [data.has_h.sum()])
    # What is left of the gradient is u, the multiplier of the lower bounds.
    z_box -= np.where(data.has_lb & (step == 0), np.maximum(gradient + C.T @ w, 0), 0)
    blocks = data._asdict()
    if status == Status.INFEASIBLE and _is_contradiction(data, y, z, z_box):
        return without_point(blocks, status, outcome.pivots, y=y, z=z, z_box=z_box)
    if status == Status.UNBOUNDED and _is_ray(data, step):
        return without_point(blocks, status, outcome.pivots, x=step)
    if status in (Status.INFEASIBLE, Status.UNBOUNDED):
        return without_point(blocks, Status.INACCURATE, outcome.pivots)

    excess = (
        (data.G @ x - data.h)[data.has_h],
        (data.lb - x)[data.has_lb],
        (x - data.ub)[data.has_ub],
    )
    primal = np.concatenate([abs(data.A @ x - data.b), *excess]).max(initial=0)
    dual = abs(gradient + data.A.T @ y + data.G.T @ z + z_box).max()
    reach = abs(x).max() + abs(data.lb).max() + 1
    force = (abs(data.P).sum(1) * reach + abs(data.q) + abs(C.T) @ abs(w)).max()
    if status == Status.OPTIMAL and (
        primal > _CHECK * reach * abs(C).sum(1).max(initial=1) or dual > _CHECK * force
    ):
        status = Status.INACCURATE
    noise = 0 if x.dtype == object else 1e-12 * force
    basis = np.r_[np.sign(z_box) * (abs(z_box) > noise), -np.ones(m), z > 0].astype(np.int8)
    point: Any = {"x": x, "y": y, "z": z, "z_box": z_box}
    counts: Any = {
        "status": np.int32(status),
        "iterations": np.int32(outcome.pivots),
        "basis": basis,
    }
    proof = Certificate(**{name: 0 * v for name, v in point.items()})
    objective = x @ data.P @ x / 2 + data.q @ x
    return Solution(
        **point,
        **counts,
        objective=objective,
        primal_residual=primal,
        dual_residual=dual,
        certificate=proof,
    )


def without_point(
    blocks: dict[str, np.ndarray], status: Status, pivots: int = 0, **proof: np.ndarray
) -> Solution:
    n, m, k = (len(blocks[name]) for name in "qAG")
    lengths = {"x": n, "y": m, "z": k, "z_box": n}
    certificate: Any = {name: proof.get(name, np.zeros(length)) for name, length in lengths.items()}
    fields: Any = {name: np.full(length, np.nan) for name, length in lengths.items()}
    fields |= {
        "objective": np.float64(
            {Status.INFEASIBLE: np.inf, Status.UNBOUNDED: -np.inf}.get(status, np.nan)
        ),
        "status": np.int32(status),
        "iterations": np.int32(pivots),
        "primal_residual": np.float64(np.nan),
        "dual_residual": np.float64(np.nan),
        "basis": np.zeros(n + m + k, np.int8),
    }
    return Solution(**fields, certificate=Certificate(**certificate))
