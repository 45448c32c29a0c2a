"""The structural errors, product by product. Every argument and result is a column."""

from ..arrays import Matrix
from ..model.expression import Expression, evaluate
from ..problem.design import XI
from ..problem.problem import ProductData, Structure
from .algebra import Algebra


def quality(op: Algebra, structure: Structure, products: ProductData, theta: Matrix, delta: Matrix) -> Matrix:
    """ξ = δ − X₁β. It includes any absorbed effects, to which the instruments are orthogonal."""
    return delta - products.linear @ op.rows(theta, structure.beta)


def cost_shock(
    op: Algebra, structure: Structure, products: ProductData, theta: Matrix, xi: Matrix, markup: Matrix
) -> Matrix:
    """ω = c − X₃γ, or log c − X₃γ, where c = p − η."""
    cost = products.price - markup
    index = cost_index(op, structure, products, theta, xi)
    return (op.log(cost) if structure.log_costs else cost) - index


def cost_index(op: Algebra, structure: Structure, products: ProductData, theta: Matrix, xi: Matrix) -> Matrix:
    """X₃γ, where some terms of X₃ may contain ξ."""
    gamma = op.rows(theta, structure.gamma)
    index = products.costs @ gamma
    for position, term in structure.quality_costs.items():
        index = index + op.rows(gamma, slice(position, position + 1)) * quality_term(op, products, term, xi)
    return index


def quality_term(op: Algebra, products: ProductData, term: Expression, xi: Matrix) -> Matrix:
    return evaluate(term, lambda leaf: xi if leaf.name == XI else op.column(products.cost_inputs, int(leaf.name)), op)


def residuals(
    op: Algebra, structure: Structure, products: ProductData, theta: Matrix, delta: Matrix, markup: Matrix
) -> dict[str, Matrix]:
    """The errors by name, as a `MomentSet` refers to them."""
    found = {"xi": quality(op, structure, products, theta, delta)}
    if structure.supply:
        found["omega"] = cost_shock(op, structure, products, theta, found["xi"], markup)
    return found
