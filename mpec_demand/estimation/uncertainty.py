"""Standard errors and specification tests at an estimate."""

import numpy as np
from scipy import linalg

from ..arrays import Array
from ..problem.identification import additive_loading
from ..problem.restrictions import linearised
from ..program.criterion import errors_at, mean_moments
from ..program.expansion import Expansion
from .inference import HypothesisTest, hansen_statistic, moment_covariance, parameter_covariance
from .verdict import Examination


def uncertainty(found: Examination, efficient: bool) -> tuple[Array, dict[str, HypothesisTest]]:
    """The covariance of all parameters, and the tests by name. `efficient` says that the weights estimate S⁻¹."""
    expansion, point = found.expansion, found.point
    criterion = expansion.criterion.explicit
    problem, rows = criterion.problem, len(criterion.problem)
    free = np.concatenate([criterion.searched, criterion.projected])
    covariance = np.zeros((len(point.theta),) * 2)
    if not found.feasible:
        covariance[np.ix_(free, free)] = np.nan
        return covariance, {}
    if criterion is not expansion.criterion:
        expansion = Expansion(expansion.markets, criterion, point, keep=False)
    errors, scale = errors_at(problem, point), problem.parameters.scale[free]
    spread, mean = moment_covariance(problem, errors), mean_moments(problem, errors)[:, 0]
    jacobian = np.hstack([expansion.mean_jacobian, additive_loading(problem, criterion.projected)]) / scale
    sandwich = None if efficient and problem.spec.gmm.covariance == "unadjusted" else spread
    # Equality constraints leave fewer directions in which the estimate can vary.
    normals = linearised([each for each in problem.restrictions if each.equality], point.theta, free, scale)[1]
    basis = linalg.null_space(normals) if len(normals) else None
    jacobian = jacobian if basis is None else jacobian @ basis
    scaled = parameter_covariance(jacobian, criterion.root, sandwich, rows)
    covariance[np.ix_(free, free)] = (scaled if basis is None else basis @ scaled @ basis.T) / np.outer(scale, scale)

    surplus = problem.moment_count - jacobian.shape[1]
    if surplus <= 0 or (problem.clusters is not None and len(problem.clusters) <= problem.moment_count):
        return covariance, {}
    whole = hansen_statistic(jacobian, spread, mean, rows)
    statistic = criterion.objective(point) if efficient else whole[0]
    tests = {"hansen": HypothesisTest("all the moment conditions hold", statistic, surplus)}
    kept = np.ones(len(mean), dtype=bool)
    for each in problem.moments:
        kept[each.slots] = not each.added
    if not kept.all():
        part = hansen_statistic(jacobian[kept], spread[np.ix_(kept, kept)], mean[kept], rows)
        if whole[1] > part[1]:
            null = "the added cost or demand moments hold, given that the conditions do"
            tests["added_moments"] = HypothesisTest(null, max(0.0, whole[0] - part[0]), whole[1] - part[1])
    return covariance, tests
