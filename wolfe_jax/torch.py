"""The solvers and the CVXPY layer on PyTorch's tensors, with autograd.

Each takes the arguments of its namesake and returns the same result, whose arrays are tensors.
They have the precision and the device of the tensors that were passed.
"""

import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import wolfe_jax

from ._batching import placement
from ._solution import Status

try:
    import torch
except ImportError as error:
    raise ImportError("wolfe_jax.torch needs the torch extra: pip install torch") from error

__all__ = ["CvxpyLayer", "solve", "solve_least_squares", "solve_mpc"]

# JAX reads this when it first runs, and would otherwise take most of a GPU's memory from PyTorch.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

_OPTIONS = ("horizon", "priority", "method", "smoothing", "max_iter", "tol", "implementation")


@dataclasses.dataclass(frozen=True)
class _Call:
    """A call as a function of the list of its arrays. Equal calls share their compiled code."""

    function: Callable[..., Any]
    structure: Any
    options: tuple[tuple[str, Any], ...]

    def __call__(self, arrays: Sequence[Any]) -> Any:
        args, kwargs = self.structure.unflatten(arrays)
        return self.function(*args, **kwargs, **dict(self.options))


@dataclasses.dataclass(frozen=True)
class _Gradient:
    """A backward pass, as a function of the forward pass's arrays and then the cotangents."""

    function: Callable[..., Any]
    moving: tuple[bool, ...]

    def __call__(self, arrays: Sequence[Any]) -> Any:
        count = len(self.moving)
        return _backward(_forward(self.function, self.moving, arrays[:count])[1], arrays[count:])


@functools.partial(jax.jit, static_argnums=(0, 1))
def _forward(function: Any, moving: tuple[bool, ...], arrays: Sequence[Any]) -> tuple[Any, Any]:
    """The result, and the linear map from its leaves' cotangents to those of the moving arrays."""

    def leaves(varied: list[Any]) -> tuple[list[Any], Any]:
        result = function([x if v is None else v for x, v in zip(arrays, varied, strict=True)])
        return [X for X in jax.tree.leaves(result) if X.dtype.kind == "f"], result

    varied = [X if moves else None for X, moves in zip(arrays, moving, strict=True)]
    _, pullback, result = jax.vjp(leaves, varied, has_aux=True)
    return result, pullback


@jax.jit
def _backward(pullback: Any, cotangents: Sequence[Any]) -> list[Any]:
    return jax.tree.leaves(pullback(list(cotangents)))


@dataclasses.dataclass
class _Node:
    """What autograd keeps of a call. The arrays are copies, so no later change reaches them."""

    function: Any
    moving: tuple[bool, ...]
    arrays: list[Any]
    x64: bool
    results: list[Any]
    pullback: Any = None  # for a gradient, it is found only if it is needed


class _Record(torch.autograd.Function):
    """Enters a call that has been made into autograd's graph."""

    @staticmethod
    def forward(ctx: Any, node: _Node, *inputs: Any) -> tuple[torch.Tensor, ...]:
        ctx.node = node
        ctx.save_for_backward(*inputs)
        return tuple(torch.from_dlpack(X).clone() for X in node.results)

    @staticmethod
    def backward(ctx: Any, *cotangents: torch.Tensor) -> tuple[Any, ...]:
        node, again = ctx.node, torch.is_grad_enabled()
        with jax.enable_x64(node.x64), placement.on_cpu():
            pullback = node.pullback or _forward(node.function, node.moving, node.arrays)[1]
            arrays = [_to_jax(X, copy=again) for X in cotangents]
            results = jax.block_until_ready(_backward(pullback, arrays))
        if again:
            moving = node.moving + tuple(X.requires_grad for X in cotangents)
            gradient = _Gradient(node.function, node.moving)
            next_node = _Node(gradient, moving, node.arrays + arrays, node.x64, results)
            gradients = iter(_Record.apply(next_node, *ctx.saved_tensors, *cotangents))
        else:
            gradients = map(torch.from_dlpack, results)
        return None, *(next(gradients) if moves else None for moves in node.moving)


def _is_array(value: Any) -> bool:
    """Whether a value is one array, as a list of numbers is, and not a container of tensors."""
    return not any(isinstance(leaf, torch.Tensor) for leaf in jax.tree.leaves(value))


