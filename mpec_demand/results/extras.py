"""Tables that only some models have, such as the micro moments' fit and the value of chosen characteristics."""

import numpy as np
import pandas as pd

from ..estimation.gmm import Fit
from ..estimation.valuations import valuations
from ..estimation.verdict import equations_hold
from ..kernels.markets import Markets
from ..nlp.direct import errors_at

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


def extra_tables(markets: Markets, fit: Fit) -> dict[str, pd.DataFrame]:
    problem, structure, tables = fit.problem, fit.problem.structure, {}
    if (micro := problem.micro) is not None:
        model = micro.targets - errors_at(problem, fit.point)["micro"][:, 0]
        tables["micro"] = pd.DataFrame({"moment": micro.names, "observed": micro.targets, "model": model})
    if problem.choices and equations_hold(fit.convergence):
        tables["characteristics"] = valuations(markets, problem, fit.point, fit.uncertainty.covariance)
    tables |= variance_table(fit)
    rows, weights = [], np.maximum(problem.agents.weights, 0)
    for term in structure.lognormal:
        with np.errstate(all="ignore"):
            values = np.exp(problem.draws @ (fit.point.theta[structure.taste] * (structure.taste_terms == term)))
            mean = np.average(values, weights=problem.agents.weights)
            spread = np.sqrt(np.average((values - mean) ** 2, weights=problem.agents.weights))
        quantiles = np.quantile(values, QUANTILES, weights=weights, method="inverted_cdf")
        named = {f"{level:.0%}": value for level, value in zip(QUANTILES, quantiles, strict=True)}
        rows.append({"term": problem.terms.random[term].label, "mean": mean, "sd": spread, **named})
    return tables | ({"lognormal": pd.DataFrame(rows)} if rows else {})


def variance_table(fit: Fit) -> dict[str, pd.DataFrame]:
    variances = fit.uncertainty.variances
    return {"variances": pd.DataFrame({"parameter": fit.problem.parameters.names, **variances})} if variances else {}
