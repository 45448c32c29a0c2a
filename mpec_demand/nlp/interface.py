"""`Nlp`: all that a back end needs to know about a nonlinear program."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..arrays import Array


@dataclass(frozen=True)
class Pattern:
    """Where a sparse matrix's entries are, in compressed-column order."""

    shape: tuple[int, int]
    rows: Array
    column_starts: Array

    @property
    def columns(self) -> Array:
        return np.repeat(np.arange(self.shape[1]), np.diff(self.column_starts))


def merged(entries: list[tuple[Array, Array]], height: int, width: int) -> tuple[Pattern, Array]:
    """The pattern of the distinct positions in some (rows, columns), and each entry's place in it."""
    keys, slots = np.unique(np.concatenate([columns * height + rows for rows, columns in entries]), return_inverse=True)
    return Pattern((height, width), keys % max(1, height), np.searchsorted(keys, height * np.arange(width + 1))), slots


class Nlp(ABC):
    """Minimise the objective, with x between its bounds. x begins with the scaled searched parameters.

    The first `equations` constraints equal zero, and the last `inequalities` are at most zero.
    """

    start: Array
    lower: Array
    upper: Array
    equations: int
    inequalities = 0
    jacobian_pattern: Pattern
    hessian_pattern: Pattern
    """The upper triangle."""

    @property
    def size(self) -> int:
        return len(self.start)

    @property
    def stands_for(self) -> int:
        """How many equations its own sum up."""
        return self.equations

    @property
    def constraint_floor(self) -> Array:
        return np.repeat([0.0, -np.inf], [self.equations, self.inequalities])

    @abstractmethod
    def objective(self, x: Array) -> float: ...

    @abstractmethod
    def gradient(self, x: Array) -> Array: ...

    @abstractmethod
    def constraints(self, x: Array) -> Array: ...

    @abstractmethod
    def jacobian(self, x: Array) -> Array:
        """The entries of `jacobian_pattern`."""

    @abstractmethod
    def hessian(self, x: Array, factor: float, multipliers: Array) -> Array:
        """The entries of `hessian_pattern`, for factor × objective + multipliers' constraints."""
