"""The readers, and what the command line says about a file."""

import gzip
import json
import pickle
import sys

import jax
import numpy as np
import pytest
import qpsolvers

from wolfe_jax import cli, reference
from wolfe_jax.io import ReadError, read

# Maximise 10 + 4x + 4y - x² - y² - xy with 1 <= x + y <= 2 and x <= 0.5: 15.25 - 0.5 at (0.5, 1.5).
MPS = """\
* Café
NAME sample
OBJSENSE
 MAX
ROWS
 N gain
 L sum
COLUMNS
 x gain 4 sum 1
 y gain 4 sum 1
RHS
 rhs sum 2 gain -10
RANGES
 range sum 1
BOUNDS
 UP bound x 0.5
 FR bound y
QUADOBJ
 x x -2
 x y -1
 y y -2
ENDATA
"""
FIXED = """\
NAME          WITH SPACES
ROWS
 N  THE COST
 G  ROW 1
COLUMNS
    VAR 1     THE COST  2.             ROW 1     4.
RHS
              ROW 1     1.D1
ENDATA
"""


@pytest.fixture
def saved(tmp_path):
    def save(content, name="model.mps"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (MPS, "a.qps"),
        (MPS.replace("\n", "\r\n"), "A.MPS"),
        (gzip.compress(MPS.encode(), mtime=0), "a.Mps.GZ"),
        *((MPS.encode(code), "a.mps") for code in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        (MPS.replace("OBJSENSE\n MAX", "OBJSENSE MAXIMIZE"), "a.mps"),
        (MPS.replace("QUADOBJ", "QMATRIX").replace(" y y", " y x -1\n y y"), "a.mps"),
        (MPS.replace(" rhs ", " *RHS* "), "a.mps"),
        (MPS.replace(" y", " *y"), "a.mps"),
        (
            MPS.replace("RANGES\n range sum 1\n", "").replace("RHS\n", "RANGES\n r sum 1\nRHS\n"),
            "a.mps",
        ),
        (MPS.replace(" x", " RHS").replace("\n ", "\n\t"), "a.mps"),
        (
            MPS.replace(" L sum", " N spare\n L sum").replace(
                "RHS\n", " y spare 7\nRHS\n rhs spare 3\n"
            ),
            "a.mps",
        ),
    ],
    ids=range(14),
)
def test_spellings_of_one_problem(saved, content, name):
    model = read(saved(content, name))
    solution = reference.solve(*model)
    assert (model.sense, model.constant) == ("max", 10)
    np.testing.assert_allclose(solution.x, [0.5, 1.5])
    np.testing.assert_array_equal(model.h, [2, -1])
    assert model.objective(solution.objective) == pytest.approx(14.75)


def test_fixed_format_with_spaces_in_names(saved):
    assert reference.solve(*read(saved(FIXED))).objective == pytest.approx(5)


@pytest.mark.parametrize(
    ("comment", "section", "sense"),
    [
        ("*SENSE:Maximize", "", "max"),
        ("* sense: MAX", "", "max"),
        ("*SENSE:Minimize", "", "min"),
        ("* The SENSE:Maximize comment is absent", "", "min"),
        ("*SENSE:Maximize", "OBJSENSE\n MIN\n", "min"),
        ("*SENSE:Minimize", "OBJSENSE\n MAX\n", "max"),
    ],
)
def test_pulps_sense_comment_counts_unless_there_is_a_section(saved, comment, section, sense):
    for text in (MPS.replace("OBJSENSE\n MAX\n", ""), FIXED):
        text = comment + "\n" + text.replace("ROWS\n", section + "ROWS\n")
        assert read(saved(text)).sense == sense


def assert_same_problem(model, expected):
    assert (model.sense, model.constant) == (expected.sense, expected.constant)
    assert all(map(np.array_equal, model, expected))


