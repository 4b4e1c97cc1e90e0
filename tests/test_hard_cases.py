"""Small problems of the kinds that break other solvers, with exact answers."""

import functools
import json
from pathlib import Path

import jax
import numpy as np
import pytest

from testbed.verify import gave_up, is_proved
from wolfe_jax import Problem, Status, reference

from .helpers import as_batch, padded, solve

CASES = json.loads(Path(__file__).with_name("hard_cases.json").read_text())
PROBLEMS = [{name: case[name] for name in Problem._fields} for case in CASES]
BATCH = as_batch([padded(problem, 10, 6, 16) for problem in PROBLEMS], len(CASES))
each_case = pytest.mark.parametrize(
    "index", range(len(CASES)), ids=[case["name"] for case in CASES]
)


@functools.cache
def solved(method, x64):
    with jax.enable_x64(x64):
        return solve(BATCH, method=method)


def assert_expected(case, status, objective, x, room):
    assert Status(int(status)).name.lower() == case["status"]
    if case["status"] == "optimal":
        assert objective == pytest.approx(case["objective"], rel=room, abs=room)
        if case["x"] is not None:
            np.testing.assert_allclose(x[: len(case["x"])], case["x"], rtol=room, atol=room)


@each_case
@pytest.mark.parametrize(("x64", "tol", "room"), [(True, 1e-9, 1e-7), (False, 1e-4, 1e-2)])
def test_default_method_is_right(index, x64, tol, room):
    s = solved("auto", x64)
    assert_expected(CASES[index], s.status[index], s.objective[index], s.x[index], room)
    assert is_proved(BATCH, s, tol)[index] or s.status[index] == Status.NONCONVEX


@each_case
def test_two_phase_is_right_or_stalls_on_a_singular_cost(index):
    s, P = solved("two_phase", True), np.array(PROBLEMS[index]["P"])
    if gave_up(s)[index]:
        assert s.status[index] == Status.STALLED
        assert np.linalg.matrix_rank(P) < len(P)
    else:
        assert_expected(CASES[index], s.status[index], s.objective[index], s.x[index], 1e-7)


@each_case
def test_reference_is_right(index):
    s = reference.solve(**PROBLEMS[index])
    assert_expected(CASES[index], s.status, s.objective, s.x, 1e-6)
