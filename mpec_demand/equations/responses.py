"""How choice probabilities and the pricing conditions respond to utilities, consumer by consumer."""

from dataclasses import dataclass

from ..arrays import Matrix
from .algebra import Algebra
from .market import Choices, Market, firm_margin, nest_margin, net_markup


@dataclass(frozen=True)
class Response:
    """∂y_ij/∂u_il = [j = l] own_ij − Σ mask_jl left_ij right_il, summed over the (mask, left, right) in `cross`."""

    own: Matrix
    cross: list[tuple[Matrix, Matrix, Matrix]]

    def matrix(self, op: Algebra, weights: Matrix, change: Matrix) -> Matrix:
        """J × J: the effect on Σ_i w_i y_ij when each u_il moves by change_il."""
        weighted = change * op.down(op.transpose(weights), change)
        total = op.diagonal(op.row_sums(self.own * weighted))
        for mask, left, right in self.cross:
            total = total - mask * (left @ op.transpose(right * weighted))
        return total

    def pulled(self, op: Algebra, multipliers: Matrix) -> Matrix:
        """J × I: Σ_j multipliers_jl ∂y_ij/∂u_il."""
        total = op.diagonal_of(multipliers) * self.own
        for mask, left, right in self.cross:
            total = total - right * (op.transpose(multipliers * mask) @ left)
        return total


def probability_response(op: Algebra, market: Market, chosen: Choices) -> Response:
    """Of y = P."""
    probability, k = chosen.probability, chosen.sharpness
    if chosen.within is None:
        return Response(probability, [(1.0, probability, probability)])
    nested = (market.nests.pairs(op), (k - 1) * probability, chosen.within)
    return Response(k * probability, [(1.0, probability, probability), nested])


def pricing_response(op: Algebra, market: Market, chosen: Choices, slope: Matrix, markup: Matrix) -> Response:
    """Of y = r, where r_ij = P_ij [1 + a_ij e_ij] is consumer i's part in R_j, with slopes and markups held."""
    probability, k = chosen.probability, chosen.sharpness
    sloped = probability * slope
    r = probability + sloped * net_markup(market, chosen, markup)
    same_firm = market.firms.pairs(op)
    at_stake = same_firm * op.down(op.transpose(k * markup), same_firm)
    cross = [(1.0, r - sloped * firm_margin(market, chosen, markup), probability), (at_stake, sloped, probability)]
    if chosen.within is None:
        return Response(r, cross)
    same_nest, within = market.nests.pairs(op), chosen.within
    cross.append((same_nest, (k - 1) * (r - k * sloped * nest_margin(market, chosen, markup)), within))
    cross.append((same_nest * at_stake, (k - 1) * sloped, within))
    members = op.dense(market.nests.member)
    for nest in range(members.shape[-1]):
        inside = op.column(members, nest)
        margin = market.firms.member @ (market.firms.total @ (within * (markup * inside)))
        cross.append((-1.0, sloped * margin, ((k - 1) * inside) * probability))
    return Response(k * r, cross)


@dataclass(frozen=True)
class PriceJacobians:
    """J × J matrices, with row j and column l."""

    shares: Matrix
    """∂s_j/∂p_l."""
    by_markup: Matrix
    """∂R_j/∂η_l."""
    by_price: Matrix
    """G = dR_j/dp_l, with markups moving one for one with prices."""
    pricing: Response


def price_jacobians(
    op: Algebra, market: Market, chosen: Choices, slope: Matrix, bend: Matrix, markup: Matrix
) -> PriceJacobians:
    shares = probability_response(op, market, chosen).matrix(op, market.weights, slope)
    by_markup = market.firms.pairs(op) * op.transpose(shares)
    pricing = pricing_response(op, market, chosen, slope, markup)
    steeper = (chosen.probability * net_markup(market, chosen, markup) * bend) @ market.weights
    by_price = pricing.matrix(op, market.weights, slope) + by_markup + op.diagonal(steeper - market.absent)
    return PriceJacobians(shares, by_markup, by_price, pricing)
