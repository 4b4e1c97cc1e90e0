"""The JAX solver outside `jit`, where the values are known."""

from typing import Any

from .._arrays import Arrays
from .._jobs import Job


def run(job: Job, arrays: Arrays, platform: str) -> Any:
    raise NotImplementedError
