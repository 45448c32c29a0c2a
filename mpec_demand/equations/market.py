"""One market's demand and pricing, as on the method page.

J products are rows and I consumers are columns; there are F firms and G nests. `theta` is the column of all
parameters. A J × 1 column repeats across consumers by itself, and `op.down` repeats a 1 × I row down the products.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Matrix
from ..problem.problem import ProductData, Structure
from .algebra import Algebra

UNAVAILABLE = -1e4
"""The utility of a product that cannot be bought. Its exponential is exactly zero."""


@dataclass(frozen=True)
class Grouping:
    """Products sorted into K groups, such as firms or nests."""

    member: Matrix
    """J × K: 1 where product j is in group k."""
    total: Matrix
    """K × J: the weight of product j in group k's sums. For a firm, the weight that it puts on j's profit."""

    def pairs(self, op: Algebra) -> Matrix:
        """J × J: the weight of product l in the sums of j's group."""
        return op.dense(self.member) @ op.dense(self.total)


@dataclass(frozen=True)
class Market:
    products: ProductData
    weights: Matrix
    """w, I × 1."""
    draws: Matrix
    """The node or demographic that each taste parameter multiplies, parameters × I."""
    income: Matrix
    """y, 1 × I, where price enters as α log(y − p)."""
    absent: Matrix
    """J × 1: 1 for a row that is only padding."""
    firms: Grouping
    nests: Grouping
    firm_nests: Grouping
    """Each firm's products within each nest."""


@dataclass(frozen=True)
class Choices:
    probability: Matrix
    """P_ij."""
    inclusive: Matrix
    """The expected maximum utility, 1 × I."""
    within: Matrix = None
    """With nests, the probability of j given its nest."""
    sharpness: Matrix = 1.0
    """With nests, 1 / (1 − ρ), J × 1."""


def tastes(op: Algebra, structure: Structure, market: Market, theta: Matrix) -> Matrix:
    """Each consumer's coefficient on each random term, Σ ν_i + Π d_i, or its exponential. Terms × I."""
    terms = np.arange(market.products.random.shape[-1])
    index = op.constant(np.equal.outer(terms, structure.taste_terms)) @ (op.rows(theta, structure.taste) * market.draws)
    if not structure.lognormal:
        return index
    chosen = np.equal.outer(terms, structure.lognormal)
    return op.constant(np.diag(~chosen.any(axis=1))) @ index + op.constant(chosen) @ op.exp(
        op.constant(chosen.T) @ index
    )


def budget(op: Algebra, market: Market) -> tuple[Matrix, Matrix]:
    """Whether consumer i can afford product j, and y_i − p_j if she can. She cannot when p_j ≥ y_i."""
    price = market.products.price
    income = op.down(market.income, price)
    affordable = op.positive(income - price)
    return affordable, income - affordable * price


def utility(op: Algebra, structure: Structure, market: Market, theta: Matrix, delta: Matrix, taste: Matrix) -> Matrix:
    """u_ij = δ_j + μ_ij, plus α log(1 − p_j / y_i) with an income effect."""
    u = (delta + UNAVAILABLE * market.absent) + market.products.random @ taste
    if structure.income_effect:
        affordable, left = budget(op, market)
        u = u + op.rows(theta, structure.alpha) * op.log(left / op.down(market.income, left))
        u = u + UNAVAILABLE * (1 - affordable)
    return u


def price_slope(op: Algebra, structure: Structure, market: Market, theta: Matrix, taste: Matrix) -> Matrix:
    """a_ij = ∂u_ij/∂p_j."""
    slope = market.products.linear_slope @ op.rows(theta, structure.beta) + market.products.random_slope @ taste
    return slope - op.rows(theta, structure.alpha) / budget(op, market)[1] if structure.income_effect else slope


def price_bend(op: Algebra, structure: Structure, market: Market, theta: Matrix, taste: Matrix) -> Matrix:
    """∂²u_ij/∂p_j²."""
    bend = market.products.linear_bend @ op.rows(theta, structure.beta) + market.products.random_bend @ taste
    return bend - op.rows(theta, structure.alpha) / budget(op, market)[1] ** 2 if structure.income_effect else bend


def choices(op: Algebra, structure: Structure, market: Market, theta: Matrix, u: Matrix, ceiling: Matrix) -> Choices:
    """P_ij = exp u_ij / (1 + Σ_l exp u_il) or, with nests, the probability of j's nest times that of j within it.

    `ceiling` ((1 + G) × I) cancels. It keeps exp from overflowing when it is near each consumer's largest utility,
    overall and then in each nest.
    """
    top = op.rows(ceiling, slice(0, 1))
    if not structure.nested:
        odds = op.exp(u - op.down(top, u))
        total = op.exp(-top) + op.column_sums(odds)
        return Choices(odds * op.down(1 / total, odds), top + op.log(total))
    nests, nest_top = market.nests, op.rows(ceiling, slice(1, ceiling.shape[-2]))
    rho = market.products.rho @ op.rows(theta, structure.rho)
    size = nests.total @ (1 - market.absent)
    empty = 1 - op.positive(size)
    odds = op.exp((u - nests.member @ nest_top) * (1 / (1 - rho)) + UNAVAILABLE * market.absent)
    nest_total = nests.total @ odds + empty
    nest_odds = op.exp(
        nest_top - op.down(top, nest_top) + (1 - (nests.total @ rho) / (size + empty)) * op.log(nest_total)
    )
    total = op.exp(-top) + op.column_sums(nest_odds)
    within = odds * (nests.member @ (1 / nest_total))
    probability = within * (nests.member @ (nest_odds * op.down(1 / total, nest_odds)))
    return Choices(probability, top + op.log(total), within, 1 / (1 - rho))


def share_equations(op: Algebra, market: Market, chosen: Choices) -> Matrix:
    """log Σ_i w_i P_ij − log S_j = 0."""
    return op.log(chosen.probability @ market.weights + market.absent) - market.products.log_share


def firm_margin(market: Market, chosen: Choices, markup: Matrix) -> Matrix:
    """m_i,f(j) = Σ_{l∈f(j)} P_il η_l: what j's firm expects to earn from consumer i."""
    return market.firms.member @ (market.firms.total @ (chosen.probability * markup))


def nest_margin(market: Market, chosen: Choices, markup: Matrix) -> Matrix:
    """The same, given that she buys in j's nest."""
    return market.firm_nests.member @ (market.firm_nests.total @ (chosen.within * markup))


def net_markup(market: Market, chosen: Choices, markup: Matrix) -> Matrix:
    """e_ij = η_j − m_i,f(j), so that P_ij e_ij is the firm's gain from one more unit of u_ij. Nests add a term."""
    net = markup - firm_margin(market, chosen, markup)
    if chosen.within is None:
        return net
    return net + (chosen.sharpness - 1) * (markup - nest_margin(market, chosen, markup))


def pricing_equations(op: Algebra, market: Market, chosen: Choices, slope: Matrix, markup: Matrix) -> Matrix:
    """Bertrand: R_j / S_j = 0, where R_j = ∂Π_f(j)/∂p_j = Σ_i w_i P_ij [1 + a_ij e_ij]."""
    gradient = chosen.probability * (1 + slope * net_markup(market, chosen, markup))
    return (gradient @ market.weights) * op.exp(-market.products.log_share)
