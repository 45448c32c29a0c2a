"""Standard errors and specification tests at an estimate."""

import numpy as np
from scipy import linalg

from ..arrays import Array
from ..problem.identification import additive_loading
from ..problem.problem import Problem
from ..problem.restrictions import linearised
from ..program.criterion import Criterion, errors_at, mean_moments
from ..program.expansion import Expansion
from .inference import HypothesisTest, hansen_statistic, moment_covariance, parameter_covariance
from .strength import strength_tests
from .surveys import micro_covariance
from .verdict import Examination


def uncertainty(found: Examination, criterion: Criterion, efficient: bool) -> tuple[Array, dict[str, HypothesisTest]]:
    """The covariance of all parameters, and the tests by name.

    `criterion` is ordinary GMM with nothing profiled, and `efficient` says that its weights estimate S⁻¹.
    """
    expansion, point, problem = found.expansion, found.point, criterion.problem
    rows, covariance = len(problem), np.zeros((len(point.theta),) * 2)
    if not found.feasible:
        covariance[np.ix_(problem.parameters.free, problem.parameters.free)] = np.nan
        return covariance, {}
    if criterion is not expansion.criterion:
        expansion = Expansion(expansion.markets, criterion, point, keep=False)
    assert not len(criterion.profiled)
    free = np.concatenate([criterion.searched, criterion.projected])
    errors, scale = errors_at(problem, point), problem.parameters.scale[free]
    spread = moment_covariance(problem, errors, micro_covariance(expansion.markets, point))
    jacobian = np.hstack([expansion.mean_jacobian, additive_loading(problem, criterion.projected)]) / scale
    root = criterion.root
    if problem.linear_instruments is not None:
        # The estimate sets as many combinations of the moments to zero as there are parameters.
        root, efficient = np.vstack([criterion.regression, expansion.jacobian.T @ criterion.transform]), False
        root /= np.maximum(np.linalg.norm(root, axis=1, keepdims=True), 1e-300)
    # Equality constraints leave fewer directions in which the estimate can vary.
    normals = linearised([each for each in problem.restrictions if each.equality], point.theta, free, scale)[1]
    basis = linalg.null_space(normals) if len(normals) else None
    jacobian = jacobian if basis is None else jacobian @ basis
    sandwich = None if efficient and problem.spec.gmm.covariance == "unadjusted" else spread
    scaled = parameter_covariance(jacobian, root, sandwich, rows)
    covariance[np.ix_(free, free)] = (scaled if basis is None else basis @ scaled @ basis.T) / np.outer(scale, scale)

    objective = criterion.objective(point) if efficient else None
    tests = _overidentification(problem, jacobian, spread, mean_moments(problem, errors)[:, 0], objective)
    if problem.spec.gmm.estimator != "least-squares":
        tests |= strength_tests(problem, _instrumented(expansion))
    return covariance, tests


def _overidentification(
    problem: Problem, jacobian: Array, spread: Array, mean: Array, objective: float | None
) -> dict[str, HypothesisTest]:
    surplus, rows = len(mean) - jacobian.shape[1], len(problem)
    if surplus <= 0 or (problem.clusters is not None and len(problem.clusters) <= len(mean)):
        return {}
    whole = hansen_statistic(jacobian, spread, mean, rows)
    tests = {
        "hansen": HypothesisTest(
            "all the moment conditions hold", whole[0] if objective is None else objective, surplus
        )
    }
    kept = np.ones(len(mean), dtype=bool)
    for each in problem.moments:
        kept[each.slots] = not each.added
    if not kept.all():
        part = hansen_statistic(jacobian[kept], spread[np.ix_(kept, kept)], mean[kept], rows)
        if whole[1] > part[1]:
            null = "the added cost or demand moments hold, given that the conditions do"
            tests["added_moments"] = HypothesisTest(null, max(0.0, whole[0] - part[0]), whole[1] - part[1])
    return tests


def _instrumented(expansion: Expansion) -> dict[str, Array]:
    """∂ξ/∂θ for the free parameters of demand, apart from the coefficients on exogenous terms."""
    problem, searched = expansion.criterion.problem, expansion.criterion.searched
    structure, parameters, terms = problem.structure, problem.parameters, problem.terms.linear
    slopes = {
        parameters.names[at]: -problem.data.linear[:, at]
        for at in range(structure.beta.stop)
        if parameters.free[at] and (at >= len(terms) or terms[at].uses(problem.endogenous))
    }
    for at, tangent in zip(searched, expansion.residuals["xi"].tangent, strict=False):
        if structure.beta.stop <= at < structure.gamma.start:
            slopes[parameters.names[at]] = tangent[:, 0]
    return slopes
