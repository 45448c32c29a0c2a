"""Names for array types, and what to do with values that are not finite."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""A NumPy array. Docstrings give shapes in N rows, T markets, J products, I consumers and L moments."""

Tensor: TypeAlias = Any
"""In the kernels: a NumPy array, or a jet that carries its derivatives."""


def magnitude(errors: Array) -> Array:
    """Absolute values, with an undefined error as an infinite one."""
    return np.where(np.isnan(errors), np.inf, np.abs(errors))


def finite_or_zero(values: Array) -> Array:
    return np.nan_to_num(values, posinf=0, neginf=0)


def aligned(rows: int, columns: int) -> Array:
    """An empty matrix that begins on a cache line, so that vector instructions do not straddle two."""
    room = np.empty(rows * columns + 8)
    first = -(room.__array_interface__["data"][0] // 8) % 8
    return room[first : first + rows * columns].reshape(rows, columns)
