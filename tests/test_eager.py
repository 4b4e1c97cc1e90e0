"""Calls outside `jit`."""

import threading
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import numpy as np
import pytest

import wolfe_jax
from benchmarks.problems import planted, small_integers
from wolfe_jax._batching import eager

from .helpers import SHAPE, solve


def test_the_second_stage_waits_until_it_is_needed_and_new_lengths_compile_nothing(caplog):
    def compiled(q):
        caplog.clear()
        with jax.log_compiles():
            solution = wolfe_jax.solve(None, q, lb=0, tol=2e-9)
        assert all(isinstance(X, jax.Array) for X in jax.tree.leaves(solution))
        return [r.message.split()[1] for r in caplog.records if r.message.startswith("Compiling")]

    assert compiled(np.ones((9, 1))) == ["jit(first_stage)"]
    assert (
        compiled(np.ones((1, 1)))
        == compiled(np.ones((300, 1)))
        == compiled(np.ones((2, 3, 1)))
        == []
    )
    assert compiled(-np.ones((5, 1))) == ["jit(second_stage)"]


def test_pieces_threads_and_neighbours_change_no_bit(rng, monkeypatch):
    problems = small_integers(rng, *SHAPE)
    whole = solve(problems)
    with ThreadPoolExecutor(3) as pool:
        parts = pool.map(lambda i: solve({k: X[i::3] for k, X in problems.items()}), range(3))
    for i, part in enumerate(parts):
        chex.assert_trees_all_equal(part, jax.tree.map(lambda X, i=i: X[i::3], whole))

    on_host = eager._on_host
    monkeypatch.setattr(eager, "_cores", lambda: 5)
    monkeypatch.setattr(eager, "_on_host", lambda *arguments: on_host(*arguments[:-1], False))
    chex.assert_trees_all_equal(solve(problems), whole)


@pytest.mark.parametrize("size", [5, 1000, 3201, 100_000])
@pytest.mark.parametrize("workers", [1, 2, 7])
def test_no_core_gets_much_more_than_its_share(size, workers):
    step = eager._even_step(size, 3200, workers)
    rounds = -(-size // (step * workers))
    assert step <= 3200
    assert rounds * step <= 1.01 * size / workers + 16


def test_an_interruption_cancels_the_waiting_pieces():
    done = []

    def work(item):
        if item == 0:
            raise KeyboardInterrupt
        done.append(np.linalg.eigvalsh(np.eye(200)))

    with pytest.raises(KeyboardInterrupt):
        eager._for_each(work, range(2000), 2)
    assert len(done) < 1999


def test_a_call_does_not_queue_behind_that_of_another_thread():
    begun, released = threading.Event(), threading.Event()

    def blocking(_):
        begun.set()
        assert released.wait(60)

    with ThreadPoolExecutor(1) as other:
        first = other.submit(eager._for_each, blocking, range(4), 2)
        assert begun.wait(60)
        eager._for_each(lambda _: released.set(), range(4), 2)
        first.result()


def test_results_stay_on_the_device_of_the_arguments_and_are_their_own(rng):
    problems, x = planted(rng, *SHAPE)
    device = jax.devices()[1]
    solution = wolfe_jax.solve(**problems | dict(q=jax.device_put(problems["q"], device)))
    problems["P"][:] = np.nan
    assert solution.x.devices() == {device}
    np.testing.assert_allclose(solution.x, x, atol=1e-9)


def test_a_bad_schedule_is_refused(monkeypatch):
    monkeypatch.setenv("WOLFE_JAX_SCHEDULE", "gpu")
    for call in (wolfe_jax.solve, jax.jit(wolfe_jax.solve)):
        with pytest.raises(ValueError, match="WOLFE_JAX_SCHEDULE is 'gpu'"):
            call(np.eye(1), np.ones(1))
