"""All that depends on CVXPY's internals: its interface to solvers, and its canonical form."""

import time
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy import settings
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from cvxpy.reductions.solvers.qp_solvers.qp_solver import QpSolver

from .. import _solution
from .._arguments import check_size
from .._solution import Status
from ._affine import AffineMatrix, Terms, sparse
from ._program import Kind, Program

_STATUSES = {
    Status.OPTIMAL: settings.OPTIMAL,
    Status.INFEASIBLE: settings.INFEASIBLE,
    Status.UNBOUNDED: settings.UNBOUNDED,
    Status.MAX_ITER: settings.USER_LIMIT,
}


class _BadValue(cp.SolverError, ValueError):
    """A refusal, which callers may catch as CVXPY's error or as that of `solve`."""


class _BadType(cp.SolverError, TypeError):
    """Likewise."""


class SolverInterface(QpSolver):
    """What CVXPY asks of a solver, in terms of one method on dense arrays."""

    BOUNDED_VARIABLES = True

    def _solve(
        self, arrays: dict[str, np.ndarray], overrides: dict[str, Any], basis: Any
    ) -> _solution.Solution:
        raise NotImplementedError

    def name(self) -> str:
        return "WOLFE_JAX"

    def import_solver(self) -> None:
        """This module is the solver, so it is imported already."""

    def cite(self, data: Any) -> str:
        return (
            "@misc{wolfe_modified,\n  author = {Skowronek, M. and Serafin, D.},\n"
            "  title = {Zmodyfikowana metoda {W}olfe'a}\n}"
        )

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> Any:
        overrides = {name: value for name, value in solver_opts.items() if name != "use_quad_obj"}
        cache, start = {} if solver_cache is None else solver_cache, time.perf_counter()
        basis = cache.get(self.name()) if warm_start else None
        try:
            solution = self._solve(_dense(data), overrides, basis)
        except ValueError as error:
            raise _BadValue(str(error)) from None
        except TypeError as error:
            raise _BadType(str(error)) from None
        if solution.ok:
            cache[self.name()] = solution.basis
        return solution, time.perf_counter() - start

    def invert(self, result: Any, inverse_data: Any) -> Any:
        solution, seconds = result
        status = Status(int(solution.status))
        if status not in _STATUSES:
            raise cp.SolverError(f"wolfe_jax ended with {status.name}. {status.message}")
        stats = {
            settings.SOLVE_TIME: seconds,
            settings.NUM_ITERS: int(solution.iterations),
            settings.EXTRA_STATS: solution,
        }
        if _STATUSES[status] not in settings.SOLUTION_PRESENT:
            failure = failure_solution(_STATUSES[status], stats)
            if status == Status.INFEASIBLE:
                failure.dual_vars = self._duals(solution.certificate, inverse_data)
            return failure
        return Solution(
            _STATUSES[status],
            float(solution.objective) + inverse_data[settings.OFFSET],
            {inverse_data[self.VAR_ID]: np.array(solution.x)},
            self._duals(solution, inverse_data),
            stats,
        )

    def _duals(self, multipliers: Any, inverse_data: Any) -> dict[Any, Any]:
        try:
            blocks = inverse_data[self.EQ_CONSTR], inverse_data[self.NEQ_CONSTR]
        except KeyError:  # CVXPY 1.7 takes one vector, and splits it itself
            return {self.DUAL_VAR_ID: np.concatenate([multipliers.y, multipliers.z])}
        duals: dict[Any, Any] = {}
        for w, block in zip((multipliers.y, multipliers.z), blocks, strict=True):
            duals |= utilities.get_dual_values(np.array(w), utilities.extract_dual_value, block)
        return duals


def _dense(data: Any) -> dict[str, np.ndarray]:
    P, G, A = (data[key] for key in (settings.P, settings.F, settings.A))
    check_size(P.shape[0], A.shape[0], G.shape[0])
    arrays = {"P": P.toarray(), "q": data[settings.Q], "G": G.toarray(), "h": data[settings.G]}
    arrays |= {"A": A.toarray(), "b": data[settings.B]}
    bounds = ("lb", settings.LOWER_BOUNDS, -np.inf), ("ub", settings.UPPER_BOUNDS, np.inf)
    for name, key, absent in bounds:
        arrays[name] = np.full(P.shape[0], absent) if data.get(key) is None else data[key]
    return {name: np.asarray(X, float) for name, X in arrays.items()}


