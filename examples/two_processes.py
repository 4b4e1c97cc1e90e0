"""One batch over two processes with `jax.distributed`, here both on this machine.

On a cluster, each machine calls `work` with the first machine's address and its own number.
"""

import socket
import subprocess
import sys

import jax
import numpy as np

import wolfe_jax

PROCESSES, EACH = 2, 500


def work(address, number):
    jax.distributed.initialize(address, PROCESSES, number, coordinator_bind_address=address)
    mesh = jax.make_mesh((jax.device_count(),), ("batch",))
    mine = np.random.default_rng(number).standard_normal((EACH, 5))
    q = jax.make_array_from_process_local_data(jax.NamedSharding(mesh, jax.P("batch")), mine)

    @jax.jit
    def project_onto_simplex(q):
        solution = wolfe_jax.solve(np.eye(5), q, A=np.ones(5), b=1, lb=0)
        return solution.x, solution.ok.sum()  # only this sum crosses between the processes

    x, optimal = project_onto_simplex(q)
    here = sum(len(shard.data) for shard in x.addressable_shards)
    print(f"process {number}: {here} of {len(x)} problems here, {optimal} optimal in all")


def launch():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    commands = [[sys.executable, __file__, address, str(number)] for number in range(PROCESSES)]
    workers = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands]
    try:
        for worker in workers:
            print(worker.communicate(timeout=300)[0], end="")
    finally:
        for worker in workers:
            worker.kill()
    return any(worker.returncode for worker in workers)


if __name__ == "__main__":
    sys.exit(work(sys.argv[1], int(sys.argv[2])) if len(sys.argv) > 1 else launch())
