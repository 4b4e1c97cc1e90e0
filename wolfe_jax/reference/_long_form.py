"""Wolfe's long form, which is Lemke's method, on the optimality conditions of the general form.

With free variables split and equalities doubled, all is `z = (x, ξ) >= 0` and `s = Mz + r >= 0`
with `s'z = 0`. One artificial variable is added to every row, and from then on the partner of the
variable that left enters next. For a convex problem this ends at a solution, or on a ray that
proves there is none.
"""

import numpy as np

from .._solution import Status
from ._form import GeneralForm, Outcome
from ._tableau import OutOfPivots, Tableau, eye, zeros


def long_form(form: GeneralForm, most_pivots: float) -> Outcome:
    m, n = form.A.shape
    identity = eye(n, form.c)
    split = np.hstack([identity, -identity[:, form.free]])
    P = split.T @ (2 * form.D) @ split
    H, e = np.vstack([form.A, -form.A, form.H]) @ split, np.r_[form.b, -form.b, form.e]
    M = np.block([[P, H.T], [-H, zeros((len(H), len(H)), form.c)]])

    def outcome(status: Status, pivots: int, z: np.ndarray) -> Outcome:
        x, plus, minus, xi = np.split(z, np.cumsum([len(P), m, m]))
        return Outcome(status, pivots, split @ x, plus - minus, xi)

    status, pivots, z = _lemke(M, np.r_[split.T @ form.c, e], 0, most_pivots)
    if status != Status.UNBOUNDED:
        return outcome(status, pivots, z)
    # The ray shows the problem or its dual infeasible. Without a cost, only the first can be.
    status, pivots, farkas = _lemke(M, np.r_[zeros(len(P), form.c), e], pivots, most_pivots)
    if status == Status.OPTIMAL:
        return outcome(Status.UNBOUNDED, pivots, z)
    return outcome(Status.INFEASIBLE if status == Status.UNBOUNDED else status, pivots, farkas)


def _lemke(
    M: np.ndarray, r: np.ndarray, pivots: int, most_pivots: float
) -> tuple[Status, int, np.ndarray]:
    """A solution `z`, or `UNBOUNDED` and the `z` part of a ray. Columns: s, z, the artificial."""
    size = len(r)
    artificial, identity = 2 * size, eye(size, r)
    T = np.hstack([identity, -M, -identity.sum(1)[:, None], r[:, None]])
    tableau = Tableau(T, list(range(size)), pivots, most_pivots)
    status = Status.OPTIMAL
    try:
        if r.min() < -tableau.zero:
            # Of equally negative rows the last, which leaves every row lexicographically positive.
            left = size - 1 - int(np.argmin(r[::-1]))
            tableau.pivot(left, artificial)
            while tableau.solution()[artificial] > 0:
                entering = (left + size) % (2 * size)
                row = tableau.leaving_row(entering)
                if row is None:
                    ray = zeros(artificial + 1, r)
                    ray[tableau.basic] = -tableau.T[:, entering]
                    ray[entering] += 1
                    ray[ray <= tableau.tol * ray.max()] *= 0
                    return Status.UNBOUNDED, tableau.pivots, ray[size:artificial]
                left = tableau.basic[row]
                tableau.pivot(row, entering)
    except OutOfPivots:
        status = Status.MAX_ITER
    return status, tableau.pivots, tableau.solution()[size:artificial]
