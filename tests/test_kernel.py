"""The kernel's answer to a problem depends on that problem alone, bit for bit."""

import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from jax import lax

import wolfe_jax
from testbed.problems import planted
from testbed.verify import is_proved

from . import helpers
from .forms import FORMS, degenerate
from .helpers import assert_same_bits, cast, one, run_python

MATRICES = "P", "R", "G", "A"
SIZES = 11, 2, 13  # none fills a whole number of vector registers


def solve(problems, **options):
    return helpers.solve(problems, implementation="native", **options)


def drawn(rng, form, count):
    """Half of the problems are disturbed, since small integers would hide round-off."""
    problems, options = degenerate(rng, "plain" if form == "path" else form, count, *SIZES)
    for name in {"q", "s", "G", "R"} & set(problems):
        X = problems[name][::2]
        X *= np.random.default_rng(1).uniform(0.99, 1.01, X.shape)
    if form == "path":
        del problems["h_lower"]
        problems["dq"] = rng.standard_normal(problems["q"].shape)
    return problems, options


def part(tree, index):
    return jax.tree.map(lambda X: X[index], tree)


each_form = pytest.mark.parametrize("form", [*FORMS, "path"])


@each_form
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_length_and_order_of_the_batch_change_no_bit(rng, form, dtype):
    problems, options = drawn(rng, form, 600)
    problems = cast(problems, dtype)
    whole = solve(problems, **options)
    assert whole.ok.any()
    for index in (rng.permutation(600), rng.permutation(600)[:7], 0, 599):
        assert_same_bits(solve(part(problems, index), **options), part(whole, index))


@each_form
@pytest.mark.parametrize("shared", ["PRGA", "PR", "GA"])
def test_sharing_matrices_changes_no_bit(rng, form, shared):
    problems, options = drawn(rng, form, 40)
    for source in range(4):
        common = {name: problems[name][source] for name in shared if name in problems}
        copies = {name: np.tile(X, (40, 1, 1)) for name, X in common.items()}
        expected = solve(problems | copies, **options)
        assert_same_bits(solve(problems | common, **options), expected)
        assert_same_bits(solve(one(problems | copies, 39), **options), part(expected, 39))


def test_jit_vmap_and_scan_change_no_bit(rng):
    problems, _ = drawn(rng, "plain", 40)

    def each(problem):
        return wolfe_jax.solve(**problem, implementation="native")

    expected = solve(problems)
    for function in (jax.jit(each), jax.vmap(each), lambda p: lax.map(each, p)):
        assert_same_bits(jax.device_get(function(problems)), expected)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="cores cannot be chosen here")
@pytest.mark.parametrize("threads", [1, 5])
def test_the_number_of_threads_changes_no_bit(rng, tmp_path, threads):
    batches = [drawn(rng, form, 2000) for form in ("plain", "both penalties", "priorities")]
    batches[0][0]["q"][::5] *= 1e-310  # which some threads would flush to zero and others not
    (tmp_path / "in").write_bytes(pickle.dumps(batches))
    program = f"""
import os, pathlib, pickle, sys
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{threads}])
import jax, wolfe_jax
jax.config.update("jax_enable_x64", True)
folder = pathlib.Path(sys.argv[1])
batches = pickle.loads((folder / "in").read_bytes())
found = [wolfe_jax.solve(**p, **options, implementation="native") for p, options in batches]
(folder / "out").write_bytes(pickle.dumps(jax.device_get(jax.tree.leaves(found))))
"""
    run_python("-c", program, tmp_path, NPROC=str(threads))
    expected = [solve(problems, **options) for problems, options in batches]
    assert_same_bits(pickle.loads((tmp_path / "out").read_bytes()), expected)


def controllers(rng, count, ticks=6):
    """For each, the ticks of a loop with constant matrices, and their answers from one batch."""
    problems, _ = planted(rng, count, *SIZES)
    problems["q"] = 3 * rng.standard_normal((ticks, *problems["q"].shape))
    calls = [
        [
            {name: X[t, i] if name == "q" else X[i] for name, X in problems.items()}
            for t in range(ticks)
        ]
        for i in range(count)
    ]
    expected = solve(problems)
    assert is_proved(problems, expected, 1e-9).all()
    return calls, expected


@pytest.mark.parametrize("count", [1, 3, 40], ids=["one", "a few", "more than are remembered"])
def test_controllers_that_take_turns_change_no_bit(rng, count):
    calls, expected = controllers(rng, count)
    for tick in range(6):
        for i in rng.permutation(count):
            assert_same_bits(solve(calls[i][tick]), part(expected, (tick, i)))


