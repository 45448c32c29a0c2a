"""One market's constraints as CasADi functions, with their exact Jacobian and Hessian by automatic differentiation."""

from dataclasses import dataclass

import casadi
import numpy as np

from ..arrays import Array, Matrix
from ..equations import market as equations
from ..equations.algebra import Algebra, CasADi
from ..equations.residuals import residuals
from ..problem.problem import Problem


def market_constraints(
    op: Algebra, problem: Problem, market: equations.Market, theta: Matrix, variables: list[Matrix], ceiling: Matrix
) -> tuple[list[Matrix], dict[str, Matrix]]:
    """The equations of one market, a block for each block of variables, and its structural errors."""
    structure, delta, markup = problem.structure, variables[0], variables[-1]
    taste = equations.tastes(op, structure, market, theta)
    probability = equations.choice_probabilities(op, equations.utility(market, delta, taste), ceiling)
    blocks = [equations.share_equations(op, market, probability)]
    if structure.supply:
        slope = equations.price_slope(op, structure, market, theta, taste)
        blocks.append(equations.pricing_equations(op, market, probability, slope, markup))
    return blocks, residuals(op, structure, market.products, theta, delta, markup)


@dataclass(frozen=True)
class MarketFunctions:
    """Each takes z = (θ, δ, η) as the program scales them, the `ceiling` and the market's data; the Hessian also takes
    multipliers. The outputs are the market's equations, followed by minus its contribution to g.
    """

    values: casadi.Function
    jacobian: casadi.Function
    hessian: casadi.Function


def build_functions(
    problem: Problem, theta_map: tuple[Array, Array], block_scale: Array, makes: Array, consumers: int, moments: int
) -> MarketFunctions:
    """For all markets with this ownership (J × F) and number of consumers. θ = offset + matrix × z[:P]."""
    offset, embedding = theta_map
    products, count = len(makes), embedding.shape[1]
    z = casadi.MX.sym("z", count + len(block_scale) * products)
    market = equations.Market(
        products=problem.data.map(lambda values: casadi.MX.sym("x", products, values.shape[1])),
        weights=casadi.MX.sym("w", consumers),
        draws=casadi.MX.sym("v", problem.draws.shape[1], consumers),
        makes=CasADi.constant(makes),
        stakes=CasADi.constant(makes.T),
    )
    ceiling = casadi.MX.sym("ceiling", 1, consumers)
    loadings = [casadi.MX.sym("A", moments, products) for _ in problem.moments]
    searched, *scaled = casadi.vertsplit(z, [0, *range(count, z.shape[0] + 1, products)])
    theta = casadi.DM(offset) + CasADi.constant(embedding) @ searched
    variables = [block / float(scale) for block, scale in zip(scaled, block_scale, strict=True)]
    blocks, errors = market_constraints(CasADi, problem, market, theta, variables, ceiling)
    contribution = sum(loading @ errors[each.residual] for loading, each in zip(loadings, problem.moments, strict=True))
    outputs = casadi.vertcat(*blocks, -contribution)
    multipliers = casadi.MX.sym("lambda", outputs.shape[0])
    inputs = [z, ceiling, *market.products.arrays(), market.weights, market.draws, *loadings]
    hessian = casadi.hessian(casadi.dot(multipliers, outputs), z)[0]
    return MarketFunctions(
        casadi.Function("values", inputs, [casadi.densify(outputs)]),
        casadi.Function("jacobian", inputs, [casadi.jacobian(outputs, z)]),
        casadi.Function("hessian", [*inputs, multipliers], [casadi.triu(hessian)]),
    )


def call(function: casadi.Function, arguments: list[Array]) -> Array:
    """A function's nonzeros for a stack of markets, without copies. Each argument is column-major, market by market."""
    buffer, evaluate = function.buffer()
    result = np.empty(function.nnz_out(0))
    for index, argument in enumerate(arguments):
        if argument.size:
            buffer.set_arg(index, argument.reshape(-1).data)
    buffer.set_res(0, result.data)
    evaluate()
    return result
