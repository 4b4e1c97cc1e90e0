"""Broadcasting, `vmap`, several devices, and export."""

import re

import chex
import jax
import numpy as np
import pytest
from jax.sharding import AxisType

import wolfe_jax
from testbed.problems import planted, small_integers
from testbed.verify import is_proved

from .helpers import SHAPE, by_reference, default_is_native, one, solve

COLLECTIVES = re.compile("all-gather|all-reduce|all-to-all|collective-permute")


@pytest.fixture
def grid(rng):
    """Three matrices by four costs, the rest shared."""
    problems, _ = planted(rng, 4, 3, 0, 4)
    return dict(P=problems["P"][:3, None], q=problems["q"], G=problems["G"][0], h=np.ones(4))


def test_nested_vmap_is_broadcasting(grid):
    direct = solve(grid)
    assert direct.ok.shape == (3, 4)
    assert is_proved(grid, direct, 1e-12).all()

    def inner(P, q):
        return wolfe_jax.solve(P, q, grid["G"], grid["h"])

    nested = jax.vmap(jax.vmap(inner, (None, 1)), (0, None))(grid["P"][:, 0], grid["q"].T)
    if default_is_native():
        chex.assert_trees_all_equal(jax.device_get(nested), direct)
    else:  # XLA fuses the two programs differently
        chex.assert_trees_all_close(jax.device_get(nested), direct, rtol=0, atol=1e-13)


@pytest.mark.parametrize("priority", [None, 1])
@pytest.mark.kernel_only("in lockstep each problem has a tableau of its own")
def test_a_shared_matrix_is_not_copied_for_each_problem(rng, priority):
    count, G = 20_000, rng.standard_normal((60, 50))

    def each(h):
        rows = dict(G=G, h=h, priority=priority)
        return wolfe_jax.solve(None, np.ones(50), lb=-1, ub=1, method="dual", **rows).x

    compiled = jax.jit(jax.vmap(each)).lower(jax.ShapeDtypeStruct((count, 60), float)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < count * G.nbytes / 4


def test_same_shapes_compile_once(grid, caplog):
    solve(grid)
    with jax.log_compiles():
        solve(grid | dict(q=-grid["q"]))
    assert "Compiling" not in caplog.text


def test_gradient_inside_shard_map_needs_no_collective(grid):
    mesh = jax.make_mesh((2,), ("batch",), (AxisType.Auto,))
    shared = one(grid, 0)["P"][0], grid["G"], grid["h"]

    @jax.shard_map(mesh=mesh, in_specs=jax.P("batch"), out_specs=jax.P("batch"))
    def x_and_gradient(q):
        def cost(q):
            solution = wolfe_jax.solve(shared[0], q, *shared[1:], method="dual")
            return solution.objective.sum(), solution.x

        return jax.grad(cost, has_aux=True)(q)

    compiled = jax.jit(x_and_gradient).lower(grid["q"]).compile()
    assert not COLLECTIVES.search(compiled.as_text())
    for result in compiled(grid["q"]):
        np.testing.assert_allclose(result, solve(grid).x[0], atol=1e-12)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_sharded_batch_stays_sharded(grid, kind):
    mesh = jax.make_mesh((2,), ("batch",), (kind,))
    q = jax.device_put(grid["q"], jax.NamedSharding(mesh, jax.P("batch")))

    def run(q):
        return wolfe_jax.solve(**grid | dict(q=q), method="dual")

    solution = jax.jit(run)(q) if kind == AxisType.Explicit else run(q)
    assert [shard.data.shape for shard in solution.x.addressable_shards] == [(3, 2, 3)] * 2
    np.testing.assert_allclose(solution.x, solve(grid).x, atol=1e-12)


def test_vmap_over_a_sharded_axis_stays_sharded(grid):
    q = jax.device_put(
        grid["q"], jax.NamedSharding(jax.make_mesh((2,), ("batch",)), jax.P("batch"))
    )
    x = jax.jit(jax.vmap(lambda q: wolfe_jax.solve(**grid | dict(q=q), method="dual").x))(q)
    assert [shard.data.shape for shard in x.addressable_shards] == [(2, 3, 1, 3)] * 2


def project(targets):
    return wolfe_jax.solve(np.eye(3, dtype=targets.dtype), -targets, lb=0, method="dual")


@pytest.mark.parametrize("way", ["batch", "shard_map", "vmap"])
def test_gradient_of_a_sharded_batch_that_shares_a_matrix(rng, way):
    mesh, spec = jax.make_mesh((2,), ("batch",)), jax.P("batch")
    targets = jax.device_put(rng.standard_normal((4, 3)), jax.NamedSharding(mesh, spec))
    slope = jax.grad(lambda t: (jax.vmap(project) if way == "vmap" else project)(t).x.sum())
    if way == "shard_map":
        slope = jax.shard_map(slope, mesh=mesh, in_specs=spec, out_specs=spec)
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(jax.jit(slope)(targets), np.asarray(targets) > 0, atol=1e-12)


def test_a_float64_layer_in_a_float32_model(rng):
    @jax.jit
    def layer(targets):
        with jax.enable_x64(True):
            return project(targets.astype(np.float64)).x.astype(np.float32)

    targets = rng.standard_normal((4, 3), np.float32)
    with jax.enable_x64(False):
        np.testing.assert_array_equal(layer(targets), targets.clip(0))


@jax.enable_x64(False)
def test_export_with_a_symbolic_batch_and_a_solution_as_result():
    shape = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("batch"), 3), np.float32)
    function = jax.jit(lambda q: wolfe_jax.solve(None, q, lb=0))
    blob = jax.export.export(function, platforms=["cpu"])(shape).serialize()
    solution = jax.export.deserialize(blob).call(np.array([[1.0, 2, 3], [1, -1, 0]]))
    assert list(solution.status) == [wolfe_jax.Status.OPTIMAL, wolfe_jax.Status.UNBOUNDED]