def test_threads_that_share_controllers_change_no_bit(rng):
    calls, expected = controllers(rng, 6)
    jobs = rng.integers(6, size=(600, 2))
    with ThreadPoolExecutor(6) as pool:
        found = list(pool.map(lambda job: solve(calls[job[1]][job[0]]), jobs))
    for solution, job in zip(found, jobs, strict=True):
        assert_same_bits(solution, part(expected, tuple(job)))


def fresh(problem, **options):
    """The answer from the middle of a batch of other matrices, which no set-up can be kept for."""
    factors = np.array([3, 1, 5], problem["h"].dtype)[:, None, None]
    batch = {name: factors * X if name in MATRICES else X for name, X in problem.items()}
    return part(solve(batch, **options), 1)


@pytest.mark.parametrize("name", MATRICES)
def test_a_matrix_that_is_changed_in_place_is_noticed(rng, name):
    problem = one(planted(rng, 1, *SIZES, active=9)[0], 0)
    if name == "R":
        del problem["P"], problem["q"]
        problem |= dict(R=rng.standard_normal((15, 11)), s=9 * rng.standard_normal(15))
    # JAX reads a well-aligned array where it lies, so the kernel sees the same address each time.
    memory = np.empty(problem[name].size + 8)
    X = memory[-memory.ctypes.data % 64 // 8 :][: problem[name].size].reshape(problem[name].shape)
    X[:], problem[name] = problem[name], X
    for index in (0, X.size - 1, X.size // 2):
        for _ in range(3):
            solve(problem)
        X.flat[index] += 1e-3
        assert_same_bits(solve(problem), fresh(problem))


def test_the_same_matrices_under_other_vectors_and_options_change_no_bit(rng):
    problem = one(planted(rng, 1, *SIZES, active=6)[0], 0)
    n, m, k = SIZES
    variants = [
        (problem, {}),
        (problem, dict(tol=1e-4)),
        (problem, dict(max_iter=2)),
        (problem, dict(priority=np.arange(k) % 3)),
        (problem, dict(warm_start=rng.integers(-1, 2, n + m + k, np.int8))),
        (problem | dict(q=1e9 * problem["q"]), dict(method="dual")),
        (problem | dict(lb=problem["ub"].clip(max=1)), {}),
        (problem | dict(h=np.where(np.arange(k) % 2, problem["h"], np.inf)), {}),
        (problem | dict(h_lower=problem["h"]), dict(penalty=1.0)),
        (problem | dict(h=problem["h"] - 1), dict(quadratic_penalty=1.0)),
        (problem | dict(h=problem["h"] - 1), dict(quadratic_penalty=1e6)),
        (cast(problem, np.float32), {}),
        (cast(cast(problem, np.float32), np.float64), {}),
    ]
    expected = [fresh(p, **options) for p, options in variants]
    for i in rng.integers(len(variants), size=100):
        p, options = variants[i]
        assert_same_bits(solve(p, **options), expected[i])


def test_a_program_from_the_persistent_cache_finds_the_kernel(tmp_path):
    program = (
        "import jax, wolfe_jax; print(jax.jit(lambda q: wolfe_jax.solve([[1]], q[None]).x)(-2))"
    )
    cache = dict(
        JAX_COMPILATION_CACHE_DIR=str(tmp_path), JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0"
    )
    for _ in range(2):
        assert run_python("-c", program, **cache).strip() == "[2.]"
        assert any(tmp_path.iterdir())


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("sizes", [(2, 0, 7), (6, 2, 12), (16, 4, 24), (24, 1, 0)])
def test_the_first_pass_agrees_with_the_general_loop(rng, sizes, dtype):
    """A warm start, even a cold one, goes straight to the general loop."""
    p = planted(rng, 101, *sizes, active=min(sizes[2], 1))[0]
    p |= dict(q=3 * p["q"], h_lower=p["h"] - 3, penalty=rng.choice([0.1, 5, np.inf], p["h"].shape))
    p, tol = cast(p, dtype), 1e-9 if dtype == np.float64 else 1e-4
    in_lanes, general = solve(p), solve(p, warm_start=np.zeros(sum(sizes), np.int8))
    assert in_lanes.ok.all() and general.ok.all()
    for name in ("x", "y", "z", "z_box", "objective", "primal_residual", "dual_residual"):
        np.testing.assert_allclose(getattr(in_lanes, name), getattr(general, name), tol, tol)
    assert not solve(p, warm_start=in_lanes.basis).iterations.any()
