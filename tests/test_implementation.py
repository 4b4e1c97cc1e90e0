"""`implementation`, and life without the kernel."""

import json
import re

import cvxpy as cp
import jax
import numpy as np
import pytest

import wolfe_jax
from testbed.problems import planted
from wolfe_jax import cli
from wolfe_jax._batching import eager, interruptible, placement
from wolfe_jax._native import library
from wolfe_jax.cvxpy import WolfeSolver

from .helpers import SHAPE, assert_same_bits, run_python, solve

ONE = np.ones((1, 1))
# Each has the answer 2.
CALLS = {
    "solve": lambda **how: wolfe_jax.solve(ONE, [-2], **how).x[0],
    "least squares": lambda **how: wolfe_jax.solve_least_squares(ONE, [2], **how).x[0],
    "path": lambda **how: wolfe_jax.solve_path(ONE, [0], [-2], **how).x[-1, 0],
    "mpc": lambda **how: wolfe_jax.solve_mpc(ONE, ONE, ONE, ONE, [-4], horizon=1, **how).u[0, 0],
}


@pytest.fixture(autouse=True)
def no_schedule(monkeypatch):
    monkeypatch.delenv("WOLFE_JAX_SCHEDULE", raising=False)


def without_kernel(tmp_path, program, **variables):
    (damaged := tmp_path / "kernel").write_text("not a library")
    return run_python("-c", program, _WOLFE_JAX_KERNEL=str(damaged), **variables)


@pytest.mark.parametrize("call", CALLS)
def test_every_function_takes_it(call):
    assert CALLS[call](implementation="native") == pytest.approx(2)
    for wrong in ("cuda", "", 1):
        with pytest.raises(
            ValueError, match='implementation is .*expected "jax", "native" or None'
        ):
            CALLS[call](implementation=wrong)


def test_the_default_is_the_kernel_unless_lockstep_is_asked_for(rng, monkeypatch):
    problems, _ = planted(rng, *SHAPE)
    native, in_jax = (solve(problems, method="dual", implementation=i) for i in ("native", "jax"))
    assert native.x.tobytes() != in_jax.x.tobytes(), "round-off is what tells them apart"
    assert_same_bits(solve(problems, method="dual"), native)
    monkeypatch.setenv("WOLFE_JAX_SCHEDULE", "lockstep")
    assert_same_bits(solve(problems, method="dual", implementation="native"), native)
    assert solve(problems, method="dual").x.tobytes() != native.x.tobytes()


def test_a_bad_schedule_is_refused(monkeypatch):
    monkeypatch.setenv("WOLFE_JAX_SCHEDULE", "gpu")
    for call in (wolfe_jax.solve, jax.jit(wolfe_jax.solve)):
        with pytest.raises(ValueError, match="WOLFE_JAX_SCHEDULE is 'gpu'"):
            call(np.eye(1), np.ones(1))


def test_the_kernel_does_not_have_the_papers_method():
    with pytest.raises(ValueError, match='"native".*"two_phase".*implementation="jax"'):
        CALLS["solve"](implementation="native", method="two_phase")


def test_the_choice_follows_the_platform_that_is_compiled_for():
    def for_a_gpu(implementation):
        def loss(q):
            return wolfe_jax.solve(ONE, q, lb=0, method="dual", implementation=implementation).x[0]

        return jax.jit(jax.grad(loss)).trace(ONE[0]).lower(lowering_platforms=("cuda",))

    for_a_gpu(None)
    with pytest.raises(ValueError, match='"native" runs only on a CPU.*cuda'):
        for_a_gpu("native")


@pytest.mark.parametrize("options", [dict(smoothing=0.1), dict(method="two_phase")])
def test_a_gpu_gets_products_in_full_precision(rng, options):
    """By default it would round float32 factors to ten bits, which no test on a CPU can show."""
    problems = {name: X.astype(np.float32) for name, X in planted(rng, *SHAPE)[0].items()}
    gradient = jax.value_and_grad(lambda p: wolfe_jax.solve(**p, **options).x.sum())
    text = jax.export.export(jax.jit(gradient), platforms=["cuda"])(problems).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)


def test_what_is_exported_runs_without_the_kernel(tmp_path):
    function = jax.jit(
        lambda q: wolfe_jax.solve(np.eye(2, dtype=q.dtype), q, lb=0, method="dual").x
    )
    exported = jax.export.export(function)(np.zeros(2, np.float32))
    (tmp_path / "exported").write_bytes(exported.serialize())
    program = """
import pathlib, jax, numpy as np
print(jax.export.deserialize(pathlib.Path("exported").read_bytes()).call(np.float32([1, -2])))
"""
    assert run_python("-c", program, cwd=tmp_path).strip() == "[0. 2.]"


def test_a_missing_kernel_is_one_warning_by_default_and_an_error_if_asked_for(tmp_path):
    program = """
import json, warnings
warnings.simplefilter("error", RuntimeWarning)
import wolfe_jax

def solve(**how):
    return float(wolfe_jax.solve([[1]], [-2], method="dual", **how).x[0])

answers = [solve(implementation="jax")]
with warnings.catch_warnings(record=True) as seen:
    warnings.simplefilter("always", RuntimeWarning)
    answers += [solve(), solve()]
try:
    solve(implementation="native")
except ValueError as error:
    print(json.dumps([answers, [str(warning.message) for warning in seen], str(error)]))
"""
    answers, (warning,), error = json.loads(without_kernel(tmp_path, program))
    assert answers == [2, 2, 2]
    assert re.search("JAX solver.*slower.*could not be loaded.*install wolfe-jax again", warning)
    assert re.search('"native".*could not be loaded.*install wolfe-jax again', error)


