"""The structural errors, product by product. Every argument and result is a column."""

from collections.abc import Mapping, Sequence

from ..arrays import Array, Matrix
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
    index = cost_index(op, structure, products, theta, xi, products.costs, structure.quality_costs)
    return (op.log(cost) if structure.log_costs else cost) - index


def cost_index(
    op: Algebra,
    structure: Structure,
    products: ProductData,
    theta: Matrix,
    xi: Matrix,
    observed: Matrix,
    with_quality: Mapping[int, Expression],
) -> Matrix:
    """X₃γ or its derivative, from the columns that are data and the terms that contain ξ."""
    gamma = op.rows(theta, structure.gamma)
    index = observed @ gamma
    for position, term in with_quality.items():
        index = index + op.rows(gamma, slice(position, position + 1)) * quality_term(op, products, term, xi)
    return index


def cost_columns(structure: Structure, products: ProductData, xi: Array) -> Array:
    """X₃ as numbers, at some values of ξ."""
    columns = products.costs.copy()
    for position, term in structure.quality_costs.items():
        columns[:, position, None] = evaluate(
            term, lambda leaf: xi if leaf.name == XI else products.cost_inputs[:, int(leaf.name), None]
        )
    return columns


def quality_term(op: Algebra, products: ProductData, term: Expression, xi: Matrix) -> Matrix:
    return evaluate(term, lambda leaf: xi if leaf.name == XI else op.column(products.cost_inputs, int(leaf.name)), op)


def residuals(
    op: Algebra,
    structure: Structure,
    products: ProductData,
    theta: Matrix,
    delta: Matrix,
    markup: Matrix,
    nu: Sequence[Matrix],
) -> dict[str, Matrix]:
    """The errors by name, as a `MomentSet` refers to them. `nu` has each chosen characteristic's condition."""
    found = {"xi": quality(op, structure, products, theta, delta)}
    if structure.supply:
        found["omega"] = cost_shock(op, structure, products, theta, found["xi"], markup)
    for name, condition, powers in zip(structure.chosen, nu, structure.rescaling, strict=True):
        for position, power in powers:
            condition = condition * op.rows(theta, slice(position, position + 1)) ** power
        found[f"foc[{name}]"] = condition
    return found
