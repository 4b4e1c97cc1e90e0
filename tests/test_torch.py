"""The bridge to PyTorch, with JAX in its default precision."""

import copy
import pickle

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import wolfe_jax
from testbed.problems import planted

from .helpers import run_python
from .test_layer import markets, portfolio

torch = pytest.importorskip("torch")
import wolfe_jax.torch as bridge  # noqa: E402


@pytest.fixture(autouse=True)
def default_precision():
    with jax.enable_x64(False):
        yield


def tensors(arrays, dtype=torch.float64):
    return {name: torch.tensor(X, dtype=dtype, requires_grad=True) for name, X in arrays.items()}


def example(name, rng):
    """The arrays, the options, and the differentiable fields of the result."""
    normal = rng.standard_normal
    if name == "solve_mpc":
        arrays = dict(A=normal((2, 2)), B=normal((2, 1)), Q=np.eye(2), R=np.eye(1))
        return arrays | dict(x0=normal((3, 2)), ub=np.ones(1)), dict(horizon=4, lb=-0.2), "xu"
    rows = dict(G=normal((4, 3)), h=rng.uniform(0.1, 0.3, 4))
    if name == "solve":
        return (
            dict(P=np.eye(3), q=normal((2, 3)), A=normal((1, 3)), b=np.zeros(1)) | rows,
            {},
            "xyz",
        )
    return dict(R=normal((5, 3)), s=3 * normal((2, 5))) | rows, dict(penalty=[0.5] * 4), "xz"


@pytest.mark.parametrize("name", ["solve", "solve_least_squares", "solve_mpc"])
def test_results_are_jaxs_and_two_derivatives_pass_the_checks(rng, name):
    arrays, options, fields = example(name, rng)
    found = getattr(bridge, name)(**tensors(arrays), **options)
    with torch.no_grad():
        plain = getattr(bridge, name)(**tensors(arrays), **options)
    with jax.enable_x64(True):
        expected = getattr(wolfe_jax, name)(**arrays, **options)
    assert type(found) is type(expected) and found.ok.all()
    for X, Y, Z in zip(*map(jax.tree.leaves, (found, plain, expected)), strict=True):
        assert_allclose(X.detach().numpy(), Z, atol=1e-12, strict=True)
        assert_allclose(Y.numpy(), Z, atol=1e-12, strict=True)

    def function(*values):
        result = getattr(bridge, name)(**dict(zip(arrays, values, strict=True)), **options)
        return *(getattr(result, field) for field in fields), result.objective

    assert torch.autograd.gradcheck(function, list(tensors(arrays).values()), fast_mode=True)
    assert torch.autograd.gradgradcheck(function, list(tensors(arrays).values()), fast_mode=True)


def test_the_layer_is_a_module_that_passes_the_checks(rng):
    problem, parameters, variables = portfolio()
    layer = bridge.CvxpyLayer(problem, parameters=parameters, variables=variables)
    values = [torch.tensor(value, requires_grad=True) for value in markets(rng)]
    assert torch.autograd.gradcheck(layer, values, fast_mode=True)
    assert torch.autograd.gradgradcheck(layer, values, fast_mode=True)
    (w, *_), solution = layer.solve(*values)
    assert layer.solve(*values, warm_start=solution.basis)[1].iterations.tolist() == [0] * 4
    with torch.no_grad():
        for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
            assert_allclose(twin(*values)[0], w.detach())

    values[3] = torch.tensor([1, 1, 0.1, 1])
    assert layer.solve(*values)[1].ok.tolist() == [True, True, False, True]
    with pytest.raises(cp.SolverError, match=r"INFEASIBLE.*\[2\]"):
        layer(*values)


def test_one_layer_takes_either_precision():
    x, weight = cp.Variable(4), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1) + weight * cp.norm1(x)))
    layer = bridge.CvxpyLayer(problem, [weight], [x])
    for dtype in (torch.float32, torch.float64):
        (found,) = layer(torch.tensor(1, dtype=dtype))
        assert found.dtype == dtype
        assert_allclose(found, 0.5, rtol=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("x64", [False, True])
def test_qpths_arguments_in_either_precision(dtype, x64):
    P, q = 2 * np.eye(2), torch.tensor([[-2, 9, -8]], dtype=dtype, requires_grad=True)
    G, h, absent = torch.eye(2, dtype=dtype).expand(3, 2, 2), torch.tensor([3, 3]), torch.Tensor()
    with jax.enable_x64(x64):
        x = bridge.solve(P, q[:, ::2], G, h, absent, absent).x
        x.sum().backward()
    assert x.dtype == dtype
    assert_allclose(x.detach(), [[1, 3]] * 3, rtol=1e-6)
    assert_allclose(q.grad, [[-1.5, 0, 0]], atol=1e-6)


def test_options_may_be_tensors_and_arrays_may_be_lists_of_them():
    a = torch.tensor(2.0, requires_grad=True)
    rows = dict(G=[[1, 0], [-1, 0]], h=[a, -5], priority=torch.tensor([1, 2]))
    bridge.solve(torch.eye(2), [0, 0], **rows).x[0].backward()
    assert a.grad == pytest.approx(1)
    with pytest.raises(TypeError, match="half precision"):
        bridge.solve(None, a[None].half())
    with pytest.raises(ValueError, match="expected one device"):
        bridge.solve(None, a[None], lb=torch.zeros(1, device="meta"))


def test_a_later_change_of_any_tensor_reaches_no_result_or_gradient(rng):
    arrays = planted(rng, 4, 5, 2, 8)[0]

    def run(spoil):
        given = tensors(arrays) | dict(G=arrays["G"].copy())
        solution = bridge.solve(**given)
        loss = solution.x.sum() + solution.z.sum() + solution.objective.sum()
        if spoil:
            given["G"][:] = 0
            for X in [*jax.tree.leaves(solution), given["P"], given["A"]]:
                X.detach().zero_()
        loss.backward()
        return [given[name].grad for name in "PqAbh"]

    assert all(map(torch.equal, run(spoil=True), run(spoil=False)))
    q = torch.ones(1000, 5)
    x = bridge.solve(torch.eye(5), q).x
    q.zero_()
    assert (x == -1).all()


def test_the_backward_pass_does_not_solve_again(rng, monkeypatch):
    given = tensors(example("solve", rng)[0])
    solution = bridge.solve(**given)
    node = solution.x.grad_fn.node
    with jax.enable_x64(True):
        program = str(jax.make_jaxpr(bridge._backward)(node.pullback, node.results))
    assert "SolveAtBasis(" in program and "job=Solve(" not in program
    monkeypatch.setattr(bridge, "_forward", None)
    torch.autograd.grad(solution.x.sum(), given["q"], create_graph=True)


def test_it_needs_no_cvxpy_and_reserves_no_memory():
    program = (
        "import os, sys; os.environ.pop('XLA_PYTHON_CLIENT_PREALLOCATE', None); "
        "sys.modules['cvxpy'] = None; import wolfe_jax.torch; "
        "print(os.environ['XLA_PYTHON_CLIENT_PREALLOCATE'])"
    )
    assert run_python("-c", program).strip() == "false"
