"""What the readers return, and what they raise."""

from typing import Any

from .._problem import Problem


class ReadError(ValueError):
    """A file does not hold a problem that can be solved. The message is one line."""


class Model(Problem):
    """A file's problem as a minimisation, ready for `solve(*model)`.

    Attributes:
        sense: `"min"` or `"max"`, as in the file. For `"max"`, `P` and `q` are negated.
        constant: The constant term of the file's objective.
    """

    sense: str = "min"
    constant: float = 0.0

    def objective(self, minimum: Any) -> Any:
        """The file's own objective, from `Solution.objective`."""
        return (-minimum if self.sense == "max" else minimum) + self.constant
