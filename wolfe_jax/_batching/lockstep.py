"""The JAX solver on a batch: many problems at once, under `vmap`."""

from typing import Any

from .._arrays import Arrays
from .._jobs import Job


def run(job: Job, arrays: Arrays, platform: str | None) -> Any:
    raise NotImplementedError
