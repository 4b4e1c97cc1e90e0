"""A full simplex tableau, of floats or of fractions."""

from fractions import Fraction

import numpy as np


class OutOfPivots(Exception):
    pass


class Tableau:
    """Equations `T[:, :-1] @ variables = T[:, -1]`, solved for the variables in `basic`."""

    def __init__(self, T: np.ndarray, basic: list[int], pivots: int, most_pivots: float) -> None:
        self.T, self.basic, self.pivots, self.most_pivots = T, basic, pivots, most_pivots
        self.first_basis = list(basic)
        self.tol = 0 if T.dtype == object else 1e-10
        self.zero = self.tol * abs(T[:, -1]).max(initial=0) / 1000

    def solution(self) -> np.ndarray:
        values = zeros(self.T.shape[1] - 1, self.T)
        values[self.basic] = self.T[:, -1]
        values[values <= self.zero] = number(0, self.T)
        return values

    def leaving_row(self, column: int) -> int | None:
        """The ratio test with the lexicographic rule; None if nothing stops `column`."""
        entries = self.T[:, column]
        rows = np.flatnonzero(entries > self.tol * abs(entries).max(initial=0))
        if not len(rows):
            return None
        for key in (-1, *self.first_basis):
            ratios = self.T[rows, key] / entries[rows]
            size = abs(self.T[:, key]).max() / 1000 if key == -1 else 1
            rows = rows[ratios <= (ratios + self.tol * size / entries[rows]).min()]
            if len(rows) == 1:
                break
        return int(rows[np.argmax(entries[rows])])

    def pivot(self, row: int, column: int, counted: bool = True) -> None:
        if counted and self.pivots >= self.most_pivots:
            raise OutOfPivots
        new_row = self.T[row] / self.T[row, column]
        changed = np.flatnonzero(self.T[:, column])
        self.T[changed] -= np.outer(self.T[changed, column], new_row)
        self.T[row], self.basic[row] = new_row, column
        self.pivots += counted


def number(value: float, like: np.ndarray) -> Fraction | float:
    return Fraction(value) if like.dtype == object else float(value)


def zeros(shape: int | tuple[int, ...], like: np.ndarray) -> np.ndarray:
    return np.full(shape, number(0, like), like.dtype)


def eye(size: int, like: np.ndarray) -> np.ndarray:
    identity = zeros((size, size), like)
    np.fill_diagonal(identity, number(1, like))
    return identity
