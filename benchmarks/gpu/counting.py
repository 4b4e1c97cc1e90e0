"""Counting what a function would cost on a GPU, on a machine that has none.

XLA compiles for a described device, and the kernels of each loop are read from its optimised HLO.
How often each loop turns is found by running the same schedule on the CPU. A sync is a loop test or
a branch that the host waits for. Bytes are each kernel's whole operands and results, which
overstates a gather or an update in place.
"""

import contextlib
import itertools
import math
import re
from collections import Counter
from unittest import mock

import jax
from jax import lax
from jax.experimental import topologies

_DESCRIPTION = """platform_name: "CUDA" device_description_str: "{name}"
dnn_version_info {{ major: 9 minor: 12 }} runtime_version {{ major: 13 }}
gpu_device_info {{ cuda_compute_capability {{ major: {major} minor: 0 }}
  driver_version: "13.0.0" runtime_version: "13.0.0" core_count: {cores} fpus_per_core: {fpus}
  clock_rate_ghz: {clock} memory_bandwidth: {bandwidth} l2_cache_size: {cache}
  device_memory_size: {memory} shared_memory_per_core: {shared} shared_memory_per_block: 49152
  shared_memory_per_block_optin: {optin} threads_per_core_limit: 2048 threads_per_block_limit: 1024
  threads_per_warp: 32 block_dim_limit_x: 2147483647 block_dim_limit_y: 65535
  block_dim_limit_z: 65535 registers_per_core_limit: 65536 registers_per_block_limit: 65536 }}"""
_FIELDS = "major", "cores", "fpus", "clock", "bandwidth", "cache", "memory", "shared", "optin"
_DEVICES = {
    "a100": (8, 108, 64, 1.41, 2039 * 10**9, 40 * 2**20, 40 * 2**30, 164 * 1024, 163 * 1024),
    "h100": (9, 132, 128, 1.98, 3352 * 10**9, 50 * 2**20, 80 * 2**30, 228 * 1024, 227 * 1024),
}
_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?(%\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(.*)")
_NAME = r"%[\w.-]+"


@contextlib.contextmanager
def labelled(turns=None):
    """Name each loop and branch as it is traced and, if `turns` is given, count its turns there."""
    numbers = itertools.count()

    def counted(body, key):
        def with_count(*state):
            jax.debug.callback(lambda: turns.update([key]))
            return body(*state)

        return body if turns is None else with_count

    def named(control, places):
        def call(*arguments, **options):
            label, arguments = f"site{next(numbers)}_", list(arguments)
            for branch, place in enumerate(places):
                arguments[place] = counted(arguments[place], (label, branch))
            with jax.named_scope(label):
                return control(*arguments, **options)

        return call

    places = dict(while_loop=[1], fori_loop=[2], cond=[2, 1])
    jax.clear_caches()
    with mock.patch.multiple(lax, **{k: named(getattr(lax, k), v) for k, v in places.items()}):
        yield


def compiled_for(device, function, arrays):
    description = _DESCRIPTION.format(
        name=device, **dict(zip(_FIELDS, _DEVICES[device], strict=True))
    )
    gpu = topologies.get_topology_desc(platform="cuda", target_config=description, topology="1x1x1")
    there = jax.sharding.SingleDeviceSharding(gpu.devices[0])
    shapes = jax.tree.map(lambda X: jax.ShapeDtypeStruct(X.shape, X.dtype, sharding=there), arrays)
    with labelled():
        return jax.jit(function).lower(shapes).compile({"xla_gpu_autotune_level": 0})


def turns_of(function, batches):
    """Yield the turns of each loop, and the result, for some batches of one shape."""
    turns = Counter()
    with labelled(turns):
        run = jax.jit(function).lower(batches[0]).compile({"xla_backend_optimization_level": 0})
    for arrays in batches:
        turns.clear()
        result = jax.block_until_ready(run(arrays))
        jax.effects_barrier()
        yield turns.copy(), result


def tally(compiled, turns):
    """Launches, syncs and gigabytes. `turns` maps a label and a branch to its count."""
    hlo, total = compiled.as_text(), Counter()
    computations = {
        name: [match.groups() for match in map(_INSTRUCTION.match, body.splitlines()) if match]
        for name, body in re.findall(r"^(?:ENTRY )?(%\S+) .*?\{\n(.*?)^\}", hlo, re.M | re.S)
    }

    def walk(computation, times):
        sizes = {name: _bytes(shape) for name, shape, *_ in computations[computation]}
        for name, _, op, operands, rest in computations[computation] if times else ():
            called = dict(re.findall(rf"(\w+)=({_NAME})", rest))
            known = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
            if op == "while" and known:
                walk(called["body"], times * int(known[1]))
            elif op == "while":
                count = turns[re.findall(r"site\d+_", rest)[-1], 0]
                total["syncs"] += times + count
                walk(called["condition"], times + count)
                walk(called["body"], count)
            elif op == "conditional":
                total["syncs"] += times
                branches = re.findall(_NAME, rest.split("metadata")[0])
                if "true_computation" in called:  # this form lists the branches the other way round
                    branches = [called["false_computation"], called["true_computation"]]
                for number, branch in enumerate(branches):
                    walk(branch, turns[re.findall(r"site\d+_", rest)[-1], number])
            elif op == "call":
                walk(called["to_apply"], times)
            elif op not in _NO_KERNEL and not op.endswith("-done"):
                touched = {name, *re.findall(_NAME, operands)}
                total.update(launches=times, GB=times * sum(sizes[v] for v in touched) / 1e9)

    walk(re.search(r"^ENTRY (%\S+)", hlo, re.M)[1], 1)
    return total


def _bytes(shape):
    arrays = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    return sum(int(b or 8) // 8 * math.prod(map(int, re.findall(r"\d+", d))) for b, d in arrays)
