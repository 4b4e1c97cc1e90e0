"""A CVXPY problem with parameters, as a JAX function."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._api import solve, solve_least_squares
from .._arguments import _as_array
from .._arrays import rank
from .._derivatives.borrowed import with_derivatives_of
from .._solution import Status, describe, exportable
from ._affine import cast
from ._assembly import Constraints, Cost
from ._internals import read
from ._presolve import presolve

_OPTIONS = ("method", "smoothing", "max_iter", "tol", "implementation")
_OF_CVXPYLAYERS = ("solver", "solver_args", "verbose", "canon_backend")
_LEAST_WEIGHT = dict(float32=1e-11, float64=1e-13)  # as a share of the cost's largest entry


@exportable
@dataclasses.dataclass(frozen=True, repr=False)
class LayerSolution:
    """How the problems of a layer ended. Every field has the batch's leading axes.

    Attributes:
        objective: In the problem's own sense, and with its constant. It is differentiable.
        status: A `Status` code.
        iterations: The number of pivots after the starting basis was set up.
        basis: For the `warm_start` of the same layer.
    """

    objective: Array
    status: Array
    iterations: Array
    basis: Array

    @property
    def ok(self) -> Array:
        """Where the status is `OPTIMAL`."""
        return self.status == int(Status.OPTIMAL)

    def __repr__(self) -> str:
        fields = {"objective": self.objective, "iterations": self.iterations}
        return describe("LayerSolution", self.status, fields)


class CvxpyLayer:
    """A linear or quadratic CVXPY problem as a function from parameters to variables.

    It works under `jit`, `vmap`, `scan` and differentiation in both modes.

    Args:
        problem: A problem that follows the DPP rules.
        parameters: All of its parameters, in the order in which their values will be passed.
        variables: The variables to return. They may include `constraint.dual_variables[0]`.
        **options: `method`, `smoothing`, `max_iter`, `tol` and `implementation`, as in `solve`.
            cvxpylayers' `solver`, `solver_args`, `verbose` and `canon_backend` have no effect.

    Raises:
        ValueError: For a problem that is not DPP, has cones, integers or complex numbers, or is
            too large; for lists that do not fit the problem; or for a bad option.
    """

    def __init__(
        self, problem: Any, parameters: Sequence[Any], variables: Sequence[Any], **options: Any
    ) -> None:
        if options.pop("gp", False):
            raise ValueError("gp is True; expected a linear or quadratic program")
        if unknown := sorted(options.keys() - {*_OPTIONS, *_OF_CVXPYLAYERS}):
            raise TypeError(f"unknown options {unknown}; expected any of {list(_OPTIONS)}")
        self._options = {name: options[name] for name in _OPTIONS if name in options}
        program, self._sense = read(problem, parameters, variables)
        program, sizes = presolve(program), [parameter.size for parameter in parameters]
        self._constraints, self._cost = Constraints(program, sizes), Cost(program, sizes)
        self._parameters = [(parameter.name(), parameter.shape) for parameter in parameters]
        starts = np.cumsum([1, *sizes])
        self._signs = program.signs[starts[:-1]]
        self._weights = np.split(program.weights_of_hidden_variables(), starts)[1:-1]
        self._shapes = [variable.shape for variable in variables]
        # The solver checks its options when it is traced.
        examples = (jax.ShapeDtypeStruct(shape, np.float32) for _, shape in self._parameters)
        jax.eval_shape(self._solve, list(examples), None)

    def __call__(self, *values: Any, solver_args: Any = None) -> tuple[Array, ...]:
        """The variables, each with the batch's axes, and NaN for a problem that is not optimal.

        Args:
            *values: One for each parameter. Leading axes broadcast into a batch, and a value
                without them is shared.
            solver_args: It has no effect.
        """
        return self.solve(*values)[0]

    def solve(
        self, *values: Any, warm_start: Any = None
    ) -> tuple[tuple[Array, ...], LayerSolution]:
        """The variables as from a call, and how each problem ended.

        Args:
            warm_start: The `basis` of an earlier solution. Any basis is safe.
        """
        if hasattr(warm_start, "basis"):
            raise TypeError("warm_start is a solution; expected its `basis`")
        return self._compiled(self._checked(values), warm_start)

    @functools.cached_property
    def _compiled(self) -> Any:
        return jax.jit(self._solve)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_compiled"}

    def _checked(self, values: Sequence[Any]) -> list[Any]:
        """The values in one precision, which is chosen as by `solve`."""
        if len(values) != len(self._parameters):
            names = ", ".join(name for name, _ in self._parameters)
            raise ValueError(f"{len(values)} values were given; expected one for each of ({names})")
        arrays, floats, batches = [], set(), {}
        for value, (name, shape) in zip(values, self._parameters, strict=True):
            X = _as_array(name, value)
            batch = X.shape[: max(X.ndim - len(shape), 0)]
            if X.shape != batch + shape:
                expected = ", ".join(map(str, ["...", *shape]))
                raise ValueError(f"{name} has shape {X.shape}; expected ({expected})")
            is_typed = hasattr(value, "dtype") and not getattr(value, "weak_type", False)
            floats |= {X.dtype} if is_typed and X.dtype.kind == "f" else set()
            arrays.append(X)
            batches[name] = batch
        try:
            lax.broadcast_shapes((), *batches.values())
        except ValueError:
            listed = ", ".join(f"{name} has {batch}" for name, batch in batches.items() if batch)
            raise ValueError(f"the leading (batch) axes do not broadcast: {listed}") from None
        dtype = np.float32 if floats == {np.dtype(np.float32)} else jnp.result_type(float)
        return [cast(X, dtype) for X in arrays]

    @jax.numpy_rank_promotion("allow")
    def _solve(self, values: list[Array], basis: Any) -> tuple[tuple[Array, ...], LayerSolution]:
        dtype = values[0].dtype if values else jnp.result_type(float)
        values = [
            X.reshape(*X.shape[: X.ndim - len(shape)], np.prod(shape, dtype=int))
            for X, (_, shape) in zip(values, self._parameters, strict=True)
        ]
        results, solution = self._solve_flat(values, basis, dtype)
        if any(weights.any() for weights in self._weights):
            raised = self._off_zero(values, dtype)
            slopes, limit = self._solve_flat(raised, solution.basis, dtype)
            spoiler = jnp.where(solution.ok & ~limit.ok, jnp.nan, 1).astype(dtype)
            results = with_derivatives_of(slopes * spoiler[..., None], results)
            objective = with_derivatives_of(limit.objective * spoiler, solution.objective)
            solution = dataclasses.replace(solution, objective=objective)
        results = jnp.where(solution.ok[..., None], results, jnp.nan)
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes])
        parts = zip(jnp.split(results, ends[:-1], -1), self._shapes, strict=True)
        return tuple(X.reshape(solution.ok.shape + shape) for X, shape in parts), solution

    def _off_zero(self, values: list[Array], dtype: Any) -> list[Array]:
        """With each weight just large enough for the solver to see.

        The derivative at a weight of zero is the limit of those at small weights. They depend on
        where the variables of an atom such as `huber` or `max` go, which zero leaves open.
        """
        cost = self._cost.arrays(lax.stop_gradient(values), dtype)[0]
        largest = {
            name: abs(X).max(tuple(range(-rank(name), 0)), initial=0) for name, X in cost.items()
        }
        size = jnp.asarray(sum(largest.values()) * largest.get("R", 1), dtype)[..., None]
        least = _LEAST_WEIGHT[np.dtype(dtype).name] * jnp.where(size > 0, size, 1)
        raised = list(values)
        for i, (X, weights) in enumerate(zip(values, self._weights, strict=True)):
            if weights.any():
                floor = least * cast(np.divide(1, weights, 0 * weights, where=weights > 0), dtype)
                sign = int(self._signs[i])
                raised[i] = X + lax.stop_gradient(sign * jnp.maximum(floor - sign * X, 0))
        return raised

    def _solve_flat(
        self, values: list[Array], basis: Any, dtype: Any
    ) -> tuple[Array, LayerSolution]:
        """From flattened parameters to the results in one vector."""
        arrays, constant, is_valid = self._cost.arrays(values, dtype)
        arrays |= {name: cast(X, dtype) for name, X in self._constraints.arrays(values).items()}
        # A declared sign may be what made the problem convex.
        for X, sign in zip(values, self._signs.tolist(), strict=True):
            is_valid &= (sign * X >= 0).all(-1) if sign else True

        vector = "s" if "R" in arrays else "q"
        batch = lax.broadcast_shapes((), *(X.shape[:-1] for X in values))
        whole = jnp.broadcast_to(arrays[vector], (*batch, arrays[vector].shape[-1]))
        arrays[vector] = jnp.where(jnp.asarray(is_valid)[..., None], whole, jnp.nan)
        function = solve_least_squares if "R" in arrays else functools.partial(solve, P=None)
        found = function(**arrays, warm_start=basis, **self._options)

        constant = jnp.where(found.ok, constant, lax.stop_gradient(constant))
        return self._constraints.results(found), LayerSolution(
            objective=self._sense * (found.objective + constant),
            status=found.status,
            iterations=found.iterations,
            basis=found.basis,
        )
