"""Exact first and second derivatives of array code along a few directions.

A `Jet` is an array with its derivatives along P directions. Its operations are recorded on a `Tape`, and one
backward sweep then gives a weighted sum of the outputs its gradient and its P × P second derivative along those
directions. Only nonlinear operations add to the latter, each by one matrix product of tangents.

All jets in one calculation have the same number of axes, and the last two are the matrix.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ..arrays import Array, Tensor

Backward = Callable[[Array, Array], Iterable[Array]]
"""Given an output's adjoint, adds half the curvature to its second argument and yields the inputs' adjoints."""


class Tape:
    def __init__(self) -> None:
        self.steps: list[tuple[list[int], Backward | None]] = []

    def record(self, inputs: Sequence["Jet"], backward: Backward | None) -> int:
        self.steps.append(([jet.step for jet in inputs], backward))
        return len(self.steps) - 1

    def sweep(self, seeds: Sequence[tuple[Tensor, Array]], inputs: Sequence["Jet"]) -> tuple[list[Array], Array]:
        """For the sum of (output × weights) over `seeds`: the gradient in each input, and the curvature."""
        half = np.zeros((len(inputs[0].tangent),) * 2)
        adjoints: dict[int, Array] = {}

        def add(step: int, adjoint: Array) -> None:
            adjoints[step] = adjoints[step] + adjoint if step in adjoints else adjoint

        for output, weights in seeds:
            if isinstance(output, Jet):
                add(output.step, weights)
        for step in reversed(range(len(self.steps))):
            sources, backward = self.steps[step]
            if backward is not None and step in adjoints:
                for source, adjoint in zip(sources, backward(adjoints.pop(step), half), strict=True):
                    add(source, adjoint)
        return [adjoints.get(jet.step, np.zeros(jet.shape)) for jet in inputs], half + half.T


class Jet:
    __array_ufunc__ = None  # NumPy then leaves `array * jet` to the jet.

    def __init__(
        self,
        value: Array,
        tangent: Array,
        tape: Tape | None = None,
        inputs: Sequence["Jet"] = (),
        backward: Backward | None = None,
    ) -> None:
        self.value, self.tape = value, tape
        self.tangent = (
            tangent if tangent.shape[1:] == value.shape else np.broadcast_to(tangent, (len(tangent), *value.shape))
        )
        self.step = -1 if tape is None else tape.record(inputs, backward)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    def linear(self, apply: Callable[[Array], Array], transposed: Callable[[Array], Array]) -> "Jet":
        """A linear map that acts on the last axes, given with its transpose."""
        return Jet(apply(self.value), apply(self.tangent), self.tape, [self], lambda z, _: [transposed(z)])

    def smooth(self, value: Array, slope: Array, second: Callable[[], Array]) -> "Jet":
        """An elementwise function, given its value and its first and second derivatives."""
        tangent = self.tangent

        def backward(z: Array, half: Array) -> Iterable[Array]:
            half += inner(tangent * (0.5 * z * second()), tangent)
            yield z * slope

        return Jet(value, slope * tangent, self.tape, [self], backward)

    def __add__(self, other: Tensor) -> "Jet":
        return self._plus(other, np.add)

    __radd__ = __add__

    def __sub__(self, other: Tensor) -> "Jet":
        return self._plus(other, np.subtract)

    def __rsub__(self, other: Tensor) -> "Jet":
        return -self + other

    def __neg__(self) -> "Jet":
        return self.linear(np.negative, np.negative)

    def _plus(self, other: Tensor, join: Callable[[Any, Any], Any]) -> "Jet":
        ours = self.shape
        if not isinstance(other, Jet):
            return Jet(join(self.value, other), self.tangent, self.tape, [self], lambda z, _: [shrink(z, ours)])
        theirs = other.shape
        return Jet(
            join(self.value, other.value),
            join(self.tangent, other.tangent),
            self.tape,
            [self, other],
            lambda z, _: [shrink(z, ours), join(0.0, shrink(z, theirs))],
        )

    def __mul__(self, other: Tensor) -> "Jet":
        if not isinstance(other, Jet):
            shape = self.shape
            return self.linear(lambda x: x * other, lambda z: shrink(z * other, shape))
        large, small = (self, other) if self.value.size >= other.value.size else (other, self)
        a, da, b, db = large.value, large.tangent, small.value, small.tangent

        def backward(z: Array, half: Array) -> Iterable[Array]:
            half += inner(shrink(z * da, db.shape), db)
            return shrink(z * b, a.shape), shrink(z * a, b.shape)

        tangent = da * b
        tangent += a * db
        return Jet(a * b, tangent, self.tape, [large, small], backward)

    __rmul__ = __mul__

    def __truediv__(self, other: Tensor) -> "Jet":
        return self * (1 / other)

    def __rtruediv__(self, other: Tensor) -> "Jet":
        inverse = 1 / self.value
        return self.smooth(inverse, -(inverse**2), lambda: 2 * inverse**3) * other

    def __pow__(self, power: float) -> "Jet":
        x = self.value
        if power in (0, 1):
            return self * power + (1 - power)
        return self.smooth(x**power, power * x ** (power - 1), lambda: power * (power - 1) * x ** (power - 2))

    def __matmul__(self, other: Tensor) -> "Jet":
        a, da = self.value, self.tangent
        if not isinstance(other, Jet):
            return self.linear(lambda x: x @ other, lambda z: shrink(z @ other.mT, a.shape))
        b, db = other.value, other.tangent

        def backward(z: Array, half: Array) -> Iterable[Array]:
            if a.size <= b.size:
                half += inner(da, shrink(z @ db.mT, da.shape))
            else:
                half += inner(shrink(da.mT @ z, db.shape), db)
            return shrink(z @ b.mT, a.shape), shrink(a.mT @ z, b.shape)

        if a.shape[-1] < min(a.shape[-2], b.shape[-1]):
            # The result is the large array, so it is written once. Columns of data add nothing.
            live = da.any(axis=tuple(range(a.ndim)))
            left = np.concatenate([np.broadcast_to(a, da.shape), da[..., live]], axis=-1)
            tangent = left @ np.concatenate([db, np.broadcast_to(b[..., live, :], db[..., live, :].shape)], axis=-2)
        elif not (a if a.size <= b.size else b).any():
            tangent = da @ b if a.size <= b.size else a @ db
        else:
            tangent = da @ b
            tangent += a @ db
        return Jet(a @ b, tangent, self.tape, [self, other], backward)

    def __rmatmul__(self, other: Array) -> "Jet":
        shape = self.shape

        def apply(x: Array) -> Array:
            # One matrix product for all the directions of a column.
            return (x[..., 0] @ other.T)[..., None] if other.ndim == 2 and shape[-1] == 1 else other @ x

        return self.linear(apply, lambda z: shrink(other.mT @ z, shape))


def theta_jet(theta: Array, moving: Array, tape: Tape | None) -> Jet:
    """θ for a batch, with a direction for each position in `moving`, and a last one along which it stays put."""
    steps = np.equal.outer([*moving, -1], np.arange(len(theta)))
    return Jet(theta[None, :, None], 1.0 * steps[:, None, :, None], tape)


def column_jet(values: Array, tangents: Array, tape: Tape | None) -> Jet:
    """From T × J × 1 values and T × J × P tangents."""
    return Jet(values, np.moveaxis(tangents, -1, 0)[..., None], tape)


def value_of(x: Tensor) -> Array:
    return x.value if isinstance(x, Jet) else x


def tangent_of(x: Tensor, directions: int) -> Array:
    return x.tangent if isinstance(x, Jet) else np.zeros((directions, *x.shape))


def inner(a: Array, b: Array) -> Array:
    return a.reshape(len(a), -1) @ b.reshape(len(b), -1).T


def shrink(z: Array, shape: tuple[int, ...]) -> Array:
    """Sum over the axes along which an input of this shape was broadcast."""
    axes = tuple(axis for axis, size in enumerate(shape) if size == 1 and z.shape[axis] != 1)
    return z.sum(axis=axes, keepdims=True) if axes else z
