"""What the conditions for characteristics identify: willingness to pay against marginal cost.

Willingness to pay is the rise in price that keeps a product's share as it is, −(∂s_j/∂x_jk) / (∂s_j/∂p_j). It is that
of the marginal consumers, whom the firm has in mind, and it exists even if some consumer's price slope is zero.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Array
from ..kernels.batches import Batch
from ..kernels.markets import Markets, Point
from ..nlp.criterion import direction_order
from ..nlp.direct import solution_at
from ..problem.problem import Problem

STEP = 1e-6


def valuations(markets: Markets, problem: Problem, point: Point, covariance: Array) -> pd.DataFrame:
    """Means over all sales, for each characteristic. Standard errors are by the delta method, with shares held."""
    parameters, varied = problem.parameters, np.diag(covariance) > 0
    moving, steps = direction_order(problem, varied & parameters.in_markets), np.diag(STEP / parameters.scale)
    here, *moved = np.hsplit(
        markets.by_row(lambda batch: _responses(markets, batch, point, moving, steps)), len(moving) + 1
    )
    at = dict(zip(moving, moved, strict=True))
    with np.errstate(all="ignore"):
        found = _means(problem, point.theta, here)
        slopes = [
            (_means(problem, point.theta + steps[k], at.get(k, here)) - found) / steps[k, k]
            for k in np.flatnonzero(varied)
        ]
        gradient = np.reshape(slopes, (-1, *found.shape))
        errors = np.sqrt(np.einsum("pmk,pq,qmk->mk", gradient, covariance[np.ix_(varied, varied)], gradient))
    # A σ at zero has no standard error, and no effect here. Any other that is missing leaves these unknown.
    errors += np.nan if (np.isnan(np.diag(covariance)) & ~problem.standard_deviations).any() else 0
    table: dict[str, Any] = {"characteristic": problem.structure.chosen}
    for name, values, error in zip(("willingness", "cost", "fixed_cost", "ratio"), found, errors, strict=True):
        table |= {name: values, f"{name}_se": error} if name != "fixed_cost" or problem.data.fixed_costs.size else {}
    margin = special.ndtri(0.975) * errors[-1]
    return pd.DataFrame(table | {"ratio_lower": found[-1] - margin, "ratio_upper": found[-1] + margin})


def _responses(markets: Markets, batch: Batch, point: Point, moving: Array, steps: Array) -> Array:
    """At the point, and a step away in each of `moving`: δ, η, and the integrals that give willingness to pay."""
    chosen, variables = batch.problem.structure.characteristics, batch.take(point.variables)
    assert chosen is not None
    kernel: Any = markets.kernel(batch, point.theta)
    tangents = kernel.linearise(kernel.shares(variables[..., :1]), variables[..., 1:], moving)[1]
    cases = [(point.theta + steps[k], variables + steps[k, k] * tangents[..., at]) for at, k in enumerate(moving)]
    found = []
    for theta, own in [(point.theta, variables), *cases]:
        demand = batch.demand(theta, own[..., :1])
        response = demand.own_responses()
        response /= -((response * demand.slope()) @ demand.market.weights)
        found += [own, chosen.summed(demand, 0 * batch.padding, response, partial(np.zeros_like, response))]
    return np.concatenate(found, axis=-1)


def _means(problem: Problem, theta: Array, responses: Array) -> Array:
    """Willingness to pay, marginal cost, the slope of fixed cost for each unit sold, and the ratio. 4 × K."""
    chosen, at = problem.structure.characteristics, solution_at(problem, Point(theta, responses[:, :2]))
    assert chosen is not None
    name = problem.spec.columns.market_size
    sizes = np.ones(len(problem)) if name is None else problem.table.numbers(problem.table.require(name, ""))
    sales, only_cost = sizes * problem.shares, np.eye(1, chosen.width) + 0 * responses[:, 2:]
    totals = [
        [sales @ chosen.condition(at, profits, k)[:, 0] for profits in (responses[:, 2:], only_cost)]
        + [np.sum(sizes[:, None] * chosen.fixed_slope(at, k))]
        for k in range(len(chosen.chosen))
    ]
    willingness, cost, fixed = np.transpose(totals) / sales.sum()
    return np.array([willingness, cost, fixed, willingness / (cost + fixed)])
