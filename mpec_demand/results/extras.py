"""Tables that only some models have: the micro moments' fit, the spread of lognormal tastes, and variances at zero."""

import numpy as np
import pandas as pd

from ..estimation.gmm import Fit
from ..nlp.direct import errors_at

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


def extra_tables(fit: Fit) -> dict[str, pd.DataFrame]:
    problem, structure, tables = fit.problem, fit.problem.structure, {}
    if (micro := problem.micro) is not None:
        model = micro.targets - errors_at(problem, fit.point)["micro"][:, 0]
        tables["micro"] = pd.DataFrame({"moment": micro.names, "observed": micro.targets, "model": model})
    if variances := fit.uncertainty.variances:
        tables["variances"] = pd.DataFrame({"parameter": problem.parameters.names, **variances})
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
