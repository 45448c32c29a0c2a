"""Who the buyers are at some parameters: for importance sampling, and for scaling the taste parameters."""

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..kernels.batches import Batch, scatter
from ..kernels.markets import Markets, Point
from ..problem.build import with_agents
from ..problem.problem import Problem


def purchases(markets: Markets, point: Point, values: Array) -> Array:
    """w_i Σ_j P_ij values_jk for each agent, agents × K."""
    problem = markets.problem
    found = np.zeros((len(problem.agents.weights), values.shape[1]))

    def task(batch: Batch) -> None:
        demand = batch.demand(point.theta, batch.take(point.delta))
        scatter(found, batch.agents, demand.choices.probability.mT @ batch.take(values))

    markets.each(task, markets.batches)
    return found * problem.agents.weights[:, None]


def recentred(markets: Markets, point: Point) -> Problem:
    """The problem with its draws shifted to the mean of the consumers, each weighted by what she spends."""
    problem = markets.problem
    if (sample := problem.agents.sample) is None:
        return problem
    spending = purchases(markets, point, np.abs(problem.data.price) if problem.priced else np.ones((len(problem), 1)))
    shift = spending[:, 0] @ (sample.normals + sample.shift) / spending.sum()
    return with_agents(problem, sample.shifted(np.clip(np.nan_to_num(shift), -4, 4), problem.spec.columns.weight))


def scaled_by_buyers(markets: Markets, point: Point) -> Problem:
    """Scale each taste parameter by its effect on buyers. With −αp/y, the poor who never buy would dominate it."""
    problem, structure = markets.problem, markets.problem.structure
    squares = purchases(markets, point, problem.data.random**2)[:, structure.taste_terms] * problem.draws**2
    size = np.sqrt(np.abs(squares.sum(axis=0)) / problem.shares.sum())
    scale = problem.parameters.scale.copy()
    usable = np.isfinite(size) & (size > 0) & ~np.isin(structure.taste_terms, structure.lognormal)
    scale[structure.taste] = np.where(usable, size, scale[structure.taste])
    return replace(problem, parameters=replace(problem.parameters, scale=scale))
