"""One market's demand and pricing, as on the method page.

J products are rows, I consumers are columns, and there are F firms. `theta` is the column of all parameters.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Matrix
from ..problem.problem import ProductData, Structure
from .algebra import Algebra


@dataclass(frozen=True)
class Market:
    products: ProductData
    weights: Matrix
    """w, I × 1."""
    draws: Matrix
    """The node or demographic that each taste parameter multiplies, parameters × I."""
    makes: Matrix
    """1 where firm f sets the price of product j, J × F."""
    stakes: Matrix
    """The weight that firm f puts on product j's profit, F × J."""


def tastes(op: Algebra, structure: Structure, market: Market, theta: Matrix) -> Matrix:
    """Each consumer's coefficient on each random term, less its mean: Σ ν_i + Π d_i, terms × I."""
    to_terms = np.equal.outer(np.arange(market.products.random.shape[-1]), structure.taste_terms)
    return op.constant(to_terms) @ (op.rows(theta, structure.taste) * market.draws)


def utility(market: Market, delta: Matrix, taste: Matrix) -> Matrix:
    """u_ij = δ_j + μ_ij."""
    return delta + market.products.random @ taste


def price_slope(op: Algebra, structure: Structure, market: Market, theta: Matrix, taste: Matrix) -> Matrix:
    """a_ij = ∂u_ij/∂p_j."""
    return market.products.linear_slope @ op.rows(theta, structure.beta) + market.products.random_slope @ taste


def choice_probabilities(op: Algebra, u: Matrix, ceiling: Matrix) -> Matrix:
    """P_ij = exp u_ij / (1 + Σ_l exp u_il).

    `ceiling` (1 × I) cancels, and keeps exp from overflowing when it is near each consumer's largest utility.
    """
    odds = op.exp(u - op.down(ceiling, u))
    return odds * op.down(1 / (op.exp(-ceiling) + op.column_sums(odds)), odds)


def share_equations(op: Algebra, market: Market, probability: Matrix) -> Matrix:
    """log Σ_i w_i P_ij − log S_j = 0."""
    return op.log(probability @ market.weights) - market.products.log_share


def pricing_equations(op: Algebra, market: Market, probability: Matrix, slope: Matrix, markup: Matrix) -> Matrix:
    """Bertrand: Σ_i w_i P_ij [1 + a_ij (η_j − m_i,f(j))] / S_j = 0, where m_if = Σ_{l∈f} P_il η_l."""
    firm_margin = market.stakes @ (probability * markup)
    profit_gradient = probability * (1 + slope * (markup - market.makes @ firm_margin))
    return (profit_gradient @ market.weights) * op.exp(-market.products.log_share)
