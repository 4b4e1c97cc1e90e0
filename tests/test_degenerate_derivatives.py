"""Wherever `x` is differentiable we give its derivative, however degenerate the problem is."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import wolfe_jax

from .forms import FORMS, degenerate
from .helpers import one, solver

SHAPE = BATCH, *_ = 400, 3, 1, 6
STEP, ROOM = 1e-6, 1e-3


def x_in_units(problems, units, **options):
    """Solve with the variables and the rows of G scaled, which only ranked rows would notice."""
    of_x, of_rows = units
    factors = dict(P=of_x[:, None] * of_x[..., None], G=of_rows[..., None] * of_x[:, None])
    factors |= dict(R=of_x[:, None], A=of_x[:, None], q=of_x, lb=1 / of_x, ub=1 / of_x)
    factors |= dict(h=of_rows, h_lower=of_rows, penalty=1 / of_rows, quadratic_penalty=of_rows**-2)
    scaled = {name: X * factors.get(name, 1) for name, X in problems.items()}
    s = solver(scaled)(**scaled, **options)
    return s.x * of_x, s.ok


@functools.partial(jax.jit, static_argnames="priority")
def linearised(problems, tangents, units, **options):
    return jax.jvp(lambda p: x_in_units(p, units, **options)[0], (problems,), (tangents,))[1]


class Probe:
    """The derivative of `x` along a direction, and its two one-sided differences in float64."""

    def __init__(self, problems, options, units, dtype):
        self.problems, self.options, self.units, self.dtype = problems, options, units, dtype
        self.zeros = {name: np.zeros_like(X) for name, X in problems.items()}
        self.x = self.moved({}, 0)

    def moved(self, direction, step):
        changed = {name: self.problems[name] + step * d for name, d in direction.items()}
        # There are hundreds of these, so the kernel solves them whoever takes the derivative.
        with jax.default_device(jax.devices("cpu")[0]):
            x, ok = x_in_units(
                self.problems | changed, self.units, **self.options, implementation="native"
            )
        return np.where(np.asarray(ok)[:, None], x, np.nan)

    def differences(self, direction):
        return np.stack([(self.moved(direction, t) - self.x) / t for t in (STEP, -STEP)])

    def derivative(self, direction):
        arrays = self.problems, self.zeros | direction, self.units
        return np.asarray(linearised(*jax.tree.map(self.dtype, arrays), **self.options))

    @functools.cached_property
    def is_resolved(self):
        """float32 cannot tell a slack within its tolerance from none, and so sees a kink there."""
        p, rows = self.problems, np.matvec(self.problems["G"], self.x)
        slacks = abs(np.c_[rows - p["h"], self.x - p["lb"], self.x - p["ub"]])
        return ((slacks < 1e-9) | (slacks > 1e-4)).all(1) | (self.dtype == np.float64)

    @functools.cached_property
    def is_unique(self):
        """Where it is not, the least change of the linear cost moves `x` a long way."""
        if "R" in self.problems:
            return np.linalg.matrix_rank(self.problems["R"]) == self.x.shape[1]
        jumps = [self.differences(dict(q=unit)) for unit in np.eye(self.x.shape[1])]
        return (abs(np.array(jumps)) < 1 / ROOM).all((0, 1, 3))


def check(rng, probe, names):
    """Compare where `x` is differentiable in these arrays, moved together. Return how often."""
    X = probe.problems[names[0]]
    movable = np.isfinite(X) & ((X > 0) | (not names[0].endswith("penalty")))
    if names in [("h",), ("h_lower",)] and "h_lower" in probe.problems:
        # Equal sides are a kink even if x follows neither alone, since it follows both together.
        movable &= probe.problems["h"] != probe.problems["h_lower"]
    if names == ("h", "h_lower"):
        # At a kink in one of two crossed sides, the pieces may happen to agree if both move.
        movable &= probe.problems["h"] >= probe.problems["h_lower"]
    units = np.eye(X[0].size).reshape(-1, *X.shape[1:])
    weights = rng.standard_normal((3, len(units)))
    mixtures = np.tensordot(weights, units, 1)
    directions = [dict.fromkeys(names, movable * d) for d in (*units, *mixtures)]
    differences = np.array([probe.differences(d) for d in directions])

    # Both sides of each direction can agree at a kink, as for a median, so mixtures must add up.
    slopes = differences[: len(units)].mean(1)
    expected = np.r_[slopes, np.tensordot(weights, slopes, 1)]
    agree = (abs(differences - expected[:, None]) < ROOM) & (abs(differences) < 1 / ROOM)
    smooth = agree.all((0, 1, 3)) & probe.is_unique & probe.is_resolved

    found = np.array([probe.derivative(d) for d in directions[len(units) :]])
    right = (abs(found - expected[len(units) :]) < 3 * ROOM).all((0, 2))
    wrong = np.flatnonzero(smooth & ~right)
    assert not len(wrong), f"wrong in {names} for {wrong}, such as {one(probe.problems, wrong[0])}"
    return smooth.sum()


@pytest.mark.parametrize(("dtype", "bits"), [(np.float64, 0), (np.float64, 10), (np.float32, 10)])
@pytest.mark.parametrize("form", FORMS)
def test_derivatives_in_every_array_match_finite_differences(rng, form, dtype, bits):
    """Units of up to 1e3 and down to 1e-3 are powers of two, which keep the ties exact."""
    problems, options = degenerate(rng, form, *SHAPE)
    units = [2.0 ** rng.integers(-bits, bits + 1, (BATCH, SHAPE[axis])) for axis in (1, 3)]
    probe = Probe(problems, options, units, dtype)
    groups = [(name,) for name in probe.problems if (name, form) != ("P", "linear")]
    groups += [("lb", "ub")] + [("h", "h_lower")] * ("h_lower" in probe.problems)
    for names in groups:
        assert check(rng, probe, names) >= 10, f"too few problems are differentiable in {names}"


@pytest.mark.parametrize("large", [1e2, 1e4, 1e6])
def test_a_small_variable_beside_a_large_one_keeps_its_derivative_in_float32(large):
    def x(q, h):
        return wolfe_jax.solve(np.eye(2, dtype="f4"), q, [[0, 1], [0, -1]], h).x

    corridor = jax.jacrev(x)(np.float32([-large, 0]), np.float32([0.01, 0.01]))
    np.testing.assert_allclose(corridor, -np.eye(2), atol=1e-6)
    from_zero = jax.jacrev(x)(np.float32([-large, -0.1]), np.float32([0.2, 0]))
    np.testing.assert_allclose(from_zero, -np.eye(2), atol=1e-6)


@pytest.mark.parametrize("weight", [1e-1, 1e-2, 1e-4])
def test_a_light_task_that_meets_a_bound_moves_with_it_in_float32(weight):
    G, h = np.diag(np.float32([1, weight])), np.float32([0.5, 2 * weight])

    def x(ub):
        return wolfe_jax.solve(np.eye(2, dtype="f4"), [0, 0], G, h, h_lower=h, ub=ub, priority=1).x

    np.testing.assert_allclose(jax.jacrev(x)(np.ones(2, "f4")), [[0, 0], [0, 1]], atol=1e-4)


@pytest.mark.parametrize("friction", [0.3, 1.0])
def test_a_contact_that_lifts_off_has_no_force_for_any_nearby_load(friction):
    G = np.c_[np.r_[np.eye(2), -np.eye(2), [[0, 0]]], [-friction] * 4 + [-1]]
    loads = np.array([[0, 0, 1.0], [0.1, 0, 2], [-0.2, 0.2, 1]])
    jacobians = jax.vmap(jax.jacrev(lambda q: wolfe_jax.solve(np.eye(3), q, G, 0).x))(loads)
    np.testing.assert_allclose(jacobians, 0, atol=1e-10)


def test_an_assignment_that_is_decided_stays_so(rng):
    sums = np.r_[np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))]
    choices = np.stack([np.eye(3)[rng.permutation(3)].ravel() for _ in range(8)])

    def assignment(scores):
        return wolfe_jax.solve(np.eye(9), -scores, A=sums, b=1, lb=0, ub=1).x

    x, change = jax.jvp(assignment, (5 * choices,), (rng.standard_normal(choices.shape),))
    np.testing.assert_allclose(x, choices, atol=1e-12)
    np.testing.assert_allclose(change, 0, atol=1e-10)


def test_a_task_moves_a_variable_whose_unit_is_a_millionth_of_anothers():
    unit = np.array([2.0**9, 1, 2.0**-10], np.float32)
    G, A = np.float32([[0, 0, 1], [-1, 1, 1], [0, 1, 0]]) * unit, np.float32([1, -1, -2]) * unit

    def x(target):
        sides = jnp.stack([target, np.float32(-3)])
        rows = dict(h=jnp.append(np.float32(3), sides), h_lower=jnp.append(np.float32(1), sides))
        s = wolfe_jax.solve(np.diag(unit**2), 0 * unit, G, A=A, b=-5, priority=[1, 2, 2], **rows)
        return s.x * unit

    value, slope = jax.jvp(x, (np.float32(3),), (np.float32(1),))
    np.testing.assert_allclose(value, [-4, -3, 2], atol=1e-4)
    np.testing.assert_allclose(slope, [-2, 0, -1], atol=1e-4)


def test_a_light_crossed_row_holds_a_variable_at_its_bound_beside_another_crossed_row():
    G = [[0, 1, 0], [-2, 0, -2], [-2, 0, -2], [0, 0, 1], [0, 0, 1], [0, 0, -1]]
    p = dict(P=np.diag([9, 6, 9]), q=[0, -7, -60], G=G, h=[3, 3, 3, -3, -1, 1])
    p |= dict(h_lower=[-np.inf, -np.inf, 4, -2, -3, 1], lb=[0, 1, -2], ub=[np.inf, 3, np.inf])
    p = {name: np.array([X], float) for name, X in p.items()}
    units = 2.0 ** np.array([[7, 4, 4]]), 2.0 ** np.array([[9, -8, -5, -7, 9, -7]])
    probe = Probe(p, dict(priority=(0, 0, 1, 1, 2, 2)), units, np.float32)
    np.testing.assert_allclose(probe.x, [[0.5, 7 / 6, -2]])
    slope = probe.derivative(dict(h=np.array([[0.0, 1, 0, -1, 0, 0]])))
    np.testing.assert_allclose(slope, [[-0.5, 0, 0]], atol=1e-4)
