"""No value, basis or shape may crash the process, loop for ever or spoil another problem.

`make test-sanitized` also shows that none makes the kernel touch memory that is not its own.
"""

import functools

import jax
import numpy as np
import pytest

import wolfe_jax
from testbed.problems import planted, with_subnormals
from testbed.verify import times
from wolfe_jax import Status

from .forms import degenerate
from .helpers import assert_same_bits, by_reference, cast, default_is_native, solve, solver

COUNT = 96
# The numbers of variables, equalities and rows, around the widths of vector registers.
SIZES = [(3, 1, 5), (1, 0, 0), (1, 3, 9), (2, 0, 33), (4, 4, 0), (7, 9, 1), (8, 0, 8), (17, 3, 16)]
CASES = [(SIZES[0], np.float64), (SIZES[0], np.float32)]
CASES += [(sizes, np.float32 if i % 3 == 1 else np.float64) for i, sizes in enumerate(SIZES[1:])]
FORMS = "plain", "linear", "least squares", "crossed sides", "priorities"


@pytest.fixture(params=CASES, ids=[f"{sizes} {dtype.__name__}" for sizes, dtype in CASES])
def case(request):
    """A generator, the sizes and the precision."""
    sizes, dtype = request.param
    if sizes != SIZES[0] and not default_is_native():
        pytest.skip("the JAX solver takes seconds to compile for each shape")
    return np.random.default_rng(SIZES.index(sizes)), sizes, dtype


def spoiled(rng, problems, dtype):
    """With a few or many hostile values in all problems but every fourth."""
    info = np.finfo(dtype)
    finite = [0, 1, 1e20, 9.9e19, info.max, info.tiny, info.smallest_subnormal, info.eps]
    finite += [info.max**0.5, info.tiny**0.5]
    allows_any = rng.random(COUNT) < 0.3  # the others get past the check of the input

    def spoil(name, X):
        each = (COUNT,) + (1,) * (X.ndim - 1)
        values = rng.choice(finite, X.shape) * rng.choice([-1, 1], X.shape)
        values = np.where(rng.random(X.shape) < 0.5, values, X * wild(X.shape))
        values = np.where(rng.random(each) < 0.2, X * wild(each), values)
        if name.endswith("penalty") or name == "t_max":
            values = np.where(allows_any.reshape(each), values, abs(values))
        invalid = allows_any.reshape(each) & (rng.random(X.shape) < 0.2)
        values = np.where(invalid, rng.choice([np.nan, np.inf, -np.inf], X.shape), values)
        share = rng.choice([0, 0, 0.05, 0.3, 1], each) * (np.arange(COUNT) % 4 > 0).reshape(each)
        return np.where(rng.random(X.shape) < share, values, X).astype(dtype)

    def wild(shape):
        return 2.0 ** np.round(info.maxexp * rng.uniform(-1, 1, shape) ** 3 * 0.99)

    with np.errstate(all="ignore"):
        result = {name: spoil(name, X) for name, X in problems.items()}
        if "P" in problems:  # in wild units it stays convex
            units = np.sqrt(wild((COUNT, 1, problems["P"].shape[-1])))
            result["P"][1::2] = (problems["P"] * units * units.mT)[1::2]
    return result


def drawn(rng, form, sizes):
    problems, options = degenerate(rng, form, COUNT, *sizes)
    if form == "linear":
        del problems["P"]
        options |= dict(P=None, method="dual")
    if form == "least squares":
        rows = rng.choice([1, sizes[0], 2 * sizes[0] + 1])
        R = rng.standard_normal((COUNT, rows, sizes[0]))
        problems |= dict(R=R, s=rng.standard_normal((COUNT, rows)))
    return problems, options


def has_nan(problems):
    return np.any([np.isnan(X).reshape(COUNT, -1).any(1) for X in problems.values()], 0)


def every_fourth(result):
    return jax.tree.map(lambda X: X[::4], result)


