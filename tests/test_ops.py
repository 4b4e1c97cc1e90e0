"""The operations mean the same in all forms, and the mathematics stays free of hints."""

import re

import jax
import numpy as np
import pytest

from wolfe_jax import _ops
from wolfe_jax._batching import schedules
from wolfe_jax._ops import in_turn, lockstep
from wolfe_jax._ops.in_turn import brief

from .helpers import ROOT


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
@pytest.mark.parametrize("nan", [np.nan, -np.nan])
def test_best_passes_over_a_nan_of_either_sign(platform, nan):
    with schedules.for_platform(platform).traced():
        staged = jax.jit(lambda v: _ops.stage(lambda: _ops.best(v)))
        value, index = staged(np.array([1, nan, 3, -7, 3]))
    assert (value, index) == (pytest.approx(3), 2)


@pytest.mark.parametrize("n", [5, 20, 70])
def test_the_best_of_numbers_that_are_not_positive_is_zero_at_the_first_index(rng, n):
    score = np.r_[-rng.random(n - 2), -np.inf, -0.0]
    with schedules.for_platform("cpu").traced():
        staged = jax.jit(lambda v: _ops.stage(lambda: _ops.best_number(v)))
        assert staged(score) == (0, 0)
        assert staged(np.r_[score[:-1], np.inf]) == (np.inf, n - 1)


@pytest.mark.parametrize(("n", "size"), [(7, 14), (12, 24), (25, 32), (43, 86)])
def test_a_square_takes_outer_products_and_multiplies_sparse_vectors(rng, n, size):
    M, u, v = rng.standard_normal((n, n)), *rng.standard_normal((2, n))
    spans = (0, 0), (0, 1), (n - 1, n), (n // 3, n - 2), (0, n)
    weights = [np.where((a <= np.arange(n)) & (np.arange(n) < b), u, 0) for a, b in spans]

    def work(M, u, v, weights):
        T = _ops.square([(0, 0, M)], n).grown(size)
        T = T.less((_ops.extend(u, T.size), _ops.extend(v, T.size)))
        return T.dense()[:n, :n], T.column(np.int32(3))[:n], [T.times(w)[:n] for w in weights]

    with schedules.for_platform("cpu").traced():
        staged = jax.jit(lambda *arrays: _ops.stage(lambda: work(*arrays)))
        dense, column, products = staged(M, u, v, weights)
    expected = M - np.outer(v, u)
    np.testing.assert_allclose(dense, expected, atol=1e-12)
    np.testing.assert_allclose(column, expected[3], atol=1e-12)
    np.testing.assert_allclose(products, weights @ expected, atol=1e-12)


@pytest.mark.parametrize("n", [8, 16, 28])
def test_pivots_clear_their_rows_and_columns_whenever_the_pass_comes(rng, n):
    steps = np.array([[1, 3], [-1, 0], [3, -1], [-1, -1], [0, n - 1], [2, 1], [5, -1]], np.int32)
    M, v = rng.standard_normal((n, n)), rng.standard_normal(n)
    products = rng.standard_normal((len(steps), 2, 2, n)) * (steps >= 0)[..., None, None]

    def work(M, v, steps, products):
        def step(number, T):
            positions, pairs = _ops.pick(steps, number), _ops.pick(products, number)
            pairs = [(pairs[i, 0], pairs[i, 1]) for i in range(2)]
            return T.after_pivots([positions[0], positions[1]], pairs).end_of_step()

        T = _ops.count_up(len(steps), step, _ops.square([(0, 0, M)], n).grown(n))
        T = T.after_pivot(steps[0, 1], (v, v), steps[0, 1] < 0)
        return T.dense(), T.column(steps[0, 0]), T.diagonal(), T.times(v)

    with schedules.for_platform("cpu").traced():
        staged = jax.jit(lambda *arrays: _ops.stage(lambda: work(*arrays)))
        found = staged(M.copy(), v, steps, products)
    for positions, pairs in [*zip(steps, products, strict=True), (steps[0, 1:], [(v, v)])]:
        M[positions[positions >= 0]] = M[:, positions[positions >= 0]] = 0
        M -= sum(np.outer(row, column) for column, row in pairs)
    for ours, expected in zip(found, (M, M[1], M.diagonal(), v @ M), strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-12)


@pytest.mark.parametrize("height", [32, 33, 96])
def test_a_tuned_routine_reduces_every_row_of_a_tall_matrix(rng, height):
    M = rng.standard_normal((height, height + 1)) + 9 * np.eye(height, height + 1)
    M[-1, -1] = np.nan
    with schedules.for_platform("cpu").traced():
        found = jax.jit(lambda M: in_turn.stage(lambda: (_ops.largest(M), _ops.total(M)), True))(M)
    np.testing.assert_allclose(found, [abs(M).max(0), M.sum(0)], atol=1e-12)


@pytest.mark.parametrize("form", [lockstep, brief])
def test_each_form_has_every_operation(form):
    assert [name for name in in_turn.__all__ if not hasattr(form, name)] == []


def test_the_mathematics_reaches_the_compiler_only_through_the_operations():
    files = [
        path
        for name in ("_methods", "_tableau")
        for path in (ROOT / "wolfe_jax" / name).glob("*.py")
    ]
    hints = re.compile(r"_ops\.\w+ import|lax\.(while_loop|cond|fori_loop|scan|map)|XLA|LLVM")
    assert len(files) > 20
    assert [path.name for path in files if hints.search(path.read_text())] == []
