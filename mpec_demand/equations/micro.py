"""The micro moments, from each product's buyers."""

import numpy as np

from ..arrays import Array, Matrix
from ..problem.micro import Micro
from .algebra import Algebra


def buyers(weights: Matrix, probability: Matrix, values: Matrix) -> Matrix:
    """Σ_i w_i P_ij a_i for each of the consumers' values a (I × A), J × A."""
    return probability @ (weights * values)


def survey_parts(op: Algebra, micro: Micro, bought: Matrix, loadings: Array, constants: Array) -> Matrix:
    """E[a x] for each part, as a column."""
    own = np.equal.outer([part.consumer for part in micro.parts], np.arange(len(micro.consumers)))
    return op.row_sums((loadings.T @ bought) * own) + constants[:, None]


def survey_means(op: Algebra, micro: Micro, parts: Matrix) -> Matrix:
    """Each moment's value in the model: the product of its parts, each to the power 1 or −1."""
    means = []
    for factors in micro.factors:
        value = 1.0
        for part, power in factors:
            value = op.rows(parts, slice(part, part + 1)) ** power * value
        means.append(value)
    return op.stack(means)
