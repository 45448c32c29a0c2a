"""What the compiled loops share: their types, an exponential that vectorises, and complex-step arithmetic.

Consumers are always the innermost loop, and contiguous, so that each loop becomes vector instructions.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Annotated, Any, NamedTuple, TypeVar, cast, get_type_hints

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev, Polynomial

from ...arrays import Array
from .width import Compiler

Vector = Annotated[Array, types.float64[::1]]
Matrix = Annotated[Array, types.float64[:, ::1]]
Cube = Annotated[Array, types.float64[:, :, ::1]]
Cubes = Annotated[Array, types.float64[:, :, :, ::1]]
Indices = Annotated[Array, types.int64[::1]]
IndexMatrix = Annotated[Array, types.int64[:, ::1]]
Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, but infinities and NaN keep their meaning.
OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "pipeline_class": Compiler,
}
INTERNAL = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
STEP = 2.0**-70
"""The imaginary part of f(x + i STEP dx), over STEP, is the derivative to the last digit: nothing is subtracted."""


class Firms(NamedTuple):
    """Firm f of market t has the products order[t, starts[t, f] : starts[t, f + 1]]."""

    order: IndexMatrix
    starts: IndexMatrix
    of_product: IndexMatrix


class Moves(NamedTuple):
    """Along direction d, u_ij changes by delta[t, d, j] + features[t, d, j] draws[t, d, i].

    The price slope changes by slopes[t, d, j] draws[t, d, i], and mean[t, d, i] is Σ_j P_ij du_ij.
    """

    delta: Cube
    features: Cube
    slopes: Cube
    draws: Cube
    mean: Cube


def loops(function: Function) -> Function:
    """A function that only compiled code calls."""
    return cast(Function, numba.njit(**OPTIONS, **INTERNAL)(function))


def entry(function: Function) -> Function:
    """A function that Python calls. It is compiled at once, for just the types in its annotations, and cached."""
    hints = [hint for name, hint in get_type_hints(function, include_extras=True).items() if name != "return"]
    kinds = tuple(map(_numba_type, hints))
    compiled = numba.njit(kinds, cache=True, nogil=True, no_cfunc_wrapper=True, **OPTIONS)(function)
    conform = _conformer(kinds, compiled)
    return cast(Function, functools.wraps(function)(lambda *given: conform(given)))


def _numba_type(hint: Any) -> Any:
    if hasattr(hint, "_fields"):
        fields = get_type_hints(hint, include_extras=True).values()
        return types.BaseTuple.from_types(list(map(_numba_type, fields)), hint)
    return {int: types.int64, float: types.float64}.get(hint) or hint.__metadata__[0]


def _conformer(kinds: Iterable[Any], then: Callable[..., Any]) -> Callable[[Any], Any]:
    """Passes a tuple's members on, with each array contiguous, writeable and of its declared type."""

    def one(kind: Any) -> Callable[[Any], Any]:
        if isinstance(kind, types.BaseTuple):
            return _conformer(kind.types, kind.instance_class)
        if not isinstance(kind, types.Array):
            return lambda given: given
        dtype = np.dtype(kind.dtype.name)
        return lambda given: found if (found := np.ascontiguousarray(given, dtype)).flags.writeable else found.copy()

    steps = list(map(one, kinds))
    return lambda given: then(*map(operator.call, steps, given))


def _cells(context: Any, builder: Any, kind: Any, array: Any, row: Any, consumer: Any) -> list[Any]:
    array = context.make_array(kind)(context, builder, array)
    planes = [context.get_constant(types.intp, plane) for plane in (0, 1)]
    return [cgutils.get_item_pointer(context, builder, kind, array, [plane, row, consumer]) for plane in planes]


@intrinsic
def _at(_typing: Any, planes: Any, row: Any, consumer: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        found = context.make_complex(builder, types.complex128)
        found.real, found.imag = map(builder.load, _cells(context, builder, signature.args[0], *given))
        return found._getvalue()

    return types.complex128(planes, types.intp, types.intp), generate


@intrinsic
def _put(_typing: Any, planes: Any, row: Any, consumer: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        number = context.make_complex(builder, types.complex128, given[3])
        real, imaginary = _cells(context, builder, signature.args[0], *given[:3])
        builder.store(number.real, real)
        builder.store(number.imag, imaginary)
        return context.get_dummy_value()

    return types.void(planes, types.intp, types.intp, types.complex128), generate


at = cast(Callable[[Array, int, int], complex], _at)
"""Reads a complex number from 2 × rows × consumers. Unlike interleaved parts, such planes suit vectors and BLAS."""
put = cast(Callable[[Array, int, int, complex], None], _put)


@loops
def clear(values: Array) -> None:
    flat = values.reshape(values.size)
    for k in range(len(flat)):
        flat[k] = 0


@loops
def accumulate(total: Array, values: Array) -> None:
    flat, more = total.reshape(total.size), values.reshape(values.size)
    for k in range(len(flat)):
        flat[k] += more[k]


_LOG_2 = 0.6931471803691238, 1.9082149292705877e-10
"""In two parts, of which the first has exact multiples."""
_ROUNDER = 1.5 * 2.0**52 + 1023
"""Added to a number, it leaves the nearest whole number in the low bits, with the bias of a float's exponent."""


def _series() -> tuple[float, ...]:
    """Ten coefficients of (exp r − 1 − r) / r² for |r| ≤ log(2) / 2: Taylor's, with Chebyshev's economisation."""
    taylor, reach = np.array([1 / math.factorial(k + 2) for k in range(16)]), math.log(2) / 2
    tail = Polynomial(np.append(np.zeros(10), taylor[10:])).convert(kind=Chebyshev, domain=[-reach, reach])
    return tuple((taylor[:10] + tail.truncate(10).convert(kind=Polynomial).coef).tolist())


_SERIES = _series()


@numba.njit(error_model="numpy", fastmath={"contract"}, forceinline=True, **INTERNAL)
def exp(x: float) -> float:
    """For x up to 709. The C library's has branches, so a loop that calls it cannot be vectorised."""
    y = -709.0 if x < -709.0 else x  # There the power of two has no bit set, and so is zero.
    shifted = y * (1 / math.log(2)) + _ROUNDER
    n = shifted - _ROUNDER
    r = y - n * _LOG_2[0] - n * _LOG_2[1]
    c, square = _SERIES, r * r  # In Estrin's order, few of the products wait for one another.
    low, high = c[0] + r * c[1] + square * (c[2] + r * c[3]), c[4] + r * c[5] + square * (c[6] + r * c[7])
    series = low + square * square * (high + square * square * (c[8] + r * c[9]))
    power = np.int64(np.float64(shifted).view(np.int64) << 52).view(np.float64)
    return power + power * (r + square * series)
