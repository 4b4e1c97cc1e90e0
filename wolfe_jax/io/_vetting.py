"""Checks on an MPS file for what HiGHS would let through as a different problem.

HiGHS reads `1.2x` as 1.2, skips unknown rows, invents unknown columns, keeps the first of two
values, and takes `OBJSENSE MAXIMIZE` for minimising. So each line is checked here, and handed on
in the plainest free format with numbered names. What the lines mean is left to HiGHS.
"""

import math
import re
import sys
from collections.abc import Hashable
from itertools import pairwise
from typing import NoReturn

from .._arrays import NO_SIDE
from ._model import ReadError

SMALLEST_ENTRY = 1e-12
"""HiGHS drops matrix entries of this size or less, at its strictest setting."""

INFINITY = sys.float_info.max
"""What HiGHS is given in place of an infinite side."""

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf(inity)?)", re.I | re.ASCII)
_QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION")
_WITH_ARGUMENT = ("NAME", "OBJSENSE", "OBJNAME", "QSECTION")
_SECTIONS = (
    "ROWS",
    "COLUMNS",
    "RHS",
    "RANGES",
    "BOUNDS",
    "ENDATA",
    *_QUADRATIC,
    *_WITH_ARGUMENT[:-1],
)
_UNSUPPORTED = {
    "QCMATRIX": "quadratic constraints",
    "CSECTION": "cone constraints",
    "SOS": "special ordered sets",
    "INDICATORS": "indicator constraints",
}
_BOUND_SIDES = {"LO": "l", "UP": "u", "FX": "lu", "MI": "l", "PL": "u", "FR": "lu"}
_FIXED_EDGES = 0, 1, 3, 4, 12, 14, 22, 24, 36, 39, 47, 49, 61
"""Where the gaps and the six fields of fixed format start, in turn."""
_SENSE_COMMENT = re.compile(r"\*\s*SENSE\s*:\s*(MAX|MIN)(IMI[SZ]E)?", re.I)
_END = re.compile(r"\s*ENDATA(\s+\$.*)?", re.I)


def vetted(text: str) -> str:
    """The file as HiGHS should see it, or a `ReadError` that names the line at fault."""
    lines = [(number, line.rstrip()) for number, line in enumerate(re.split(r"\r\n?|\n", text), 1)]
    # PuLP records the sense only in a comment. An OBJSENSE section overrides it.
    senses = (match[1].upper() for _, line in lines if (match := _SENSE_COMMENT.fullmatch(line)))
    sense = next(senses, "MIN")
    lines = [(number, line) for number, line in lines if line.strip("\x1a") and line[0] != "*"]
    if not lines:
        raise ReadError("the file is empty")
    if not any(_END.fullmatch(line) for _, line in lines):
        raise ReadError("there is no ENDATA line: the file is cut off, or is not MPS")
    # Only fixed format allows names with spaces. If neither format fits, the file is taken to be
    # in the one that reads further.
    failures = []
    for vetting in (_Vetting(fixed=False, sense=sense), _Vetting(fixed=True, sense=sense)):
        try:
            return vetting.run(lines)
        except ReadError as error:
            failures.append((vetting.lines_passed, error))
    raise max(failures, key=lambda failure: failure[0])[1]


