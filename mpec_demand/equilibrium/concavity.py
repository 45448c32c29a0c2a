"""Whether each firm's profit is at a maximum in the characteristics that it chooses, with prices following."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..arrays import Array
from ..equations.conduct import Bertrand
from ..inputs.expression import XI
from ..kernels import marginal_profits
from ..kernels.batches import make_batches
from ..kernels.markets import Markets
from ..kernels.profit_hessians import Effects, profit_hessians
from ..problem.design import Term, matrix
from ..problem.problem import Problem
from .economy import Economy
from .rechoosing import FirstStage, chosen_values
from .second_order import largest_eigenvalue

MOST_WORK = 3e10
"""About a nanosecond each. The smallest markets are checked first, for as long as this lasts."""
STEP = 1e-5


def second_order_conditions(economy: Economy, solved: bool = True) -> tuple[Array, Array]:
    """By row: d²Π/dx² for each characteristic, and the largest eigenvalue of the firm's whole Hessian.

    The Hessian is scaled to a diagonal of ±1 for that, so it has no units. Rows that were not checked have NaN.
    """
    problem = economy.problem
    own, largest = np.full((len(problem), len(problem.choices)), np.nan), np.full(len(problem), np.nan)
    tuned = problem.structure.characteristics is not None and marginal_profits.serves(
        problem, problem.structure.characteristics
    )
    source = np.flatnonzero(_affordable(problem, tuned)[problem.markets.codes])
    if not (solved and len(source)):
        return own, largest
    part = economy if len(source) == len(problem) else economy.rows(source)
    with np.errstate(all="ignore"):
        for rows, hessians in (_exact if tuned else _by_differences)(part):
            real = np.repeat(rows >= 0, own.shape[1], axis=1)
            hessians = np.where(real[..., None] & real[:, None], hessians, -np.eye(real.shape[1]))
            diagonal = np.diagonal(hessians, axis1=1, axis2=2)
            values = largest_eigenvalue(hessians, np.where(diagonal == 0, 1, np.abs(diagonal))[..., None] ** -0.5)
            own[source[rows[rows >= 0]]] = diagonal[real].reshape(-1, own.shape[1])
            largest[source[rows[rows >= 0]]] = np.repeat(values, (rows >= 0).sum(axis=1))
    return own, largest


def _affordable(problem: Problem, tuned: bool) -> Array:
    """A mask of markets. Differences cannot move ξ's own taste, which is no term of utility."""
    assert problem.firms is not None
    products, consumers, kinds = problem.markets.sizes.astype(float), problem.agents.sizes, len(problem.choices)
    pairs, sizes = np.unique(problem.markets.codes * len(problem.firms) + problem.firms.codes, return_counts=True)
    at, order = pairs // len(problem.firms), np.argsort(products, kind="stable")
    if tuned:
        variables = products[at] + kinds * sizes
        work = np.bincount(at, variables * (consumers[at] + kinds * sizes) * (50 + variables / 2))[order].cumsum()
    else:
        each = products * (800 * consumers + 5 * products**2)
        each *= 1 if type(problem.conduct) is Bertrand else 1 + np.bincount(at) / 2
        work = kinds * products[order] * (2e7 + each[order].cumsum())
    found = np.empty(len(work), dtype=bool)
    found[order] = (work <= MOST_WORK) & (tuned or not any(choice.taste for choice in problem.choices))
    return found


def _exact(economy: Economy) -> Iterator[tuple[Array, Array]]:
    effects, point = _effects(economy), economy.point
    with Markets(economy.problem) as markets:
        for found in markets.each(
            lambda batch: list(profit_hessians(batch, point.theta, point.variables, effects)), markets.batches
        ):
            yield from found


def _effects(economy: Economy) -> Effects:
    problem, theta, choices = economy.problem, economy.point.theta, economy.problem.choices
    structure, terms = problem.structure, problem.terms
    with_quality = problem.table.changed({XI: economy.xi[:, 0]})

    def derivatives(own: Sequence[Term], random: bool = False) -> list[Array]:
        table = with_quality if own is terms.costs else problem.table
        first = [choice.derivative(term, random) for choice in choices for term in own]
        second = [
            other.derivative(choice.derivative(t, random)) for choice in choices for other in choices for t in own
        ]
        shape = len(problem), len(choices)
        return [
            matrix(first, table).reshape(*shape, len(own)),
            matrix(second, table).reshape(*shape, shape[1], len(own)),
        ]

    utility = [
        np.concatenate([linear @ theta[structure.beta, None], random], axis=-1)
        for linear, random in zip(derivatives(terms.linear), derivatives(terms.random, True), strict=True)
    ]
    utility[0][..., 0] += [choice.column == XI for choice in choices]
    index, curvature = (each @ theta[structure.gamma] for each in derivatives(terms.costs))
    slope = np.broadcast_to(structure.cost.slope(economy.costs), economy.costs.shape)
    curvature = curvature + structure.cost.positive * index[..., None] * index[:, None]
    assert structure.characteristics is not None
    fixed = [
        [matrix([*map(other.derivative, own)], with_quality) @ theta[part.gamma] for other in choices]
        for own, part in zip(terms.fixed_costs, structure.characteristics.fixed_costs, strict=True)
    ]
    return Effects(utility[0], utility[1], slope * index, slope[..., None] * curvature, np.array(fixed).T)


def _by_differences(economy: Economy) -> Iterator[tuple[Array, Array]]:
    """For any components: move one choice in every market, solve for prices, and see how the conditions change."""
    problem, stage, values = economy.problem, FirstStage(economy), chosen_values(economy)
    place = np.empty(len(problem), dtype=int)
    for rows in problem.markets.members:
        place[rows] = np.arange(len(rows))
    steps = STEP * np.where(values.std(axis=0) > 0, values.std(axis=0), 1)
    at = stage.conditions(values)[0]
    slopes = np.empty((*values.shape, place.max() + 1, len(steps)))
    for position, kind in np.ndindex(slopes.shape[2:]):
        moved = values.copy()
        moved[place == position, kind] += steps[kind]
        slopes[..., position, kind] = (stage.conditions(moved)[0] - at) / steps[kind]
    for rows in (firms.rows(batch) for batch in make_batches(problem, threads=1) for firms in batch.firms):
        blocks = slopes[rows[..., None], :, place[rows][:, None]]
        yield rows, blocks.transpose(0, 1, 3, 2, 4).reshape(len(rows), *[rows.shape[1] * len(steps)] * 2)
