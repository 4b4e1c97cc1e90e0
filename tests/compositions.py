"""Random parametrised CVXPY problems, which are feasible and have one minimiser."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np


class Model(NamedTuple):
    problem: cp.Problem
    parameters: list
    variables: list


def composition(seed):
    """The parameters hold values. Some of the problem's variables are not among `variables`."""
    rng = np.random.default_rng(seed)
    normal = rng.standard_normal

    def pick(*makers):
        return makers[rng.integers(len(makers))]()

    def given(value, **attributes):
        """A parameter or a constant."""
        if rng.random() < 0.5:
            return value
        return cp.Parameter(np.shape(value), value=value, **attributes)

    def weight(shape=()):
        return given(rng.uniform(0.2, 1.5, shape), nonneg=True)

    x = pick(
        lambda: cp.Variable(4),
        lambda: cp.Variable(4, nonneg=True),
        lambda: cp.Variable(4, bounds=[-0.5, 0.7]),
    )
    X = pick(
        lambda: cp.Variable((2, 3)),
        lambda: cp.Variable((3, 2), nonpos=True),
        lambda: cp.Variable((2, 2), symmetric=True),
    )
    x.value, X.value = rng.uniform(0.1, 0.5, 4), np.full(X.shape, -0.2)
    entries, rows = cp.vec(X, order="F"), []

    def named(expression):
        """A variable of the user's own, as DPP often needs."""
        variable = cp.Variable(expression.shape, value=expression.value)
        rows.append(variable == expression)
        return variable

    def plain():
        """Three affine functions without parameters."""
        return pick(
            lambda: x[:3],
            lambda: x[1:] - normal(3),
            lambda: cp.diff(x),
            lambda: cp.cumsum(x[:3]) + normal(3),
            lambda: cp.multiply(normal(3), entries[:3]),
            lambda: normal((3, 4)) @ x + normal((3, X.size)) @ entries + normal(3),
            lambda: named(x[:3] - given(normal(3))),
        )

    def affine():
        return pick(
            plain,
            lambda: plain() - given(normal(3)),
            lambda: given(normal((3, 4))) @ x - given(normal(3)),
            lambda: cp.multiply(given(normal(3)), x[1:]) + given(normal()),
            lambda: cp.vec(given(normal((1, X.shape[0]))) @ X @ normal((X.shape[1], 3)), order="F"),
        )

    def nonnegative(inner):
        return pick(
            lambda: cp.abs(inner()),
            lambda: cp.neg(inner()),
            lambda: cp.pos(convex(inner)),
            lambda: cp.multiply(rng.uniform(0.5, 2, 3), cp.pos(inner())),
        )

    def convex(inner):
        """Three piecewise linear functions."""
        return pick(
            inner,
            inner,
            lambda: nonnegative(inner),
            lambda: nonnegative(inner) - rng.uniform(0, 0.5),
            lambda: cp.maximum(inner(), convex(inner)),
            lambda: cp.maximum(inner(), inner(), normal()),
            lambda: -cp.minimum(inner(), normal(3)),
        )

    def total(inner):
        return pick(
            lambda: cp.sum(convex(inner)),
            lambda: cp.norm1(inner()),
            lambda: cp.norm_inf(inner()),
            lambda: cp.max(convex(inner)),
            lambda: cp.max(inner()[:2]),
            lambda: cp.sum_largest(convex(inner), 2),
            lambda: cp.scalene(inner()[0], 0.5, 2),
        )

    def quadratic(inner):
        F = normal((3, 3))
        return pick(
            lambda: cp.sum_squares(inner()),
            lambda: cp.sum_squares(nonnegative(inner)),
            lambda: rng.uniform(0.5, 2, 3) @ cp.square(inner()),
            lambda: cp.sum(cp.huber(inner(), rng.uniform(0.1, 1))),
            lambda: cp.quad_form(inner(), F @ F.T),
            lambda: cp.quad_over_lin(inner(), 3),
        )

    def both_penalties():
        violation = nonnegative(affine)
        return cp.sum(violation) + cp.sum_squares(violation)

    cost = cp.sum_squares(x - given(normal(4))) + cp.sum_squares(X - given(normal(X.shape)))
    for _ in range(rng.integers(1, 4)):
        cost += pick(
            lambda: total(affine),
            lambda: quadratic(affine),
            lambda: weight() * total(plain),
            lambda: weight() * quadratic(plain),
            lambda: weight(3) @ nonnegative(plain),
            lambda: given(normal(3)) @ plain() + given(normal()),
            both_penalties,
        )
    for _ in range(rng.integers(0, 4)):
        left = pick(
            lambda: convex(affine),
            lambda: total(affine),
            lambda: weight() * total(plain),
            lambda: cp.abs(x),
        )
        rows.append(left <= given(left.value + rng.uniform(0.05, 0.3, left.shape)))
    if rng.random() < 0.5:
        middle = affine()
        rows += [middle <= middle.value + 0.3, middle >= given(middle.value - 0.2)]
    if rng.random() < 0.5:
        left = normal(4) @ x + X[0, 1]
        rows.append(left == given(left.value))
    problem = cp.Problem(pick(lambda: cp.Minimize(cost), lambda: cp.Maximize(2 - cost)), rows)
    return Model(problem, problem.parameters(), pick(lambda: [x], lambda: [X], lambda: [X, x]))


def by_clarabel(problem):
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
