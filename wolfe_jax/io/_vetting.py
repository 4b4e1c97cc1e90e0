"""Checks on an MPS file for what HiGHS would let through as a different problem.

HiGHS reads `1.2x` as 1.2, skips unknown rows, invents unknown columns, keeps the first of two
values, and takes `OBJSENSE MAXIMIZE` for minimising. So each line is checked here, and handed on
in the plainest free format with numbered names. What the lines mean is left to HiGHS.
"""

import math
import re
from collections.abc import Hashable

from ._model import ReadError

SMALLEST_ENTRY = 1e-12
"""HiGHS drops matrix entries of this size or less, at its strictest setting."""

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
_FIXED_FIELDS = (1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61)


def vetted(text: str) -> str:
    """The file as HiGHS should see it, or a `ReadError` that names the line at fault."""
    lines = [(number, line.rstrip()) for number, line in enumerate(re.split(r"\r\n?|\n", text), 1)]
    lines = [(number, line) for number, line in lines if line.strip("\x1a") and line[0] != "*"]
    if not lines:
        raise ReadError("the file is empty")
    if not any(line.upper().split() == ["ENDATA"] for _, line in lines):
        raise ReadError("there is no ENDATA line: the file is cut off, or is not MPS")
    try:
        return _Vetting(fixed=False).run(lines)
    except ReadError as free_error:
        # Only fixed format allows names with spaces.
        try:
            return _Vetting(fixed=True).run(lines)
        except ReadError:
            raise free_error from None


class _Vetting:
    def __init__(self, fixed: bool) -> None:
        self.fixed, self.section, self.sense = fixed, "", "MIN"
        self.objective: str | None = None
        self.rows: dict[str, str] = {}  # the numbered name; empty for an unused free row
        self.columns: dict[str, str] = {}
        self.sets: dict[str, str] = {}
        self.seen: set[Hashable] = set()
        self.below_zero: list[str] = []
        self.full_matrix: dict[tuple[str, str], float] = {}
        self.sections: dict[str, list[str]] = {}

    def run(self, lines: list[tuple[int, str]]) -> str:
        for number, line in lines:
            try:
                if self.section == "ENDATA":
                    raise ReadError(
                        "there is more after ENDATA, which solvers take in different ways"
                    )
                if not self.header(line):
                    self.data(self.fields(line))
            except ReadError as error:
                raise ReadError(f"line {number}: {error}") from None
        if not self.columns:
            raise ReadError("there are no variables")
        if self.objective is not None and self.objective not in self.rows:
            raise ReadError(f"OBJNAME names {self.objective!r}, which is not an N row")
        for name in self.below_zero:
            if ("l", name) not in self.seen:
                raise ReadError(
                    f"{name!r} has a negative upper bound and no lower one, which solvers take "
                    "in different ways; add an MI or LO bound"
                )
        for (row, column), value in self.full_matrix.items():
            if not math.isclose(self.full_matrix.get((column, row), 0), value, rel_tol=1e-6):
                raise ReadError(f"QMATRIX is not symmetric in {row!r} and {column!r}")
        # HiGHS applies a range to whatever right-hand side it has read by then.
        ordered = [line for name in _SECTIONS for line in self.sections.get(name, ())]
        return "\n".join(["NAME", "OBJSENSE", f" {self.sense}", *ordered, "ENDATA", ""])

    @property
    def output(self) -> list[str]:
        return self.sections[self.section]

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
        if not self.fixed:
            return line.split()
        fields = [line[start:end].strip() for start, end in _FIXED_FIELDS]
        if "".join(line.split()) != "".join("".join(fields).split()):
            raise ReadError("text stands outside the fixed fields")
        return [field for field in fields if field]

    def data(self, fields: list[str]) -> None:
        if self.section == "OBJSENSE":
            if len(fields) > 1 or not re.fullmatch(r"(MAX|MIN)(IMI[SZ]E)?", fields[0].upper()):
                raise ReadError(f"OBJSENSE is {' '.join(fields)!r}; expected MAX or MIN")
            self.sense = fields[0][:3].upper()
        elif self.section == "OBJNAME" and not self.rows:
            self.objective = fields[0]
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
        if kind == "N" and self.objective is None:
            self.objective = name
        if name == self.objective and kind != "N":
            raise ReadError(f"OBJNAME names {name!r}, which is not an N row")
        self.rows[name] = "" if kind == "N" and name != self.objective else f"r{len(self.rows)}"
        if self.rows[name]:
            self.output.append(f" {kind} {self.rows[name]}")

    def column(self, fields: list[str]) -> None:
        name = fields[0]
        if "'MARKER'" in (field.upper() for field in fields):
            raise ReadError("integer variables are not supported")
        if name not in self.columns:
            self.columns[name] = f"c{len(self.columns)}"
        elif name != next(reversed(self.columns)):
            raise ReadError(f"the entries of column {name!r} do not stand together")
        self.entries(name, self.columns[name], fields[1:])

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
                self.full_matrix[owner, name] = value
            if self.section not in ("RHS", "RANGES") or name == self.objective:
                if math.isinf(value):
                    raise ReadError(f"the coefficient {text} is not finite")
                if 0 < abs(value) <= SMALLEST_ENTRY and name != self.objective:
                    raise ReadError(
                        f"the coefficient {text} is so small that HiGHS would drop it; "
                        "rescale, or write 0"
                    )
            if other:
                self.output.append(f" {numbered} {other} {value!r}")
            elif self.section == "COLUMNS":  # the column must still exist
                self.output.append(f" {numbered} {next(r for r in self.rows.values() if r)} 0")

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
        if kind == "UP" and value < 0:
            self.below_zero.append(name)
        self.output.append(f" {kind} set {numbered} {repr(value) if valued else ''}")

    def known(self, kind: str, name: str) -> str:
        names = self.rows if kind == "row" else self.columns
        if name not in names:
            raise ReadError(f"{kind} {name[:40]!r} is not defined")
        return names[name]

    def once(self, what: str, key: Hashable = None) -> None:
        if (key or what) in self.seen:
            raise ReadError(f"{what} is given twice")
        self.seen.add(key or what)


def _number(text: str) -> float:
    if not _NUMBER.fullmatch(text):
        raise ReadError(f"{text[:40]!r} is not a number")
    return float(text.lower().replace("d", "e"))