class _Vetting:
    def __init__(self, fixed: bool, sense: str) -> None:
        self.fixed, self.section, self.sense = fixed, "", sense
        self.number = self.lines_passed = 0
        self.objective_line = 0
        self.objective: str | None = None
        self.rows: dict[str, str] = {}  # the numbered name; empty for an unused free row
        self.columns: dict[str, str] = {}
        self.sets: dict[str, str] = {}
        self.seen: set[Hashable] = set()
        self.dollar_names = False  # whether a row or column begins with $
        self.below_zero: dict[str, int] = {}  # with the line
        self.full_matrix: dict[tuple[str, str], tuple[float, int]] = {}  # likewise
        self.sections: dict[str, list[str]] = {}

    def run(self, lines: list[tuple[int, str]]) -> str:
        for self.number, line in lines:
            try:
                self.line(line)
            except ReadError as error:
                _refuse(self.number, str(error))
            self.lines_passed += 1
        if not self.columns:
            raise ReadError("there are no variables")
        if self.objective is not None and self.objective not in self.rows:
            _refuse(self.objective_line, f"OBJNAME names {self.objective!r}, which is not an N row")
        for name, number in self.below_zero.items():
            if ("l", name) not in self.seen:
                _refuse(
                    number,
                    f"{name!r} has a negative upper bound and no lower one, which solvers take "
                    "in different ways; add an MI or LO bound",
                )
        for (row, column), (value, number) in self.full_matrix.items():
            mirrored, _ = self.full_matrix.get((column, row), (0, 0))
            if not math.isclose(mirrored, value, rel_tol=1e-6):
                _refuse(number, f"QMATRIX is not symmetric in {row!r} and {column!r}")
        # HiGHS applies a range to whatever right-hand side it has read by then.
        ordered = [line for name in _SECTIONS for line in self.sections.get(name, ())]
        return "\n".join(["NAME", "OBJSENSE", f" {self.sense}", *ordered, "ENDATA", ""])

    @property
    def output(self) -> list[str]:
        return self.sections[self.section]

    def line(self, whole: str) -> None:
        line = self.without_comment(whole) if "$" in whole else whole
        if not line:
            return
        if self.section == "ENDATA":
            raise ReadError("there is more after ENDATA, which solvers take in different ways")
        if self.header(line):
            return
        fields = self.fields(line)
        if line == whole or len(fields) > 1 or self.section not in ("COLUMNS", "RHS", "RANGES"):
            self.data(fields)
        elif self.section == "COLUMNS":  # a comment may stand in place of the first entry
            self.column(fields, empty=True)

    def without_comment(self, line: str) -> str:
        """The line up to its first field that begins with `$` and is not a name."""
        word, *rest = line.split()
        section = self.section
        if word.upper() in _SECTIONS and not line[0].isspace():
            if word.upper() in _WITH_ARGUMENT:
                section = word.upper()
            elif rest and rest[0][0] == "$" and rest[0] not in self.rows:
                return word
        if self.fixed and section == self.section:
            starts = [(start, text) for start, text in _fixed_pieces(line) if text]
        else:
            starts = [(match.start(), match[0]) for match in re.finditer(r"\S+", line)]
        if section != self.section:  # the header itself is no field
            starts = starts[1:]
        fields = [text for _, text in starts]
        for index, (start, text) in enumerate(starts):
            if text[0] == "$" and not self.is_name(section, fields, index):
                return line[:start].rstrip()
        return line

    def is_name(self, section: str, fields: list[str], index: int) -> bool:
        """Whether a field that begins with `$` is a name.

        What could be a mistyped entry counts as a name, so that it is refused and not skipped.
        """
        field, first, second = (*fields[index:], "", "")[:3]
        if section == "ROWS":
            return index == 1
        if section == "BOUNDS":
            return index == 1 or (index == 2 and field in self.columns)
        if section == "OBJNAME" or (section == "QSECTION" and section != self.section):
            return index == 0
        if section not in ("COLUMNS", "RHS", "RANGES", *_QUADRATIC):
            return False
        names = self.columns if section in _QUADRATIC else self.rows
        if field != "$" and field in names:
            return True
        if self.dollar_names and _NUMBER.fullmatch(first):
            return True
        signs_of_entry = first in names, bool(_NUMBER.fullmatch(second))
        return index == 0 and (all if field == "$" else any)(signs_of_entry)

    def header(self, line: str) -> bool:
        word, *rest = line.split()
        word, at_margin = word.upper(), not line[0].isspace()
        if word in _UNSUPPORTED and at_margin:
            raise ReadError(f"{_UNSUPPORTED[word]} are not supported")
        if word not in _SECTIONS or (
            rest and not (word in _WITH_ARGUMENT and (at_margin or not self.rows))
        ):
            if at_margin and not rest and self.section not in ("OBJSENSE", "OBJNAME"):
                raise ReadError(f"unknown section {line[:40]!r}")
            return False
        if word == "QSECTION" and rest and rest[0] != self.objective:
            raise ReadError("quadratic constraints are not supported")
        self.once("the quadratic section" if word in _QUADRATIC else f"section {word}")
        self.section = word
        if word in ("OBJSENSE", "OBJNAME") and rest:
            self.data(rest)
        elif word not in ("NAME", "OBJSENSE", "OBJNAME", "ENDATA"):
            self.sections[word] = ["QUADOBJ" if word == "QSECTION" else word]
        return True

    def fields(self, line: str) -> list[str]:
        if not self.fixed or self.section == "OBJSENSE":
            return line.split()
        pieces = [text for _, text in _fixed_pieces(line)]
        gaps, fields = pieces[::2], pieces[1::2]
        if any(gaps):
            raise ReadError("text stands outside the fields of fixed format")
        return [field for field in fields if field]

    def data(self, fields: list[str]) -> None:
        if self.section == "OBJSENSE":
            if len(fields) > 1 or not re.fullmatch(r"(MAX|MIN)(IMI[SZ]E)?", fields[0].upper()):
                raise ReadError(f"OBJSENSE is {' '.join(fields)!r}; expected MAX or MIN")
            self.sense = fields[0][:3].upper()
        elif self.section == "OBJNAME" and not self.rows:
            self.objective, self.objective_line = fields[0], self.number
        elif self.section == "ROWS":
            self.row(fields)
        elif self.section == "COLUMNS":
            self.column(fields)
        elif self.section in ("RHS", "RANGES"):
            name = fields[0] if len(fields) % 2 else ""
            if self.sets.setdefault(self.section, name) != name:
                raise ReadError(f"there is a second {self.section} set, {name!r}; expected one")
            self.entries("set", "set", fields[len(fields) % 2 :])
        elif self.section == "BOUNDS":
            self.bound(fields)
        elif self.section in _QUADRATIC:
            self.entries(fields[0], self.known("column", fields[0]), fields[1:])
        else:
            raise ReadError(f"{' '.join(fields)[:40]!r} belongs to no section")

    def row(self, fields: list[str]) -> None:
        if len(fields) != 2 or fields[0].upper() not in ("N", "L", "G", "E"):
            raise ReadError(
                f"{' '.join(fields)[:40]!r} is not a row; expected N, L, G or E and a name"
            )
        kind, name = fields[0].upper(), fields[1]
        self.once(f"row {name!r}")
        self.dollar_names |= name[0] == "$"
        if kind == "N" and self.objective is None:
            self.objective = name
        if name == self.objective and kind != "N":
            raise ReadError(f"OBJNAME names {name!r}, which is not an N row")
        self.rows[name] = "" if kind == "N" and name != self.objective else f"r{len(self.rows)}"
        if self.rows[name]:
            self.output.append(f" {kind} {self.rows[name]}")

    def column(self, fields: list[str], empty: bool = False) -> None:
        name = fields[0]
        if "'MARKER'" in (field.upper() for field in fields):
            raise ReadError("integer variables are not supported")
        if name not in self.columns:
            self.columns[name] = f"c{len(self.columns)}"
            self.dollar_names |= name[0] == "$"
        elif name != next(reversed(self.columns)):
            raise ReadError(f"the entries of column {name!r} do not stand together")
        written = len(self.output)
        if not empty:
            self.entries(name, self.columns[name], fields[1:])
        if len(self.output) == written:  # the column must still exist
            row = next(filter(None, self.rows.values()), None)
            if row is None:
                raise ReadError("there are no rows")
            self.output.append(f" {self.columns[name]} {row} 0")

    def entries(self, owner: str, numbered: str, pairs: list[str]) -> None:
        """One or two pairs of a name and a number."""
        if len(pairs) not in (2, 4):
            raise ReadError(
                f"{' '.join(pairs)[:60]!r} is not one or two pairs of a name and a number"
            )
        for name, text in zip(pairs[::2], pairs[1::2], strict=True):
            other = self.known("column" if self.section in _QUADRATIC else "row", name)
            value = _number(text)
            pair = (
                (owner, name)
                if self.section not in ("QUADOBJ", "QSECTION")
                else frozenset((owner, name))
            )
            self.once(f"the entry for {name!r}", (self.section, pair))
            if self.section == "QMATRIX":
                self.full_matrix[owner, name] = value, self.number
            if self.section not in ("RHS", "RANGES") or name == self.objective:
                if math.isinf(value):
                    raise ReadError(f"the coefficient {text} is not finite")
                if 0 < abs(value) <= SMALLEST_ENTRY and name != self.objective:
                    raise ReadError(
                        f"the coefficient {text} is so small that HiGHS would drop it; "
                        "rescale, or write 0"
                    )
            if other:
                self.output.append(f" {numbered} {other} {_text(value)}")

    def bound(self, fields: list[str]) -> None:
        kind, *rest = fields
        kind = kind.upper()
        if kind in ("BV", "LI", "UI", "SI", "SC"):
            raise ReadError(
                f"{'semi-continuous' if kind == 'SC' else 'integer'} variables are not supported"
            )
        if kind not in _BOUND_SIDES:
            raise ReadError(f"unknown kind of bound {kind[:40]!r}")
        valued = kind in ("LO", "UP", "FX")
        value = _number(rest.pop()) if rest and (valued or len(rest) == 3) else 0.0
        if len(rest) not in (1, 2):
            raise ReadError(f"{' '.join(fields)[:60]!r} is not a bound")
        name, numbered = rest[-1], self.known("column", rest[-1])
        for side in _BOUND_SIDES[kind]:
            self.once(f"the {'lower' if side == 'l' else 'upper'} bound of {name!r}", (side, name))
        if kind == "FX" and abs(value) >= NO_SIDE:
            raise ReadError(f"{name!r} is fixed at {value}, a size that stands for no bound")
        if kind == "UP" and value < 0:
            self.below_zero[name] = self.number
        self.output.append(f" {kind} set {numbered} {_text(value) if valued else ''}")

    def known(self, kind: str, name: str) -> str:
        names = self.rows if kind == "row" else self.columns
        if name not in names:
            raise ReadError(f"{kind} {name[:40]!r} is not defined")
        return names[name]

    def once(self, what: str, key: Hashable = None) -> None:
        if (key or what) in self.seen:
            raise ReadError(f"{what} is given twice")
        self.seen.add(key or what)


def _fixed_pieces(line: str) -> list[tuple[int, str]]:
    """The start and the text of each gap and field of fixed format, in turn."""
    edges = pairwise((*_FIXED_EDGES, len(line)))
    return [(start, line[start:end].strip()) for start, end in edges]


def _refuse(number: int, cause: str) -> NoReturn:
    raise ReadError(f"line {number}: {cause}") from None


def _text(value: float) -> str:
    """HiGHS refuses an infinite side that no point meets, which is an infeasible problem."""
    return repr(math.copysign(INFINITY, value) if math.isinf(value) else value)


def _number(text: str) -> float:
    if not _NUMBER.fullmatch(text):
        raise ReadError(f"{text[:40]!r} is not a number")
    return float(text.lower().replace("d", "e"))