@pytest.mark.parametrize("comment", ["$", "$note", "$ sum 1", "$ it costs $5, " + "or so " * 12])
@pytest.mark.parametrize(
    "text",
    [
        MPS,
        MPS.replace(" x", " $x").replace("gain", "$gain").replace(" rhs", " $rhs"),
        MPS.replace(" y", " $y").replace(" sum", " s$").replace(" bound", " $bound"),
        FIXED,
        FIXED.replace("VAR 1", "$AR 1").replace("ROW 1", "R $ 1"),
        FIXED.replace("ROW 1", "$OW 1"),
    ],
    ids=range(6),
)
def test_dollar_begins_a_comment_unless_it_begins_a_name(saved, text, comment):
    plain = read(saved(FIXED if "SPACES" in text else MPS))
    assert_same_problem(read(saved(text)), plain)
    for column in (14, 39, 64):  # the third field, the fifth, and beyond the last
        lines = [
            f"{line:{column if len(line) < column else 64}}{comment}" for line in text.splitlines()
        ]
        assert_same_problem(read(saved("\n".join(lines))), plain)
    between = text.replace("\n", "\n $ a line of its own\n$note\n")
    assert_same_problem(read(saved(between)), plain)


@pytest.mark.parametrize(
    ("text", "column"),
    [
        (MPS, " z sum 0 $ empty column"),
        (MPS, " z $ empty column"),
        (FIXED, "    VAR 2     $ empty column"),
    ],
)
def test_an_empty_column_is_a_variable(saved, text, column):
    plain, model = read(saved(text)), read(saved(text.replace("RHS\n", f"{column}\nRHS\n")))
    np.testing.assert_array_equal(model.q, [*plain.q, 0])


@pytest.mark.parametrize(
    ("text", "old", "new", "cause"),
    [
        (FIXED, "1.D1", "1.x", "line 8: '1.x' is not a number"),
        (FIXED, "ROW 1     4.", "ROW 2     4.", "line 6: row 'ROW 2' is not defined"),
        (FIXED, "    VAR 1     THE", "    VAR 1   THE", "line 6: text stands outside"),
        (FIXED, "ENDATA", "BOUNDS\n UP B         VAR 1     -1\nENDATA", "line 10: 'VAR 1' has"),
        (FIXED, "ROWS", "OBJNAME\n    NO ROW\nROWS", "line 3: OBJNAME"),
        (MPS, "QUADOBJ", "QMATRIX", "line 20: QMATRIX"),
        (MPS, " y gain", " $y gian", "line 10: row 'gian'"),
        (MPS.replace("sum", "$sum"), "y gain 4 $sum", "y gain 4 $smu", r"line 10: row '\$smu'"),
        (MPS.replace("sum", "$sum"), "4 $sum 1\nRHS", "4 $sum 1x\nRHS", "line 10: '1x'"),
        (MPS, "x 0.5", "x $0.5", "line 16"),
    ],
    ids=range(10),
)
def test_errors_name_the_line_at_fault(saved, text, old, new, cause):
    with pytest.raises(ReadError, match=cause):
        read(saved(text.replace(old, new)))


@pytest.mark.parametrize(
    ("bound", "limits"),
    [
        ("LO b y -1", (-1, np.inf)),
        ("FX b y 3", (3, 3)),
        ("MI b y", (-np.inf, np.inf)),
        ("PL y", (0, np.inf)),
        ("UP y 1e30", (0, np.inf)),
        ("LO b y 2\n UP b y -1", (2, -1)),
    ],
)
def test_kinds_of_bound(saved, bound, limits):
    model = read(saved(MPS.replace("FR bound y", bound)))
    assert (model.lb[1], model.ub[1]) == limits


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (MPS, "", "empty"),
        ("ENDATA\n", "", "cut off"),
        ("x 0.5", "x 0,5", "line 16: '0,5' is not a number"),
        ("x gain 4", "x gain 4x", "'4x' is not a number"),
        ("x gain 4", "x gain nan", "'nan' is not a number"),
        ("x gain 4", "x gain 1e999", "not finite"),
        ("x gain 4 sum 1", "x gain 4 sum", "pairs"),
        ("x gain 4 sum 1", "x gain 4 sum 1e-15", "would drop it"),
        ("x gain", "x gian", "row 'gian' is not defined"),
        ("bound x", "bound z", "column 'z' is not defined"),
        (" x y -1", " x y -1\n y x -1", "given twice"),
        ("FR bound y", "FR bound x", "given twice"),
        ("x 0.5", "x -1", "negative upper bound"),
        ("FR bound y", "FX bound y 1e30", "line 17: 'y' is fixed at 1e+30"),
        ("RANGES", " other sum 3\nRANGES", "second RHS set"),
        ("QUADOBJ\n", "ENDATA\nQUADOBJ\n", "more after ENDATA"),
        ("RANGES", "RANGE", "unknown section"),
        (" MAX", " LARGEST", "OBJSENSE"),
        ("FR bound y", "BV bound y", "integer variables"),
        (" y gain", " M 'MARKER' 'INTORG'\n y gain", "integer variables"),
        ("QUADOBJ", "QCMATRIX sum", "quadratic constraints"),
        ("QUADOBJ", "QMATRIX", "not symmetric"),
        ("RHS\n", "".join(f" v{i} sum 1\n" for i in range(3000)) + "RHS\n", "too large"),
    ],
    ids=range(23),
)
def test_bad_files_give_one_line_and_exit_code_2(saved, capsys, old, new, cause):
    assert cli.main(["solve", str(saved(MPS.replace(old, new)))]) == 2
    out, error = capsys.readouterr()
    assert cause in error
    assert (out, error.count("\n")) == ("", 1)