@pytest.mark.parametrize("form", FORMS)
def test_solve(case, form):
    rng, sizes, dtype = case
    if form == "priorities" and not sizes[2]:
        pytest.skip("there are no rows to rank")
    clean, options = drawn(rng, form, sizes)
    for codes in [(0, 1), (-128, 128), (-4, 5), (-1, 2)] * 3:
        basis = rng.integers(*codes, (COUNT, sum(sizes)), np.int8)
        problems = spoiled(rng, clean, dtype)
        s = solve(problems, **options, warm_start=basis)
        assert set(s.status) <= set(Status)
        assert (s.status[has_nan(problems)] == Status.INVALID_INPUT).all()
        assert np.isfinite(s.x[s.ok]).all()
        assert (s.iterations >= 0).all()
        expected = solve(cast(clean, dtype), **options, warm_start=basis)
        assert_same_bits(every_fourth(s), every_fourth(expected))


@pytest.mark.parametrize("form", FORMS)
def test_subnormal_numbers_count_as_zero(case, form):
    rng, sizes, dtype = case
    if form == "priorities" and not sizes[2]:
        pytest.skip("there are no rows to rank")
    clean, options = drawn(rng, form, sizes)
    clean, basis = cast(clean, dtype), np.zeros((COUNT, sum(sizes)), np.int8)
    expected = solve(clean, **options, warm_start=basis)
    found = solve(with_subnormals(rng, clean), **options, warm_start=basis)
    np.testing.assert_array_equal(found.status, expected.status)
    np.testing.assert_allclose(found.objective, expected.objective, rtol=1e-5, atol=1e-5)


def test_paths(case):
    rng, sizes, dtype = case
    clean, _ = drawn(rng, "plain", sizes)
    del clean["h_lower"]
    clean |= dict(dq=rng.standard_normal(clean["q"].shape), t_max=rng.uniform(0, 9, COUNT))
    capacity = [4, 2, 30, 3][SIZES.index(sizes) % 4]
    expected = solve(cast(clean, dtype), max_breakpoints=capacity)
    assert_paths_end_as_the_reference_says(cast(cast(clean, dtype), float), expected, capacity)
    for _ in range(8):
        problems = spoiled(rng, clean, dtype)
        path = solve(problems, max_breakpoints=capacity)
        assert (path.status[has_nan(problems)] == Status.INVALID_INPUT).all()
        assert ((path.count >= 0) & (path.count <= capacity)).all()
        is_empty = np.isin(path.status, [Status.INFEASIBLE, Status.NONCONVEX, Status.INVALID_INPUT])
        assert not path.count[is_empty].any()
        assert np.isfinite(path.x[path.ok]).all()
        assert (np.diff(path.t[path.ok]) >= 0).all()
        ends = path.t[path.ok, -1], problems["t_max"][path.ok]
        np.testing.assert_allclose(*ends, rtol=1e-6, atol=np.finfo(dtype).tiny)
        assert_same_bits(every_fourth(path), every_fourth(expected))


def assert_paths_end_as_the_reference_says(problems, path, capacity):
    def at(t):
        fixed = {name: X for name, X in problems.items() if name not in ("dq", "t_max")}
        return fixed | dict(q=problems["q"] + t[:, None] * problems["dq"])

    # A cost that is bounded at both ends of a path is bounded between them.
    start, end = by_reference(at(0 * problems["t_max"])), by_reference(at(problems["t_max"]))
    statuses = np.where(start.ok, end.status, start.status)
    # A jump takes two breakpoints, and is left out whole.
    is_full = (path.status == Status.MAX_ITER) & (path.count >= capacity - 1) & start.ok
    np.testing.assert_array_equal(path.status[~is_full], statuses[~is_full])
    assert path.ok.any() and (path.t[is_full, -1] < problems["t_max"][is_full]).all()

    is_bounded = start.ok & end.ok
    last, x = at(np.where(is_bounded, path.t[:, -1], 0)), path.x[:, -1]
    cost, least = (x * (times(last["P"], x) / 2 + last["q"])).sum(1), by_reference(last).objective
    np.testing.assert_allclose(cost[is_bounded], least[is_bounded], rtol=1e-4, atol=1e-4)


