"""Each example runs, and prints what it should have achieved."""

import re

import pytest

from .helpers import ROOT, run_python

EXPECTED = {
    "demo": r"x = \[1.25 +4.25\], cost -5.16943[78](.*10000 OPTIMAL){2}.*at most \d\.\de-1\d",
    "safety_filter": r"all solved: True.*closest approach 0\.(29|3).*all arrived: True",
    "quadrotors": r"all solved: True.*lowest height -0\.(0|1[01]).*at the target: True",
    "learning_control": r"all solved: True.*the loss falls from 1\.\d+ to 0\.[3-6]",
    "learning": r"exact derivatives: error 0\.[1-9].*smoothed derivatives: error 0\.0[0-2]",
    "forecaster": r"squared error: .*gain 10\.\d %.*utility: .*gain 1[2-4]\.\d %",
    "frontier": r"OPTIMAL.*differs from the reference by \d\.\de-1\d",
    "ranked_tasks": r"all solved: True.*under the ceiling: True.*reached 4 of 6 targets, 4 of",
    "two_processes": r"process 0: 500 of 1000 problems here, 1000 optimal in all.*process 1: 500",
}


def test_every_example_is_listed():
    assert {path.stem for path in (ROOT / "examples").glob("*.py")} == set(EXPECTED)


@pytest.mark.parametrize("name", EXPECTED)
def test_example(name, tmp_path):
    assert re.search(
        EXPECTED[name], run_python(ROOT / "examples" / f"{name}.py", cwd=tmp_path), re.S
    )
    assert (tmp_path / f"{name}.png").exists() == (ROOT / "docs/images" / f"{name}.png").exists()
