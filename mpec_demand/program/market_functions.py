"""One market's constraints as CasADi functions, with their exact Jacobian and Hessian by automatic differentiation."""

from dataclasses import dataclass

import casadi
import numpy as np

from ..arrays import Array, Matrix
from ..equations import market as equations
from ..equations.algebra import Algebra, CasADi
from ..equations.characteristics import conditions, worth
from ..equations.residuals import residuals
from ..kernels.batches import Batch
from ..problem.problem import MomentSet, Problem


def market_constraints(
    op: Algebra,
    problem: Problem,
    market: equations.Market,
    theta: Matrix,
    scaled: list[Matrix],
    block_scale: Array,
    ceiling: Matrix,
) -> tuple[list[Matrix], dict[str, Matrix]]:
    """The equations of one market, a block for each block of variables (δ, η, ν), and its structural errors."""
    structure = problem.structure
    variables = [block / float(scale) for block, scale in zip(scaled, block_scale, strict=True)]
    delta, markup, nu = variables[0], variables[int(structure.supply)], variables[2:]
    taste = equations.tastes(op, structure, market, theta)
    utility = equations.utility(op, structure, market, theta, delta, taste)
    chosen = equations.choices(op, structure, market, theta, utility, ceiling)
    blocks = [equations.share_equations(op, market, chosen)]
    if structure.supply:
        slope = equations.price_slope(op, structure, market, theta, taste)
        blocks.append(equations.pricing_equations(op, market, chosen, slope, markup))
    if structure.chosen:
        gains = worth(op, structure, market, theta, taste, chosen, markup)
        implied = conditions(op, structure, market.products, theta, delta, markup, gains)
        blocks += [
            ours - float(scale) * theirs
            for ours, scale, theirs in zip(scaled[2:], block_scale[2:], implied, strict=True)
        ]
    return blocks, residuals(op, structure, market.products, theta, delta, markup, nu)


@dataclass(frozen=True)
class MarketFunctions:
    """Each takes z = (θ, δ, η, ν) as the program scales them, the `ceiling` and the market's data; the Hessian also
    takes multipliers. The outputs are the market's equations, followed by minus its contribution to g.
    """

    values: casadi.Function
    jacobian: casadi.Function
    hessian: casadi.Function


def build_functions(
    batch: Batch, embedding: Array, block_scale: Array, moments: int, sets: list[MomentSet]
) -> MarketFunctions:
    """For all markets with the shape, firms and nests of the batch's first. θ = offset + embedding × z[:P]."""
    problem, offset = batch.problem, casadi.MX.sym("offset", len(embedding))
    products, consumers, count = batch.rows.shape[1], batch.agents.shape[1], embedding.shape[1]
    groupings = {
        name: equations.Grouping(*(CasADi.constant(part.dense[0]) for part in (given.member, given.total)))
        for name in ("firms", "nests", "firm_nests")
        for given in [getattr(batch.market, name)]
    }
    z = casadi.MX.sym("z", count + len(block_scale) * products)
    market = equations.Market(
        products=problem.data.map(lambda values: casadi.MX.sym("x", products, values.shape[1])),
        weights=casadi.MX.sym("w", consumers),
        draws=casadi.MX.sym("v", problem.draws.shape[1], consumers),
        income=casadi.MX.sym("y", problem.income.shape[1], consumers),
        absent=casadi.DM.zeros(products),
        **groupings,
    )
    ceiling = casadi.MX.sym("ceiling", 1 + problem.structure.nested * market.nests.total.shape[0], consumers)
    loadings = [casadi.MX.sym("A", moments, products) for _ in sets]
    searched, *scaled = casadi.vertsplit(z, [0, *range(count, z.shape[0] + 1, products)])
    theta = offset + CasADi.constant(embedding) @ searched
    blocks, errors = market_constraints(CasADi, problem, market, theta, scaled, block_scale, ceiling)
    contribution = sum(loading @ errors[each.residual] for loading, each in zip(loadings, sets, strict=True))
    outputs = casadi.vertcat(*blocks, -contribution)
    multipliers = casadi.MX.sym("lambda", outputs.shape[0])
    inputs = [z, ceiling, *market.products.arrays(), market.weights, market.draws, market.income, offset, *loadings]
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
