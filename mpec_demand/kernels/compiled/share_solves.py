"""Solves with the share Jacobian M = diag(s) − P diag(w) P', for weights that are not negative.

With Q = diag(s)^−½ P diag(w)^½, M is I − QQ' once it is scaled, and Woodbury's identity turns that into I − Q'Q. The
smaller is factored or, in a large market, the second is solved by iteration. A failure gives NaN.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from .tiles import ADD, DEPTH, LENGTH, LOWER, SET, combine, dots, scratch
from .tools import Cube, Cubes, Indices, Matrix, clear, entry, loops


class Jacobian(NamedTuple):
    probability: Cube
    shares: Matrix
    roots: Matrix
    """Of the weights."""


@loops
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@loops
def _add(target: Array, factor: float, values: Array) -> None:
    for i in range(len(values)):
        target[i] += factor * values[i]


@loops
def _cholesky(g: Array, size: int) -> None:
    """G's lower triangle becomes the factor of I − G, with the reciprocals of its diagonal."""
    for first in range(0, size, 6):
        stop = min(size, first + 6)
        dots(g[first:size, :first], g[first:stop, :first], g[first:size, first:stop], ADD)
        for row in range(first, size):
            for column in range(first, min(stop, row + 1)):
                total = g[row, column]
                for k in range(first, column):
                    total += g[row, k] * g[column, k]
                g[row, column] = 1 / np.sqrt(1 - total) if row == column else -total * g[column, column]


@entry
def factor(jacobian: Jacobian) -> Array:
    p, shares, roots = jacobian
    count, products, consumers = p.shape
    size, dense = min(products, consumers), products <= consumers
    height, width = (products, min(consumers, LENGTH)) if dense else (DEPTH, consumers)
    q, factors = scratch(height, width), scratch(count * size, size)
    clear(factors)
    for t in range(count):
        g = factors[t * size : (t + 1) * size]
        for top in range(0, products, height):
            for first in range(0, consumers, width):
                root, rows = roots[t, first : first + width], min(height, products - top)
                for j in range(rows):
                    row, scale = p[t, top + j, first : first + width], 1 / np.sqrt(shares[t, top + j])
                    for i in range(len(row)):
                        q[j, i] = row[i] * root[i] * scale
                block = q[:rows, : len(root)]
                if dense:
                    dots(block, block, g, LOWER)
                else:
                    combine(block.T, block, g, LOWER)
        _cholesky(g, size)
    return factors


@loops
def _substitute(lower: Array, x: Array) -> None:
    for k in range(len(x)):
        x[k] = (x[k] - _dot(lower[k, :k], x)) * lower[k, k]
    for k in range(len(x) - 1, -1, -1):
        x[k] *= lower[k, k]
        _add(x, -x[k], lower[k, :k])


@loops
def _scale(values: Array, factors: Array) -> None:
    for d in range(len(values)):
        for i in range(len(factors)):
            values[d, i] *= factors[i]


@loops
def _to_consumers(jacobian: Jacobian, t: int, x: Array, z: Array) -> None:
    """x becomes x / s, and z the right side among consumers."""
    _scale(x, 1 / jacobian.shares[t])
    combine(x, jacobian.probability[t], z, SET)
    _scale(z, jacobian.roots[t])


@loops
def _to_products(jacobian: Jacobian, t: int, z: Array, x: Array) -> None:
    """Completes x from the solution among consumers."""
    p, shares, roots = jacobian
    _scale(z, roots[t])
    _scale(x, shares[t])
    dots(p[t], z, x.T, ADD)
    _scale(x, 1 / shares[t])


@entry
def solve(jacobian: Jacobian, factors: Matrix, x: Cube) -> None:
    """The right sides, T × K × J, become the solutions."""
    count, products, consumers = jacobian.probability.shape
    size, z = min(products, consumers), scratch(x.shape[1], consumers)
    for t in range(count):
        lower = factors[t * size : (t + 1) * size]
        if products <= consumers:
            scale = 1 / np.sqrt(jacobian.shares[t])
            _scale(x[t], scale)
            for d in range(x.shape[1]):
                _substitute(lower, x[t, d])
            _scale(x[t], scale)
        else:
            _to_consumers(jacobian, t, x[t], z)
            for d in range(len(z)):
                _substitute(lower, z[d, :consumers])
            _to_products(jacobian, t, z, x[t])