@pytest.mark.parametrize(("major", "minor"), [(0, 0), (1, 99)])
def test_a_kernel_for_another_version_of_the_ffi_is_not_registered(
    tmp_path, monkeypatch, major, minor
):
    (folder := tmp_path / "xla/ffi/api").mkdir(parents=True)
    header = f"#define XLA_FFI_API_MAJOR {major}\n#define XLA_FFI_API_MINOR {minor}\n"
    (folder / "c_api.h").write_text(header)
    monkeypatch.setattr(jax.ffi, "include_dir", lambda: str(tmp_path))
    monkeypatch.setattr(jax.ffi, "register_ffi_target", lambda *_, **__: pytest.fail("registered"))
    assert f"this jaxlib has {major}.{minor}." in library.trouble.__wrapped__()


@pytest.fixture
def gpu(monkeypatch):
    """The second CPU device passes for a GPU, and for JAX's own choice of a default device."""

    class Settings:
        @property
        def jax_default_device(self):
            chosen = jax.config.jax_default_device
            return None if chosen is device else chosen

    def platform_of(other):
        return "cpu" if other == jax.devices()[0] else "gpu"

    def run_there(job, arrays, platform):
        raise NotImplementedError(f"compiling for a {platform}")

    device = jax.devices()[1]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(placement, "_settings", Settings())
    monkeypatch.setattr(placement, "_platform_of", platform_of)
    monkeypatch.setattr(eager, "run", run_there)
    with jax.default_device(device):
        yield device


def on_cpu(X):
    return X.devices() == {jax.devices()[0]}


@pytest.mark.parametrize("seconds", [1e-6, 1], ids=["short", "long"])
@pytest.mark.parametrize("xp", [np, jax.numpy])
def test_beside_a_gpu_the_kernel_takes_arrays_that_are_not_committed(gpu, monkeypatch, xp, seconds):
    monkeypatch.setattr(interruptible, "_seconds_each", lambda _: seconds)
    q = xp.full((3, 1), -2.0)
    x = wolfe_jax.solve(ONE, q, implementation="native").x
    assert (on_cpu(x), x.committed, x.tolist()) == (True, False, [[2]] * 3)
    with pytest.raises(NotImplementedError, match="for a gpu"):
        wolfe_jax.solve(ONE, q)
    with pytest.raises(ValueError, match='"native" runs only on a CPU'):
        wolfe_jax.solve(ONE, jax.device_put(q, gpu), implementation="native")


def test_beside_a_gpu_the_kernel_serves_vmap_and_grad(gpu):
    def x(q):
        return wolfe_jax.solve(ONE, q, implementation="native").x[0]

    for function, expected in ((x, 2), (jax.grad(x), -1)):
        found = jax.vmap(function)(np.full((3, 1), -2.0))
        assert on_cpu(found)
        np.testing.assert_allclose(found, expected)


def test_beside_a_gpu_a_file_with_one_problem_is_solved_by_the_kernel(gpu, tmp_path, capsys):
    np.savez(tmp_path / "a.npz", P=ONE, q=[-2.0])
    model = wolfe_jax.io.read(tmp_path / "a.npz")
    assert on_cpu(model.solve().x)
    assert cli.main(["solve", str(tmp_path / "a.npz"), "--json", "--no-cache"]) == 0
    assert json.loads(capsys.readouterr().out)["x"] == [2]
    for on_the_gpu in (
        model._replace(q=np.ones((2, 1))).solve,
        jax.device_put(model, gpu).solve,
        lambda: model.solve(implementation="jax"),
    ):
        with pytest.raises(NotImplementedError, match="for a gpu"):
            on_the_gpu()


def test_the_command_line_takes_it(tmp_path, capsys):
    np.savez(tmp_path / "a.npz", P=ONE, q=[-2.0])
    command = ["solve", str(tmp_path / "a.npz"), "--json", "--no-cache", "--implementation"]
    for name in ("native", "jax"):
        assert cli.main([*command, name, "--method", "dual"]) == 0
        assert json.loads(capsys.readouterr().out)["x"] == [2]
    assert cli.main([*command, "native", "--method", "two_phase"]) == 2
    assert "two_phase" in capsys.readouterr().err
    with pytest.raises(SystemExit, match="2"):
        cli.main([*command, "cuda"])


def test_cvxpy_takes_it():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x >= 2])
    for name in ("native", "jax"):
        assert problem.solve(solver=WolfeSolver(implementation=name, method="dual")) == 2
    with pytest.raises(cp.SolverError, match="two_phase"):
        problem.solve(solver=WolfeSolver(method="two_phase"), implementation="native")
    with pytest.raises(cp.SolverError, match="implementation is 'cuda'"):
        problem.solve(solver=WolfeSolver(implementation="cuda"))