def test_files_that_cannot_be_opened(saved, tmp_path, monkeypatch):
    np.savez(tmp_path / "whole.npz", q=np.ones(2), G=np.ones((3, 2)))
    for path, cause in (
        (tmp_path / "absent.mps", "No such file"),
        (saved(MPS, "a.txt"), "unknown kind"),
        (saved(gzip.compress(MPS.encode())[:-9], "a.mps.gz"), "cut off"),
        (saved((tmp_path / "whole.npz").read_bytes()[:-30], "a.npz"), "cut-off"),
        (tmp_path / "whole.npz", "G was given without h"),
    ):
        with pytest.raises(ReadError, match=cause):
            read(path)
    monkeypatch.setitem(sys.modules, "highspy", None)
    with pytest.raises(ReadError, match="pip install highspy"):
        read(saved(MPS))


def test_qpsolvers_files_open_and_nothing_is_unpickled(tmp_path, monkeypatch):
    qpsolvers.Problem(np.eye(2), np.ones(2), lb=np.zeros(2)).save(tmp_path / "a.npz")
    np.savez(tmp_path / "b.npz", q=np.ones(2), P=np.array({"a": None}), other=np.array(None))
    for name in ("load", "loads"):
        monkeypatch.setattr(pickle, name, lambda *_, **__: pytest.fail("unpickled"))
    model = read(tmp_path / "a.npz")
    assert [X is None for X in model] == [False, False, True, True, True, True, False, True]
    with pytest.raises(ReadError, match="P is a pickled object"):
        read(tmp_path / "b.npz")


def test_json_has_the_files_own_objective(saved, capsys):
    assert cli.main(["solve", str(saved(MPS)), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed == {
        "status": "optimal",
        "objective": pytest.approx(14.75),
        "x": pytest.approx([0.5, 1.5]),
    }


def test_a_model_keeps_its_sense_and_constant(saved):
    model = read(saved(MPS))
    for copy in (
        model._replace(q=2 * model.q),
        jax.tree.map(np.array, model),
        pickle.loads(pickle.dumps(model)),
    ):
        assert (copy.sense, copy.objective(-5.0)) == ("max", 15)


@pytest.mark.parametrize(
    ("old", "new", "name", "expected"),
    [
        ("FR bound y", "LO bound y 1e25", "lb", [0, 1e25]),
        ("FR bound y", "LO bound y inf", "lb", [0, np.inf]),
        ("FR bound y", "LO bound y -1e25", "lb", [0, -np.inf]),
        ("FR bound y", "MI bound y\n UP bound y -inf", "ub", [0.5, -np.inf]),
        ("sum 2", "sum -1e30", "h", [-1e30]),
        ("sum 2", "sum -inf", "h", [-np.inf]),
        ("sum 2", "sum 1e30", "h", []),
        ("L sum", "G sum", "h", [-2]),
    ],
)
def test_a_huge_side_is_absent_only_if_it_relaxes(saved, old, new, name, expected):
    text = MPS.replace("RANGES\n range sum 1\n", "").replace(old, new)
    np.testing.assert_array_equal(getattr(read(saved(text)), name), expected)


@pytest.mark.parametrize("side", [1e25, -1e25])
def test_a_huge_equality_counts(saved, side):
    text = FIXED.replace(" G  ROW", " E  ROW").replace("1.D1", str(side))
    np.testing.assert_array_equal(read(saved(text)).b, [side])


def test_text_that_is_cut_off_within_a_character(saved):
    with pytest.raises(ReadError, match="utf-16.*truncated"):
        read(saved(MPS.encode("utf-16")[:-1]))
