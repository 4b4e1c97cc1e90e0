"""The keys of an `.npz` file: ours, and those that other solvers use for a cost or a constraint."""

import re
from collections.abc import Collection

from ._model import ARRAYS, ReadError

KEYS = (*ARRAYS, "priority")

_LOWER, _UPPER = "(l|lb|lo|low|lower|min)(bounds?)?", "(u|ub|up|upp|upper|max)(bounds?)?"
_OF_VARIABLES, _OF_ROWS = "(x|u|box|col|var|bounds?)", "(a|b|c|d|g|h|row|con)"
_INEQUALITY = "(i|in|ineq|iq|ub|le|leq)"

# Each pattern is for keys in lower case and without underscores, and has what we call such arrays.
# They cover MATLAB, SciPy, both quadprogs, OSQP, qpOASES, CasADi, DAQP, ProxQP, PIQP, qpth, Gurobi,
# MOSEK, HiGHS and the conic solvers.
_OURS_FOR = {
    "hess|hessian|dmat|qmat|pmat|qobj": "P",
    "f|g0|dvec|qvec|cvec|colcost": "q",
    "p|q": "P for the Hessian, q for the linear cost",
    "h": "P for the Hessian, h for the sides of G",
    "g": "q for the linear cost, G for inequality rows",
    "c": "q for the linear cost, G for inequality rows, R for the matrix of a fit",
    "a": "q for the linear cost, G for inequality rows, A for equalities",
    "d": "P for the Hessian, h for the sides of G, s for the targets of a fit",
    "b|e|rhs|bvec": "h for inequalities, b for equalities",
    "amat|amatrix|constraints": "G for inequality rows, A for equalities",
    "[acg](e|eq)": "A",
    "[bdh](e|eq)|ce0": "b",
    f"[acg]{_INEQUALITY}": "G",
    f"[bdh]{_INEQUALITY}|ci0": "h",
    "l": "h_lower for rows of G, lb for variables",
    "u": "h for rows of G, ub for variables",
    f"{_LOWER}{_OF_VARIABLES}?|{_OF_VARIABLES}{_LOWER}|blx": "lb",
    f"{_UPPER}{_OF_VARIABLES}?|{_OF_VARIABLES}{_UPPER}|bux": "ub",
    f"{_LOWER}{_OF_ROWS}|{_OF_ROWS}{_LOWER}|blc|lhs": "h_lower, with the rows in G",
    f"{_UPPER}{_OF_ROWS}|{_OF_ROWS}{_UPPER}|buc": "h, with the rows in G",
    "bounds?|bnds": "lb and ub",
    "meq|senses?|cones?|dims": "A and b for equalities, G and h for inequalities",
    "penalty|penalties": "penalty",
    "quadraticpenalty|quadraticpenalties": "quadratic_penalty",
    "priority|priorities": "priority",
    "r|c0|objcon|objconst|offset|constant": "none for a constant: add it to the objective",
    "maximi[sz]e|modelsense|objsense": "none: negate P and q to maximise",
    "intcon|integrality|vtype": "none: all variables are continuous",
}
_OURS_IN_A_FIT = {"w|weights": "R and s, with the weights multiplied in", "s": "s"}


def refuse_those_of_other_solvers(keys: Collection[str], is_fit: bool) -> None:
    table = _OURS_FOR | _OURS_IN_A_FIT if is_fit else _OURS_FOR
    found = {}
    for key in keys:
        plain = re.sub("[-_ ]", "", key.lower())
        ours = (ours for pattern, ours in table.items() if re.fullmatch(pattern, plain))
        if key not in KEYS and (name := next(ours, None)):
            found[key] = name
    if found:
        listed = "; ".join(f"{key!r} (ours: {ours})" for key, ours in found.items())
        note = ". Here A and b are equalities, and G and h inequalities" if "A" in keys else ""
        raise ReadError(f"a cost or constraint would be lost. Rename or remove {listed}{note}")
