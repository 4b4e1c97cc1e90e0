"""Other solvers on our batches, at their default settings. Converting the arrays is not timed.

Each solver is imported where it is used, so that a benchmark needs only those that it runs.
"""

import jax
import numpy as np

from .workloads import RANK

_EQUALITY = 5  # DAQP's code for a row that is always active


def spelled_out(problems):
    """All eight arrays, each with the batch's axis."""
    count, n = problems["q"].shape
    rows, none = np.zeros((0, n)), np.zeros(0)
    p = dict(
        P=np.zeros((n, n)),
        G=rows,
        h=none,
        A=rows,
        b=none,
        lb=np.full(n, -np.inf),
        ub=np.full(n, np.inf),
    )
    return {
        name: np.broadcast_to(X, (count, *X.shape[-RANK[name] :]))
        for name, X in (p | problems).items()
    }


def daqp_runner(problems):
    """Calls DAQP on each problem from Python, and returns its results.

    If the batch shares its matrices, DAQP sets up once, as we do.
    """
    import daqp

    p = spelled_out(problems)
    count, n = p["q"].shape
    bounds = n if np.isfinite([p["lb"], p["ub"]]).any() else 0
    upper = np.hstack([p["ub"][:, :bounds], p["h"], p["b"]]).clip(max=1e30)
    lower = np.hstack([p["lb"][:, :bounds], p["h"] - np.inf, p["b"]]).clip(min=-1e30)
    kinds = np.zeros(upper.shape, np.intc)
    kinds[:, bounds + p["h"].shape[1] :] = _EQUALITY
    arrays = p["P"], p["q"], np.hstack([p["G"], p["A"]]), upper, lower, kinds
    calls = [[np.array(X[i], order="C") for X in arrays] for i in range(count)]
    if any(problems[name].ndim > 2 for name in "PGA" if name in problems):
        return lambda: [daqp.solve(*call) for call in calls]
    model = daqp.Model()
    model.setup(*(X.copy() for X in calls[0]))

    def again(_, q, __, upper, lower, kinds):
        model.update(f=q, bupper=upper, blower=lower, sense=kinds)
        *answer, info = model.solve()
        return *answer, info | dict(setup_time=0)

    return lambda: [again(*call) for call in calls]


def daqp_hierarchy_runner(p, priority):
    """The same for `problems.ranked`. DAQP's first level, which is hard, has the bounds."""
    import daqp

    n, P = p["q"].shape[1], p["P"]
    ends = (n + np.cumsum(np.bincount(priority))).astype(np.intc)
    kinds = np.zeros(ends[-1], np.intc)
    calls = [
        (P, None if P is None else q, G, np.r_[p["ub"], h], np.r_[p["lb"], lower.clip(min=-1e30)])
        for q, G, h, lower in zip(p["q"], p["G"], p["h"], p["h_lower"], strict=True)
    ]
    return lambda: [daqp.solve(*call, kinds.copy(), break_points=ends) for call in calls]


def daqp_own_clock(results):
    return sum(info["setup_time"] + info["solve_time"] for *_, info in results)


def qpax_arrays(problems):
    """`(P, q, A, b, G, h)`, with the finite bounds as rows."""
    p = spelled_out(problems)
    identity = np.broadcast_to(np.eye(p["q"].shape[1]), p["P"].shape)
    G, h = np.hstack([p["G"], identity, -identity]), np.hstack([p["h"], p["ub"], -p["lb"]])
    finite = np.isfinite(h).all(0)
    return jax.device_put((p["P"], p["q"], p["A"], p["b"], G[:, finite], h[:, finite]))


def qpax_runner(problems):
    import qpax

    arrays, solve = qpax_arrays(problems), jax.jit(jax.vmap(qpax.solve_qp))
    return lambda: solve(*arrays)


def qpax_minimisers(arrays):
    import qpax

    return jax.vmap(qpax.solve_qp_primal)(*arrays)


def elastiqp_solve(P, q, A, b, G, h):
    """One problem of `qpax_arrays`. An infinite penalty makes ElastiQP's rows hard."""
    import elastiqp.jax

    return elastiqp.jax.solve(P, q, G, h, np.inf, A=A, b=b)


def elastiqp_runner(problems):
    arrays, solve = qpax_arrays(problems), jax.jit(jax.vmap(elastiqp_solve))
    return lambda: solve(*arrays)


def moreau_runner(problems, gradient=False):
    """One call of Moreau's batched solver. With `gradient`, it also differentiates sum(x²).

    It chooses its active-set method at these sizes, and warns unless that is named. The sparsity
    patterns are prepared once, and so are matrices that the batch shares.
    """
    import moreau

    P, q, A, b, G, h = map(np.array, qpax_arrays(problems))
    shared = all(problems[name].ndim == 2 for name in "PGA" if name in problems)
    structure, values = [], []
    for M in ((P + P.mT) / 2, np.hstack([A, G])):
        pattern = M.any(0)
        structure += [np.r_[0, pattern.sum(1).cumsum()], pattern.nonzero()[1]]
        values.append(np.ascontiguousarray(M[0, pattern] if shared else M[:, pattern]))
    sides = np.hstack([b, h])
    solver = moreau.CompiledSolver(
        q.shape[1],
        sides.shape[1],
        *structure,
        moreau.Cones(num_zero_cones=b.shape[1], num_nonneg_cones=h.shape[1]),
        moreau.Settings(solver="active_set", device="cpu", batch_size=len(q), enable_grad=gradient),
    )
    solver.setup(*values)

    def run():
        if not shared:
            solver.setup(*values)
        x = solver.solve(q, sides).x
        return [x, solver.backward(2 * x)] if gradient else [x]

    return run


MINIMISERS = {
    "ElastiQP": lambda arrays: jax.vmap(elastiqp_solve)(*arrays).x,
    "qpax": qpax_minimisers,
}
"""Differentiable functions from `qpax_arrays` to `x`."""
