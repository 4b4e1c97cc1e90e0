"""Calls outside `jit`: threads, interruptions, memory and JAX's contexts."""

import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import wolfe_jax
from testbed.problems import planted, small_integers
from wolfe_jax._batching import interruptible, memory

from .helpers import SHAPE, assert_same_bits, run_python, solve


def test_results_stay_on_the_device_of_the_arguments_and_are_their_own(rng):
    problems, x = planted(rng, *SHAPE)
    device = jax.devices()[1]
    solution = wolfe_jax.solve(**problems | dict(q=jax.device_put(problems["q"], device)))
    problems["P"][:] = np.nan
    assert all(X.devices() == {device} for X in jax.tree.leaves(solution))
    np.testing.assert_allclose(solution.x, x, atol=1e-9)


def test_several_threads_may_call_at_once(rng):
    batches = [small_integers(rng, *SHAPE) for _ in range(12)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(solve, batches))
    assert_same_bits(together, [solve(problems) for problems in batches])


def test_a_thread_that_outlives_the_main_one_can_solve_a_large_batch():
    program = """
import threading, numpy as np, wolfe_jax

def work():
    threading.main_thread().join()
    q = np.random.default_rng(0).standard_normal((60_000, 3), np.float32)
    print(np.array_equal(wolfe_jax.solve(np.eye(3), q, lb=0).x, np.maximum(-q, 0)))

threading.Thread(target=work).start()
"""
    assert run_python("-c", program).strip() == "True"


@pytest.mark.skipif(sys.platform == "win32", reason="a process cannot send itself Ctrl-C there")
@pytest.mark.kernel_only("XLA cannot interrupt a compiled loop")
def test_ctrl_c_ends_a_call_that_would_take_many_minutes():
    program = """
import os, signal, threading, numpy as np, wolfe_jax

rng = np.random.default_rng(0)
G, q = rng.standard_normal((200, 100)), rng.standard_normal((20_000, 1, 100))
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    wolfe_jax.solve(np.eye(100), q, G, rng.random((20, 200))).x.block_until_ready()
except KeyboardInterrupt:
    print("interrupted, and then", wolfe_jax.solve([[1]], [-2]).x)
"""
    assert run_python("-c", program, timeout=120).strip() == "interrupted, and then [2.]"


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_an_accidental_outer_product_of_batches_is_refused(transform):
    P, q = np.ones((10**6, 1, 1, 1)), np.ones((10**6, 1))
    with pytest.raises(MemoryError, match=r"\(1000000, 1000000\)"):
        transform(wolfe_jax.solve)(P, q)


@pytest.mark.kernel_only("the pieces of the JAX solver have other lengths")
def test_a_long_call_gives_the_same_bits_on_the_same_device(rng, monkeypatch):
    problems, _ = planted(rng, *SHAPE)
    problems["q"] = jax.device_put(np.stack([problems["q"], -problems["q"]]), jax.devices()[1])
    expected = solve(problems)
    monkeypatch.setattr(interruptible, "_seconds_each", lambda _: 0.02)
    solution = wolfe_jax.solve(**problems)
    assert solution.x.devices() == {jax.devices()[1]}
    assert_same_bits(jax.device_get(solution), expected)


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such limits")
@pytest.mark.parametrize(
    ("groups", "limits"),
    [
        ("0::/", {"memory.max": 10**6}),
        ("0::/job/step", {"job/memory.max": 10**6, "job/step/memory.max": "max"}),
        ("4:memory:/docker/1\n3:cpu:/\n0::/", {"memory/memory.limit_in_bytes": 10**6}),
    ],
)
def test_a_containers_limit_counts(tmp_path, monkeypatch, groups, limits):
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    monkeypatch.setattr(memory, "_limit", memory._limit.__wrapped__)
    with pytest.raises(MemoryError, match="this process may use"):
        wolfe_jax.solve([[1]], np.ones((123_456, 1)))


def test_priorities_do_not_copy_a_shared_matrix_on_the_host(rng):
    G, h = rng.standard_normal((80, 40)), 99 + rng.random((1000, 80))
    p = dict(P=None, q=np.ones(40), G=G, h=h, lb=-1, ub=1, priority=1, method="dual")
    assert solve(p).ok.all()
    tracemalloc.start()
    try:
        solve(p)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < len(h) * G.nbytes / 3


def on_device():
    return dict(P=jnp.eye(2), q=jnp.array([[1.0, -2]] * 5), lb=jnp.zeros(2))


def test_arrays_on_the_device_need_no_transfer():
    problems = on_device()
    with jax.transfer_guard("disallow"):
        solution = wolfe_jax.solve(**problems)
    np.testing.assert_array_equal(solution.x, [[0, 2]] * 5)


@pytest.mark.filterwarnings("error")
def test_a_constant_problem_can_be_solved_while_tracing():
    problems = on_device()

    @jax.jit
    def shifted(shift):
        with jax.ensure_compile_time_eval():
            x = np.asarray(wolfe_jax.solve(**problems).x)
        return x + shift

    np.testing.assert_array_equal(shifted(1.0), [[1, 3]] * 5)


def test_jit_may_be_disabled():
    with jax.disable_jit():
        np.testing.assert_array_equal(wolfe_jax.solve(**on_device()).x, [[0, 2]] * 5)
