"""Each form of problem: how to draw it, how to solve it in JAX, and NumPy's answer.

A form draws two batches of one shape, so that one compiled program solves both. The *generic*
problems have one minimiser, which is differentiable. The *degenerate* ones are made of small
integers, and may be infeasible or unbounded.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import wolfe_jax
from testbed import stress_forms
from testbed.problems import planted, small_integers
from wolfe_jax import reference

SHAPE = N, M, K = stress_forms.SHAPE
PRIORITY = 0, 1, 1, 1, 2, 2, 3, 3
SMOOTHING = 0.05
TIMES = 0.0, 0.37, 1.0  # at which a path is compared
STATES, INPUTS, HORIZON = 3, 2, 4


class Answer(NamedTuple):
    status: object
    x: object
    objective: object


class Form(NamedTuple):
    draw: Callable  # from a generator and a count, the generic and the degenerate batch
    solve: Callable  # a batch, in JAX
    expected: Callable  # one problem, in NumPy
    differentiated: Callable | None  # the `x` of one problem whose derivative `solve` has
    jitted: bool = True
    may_give_up: float = 0  # on this share of the degenerate problems, for want of retries


def _answer(function, **options):
    def call(problems):
        solution = function(**problems, **options)
        return Answer(solution.status, solution.x, solution.objective)

    return call


def _form(draw, solve, expected):
    return Form(draw, solve, expected, lambda problem: expected(problem).x)


def _plain(rng, count):
    return planted(rng, count, *SHAPE, condition=10)[0], small_integers(rng, count, *SHAPE)


def _definite(rng, count):
    generic, degenerate = _plain(rng, count)
    return generic, degenerate | dict(P=degenerate["P"] + np.eye(N))


def _least_squares(rng, count):
    degenerate = stress_forms.least_squares(rng, count)[0]
    generic = {name: X for name, X in _plain(rng, count)[0].items() if name not in "Pq"}
    return generic | {name: rng.normal(size=degenerate[name].shape) for name in "Rs"}, degenerate


def _conflicting(rng, count):
    """Generic problems whose rows, but for the first, have two sides and cannot all be met."""
    generic = _plain(rng, count)[0]
    h = generic["h"] - (np.arange(K) > 0) * rng.uniform(0, 2, (count, K))
    return generic | dict(h=h, h_lower=h - np.r_[np.inf, np.ones(K - 1)])


def _soft_rows(rng, count):
    degenerate = stress_forms.quadratic_rows(rng, count)[0]
    prices = {name: rng.uniform(0.1, 2, (count, K)) for name in ("penalty", "quadratic_penalty")}
    lower = np.where(degenerate["h"] < np.inf, degenerate["h"] - 4, -np.inf)
    return _conflicting(rng, count) | prices, degenerate | dict(h_lower=lower)


def _priorities(rng, count):
    return _conflicting(rng, count), stress_forms.priorities(rng, count)[0]


def _priorities_in_numpy(p):
    """In floats, round-off in one level can leave the next with no feasible point."""
    for exact in (False, True):
        solution = reference.solve(**p, priority=PRIORITY, exact=exact)
        if solution.status == wolfe_jax.Status.OPTIMAL:
            break
    return Answer(solution.status, np.asarray(solution.x, float), float(solution.objective))


def _paths(rng, count):
    return [p | dict(dq=1.0 * rng.integers(-2, 3, (count, N))) for p in _plain(rng, count)]


def _path_in_jax(p):
    path = wolfe_jax.solve_path(**p)
    x = [path.at(t) for t in TIMES]
    # As a matrix product, this would be rounded to TF32 on a GPU.
    slope = (p["P"] * x[-1][:, None]).sum(-1) / 2 + p["q"] + TIMES[-1] * p["dq"]
    return Answer(path.status, jnp.concatenate(x, -1), (slope * x[-1]).sum(-1))


def _path_in_numpy(p):
    fixed = {name: X for name, X in p.items() if name not in ("q", "dq")}
    points = [reference.solve(q=p["q"] + t * p["dq"], **fixed) for t in TIMES]
    x = np.concatenate([point.x for point in points])
    return Answer(max(point.status for point in points), x, points[-1].objective)


def _plants(rng, count):
    shapes = dict(A=(STATES, STATES), B=(STATES, INPUTS), C=(1, STATES), x0=(STATES,))
    fixed = dict(Q=np.eye(STATES), R=np.eye(INPUTS), lb=-np.ones(INPUTS), ub=np.ones(INPUTS))
    fixed = {name: np.stack([X] * count) for name, X in fixed.items()}
    generic = {name: rng.normal(size=(count, *shape)) for name, shape in shapes.items()}
    generic |= dict(A=generic["A"] / 2, h=rng.uniform(0.2, 1, (count, 1)))
    degenerate = {name: 1.0 * rng.integers(-1, 2, X.shape) for name, X in generic.items()}
    return generic | fixed, degenerate | fixed | dict(x0=generic["x0"], h=degenerate["h"] + 0.5)


@jax.vmap
def _control_in_jax(p):
    plan = wolfe_jax.solve_mpc(**p, horizon=HORIZON)
    return Answer(plan.status, plan.u.ravel(), plan.objective)


def _control_in_numpy(p):
    """The states are `free + response @ u`."""
    free, response = [p["x0"]], [np.zeros((STATES, HORIZON * INPUTS))]
    for step in np.eye(HORIZON):
        free.append(p["A"] @ free[-1])
        response.append(p["A"] @ response[-1] + np.kron(step, p["B"]))
    free, response = np.concatenate(free[1:]), np.vstack(response[1:])
    Q, R = (np.kron(np.eye(HORIZON), (p[name] + p[name].T) / 2) for name in "QR")
    C = np.kron(np.eye(HORIZON), p["C"])
    h, lb, ub = (np.tile(p[name], HORIZON) for name in ("h", "lb", "ub"))
    cost = response.T @ Q @ response + R, response.T @ Q @ free
    solution = reference.solve(*cost, C @ response, h - C @ free, lb=lb, ub=ub)
    return Answer(solution.status, solution.x, solution.objective + free @ Q @ free / 2)


def _from_a_random_basis(problems):
    basis = np.random.default_rng(0).integers(-1, 2, (len(problems["q"]), N + M + K), np.int8)
    return _answer(wolfe_jax.solve, warm_start=basis)(problems)


def _barrier_minimiser(p):
    """By primal-dual Newton steps, which may start outside the constraints."""
    G, h = np.vstack([p["G"], np.eye(N), -np.eye(N)]), np.r_[p["h"], p["ub"], -p["lb"]]
    P, A, G, h = (p["P"] + p["P"].T) / 2, p["A"], G[h < np.inf], h[h < np.inf]
    x, slack, z = np.zeros(N), np.ones(len(h)), np.ones(len(h))
    for _ in range(60):
        weight = z / slack
        kkt = np.block([[P + G.T * weight @ G, A.T], [A, np.zeros((M, M))]])
        force = p["q"] + G.T @ (z + SMOOTHING / slack - weight * h)
        target = np.linalg.solve(kkt, np.r_[-force, p["b"]])[:N]
        d_slack = h - G @ target - slack
        d_z = SMOOTHING / slack - z - weight * d_slack
        step = 1 / max(1, *(-1.1 * d_slack / slack), *(-1.1 * d_z / z))
        x, slack, z = x + step * (target - x), slack + step * d_slack, z + step * d_z
    return x


_in_jax, _in_numpy = functools.partial(_answer, wolfe_jax.solve), _answer(reference.solve)

FORMS = {
    "qp": _form(_plain, _in_jax(), _in_numpy),
    "solve_path": Form(_paths, _path_in_jax, _path_in_numpy, None),
    "solve_least_squares": _form(
        _least_squares,
        _answer(wolfe_jax.solve_least_squares),
        _answer(reference.solve_least_squares),
    ),
    "priority": _form(_priorities, _in_jax(priority=PRIORITY), _priorities_in_numpy),
    "solve_mpc": _form(_plants, _control_in_jax, _control_in_numpy),
    "penalties": _form(_soft_rows, _in_jax(), _in_numpy),
    "warm_start": Form(_plain, _from_a_random_basis, _in_numpy, None, jitted=False),
    "smoothing": Form(_plain, _in_jax(smoothing=SMOOTHING), _in_numpy, _barrier_minimiser),
    "two_phase": Form(_definite, _in_jax(method="two_phase"), _in_numpy, None, may_give_up=0.1),
}
