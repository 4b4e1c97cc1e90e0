"""`python -m benchmarks.gpu`, which `make gpu-rehearsal` runs whole."""

import subprocess
import sys

from .helpers import ROOT


def command(*arguments):
    words = sys.executable, "-m", "benchmarks.gpu", *arguments
    return subprocess.run(words, cwd=ROOT, capture_output=True, text=True, check=False)


def test_without_a_gpu_it_says_what_to_do(monkeypatch):
    monkeypatch.delenv("WOLFE_JAX_SCHEDULE", raising=False)
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    done = command()
    assert done.returncode == 1 and "--rehearse" in done.stderr


def test_an_unknown_name_lists_the_known_ones():
    done = command("qq")
    assert done.returncode == 2 and "solve_mpc" in done.stderr
