"""What a reader of an estimate should be told, in plain words."""

import numpy as np

from ..arrays import Array
from ..errors import counted, listing
from .gmm import Fit


def parameter_cautions(fit: Fit, optimised: bool) -> list[str]:
    problem, theta = fit.problem, fit.point.theta
    parameters, cautions = problem.parameters, []
    free, sigma = parameters.free, np.array([name.startswith("sigma[") for name in parameters.names], dtype=bool)
    nodes = [f"nodes{term}" for term in problem.structure.taste_terms]
    sigma[problem.structure.taste] &= (
        np.equal([term.label for term in problem.terms.consumer], nodes) if nodes else True
    )
    if optimised and (zero := sigma & free & (parameters.start == 0)).any():
        cautions.append(
            f"{listing(parameters.named(zero))} started at 0 and was estimated. Unlike in PyBLP, a zero start is free; "
            "write { fixed = 0 } to hold it."
        )
    gap = np.minimum(theta - parameters.lower, parameters.upper - theta) * parameters.scale
    if (bound := free & (gap < 1e-6)).any():
        cautions.append(
            f"On a bound: {listing(parameters.named(bound))}. The standard errors treat the estimate as interior, so "
            "the usual t-tests and intervals do not hold for it, and are approximate for the other parameters."
        )
    if tight := [each.text for each in problem.restrictions if not each.equality and each.value(theta) > -1e-7]:
        cautions.append(
            f"Binding: {listing(tight)}. The standard errors treat the estimate as interior, as on a bound."
        )
    if (negative := sigma & (theta * parameters.scale < -1e-6)).any():
        cautions.append(
            f"Negative: {listing(parameters.named(negative))}. Tastes are symmetric, so the standard deviation is the "
            "absolute value and the standard error applies to that. The sign only mirrors the nodes; lower = 0 bars it."
        )
    if fit.convergence.converged and (lost := np.isnan(np.diag(fit.covariance))).any():
        cautions.append(
            f"No standard error for {listing(parameters.named(lost))}: the moments' Jacobian lacks full rank here, as "
            "it does when a sigma is 0. Fix that parameter, or add instruments that move it."
        )
    if ((theta < 0) | (theta >= 1))[problem.structure.rho].any():
        cautions.append(
            "A rho outside [0, 1) is not consistent with utility maximisation. Check the nests and instruments."
        )
    if optimised and not (problem.micro or problem.structure.supply):
        cautions += _weak_instruments(fit)
    if problem.spec.gmm.estimator == "least-squares":
        cautions.append("Least squares is a benchmark. It is biased, because shares and prices are endogenous.")
    elif (
        optimised
        and problem.moment_count == free.sum()
        and not problem.restrictions
        and not fit.relative_objective < 1e-8
    ):
        cautions.append(
            f"The model is just identified, so the objective should be near 0, but it is {fit.objective:.4g}. The "
            "moment conditions are not met: try other starts, looser bounds or stronger instruments."
        )
    return cautions


def _weak_instruments(fit: Fit) -> list[str]:
    """For demand alone. Supply or micro moments can identify what these instruments cannot."""
    cautions = []
    if "iia" in fit.tests and fit.tests["iia"].p_value > 0.05:
        cautions.append(
            "Weak instruments: they cannot tell this demand from a plain logit (IIA test, p = "
            f"{fit.tests['iia'].p_value:.2g}), "
            "so sigma and pi may be biased and their standard errors unreliable. Try differentiation instruments."
        )
    stages = {
        name.removeprefix("first_stage "): t.statistic / t.df for name, t in fit.tests.items() if "first_stage" in name
    }
    if weak := [f"{name} ({value:.1f})" for name, value in stages.items() if value < 10]:
        cautions.append(f"Weak instruments: the first-stage F is below 10 for {listing(weak)}.")
    return cautions


def price_cautions(fit: Fit, elasticities: Array, markups: Array | None, rising: Array) -> list[str]:
    problem, cautions = fit.problem, []
    if (upward := elasticities > 0).any():
        cautions.append(
            f"Demand rises with price for {upward.sum():,} of {len(upward):,} products, so their markups mean "
            "nothing. Check the instruments for price."
        )
    elif (rising > 1e-4).any():
        cautions.append(
            f"Up to {rising.max():.2%} of a market's consumers prefer higher prices "
            f"({counted('market', problem.markets.named(rising > 1e-4))}). Mergers may then have no equilibrium."
        )
    if markups is not None and (negative := markups > problem.data.price[:, 0]).any():
        cautions.append(
            f"Bertrand pricing implies a negative cost for {negative.sum():,} of {len(negative):,} products "
            f"({problem.table.rows(negative)})."
        )
    return cautions
