"""Skowronek and Serafin's method. The numbers in brackets are the paper's equations."""

import numpy as np

from .._solution import Status
from ._form import GeneralForm, Outcome
from ._tableau import OutOfPivots, Tableau, eye, zeros


def two_phase(form: GeneralForm, most_pivots: float) -> Outcome:
    (m, n), k = form.A.shape, len(form.H)
    tableau = _phase_one_tableau(form, most_pivots)
    lam, xi = zeros(m, form.c), zeros(k, form.c)
    try:
        if not _minimize_artificials(tableau, 2 * n + k, {}):
            # The prices of phase one combine the rows into a contradiction.
            signs = np.where(np.r_[form.b, form.e] < 0, -1, 1)
            prices = (_reduced_costs(tableau, 2 * n + k)[2 * n + k :] - 1) * signs
            prices[abs(prices) <= tableau.tol] *= 0
            return Outcome(
                Status.INFEASIBLE, tableau.pivots, zeros(n, form.c), prices[:m], prices[m:]
            )
        tableau = _phase_two_tableau(form, tableau)
        pairs = [(j, n + j) for j in range(n) if not form.free[j]]  # (2.26): x'u = 0
        pairs += [(2 * n + i, 2 * n + k + 2 * m + i) for i in range(k)]  # and ξ'v = 0
        partner = dict(pairs) | {b: a for a, b in pairs}
        solved = _minimize_artificials(tableau, 2 * (n + k + m), partner)
        status = Status.OPTIMAL if solved else Status.STALLED
        plus, minus, xi = np.split(tableau.solution()[2 * n + k : -n], [m, 2 * m])
        lam = plus - minus
    except OutOfPivots:
        status = Status.MAX_ITER
    values = tableau.solution()
    return Outcome(status, tableau.pivots, values[:n] - values[n : 2 * n] * form.free, lam, xi)


def _phase_one_tableau(form: GeneralForm, most_pivots: float) -> Tableau:
    """(2.21). Columns: x, the negative parts of free x (2.20), v, and the artificial variables."""
    (m, n), k = form.A.shape, len(form.H)
    rows, right, identity = np.vstack([form.A, form.H]), np.r_[form.b, form.e], eye(m + k, form.c)
    signs = np.where(right < 0, -1, 1)[:, None]
    T = np.hstack(
        [
            signs * np.hstack([rows, -rows * form.free, identity[:, m:]]),
            identity,
            signs * right[:, None],
        ]
    )
    basic = [2 * n + i - m if i >= m and right[i] >= 0 else 2 * n + k + i for i in range(m + k)]
    return Tableau(T, basic, 0, most_pivots)


def _phase_two_tableau(form: GeneralForm, one: Tableau) -> Tableau:
    """(2.24). Columns: x, u or the negative part of x, v, λ⁺, λ⁻ (2.19), ξ, w."""
    (m, n), k = form.A.shape, len(form.H)
    primal = 2 * n + k
    for row in range(m + k):
        sizes = abs(one.T[row, :primal])
        if one.basic[row] >= primal and sizes.max() > one.tol:
            one.pivot(row, int(np.argmax(sizes)), counted=False)
    kept = [row for row in range(m + k) if one.basic[row] < primal]  # the others are redundant
    basic = [one.basic[row] for row in kept]
    top = np.hstack(
        [one.T[kept, :primal], zeros((len(kept), 2 * m + k + n), form.c), one.T[kept, -1:]]
    )

    P, identity = 2 * form.D, eye(n, form.c)
    second = np.where(form.free, -P, -identity)
    blocks = P, second, zeros((n, k), form.c), form.A.T, -form.A.T, form.H.T, 0 * identity
    bottom = np.hstack([*blocks, -form.c[:, None]])
    bottom = bottom - bottom[:, basic] @ top
    bottom *= np.where(bottom[:, -1:] < 0, -1, 1)  # E, by (2.27) and (2.28)
    bottom[:, -1 - n : -1] = identity
    first_w = primal + 2 * m + k
    return Tableau(
        np.vstack([top, bottom]),
        basic + list(range(first_w, first_w + n)),
        one.pivots,
        one.most_pivots,
    )


def _minimize_artificials(tableau: Tableau, artificial: int, partner: dict[int, int]) -> bool:
    """Minimise the sum of the variables from `artificial` on (2.23). True if it reaches zero."""
    while tableau.solution()[artificial:].any():
        values, costs = tableau.solution(), _reduced_costs(tableau, artificial)
        useful = [j for j in range(artificial) if costs[j] < -tableau.tol]
        permitted = [j for j in useful if partner.get(j) not in tableau.basic]
        # Failing those, a variable whose partner is basic at zero, and stays there or leaves.
        # The lexicographic rule does not govern these pivots, so they are rationed.
        if not permitted and tableau.pivots < 10 * len(tableau.T):
            permitted = [j for j in useful if values[partner[j]] == 0]
        if not permitted:
            return False
        entering = min(permitted, key=lambda j: costs[j])
        sizes = abs(tableau.T[:, entering])
        locked = [
            row
            for row, j in enumerate(tableau.basic)
            if values[j] == 0
            and partner.get(j) in [entering, *tableau.basic]
            and sizes[row] > tableau.tol * sizes.max()
        ]
        leaving = (
            max(locked, key=lambda row: sizes[row]) if locked else tableau.leaving_row(entering)
        )
        if leaving is None:
            return False
        tableau.pivot(leaving, entering)
    return True


def _reduced_costs(tableau: Tableau, artificial: int) -> np.ndarray:
    prices = (np.arange(tableau.T.shape[1] - 1) >= artificial).astype(int)
    return prices - prices[tableau.basic] @ tableau.T[:, :-1]