@loops
def _apply(jacobian: Jacobian, t: int, vectors: Array, found: Array, weighted: Array) -> None:
    """(I − Q'Q) times each vector, in one pass over P."""
    p, shares, roots = jacobian
    count, (_, products, consumers) = len(vectors), p.shape
    height = min(DEPTH, max(12, 2**15 // consumers // 4 * 4))
    sums = np.empty((height, count))
    for d in range(count):
        for i in range(consumers):
            weighted[d, i] = vectors[d, i] * roots[t, i]
    for top in range(0, products, height):
        block = p[t, top : top + height]
        dots(block, weighted[:count, :consumers], sums, SET)
        for j in range(len(block)):
            for d in range(count):
                sums[j, d] /= shares[t, top + j]
        combine(sums[: len(block)].T, block, found, ADD if top else SET)
    for d in range(count):
        for i in range(consumers):
            found[d, i] = vectors[d, i] - found[d, i] * roots[t, i]


@loops
def _conjugate(basis: Array, images: Array, first: int, stop: int) -> int:
    """Makes the new vectors orthonormal in the matrix's inner product, and drops any that repeat the others."""
    kept = first
    for new in range(first, stop):
        before = _dot(basis[new], images[new])
        for old in range(first, kept):
            part = _dot(basis[new], images[old])
            _add(basis[new], -part, basis[old])
            _add(images[new], -part, images[old])
        after = _dot(basis[new], images[new])
        if after > 1e-10 * before > 0:
            for i in range(basis.shape[1]):
                basis[kept, i], images[kept, i] = basis[new, i] / np.sqrt(after), images[new, i] / np.sqrt(after)
            kept += 1
    return kept


@loops
def _negate(values: Array) -> None:
    flat = values.reshape(values.size)
    for k in range(len(flat)):
        flat[k] = -flat[k]


@entry
def iterate(jacobian: Jacobian, spaces: Cubes, sizes: Indices, x: Cube, tolerance: float) -> bool:
    """As `solve`, by block conjugate gradients. Returns whether every residual fell to the relative tolerance.

    Each market's directions and their images are kept in `spaces` (T × 2 × room × I), of which `sizes` are in use, so a
    later solve begins with all that this one has learnt.
    """
    sides, consumers = x.shape[1], jacobian.probability.shape[2]
    z, residuals, weighted = np.empty((sides, consumers)), np.empty((sides, consumers)), scratch(sides, consumers)
    parts, goals = np.zeros((sides, spaces.shape[2])), np.empty(sides)
    for t in range(len(x)):
        basis, images, used, size = spaces[t, 0], spaces[t, 1], 0, sizes[t]
        _to_consumers(jacobian, t, x[t], residuals)
        clear(z)
        for d in range(sides):
            goals[d] = tolerance**2 * _dot(residuals[d], residuals[d])
        while True:
            dots(residuals, basis[:size], parts, SET)
            combine(parts[:, :size], basis[:size], z, ADD)
            _negate(parts)
            combine(parts[:, :size], images[:size], residuals, ADD)
            used = size
            for d in range(sides):
                if not _dot(residuals[d], residuals[d]) <= goals[d]:
                    if size == len(basis):
                        return False
                    clear(basis[size])
                    _add(basis[size], 1.0, residuals[d])
                    size += 1
            if size == used:
                break
            dots(basis[used:size], images[:used], parts, SET)
            _negate(parts)
            combine(parts[: size - used, :used], basis[:used], basis[used:size], ADD)
            _apply(jacobian, t, basis[used:size], images[used:size], weighted)
            size = _conjugate(basis, images, used, size)
            if size == used:
                return False
        sizes[t] = size
        _to_products(jacobian, t, z, x[t])
    return True
