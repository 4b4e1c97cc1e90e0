"""A quadratic program whose data are affine in parameters, before and after its presolve."""

import dataclasses
import enum

import numpy as np
import scipy.sparse as sp

from ._affine import AffineMatrix


class Kind(enum.IntEnum):
    """What a row says of its value `e`. The last three replace a variable, the row's owner."""

    EQUALITY = 0  # e = 0
    INEQUALITY = 1  # e <= 0
    VALUE = 2  # the owner's cost is charged on e
    POSITIVE_PART = 3  # it is charged on max(e, 0)
    MAGNITUDE = 4  # it is charged on |e|


@dataclasses.dataclass(frozen=True)
class Program:
    """Minimise `x'Px / 2 + q'x` subject to the rows. The last entry of `x` is the constant 1."""

    P: AffineMatrix
    q: AffineMatrix  # one column
    rows: AffineMatrix
    kind: np.ndarray
    owner: np.ndarray  # for each row, or -1
    signs: np.ndarray  # for each entry of the parameters: 1 or -1 if it is declared, or else 0
    primal: sp.csr_array  # the caller's results are `x @ primal + multipliers @ dual`
    dual: sp.csr_array
    is_needed: np.ndarray  # for each variable, whether it must stay
    is_gone: np.ndarray

    def combined(self, weights: sp.csr_array, kind: np.ndarray, owner: np.ndarray) -> "Program":
        """With `weights @ rows` as its rows."""
        rows, dual = self.rows.combined(weights), sp.csr_array(weights @ self.dual)
        return dataclasses.replace(self, rows=rows, dual=dual, kind=kind, owner=owner)

    def weights_of_hidden_variables(self) -> np.ndarray:
        """For each entry of the parameters that has a sign, its largest factor in the cost of the
        variables that the caller does not see. At a weight of zero, nothing determines those."""
        is_hidden = ~self.is_gone & ~self.is_needed
        charged = self.owner[(self.rows.pattern() @ is_hidden > 0) & (self.owner >= 0)]
        variables, factors = np.r_[np.flatnonzero(is_hidden), charged], np.zeros(len(self.signs))
        for cost in (self.P, self.q):
            terms = cost[variables].terms
            np.maximum.at(factors, terms.parameter, abs(terms.value))
        return factors * abs(self.signs)

    def without(self, variables: list[int]) -> "Program":
        is_gone = self.is_gone.copy()
        is_gone[variables] = True
        rows = self.rows.T.combined(sp.diags_array(1.0 * ~is_gone)).T
        return dataclasses.replace(self, rows=rows, is_gone=is_gone)
