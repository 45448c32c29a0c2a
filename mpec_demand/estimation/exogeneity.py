"""Whether the errors are related to the instruments that standard BLP relies on (the paper's Tables 5 to 7)."""

import numpy as np
import pandas as pd

from ..arrays import Array
from ..problem.design import Term, matrix
from ..problem.problem import Problem
from ..problem.rank import dependencies, projection, unexplained
from .condition_instruments import exogenous_terms, firm_sums


def exogeneity(problem: Problem, errors: dict[str, Array]) -> pd.DataFrame:
    """Regressions, indexed by name and term, with robust standard errors and R²."""
    tables = {}
    for name, own in (("xi", problem.terms.linear), ("omega", problem.terms.costs)):
        if name not in errors:
            continue
        terms = exogenous_terms(problem, own)
        columns = matrix(terms, problem.table)
        every = np.hstack([columns, *firm_sums(problem, columns, None)])
        every = np.delete(every, [k for k in dependencies(every) if k >= len(terms)], axis=1)
        tables[f"{name} on own terms"] = _regression(errors[name], columns, terms)
        tables[f"{name} on BLP instruments"] = _regression(errors[name], every, terms)
        if name == "xi":
            fitted = (problem.data.price - unexplained(problem.data.price, every))[:, 0]
            regressors = np.column_stack([columns[:, 0], errors[name]])
            tables["predicted price on xi"] = _regression(
                fitted, regressors, [terms[0], Term("xi", terms[0].expression)]
            )
    return pd.concat(tables, names=["regression", "term"])


def _regression(outcome: Array, columns: Array, shown: list[Term]) -> pd.DataFrame:
    weights = projection(columns)
    estimates = weights @ outcome
    residual = outcome - columns @ estimates
    table = {"estimate": estimates, "se": np.linalg.norm(weights * residual, axis=1)}
    return (
        pd.DataFrame(table)
        .head(len(shown))
        .set_axis([t.label for t in shown])
        .assign(r_squared=1 - residual.var() / outcome.var())
    )