def _to_jax(value: Any, copy: bool) -> Any:
    if not isinstance(value, torch.Tensor):
        return np.array(value) if copy and isinstance(value, np.ndarray | list | tuple) else value
    if not value.numel():  # qpth's absent block, which may be of any precision and device
        return np.empty(value.shape, str(value.dtype).removeprefix("torch."))
    value = value.detach()
    packed = value.clone(memory_format=torch.contiguous_format) if copy else value.contiguous()
    return jnp.from_dlpack(packed.resolve_neg())


@torch.compiler.disable
def _run(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """A JAX function of arrays, whose result is a pytree, on tensors."""
    options = tuple((name, _hashable(kwargs.pop(name))) for name in _OPTIONS if name in kwargs)
    given = args, kwargs

    def is_leaf(value: Any) -> bool:
        return isinstance(value, list | tuple) and value is not given and value is not args

    leaves, structure = jax.tree.flatten(given, lambda value: is_leaf(value) and _is_array(value))
    call = _Call(function, structure, options)
    tensors = [X if isinstance(X, torch.Tensor) else None for X in leaves]
    present = [X for X in tensors if X is not None]
    present = [X for X in present if X.numel()] or present
    if len(devices := {X.device for X in present}) > 1:
        raise ValueError(f"the tensors are on {sorted(map(str, devices))}; expected one device")
    floats = {X.dtype for X in present if X.is_floating_point()}
    x64 = torch.float64 in (floats or {torch.get_default_dtype()})
    moving = tuple(X is not None and X.requires_grad for X in tensors)
    is_recorded = torch.is_grad_enabled() and any(moving)

    with jax.enable_x64(x64), placement.on_cpu():  # unless the tensors are elsewhere
        arrays = [_to_jax(X, copy=is_recorded) for X in leaves]
        if not is_recorded:
            return jax.tree.map(torch.from_dlpack, jax.block_until_ready(call(arrays)))
        result, pullback = _forward(call, moving, arrays)
    results, layout = jax.tree.flatten(result)
    reals = [X for X in results if X.dtype.kind == "f"]
    recorded = iter(_Record.apply(_Node(call, moving, arrays, x64, reals, pullback), *tensors))
    outputs = [
        next(recorded) if X.dtype.kind == "f" else torch.from_dlpack(X).clone() for X in results
    ]
    return jax.tree.unflatten(layout, outputs)


def _hashable(option: Any) -> Any:
    option = option.tolist() if hasattr(option, "tolist") else option
    return tuple(map(_hashable, option)) if isinstance(option, list) else option


def _on_tensors(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function, assigned=("__name__", "__qualname__"))
    def bridged(*args: Any, **kwargs: Any) -> Any:
        return _run(function, *args, **kwargs)

    bridged.__doc__ = f"`wolfe_jax.{function.__name__}` on tensors, with reverse-mode autograd."
    return bridged


solve = _on_tensors(wolfe_jax.solve)
solve_least_squares = _on_tensors(wolfe_jax.solve_least_squares)
solve_mpc = _on_tensors(wolfe_jax.solve_mpc)


class CvxpyLayer(torch.nn.Module):
    """`wolfe_jax.cvxpy.CvxpyLayer` as a module. It takes the same arguments."""

    def __init__(
        self, problem: Any, parameters: Sequence[Any], variables: Sequence[Any], **options: Any
    ) -> None:
        from .cvxpy import CvxpyLayer  # the rest of this module works without CVXPY

        super().__init__()
        self._layer = CvxpyLayer(problem, parameters, variables, **options)

    def forward(self, *values: Any, solver_args: Any = None) -> tuple[torch.Tensor, ...]:
        """The variables. Raises `cvxpy.SolverError` if a problem is not optimal."""
        from cvxpy import SolverError

        results, solution = self.solve(*values)
        if not solution.ok.all():
            first = torch.nonzero(~solution.ok)[0].tolist()
            place = f" for the problem at {first} in the batch" if first else ""
            raise SolverError(
                f"The status is {Status(int(solution.status[tuple(first)])).name}{place}. "
                "The layer's `solve` gives each problem's status, and does not raise."
            )
        return results

    def solve(self, *values: Any, warm_start: Any = None) -> tuple[tuple[torch.Tensor, ...], Any]:
        """The variables, which are NaN for a problem that is not optimal, and a `LayerSolution`."""
        return _run(self._layer.solve, *values, warm_start=warm_start)
