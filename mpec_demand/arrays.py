"""Names for array types."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""A NumPy array. Docstrings give shapes in N rows, T markets, J products, I consumers and L moments."""

Tensor: TypeAlias = Any
"""In the kernels: a NumPy array, or a jet that carries its derivatives."""
