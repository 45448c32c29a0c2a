"""Standard errors for a second stage that takes some parameters from an earlier estimate on the same rows (Newey 1984).

The first stage's error Λ₁ ḡ₁ moves the second's moments by G₂₁ Λ₁ ḡ₁. Adding that to them row by row allows both for
its size and for its correlation with them.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..inputs.table import Groups
from ..kernels.markets import Markets
from ..nlp.criterion import Criterion
from ..nlp.direct import errors_at, summing
from ..nlp.expansion import Expansion
from .gmm import Fit, Steps
from .inference import HypothesisTest, hansen_statistic, moment_rows
from .surveys import micro_covariance
from .uncertainty import Uncertainty, uncertainty


@dataclass(frozen=True)
class Influence:
    """An estimate's error, as sums of independent parts with a column for each parameter."""

    names: list[str]
    rows: Array
    surveys: Array
    clusters: Groups | None


def influence(steps: Steps) -> Influence:
    found, stages = steps.found, steps.stages
    criterion = stages.frozen(found.expansion.criterion, found.point)
    problem, bread = criterion.problem, uncertainty(stages.evidence(found, criterion), steps.efficient).sensitivity
    assert bread is not None
    rows = moment_rows(problem, errors_at(problem, found.point))
    values, vectors = np.linalg.eigh(micro_covariance(stages.markets, found.point))
    surveys = (bread[:, problem.micro_slots] @ vectors * np.sqrt(np.maximum(values, 0))).T
    return Influence(
        problem.parameters.names, (rows - rows.mean(axis=0)) @ bread.T / len(rows), surveys, problem.clusters
    )


def allowing_for(first: Influence, given: Array, markets: Markets, fit: Fit) -> Fit:
    """`given` marks the parameters that came from the first stage. Its clusters are used if the second has none."""
    problem, parameters, bread = fit.problem, fit.problem.parameters, fit.uncertainty.sensitivity
    if bread is None:
        return fit
    freed = replace(parameters, lower=np.where(given, -np.inf, parameters.lower))
    criterion = Criterion(replace(problem, parameters=freed), np.eye(problem.moment_count), held=np.ones_like(given))
    jacobian = np.zeros((problem.moment_count, len(given)))
    jacobian[:, criterion.searched] = Expansion(markets, criterion, fit.point, keep=False).mean_jacobian

    moments = moment_rows(problem, errors_at(problem, fit.point))
    mean, clusters = moments.mean(axis=0), problem.clusters or first.clusters
    earlier, own = first.rows, (moments - mean) / len(problem)
    if clusters is not None:
        earlier, own = (summing(clusters.codes) @ each for each in (earlier, own))
    earlier = np.vstack([earlier, first.surveys])[:, list(map(first.names.index, parameters.named(given)))]
    corrected = np.vstack([own, np.zeros((len(first.surveys), len(mean)))]) + earlier @ jacobian[:, given].T
    errors = corrected @ bread.T
    errors[:, given] = earlier
    covariance = errors.T @ errors
    lost = np.isnan(np.diag(fit.uncertainty.covariance))
    covariance[lost], covariance[:, lost] = np.nan, np.nan

    tests = {}
    if (before := fit.uncertainty.tests.get("hansen")) is not None and not problem.restrictions:
        spread = len(problem) * corrected.T @ corrected
        statistic = hansen_statistic(jacobian[:, parameters.free], spread, mean, len(problem))[0]
        tests["hansen"] = HypothesisTest("the second stage's moment conditions hold", statistic, before.df)
    return replace(fit, uncertainty=Uncertainty(covariance, tests))
