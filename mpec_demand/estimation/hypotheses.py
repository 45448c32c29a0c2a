"""Wald and distance tests of equality constraints on the parameters."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..kernels.markets import Markets
from ..problem.restrictions import Restriction, linearised, read_restrictions
from .inference import HypothesisTest, efficient_root
from .progress import Progress
from .search import minimise
from .verdict import Examination


def read_null(texts: str | Sequence[str], names: Sequence[str]) -> list[Restriction]:
    found = read_restrictions([texts] if isinstance(texts, str) else texts, names, "the hypothesis")
    if not found or not all(each.equality for each in found):
        raise InputError("A hypothesis is one or more equalities, such as 'sigma[x] == 0'.")
    return found


def wald_test(null: Sequence[Restriction], theta: Array, covariance: Array) -> HypothesisTest:
    involved = np.unique([position for each in null for position in each.positions.values()])
    gaps, slopes, _ = linearised(null, theta, involved, np.ones(len(involved)))
    spread = slopes @ covariance[np.ix_(involved, involved)] @ slopes.T
    if not np.isfinite(spread).all() or (root := efficient_root(spread))[1]:
        raise InputError("The hypothesis repeats itself, or is about parameters with no standard error. Restate it.")
    return HypothesisTest(" and ".join(each.text for each in null), float(((root[0] @ gaps) ** 2).sum()), len(null))


def distance_test(null: Sequence[Restriction], markets: Markets, found: Examination) -> HypothesisTest:
    """The rise in the objective when the null is imposed, with the last step's weights and instruments held."""
    criterion = found.expansion.criterion
    problem, limited = criterion.problem, criterion.problem.parameters.limited.copy()
    limited[[position for each in null for position in each.positions.values()]] = True
    settings = problem.spec.solver.model_copy(update={"outer": "newton"})
    markets.problem = replace(
        problem,
        spec=problem.spec.model_copy(update={"solver": settings}),
        restrictions=[*null, *problem.restrictions],
        parameters=replace(problem.parameters, limited=limited),
    )
    restricted = minimise(markets, criterion.for_problem(markets.problem), found.point, Progress(settings))
    if not restricted.converged:
        raise InputError(f"The restricted estimate did not converge: {restricted.report().reason}. Use the Wald test.")
    return HypothesisTest(
        " and ".join(each.text for each in null), criterion.unit * (restricted.value - found.value), len(null)
    )