class _Reader(CLARABEL):
    """A solver that only receives the canonical form, in which bounds are rows like any other."""

    BOUNDED_VARIABLES = False

    def name(self) -> str:
        return "WOLFE_JAX_LAYER"

    def apply(self, problem: Any) -> Any:
        if not problem.formatted:
            problem = self.format_constraints(problem, self.EXP_CONE_ORDER)
        return {settings.PARAM_PROB: problem}, {}


def read(problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> tuple[Program, int]:
    """The problem as a minimisation, and -1 if that changed the sign of its objective or else 1.

    CVXPY reorders, renames and packs variables and parameters, differently in each release. So
    each is given a constraint of its own, whose rows show where it went and are then dropped.
    """
    constraint_of = _check_leaves(problem, parameters, variables)
    primal = [v for v in variables if v.id not in constraint_of]
    # The presolve must leave at least one variable.
    markers = {leaf.id: leaf <= 0 for leaf in [*parameters, *(primal or problem.variables()[:1])]}
    form = _canonical(problem, list(markers.values()))
    n, count = form.x.size, form.constr_size
    ids = np.repeat([c.id for c in form.constraints], [c.size for c in form.constraints])

    def rows_of(constraint: Any) -> np.ndarray:
        """In C order."""
        found = np.flatnonzero(ids == constraint.id)[: constraint.size]
        return found.reshape(constraint.shape, order="F").ravel()

    # CVXPY's tensors have a row for each entry of a matrix, and a column for each of its own
    # parameters' entries and then for the constant. Ours are for the caller's parameters.
    A = sp.coo_array(form.A)
    is_offset = A.row >= count * n
    offsets = sparse(
        A.row[is_offset] - count * n, A.col[is_offset], -A.data[is_offset], (count, A.shape[1])
    )
    one = sparse([0], [A.shape[1] - 1], 1, (1, A.shape[1]))
    unpack = sp.vstack([one, *(offsets[rows_of(markers[p.id])] for p in parameters)])
    pack = sp.diags_array(1 / np.maximum(unpack.sum(0), 1)) @ unpack.T

    def matrix(tensor: Any, height: int, shape: tuple[int, int]) -> AffineMatrix:
        tensor = sp.coo_array(tensor)
        places, place = np.unique(tensor.row, return_inverse=True)
        found = (sparse(place, tensor.col, tensor.data, (len(places), A.shape[1])) @ pack).tocoo()
        column, row = np.divmod(places[found.row], height)
        return AffineMatrix.of(Terms(row, column, found.col, found.data), *shape)

    linear = form.q if hasattr(form, "q") else form.c  # as CVXPY 1.7 calls it
    rows, q = matrix(-A, count, (count, n + 1)), matrix(linear, n + 1, (n + 1, 1))
    P = matrix((n * n, A.shape[1]) if form.P is None else form.P, n, (n + 1, n + 1))
    halves = sp.hstack([sp.eye_array(n + 1) / 2] * 2)
    P = AffineMatrix.stack(P, P.T).combined(halves)

    constant, identity = rows.constant(), sp.eye_array(count, format="csr")
    of_x, of_multipliers = [], []
    for v in variables:
        if v.id in constraint_of:
            of_x.append(sp.csr_array((v.size, n + 1)))
            of_multipliers.append(identity[rows_of(constraint_of[v.id])])
        else:
            of_x.append(constant[rows_of(markers[v.id])])
            of_multipliers.append(sp.csr_array((v.size, count)))
    is_marker = np.isin(ids, [c.id for c in markers.values()])
    kept = np.flatnonzero(~is_marker)
    signs = (np.full(p.size, int(p.is_nonneg()) - int(p.is_nonpos())) for p in parameters)
    program = Program(
        P=P,
        q=q,
        rows=rows[kept],
        kind=np.where(kept < form.cone_dims.zero, Kind.EQUALITY, Kind.INEQUALITY),
        owner=np.full(len(kept), -1),
        signs=np.concatenate([[1], *signs]),
        primal=sp.vstack(of_x).T.tocsr(),
        dual=sp.vstack(of_multipliers).T.tocsr()[kept],
        is_needed=abs(constant[is_marker]).sum(0) > 0,
        is_gone=np.zeros(n + 1, bool),
    )
    return program, -1 if isinstance(problem.objective, cp.Maximize) else 1


def _check_leaves(problem: Any, parameters: Any, variables: Any) -> dict[int, Any]:
    """Refuse lists that do not fit the problem. Returns the constraint of each dual variable."""
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem is a {type(problem).__name__}; expected a cvxpy.Problem")
    lists = ("parameters", parameters, cp.Parameter), ("variables", variables, cp.Variable)
    for name, given, kind in lists:
        if not isinstance(given, list | tuple) or not all(isinstance(v, kind) for v in given):
            raise ValueError(f"{name} is {given}; expected a list of cvxpy.{kind.__name__}")
    if sorted(p.id for p in parameters) != sorted(p.id for p in problem.parameters()):
        given, own = ([p.name() for p in each] for each in (parameters, problem.parameters()))
        raise ValueError(f"parameters is {given}; expected each of the problem's once: {own}")
    if not variables or not problem.variables():
        raise ValueError("there are no variables; expected at least one to return")
    constraint_of = {v.id: c for c in problem.constraints for v in c.dual_variables}
    known = {v.id for v in problem.variables()} | constraint_of.keys()
    for v in variables:
        if v.id not in known:
            raise ValueError(f"{v.name()} is not a variable or dual variable of the problem")
    for leaf in [*problem.variables(), *parameters, *problem.constants()]:
        if leaf.is_complex():
            raise ValueError(f"{_short(leaf)} is complex; expected a real problem")
    return constraint_of


def _canonical(problem: Any, markers: list[Any]) -> Any:
    """CVXPY's parametrised cone program, which has only equalities and inequalities."""
    pieces = [problem.objective, *problem.constraints]
    if problem.is_mixed_integer() or any(isinstance(c, cp.FiniteSet) for c in pieces):
        raise ValueError("the problem has integer or boolean variables; expected continuous ones")
    if not problem.is_dcp():
        culprit = _culprit(pieces, lambda e: e.is_dcp())
        raise ValueError(f"the problem is not DPP, nor even DCP, because of {culprit}")
    added: list[Any] = []
    objective = _repaired(problem.objective, problem.variables()[0], added)
    marked = cp.Problem(objective, [*problem.constraints, *added, *markers])
    try:
        form = marked.get_problem_data(_Reader(), enforce_dpp=True)[0][settings.PARAM_PROB]
    except cp.error.DPPError:
        culprit = _culprit([*problem.constraints, objective], lambda e: e.is_dcp(dpp=True))
        raise ValueError(
            f"the problem is not DPP, because of {culprit}. Compute products and other functions "
            "of parameters outside the layer, and pass them as parameters"
        ) from None
    if form.cone_dims.zero + form.cone_dims.nonneg < form.constr_size:
        linear = cp.constraints.Equality, cp.constraints.Inequality, cp.Zero, cp.NonNeg, cp.NonPos
        causes = [v for v in problem.variables() if v.attributes["PSD"] or v.attributes["NSD"]]
        for c in problem.constraints:
            causes += [] if isinstance(c, linear) and all(e.is_pwl() for e in c.args) else [c]
        raise ValueError(
            f"the problem has cones, because of {_short([*causes, problem.objective][0])}; "
            "expected piecewise linear constraints, and a cost of such terms and quadratic ones. "
            "Write a squared norm as sum_squares"
        )
    return form


def _repaired(e: Any, variable: Any, added: list[Any]) -> Any:
    """The same cost, without the terms that CVXPY mishandles in a quadratic one."""
    args = [_repaired(arg, variable, added) for arg in e.args]
    if isinstance(e, type(cp.square(variable))) and e.is_constant() and e.parameters():
        args[0] += 0 * cp.sum(variable)  # or the parameters' present values would be built in
    elif isinstance(e, cp.QuadForm) and args[0].parameters() and args[0].is_affine():
        copy = cp.Variable(args[0].shape)  # or it would be refused as not DPP
        added.append(copy == args[0])
        args[0] = copy
    elif isinstance(e, cp.quad_over_lin) and e.is_scalar() and e.is_qpwa() and not e.is_quadratic():
        return cp.sum(cp.square(args[0])) / args[1]  # or CVXPY 1.7 would make a cone of it
    is_same = all(new is old for new, old in zip(args, e.args, strict=True))
    return e if is_same else e.copy(args)


def _culprit(pieces: Sequence[Any], holds: Any) -> str:
    """The smallest part of the first piece of which something does not hold."""
    for piece in pieces:
        if not holds(piece):
            return _culprit(piece.args, holds) or _short(piece)
    return ""


def _short(piece: Any) -> str:
    text = " ".join(str(piece).split())
    return f"`{text}`" if len(text) <= 160 else f"`{text[:80]} ... {text[-80:]}`"
