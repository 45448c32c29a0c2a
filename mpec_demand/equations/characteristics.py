"""The firms' first-order conditions for characteristics (Ponder, Petrin and Seo), ν_jk = dΠ_f(j)/dx_jk.

All prices re-equilibrate. Rather than forming dp/dx, each firm has one adjoint λ_f, which solves G'λ_f = dΠ_f/dp;
the derivative of Π_f − λ_f'R at fixed prices is then the total one. A characteristic acts only through utility, cost
and the price slope, so the market supplies the equilibrium worth of each, and ν is affine in β and γ given those.
"""

import numpy as np

from ..arrays import Matrix
from ..problem.design import XI
from ..problem.problem import ProductData, Structure
from .algebra import Algebra
from .market import Choices, Market, net_markup, price_bend, price_slope
from .residuals import cost_index, quality
from .responses import price_jacobians


def worth(
    op: Algebra, structure: Structure, market: Market, theta: Matrix, taste: Matrix, chosen: Choices, markup: Matrix
) -> Matrix:
    """What j's firm gains in equilibrium, J × `structure.worth_columns`, from one more unit of:

    j's marginal cost; utility for all consumers; utility in proportion to each taste; and, if a chosen characteristic
    changes the price slope, the slope in the same two ways.
    """
    weights, probability = market.weights, chosen.probability
    slope, bend = (part(op, structure, market, theta, taste) for part in (price_slope, price_bend))
    jacobians = price_jacobians(op, market, chosen, slope, bend, markup)
    shares, stakes = probability @ weights, op.transpose(op.dense(market.firms.total))
    profit_by_price = stakes * shares + op.transpose(jacobians.shares) @ (stakes * markup)
    adjoint = op.solve(op.transpose(jacobians.by_price), profit_by_price)
    multipliers = adjoint @ op.transpose(op.dense(market.firms.member))  # λ_f(l),j in row j and column l

    direct = probability * net_markup(market, chosen, markup)
    of_utility = direct - jacobians.pricing.pulled(op, multipliers)  # Q_ij
    of_cost = op.transpose(op.column_sums(multipliers * jacobians.by_markup)) - shares
    by_taste = op.beside([weights, weights * op.transpose(taste)])
    parts = [of_cost, of_utility @ by_taste]
    if structure.slope_moves:
        parts.append(-op.diagonal_of(multipliers) * (direct @ by_taste))
    return op.beside(parts)


def conditions(
    op: Algebra,
    structure: Structure,
    products: ProductData,
    theta: Matrix,
    delta: Matrix,
    markup: Matrix,
    gains: Matrix,
) -> list[Matrix]:
    """ν_jk = Σ_i w_i Q_ij ∂u_ij/∂x_jk + (the worth of cost) ∂c_j/∂x_jk, for each chosen characteristic k."""
    beta, xi = op.rows(theta, structure.beta), quality(op, structure, products, theta, delta)
    terms = products.random.shape[-1]
    of_cost = op.column(gains, 0) * ((products.price - markup) if structure.log_costs else 1.0)

    def through(first: int, linear_moves: Matrix, random_moves: Matrix, k: int) -> Matrix:
        mean = _block(op, linear_moves, k, products.linear.shape[-1]) @ beta
        spread = op.columns(gains, slice(first + 1, first + 1 + terms)) * _block(op, random_moves, k, terms)
        return op.column(gains, first) * mean + spread @ op.constant(np.ones((terms, 1)))

    found = []
    for k, name in enumerate(structure.chosen):
        nu = through(1, products.linear_moves, products.random_moves, k)
        if name == XI:
            nu = nu + op.column(gains, 1)
        if structure.slope_moves:
            nu = nu + through(2 + terms, products.linear_slope_moves, products.random_slope_moves, k)
        observed = _block(op, products.cost_moves, k, products.costs.shape[-1])
        found.append(
            nu + of_cost * cost_index(op, structure, products, theta, xi, observed, structure.quality_moves[k])
        )
    return found


def _block(op: Algebra, moves: Matrix, k: int, width: int) -> Matrix:
    return op.columns(moves, slice(k * width, (k + 1) * width))
