"""One case in a process of its own, and the parent's handle on it.

Tracing holds Python's lock, so only processes compile in parallel. They also let each case have its
own XLA flags, return its device memory, and crash or hang without harm to the others.
"""

import asyncio
import json
import os
import sys
from pathlib import Path

import jax

import wolfe_jax

from . import answers, batches

_ROOT = Path(__file__).parents[2]
_MARK = "message to the parent: "


class Failure(Exception):
    pass


class Worker:
    def __init__(self, job, *arguments, flags=""):
        self.job, self.arguments, self.flags = job, arguments, flags
        self.output = []

    async def start(self):
        variables = dict(
            XLA_FLAGS=f"{os.environ.get('XLA_FLAGS', '')} {self.flags}".strip(),
            XLA_PYTHON_CLIENT_PREALLOCATE="false",  # the workers share the device
            JAX_ENABLE_COMPILATION_CACHE="false",  # so that a first call is one
            OPENBLAS_NUM_THREADS="1",
        )
        self.process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-u", "-X", "faulthandler", "-m", __name__),
            json.dumps([self.job, *self.arguments]),
            cwd=_ROOT,
            env=os.environ | variables,
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.STDOUT,
            limit=2**26,  # XLA's errors can quote a whole program
        )

    def give_turn(self):
        self.process.stdin.write(b"\n")

    async def receive(self, seconds):
        """The next message. Raises `Failure` if the process ends first, or takes too long."""
        try:
            async with asyncio.timeout(seconds):
                async for raw in self.process.stdout:
                    line, marked, message = raw.decode(errors="replace").partition(_MARK)
                    if marked:
                        return json.loads(message)
                    self.output.append(line.rstrip()[:300])
                raise Failure(f"ended with code {await self.process.wait()}")
        except TimeoutError:
            await self.stop()
            raise Failure(f"stopped after {seconds:.0f} s") from None

    async def stop(self):
        if self.process.returncode is None:
            self.process.kill()
        await self.process.communicate()


def _describe_device():
    device = jax.devices()[0]
    versions = f"wolfe_jax {wolfe_jax.__version__}, JAX {jax.__version__}"
    return device.platform, f"{versions}, {device.device_kind}"


def _send(message):
    print(f"{_MARK}{json.dumps(message)}\n", end="")


def _wait_for_turn():
    _send("ready")
    input()


def main():
    jobs = dict(
        describe=_describe_device,
        check=answers.check,
        measure=lambda *arguments: batches.measure(*arguments, _wait_for_turn),
    )
    job, *arguments = json.loads(sys.argv[1])
    _send(jobs[job](*arguments))
    sys.stdin.read()  # until the parent stops this process, or ends


if __name__ == "__main__":
    main()