@pytest.mark.kernel_only("each case is slow to compile")
@pytest.mark.parametrize("form", ["least squares", "crossed sides", "priorities"])
def test_derivatives(case, form):
    rng, sizes, dtype = case
    if (sizes, dtype) not in [CASES[0], *CASES[4::3]]:
        pytest.skip("a derivative is slow to compile")
    clean, options = drawn(rng, form, sizes)

    @jax.jit
    @functools.partial(jax.grad, has_aux=True)
    def gradient(problems):
        s = solver(problems)(**problems, **options)
        return jax.numpy.where(s.ok[:, None], s.x, 0).sum(), s.ok

    expected = jax.device_get(gradient(cast(clean, dtype)))
    for _ in range(8):
        found, ok = jax.device_get(gradient(spoiled(rng, clean, dtype)))
        assert not any(X[~ok].any() for X in found.values())
        assert_same_bits(every_fourth((found, ok)), every_fourth(expected))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_predictive_control(rng, dtype):
    shapes = dict(A=(2, 2), B=(2, 1), C=(1, 2), x0=(2,), q=(2,))
    clean = {name: rng.standard_normal((COUNT, *shape)) for name, shape in shapes.items()}
    clean |= {name: np.ones((COUNT, 1)) for name in ("ub", "h", "penalty")}
    clean |= dict(Q=np.tile(np.eye(2), (COUNT, 1, 1)), R=np.ones((COUNT, 1, 1)))
    clean = cast(clean, dtype)
    plan = jax.jit(jax.vmap(lambda p, basis: wolfe_jax.solve_mpc(**p, warm_start=basis, horizon=3)))
    for _ in range(8):
        basis = rng.integers(-128, 128, (COUNT, 3, 2), np.int8)
        problems = spoiled(rng, clean, dtype)
        found, expected = jax.device_get([plan(p, basis) for p in (problems, clean)])
        assert expected.ok.all()
        assert (found.status[has_nan(problems)] == Status.INVALID_INPUT).all()
        assert np.isfinite(found.u[found.ok]).all()
        assert_same_bits(every_fourth(found), every_fourth(expected))


def by_default_and_with(rng, **options):
    """Solutions of generic problems. With the options, hostile neighbours must change none."""
    clean, _ = planted(rng, COUNT, *SIZES[0])
    found = solve(clean, **options)
    beside_hostile = solve(spoiled(rng, clean, np.float64), **options)
    assert_same_bits(every_fourth(beside_hostile), every_fourth(found))
    default = solve(clean)
    assert default.ok.all() and default.iterations.any()
    return default, found


@pytest.mark.kernel_only("each case is slow to compile")
def test_with_no_pivots_only_an_optimal_start_is_solved(rng):
    default, found = by_default_and_with(rng, max_iter=0)
    expected = np.where(default.iterations > 0, Status.MAX_ITER, Status.OPTIMAL)
    np.testing.assert_array_equal(found.status, expected)
    assert not found.iterations.any() and np.isfinite(found.x).all()


@pytest.mark.kernel_only("each case is slow to compile")
def test_a_limit_on_pivots_beyond_32_bits_changes_nothing(rng):
    assert_same_bits(*by_default_and_with(rng, max_iter=2**40))


@pytest.mark.kernel_only("each case is slow to compile")
def test_a_tolerance_below_round_off_gives_the_best_point_as_inaccurate(rng):
    default, found = by_default_and_with(rng, tol=1e-300)
    assert (found.status[~found.ok] == Status.INACCURATE).all()
    assert found.ok.mean() < 0.5  # a residual is zero only by chance
    np.testing.assert_allclose(found.x, default.x, atol=1e-6)


@pytest.mark.parametrize("batch", [(0,), (3, 0), (2, 1, 3, 1, 2), (1,) * 9 + (2,)], ids=str)
def test_odd_and_empty_batches(rng, batch):
    problems, x = planted(rng, 1, *SIZES[0])
    # Each array has its own choice of the batch's axes.
    for name, X in problems.items():
        own = batch if name == "q" else tuple(rng.choice([1, size]) for size in batch)
        own = own[0 if name == "q" else rng.integers(len(batch) + 1) :]
        problems[name] = np.broadcast_to(X[0], own + X.shape[1:])
    s = solve(problems, method="dual")
    np.testing.assert_allclose(s.x, np.broadcast_to(x[0], (*batch, 3)), atol=1e-9, strict=True)


def test_no_variables_or_nothing_to_fit():
    with pytest.raises(ValueError, match="q has shape"):
        wolfe_jax.solve(np.zeros((0, 0)), np.zeros(0))
    s = wolfe_jax.solve_least_squares(np.zeros((0, 2)), np.zeros(0), lb=1, ub=1, method="dual")
    assert (s.status, s.objective, s.x.tolist()) == (Status.OPTIMAL, 0, [1, 1])
