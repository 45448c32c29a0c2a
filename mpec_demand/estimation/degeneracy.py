"""Solutions that make the conditions for characteristics vanish without saying anything about the economy."""

import numpy as np

from ..arrays import Array
from ..errors import listing
from ..inputs.expression import XI
from ..kernels.markets import Point
from ..problem.design import matrix
from ..problem.problem import Problem

LEAST_MARKUP = 0.005
"""A median markup below this share of price means that price sensitivity has run away."""
LEAST_UTILITY = 0.02
"""A taste has collapsed when a standard deviation of its characteristic moves utility by less than this."""
MOST_UTILITY = 30.0
"""It has run away when that moves utility by more than this."""


def degeneracy(problem: Problem, point: Point, covariance: Array | None) -> str | None:
    """What is degenerate about a point of a model with chosen characteristics, if anything is."""
    structure, parameters, terms, theta = problem.structure, problem.parameters, problem.terms, point.theta
    on_price = problem.on_price & parameters.free
    gap = np.minimum(theta - parameters.lower, parameters.upper - theta) * parameters.scale
    if (bound := on_price & (gap < 1e-4)).any():
        return f"the price coefficient {listing(parameters.named(bound))} is on its bound"
    if on_price.any() and np.median(np.abs(point.variables[:, 1] / problem.data.price[:, 0])) < LEAST_MARKUP:
        return (
            f"the price coefficient {listing(parameters.named(on_price))} is running to infinity, and markups to zero"
        )

    mass = np.abs(problem.agents.weights)
    spread = np.abs(theta[structure.taste]) * np.sqrt(mass @ problem.draws**2 / mass.sum())
    collapsed, exploded = np.zeros((2, len(theta)), dtype=bool)
    for choice in problem.choices:
        if choice.column == XI:
            continue
        own, size = np.zeros(len(theta), dtype=bool), np.zeros(len(theta))
        own[structure.beta] = [choice.affects(term) for term in terms.linear]
        own[structure.taste] = [choice.affects(terms.random[index]) for index in structure.taste_terms]
        linear, random = (
            np.abs(matrix([*map(choice.derivative, each)], problem.table)).mean(axis=0)
            for each in (terms.linear, terms.random)
        )
        size[structure.beta] = np.abs(theta[structure.beta]) * linear
        size[structure.taste] = spread * random[structure.taste_terms]
        lognormal = any(choice.affects(terms.random[index]) for index in structure.lognormal)
        effect, loose = size.max() * problem.table.numbers(choice.column).std(), (own & parameters.free).any()
        own[structure.gamma] = [choice.affects(term) for term in terms.costs]
        collapsed |= own & parameters.free & loose & (effect < LEAST_UTILITY and not lognormal)
        exploded |= own & parameters.free & loose & (effect > MOST_UTILITY and not lognormal)
    if collapsed.any():
        return f"{listing(parameters.named(collapsed), 12)} have collapsed towards zero, where their conditions vanish"
    if exploded.any():
        return (
            f"{listing(parameters.named(exploded), 12)} are running to infinity together, so only their ratios are set"
        )
    if covariance is not None and (lost := np.isnan(np.diag(covariance))).any():
        return f"the moments' Jacobian lacks full rank, in {listing(parameters.named(lost))}"
    return None


def taste_levels(problem: Problem) -> list[int]:
    """The position of the first free taste for each chosen characteristic."""
    terms, free = problem.terms, problem.parameters.free
    own = [*terms.linear, *(terms.random[index] for index in problem.structure.taste_terms)]
    groups = [np.flatnonzero([choice.affects(term) for term in own] & free[: len(own)]) for choice in problem.choices]
    return [int(group[0]) for group in groups if len(group)]


REMEDY = (
    "The conditions hardly identify levels: anchor them with [innovations], micro moments or cost moments "
    '(characteristics.moments = ["costs"]), or fix a parameter. The result\'s profile shows which values the data allow'
)