def test_export_with_a_symbolic_batch_of_wide_matrices(rng):
    problems, x = planted(rng, 3, 33, 2, 9)
    (batch,) = jax.export.symbolic_shape("batch")
    shapes = {k: jax.ShapeDtypeStruct((batch, *X.shape[1:]), X.dtype) for k, X in problems.items()}
    function = jax.jit(lambda arrays: wolfe_jax.solve(**arrays, method="dual").x)
    found = jax.export.export(function, platforms=["cpu"])(shapes).call(problems)
    np.testing.assert_allclose(found, x, atol=1e-9)


@pytest.mark.parametrize("rank", [5, 2])
def test_a_shared_cost_under_varying_rows_gives_the_same_answers(rng, rank):
    problems = small_integers(rng, *SHAPE)
    F = rng.integers(-2, 3, (rank, 5)) * (np.arange(5) < rank + 2)
    problems |= dict(
        P=np.broadcast_to(1.0 * F.T @ F, problems["P"].shape), lb=problems["lb"].clip(min=-9)
    )
    problems |= dict(A=0 * problems["A"], b=0 * problems["b"], ub=problems["ub"].clip(max=9))
    shared = solve(problems | dict(P=problems["P"][0], A=None, b=None), method="dual")
    np.testing.assert_allclose(shared.objective, solve(problems).objective, atol=1e-9)


def test_separable_variables_go_to_their_bounds_without_a_pivot(rng):
    P = np.diag(rng.uniform(0.1, 1e3, 5))
    P[0, 1] = P[1, 0] = 0.05
    problems = dict(q=1e3 * rng.standard_normal((64, 5)), G=rng.standard_normal((64, 8, 5)))
    problems |= dict(h=rng.uniform(0, 3, (64, 8)), lb=-rng.random((64, 5)), ub=rng.random((64, 5)))
    shared = solve(problems | dict(P=P), method="dual")
    expected = by_reference(problems | dict(P=np.broadcast_to(P, (64, 5, 5))))
    np.testing.assert_allclose(shared.x, expected.x, atol=1e-9)
    np.testing.assert_allclose(shared.z_box, expected.z_box, atol=1e-6)
    # Any basis keeps the kernel from its first pass, which has no such start.
    loose = problems | dict(P=np.diag(np.diag(P)), h=99 + problems["h"])
    loose = solve(loose, method="dual", warm_start=np.zeros(13, np.int8))
    assert loose.z_box.any() and not loose.iterations.any()
