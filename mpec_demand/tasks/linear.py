"""Jobs that need no solver: linear IV on any data, and a model's built instruments as a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data.reading import read_table
from ..errors import InputError
from ..estimation.inference import HypothesisTest
from ..estimation.linear_iv import first_stage, two_stage
from ..model.expression import ONE, columns_in
from ..model.model import ModelLike, as_model, specification_of
from ..model.schema import Data, Gmm, checked
from ..problem.absorb import build_absorber, grouped_by
from ..problem.build import build_problem
from ..problem.design import formula_terms, matrix, single_term
from ..problem.identification import check_regressors
from ..problem.instruments import instrument_matrix, listed_terms
from ..problem.rank import dependencies
from ..reports.text import Text, number, text_table


@dataclass(frozen=True, repr=False)
class LinearResult:
    """`tests` has "hansen" if there are spare instruments, and "first_stage TERM" for each endogenous term."""

    params: pd.Series
    std_errors: pd.Series
    covariance: pd.DataFrame
    residuals: pd.Series
    tests: dict[str, HypothesisTest]

    def summary(self) -> str:
        rows = [[name, number(value), number(self.std_errors[name])] for name, value in self.params.items()]
        tests = [[name, number(t.statistic, 5), str(t.df), number(t.p_value, 3)] for name, t in self.tests.items()]
        tables = [
            text_table(["term", "estimate", "std. error"], rows),
            *([text_table(["test", "chi-squared", "df", "p"], tests)] if tests else []),
        ]
        return Text("\n\n".join(tables))

    def __repr__(self) -> str:
        return self.summary()


def linear_iv(
    data: Any,
    outcome: str,
    formula: str,
    *,
    endogenous: str | Sequence[str] = (),
    instruments: str | Sequence[str] = (),
    absorb: str | Sequence[str] = (),
    covariance: str = "robust",
    cluster: str | None = None,
) -> LinearResult:
    """Two-stage least squares, or OLS if nothing is endogenous. `cluster` names the clusters for standard errors.

    >>> linear_iv(frame, "log(quantity)", "1 + log(price) + income", endogenous="price", instruments="wage")
    """
    endogenous, instruments, absorb = (
        [names] if isinstance(names, str) else names for names in (endogenous, instruments, absorb)
    )
    if checked(Gmm, {"covariance": covariance}, "linear_iv").covariance == "clustered" and cluster is None:
        raise InputError("Clustered standard errors need the column of clusters. Name it as cluster.")
    table = read_table(data, "regression", [*absorb, *([cluster] if cluster else [])], Data(), [])
    effects, target = build_absorber(absorb, table, "absorb"), single_term(outcome, table, "the outcome")
    terms = [
        t for t in formula_terms(formula, table, "the formula", bool(absorb)) if not (absorb and t.expression == ONE)
    ]
    barred = set().union(*(columns_in(single_term(name, table, "endogenous").expression) for name in endogenous))
    raw, own = matrix(terms, table), np.array([not term.uses(barred) for term in terms], dtype=bool)
    check_regressors(raw, terms, np.ones(len(terms), dtype=bool), effects, "regression")
    excluded = listed_terms(instruments, table, barred, "instruments")
    x, z = (
        effects(raw),
        instrument_matrix([t for t in terms if not t.uses(barred)], excluded, table, effects, "regression"),
    )
    if z.shape[1] < len(terms) or dependencies((z.T @ x).T @ (z.T @ x)):
        raise InputError(
            f"There are {z.shape[1]} instruments for {len(terms)} terms. Each endogenous term needs one that moves it."
        )
    clusters = None if cluster is None else grouped_by(cluster, table, "which cluster names")
    fit = two_stage(effects(matrix([target], table))[:, 0], x, z, "robust" if cluster else covariance, clusters)
    names = [term.label for term in terms]
    tests = {} if fit.j_test is None else {"hansen": fit.j_test}
    for at in np.flatnonzero(~own):
        tests[f"first_stage {names[at]}"] = first_stage(
            x[:, at], x[:, own], z, f"the instruments do not move {names[at]}"
        )
    return LinearResult(
        pd.Series(fit.estimates, names, name="estimate"),
        pd.Series(np.sqrt(np.diag(fit.covariance)), names, name="se"),
        pd.DataFrame(fit.covariance, names, names),
        pd.Series(fit.residuals, table.index, name="residual"),
        tests,
    )


def build_instruments(
    model: ModelLike, products: Any = None, agents: Any = None, *, side: str = "demand"
) -> pd.DataFrame:
    """The columns that [[demand.build]] or [[supply.build]] makes, before empty and collinear ones are dropped."""
    if side not in ("demand", "supply"):
        raise InputError(f'side is "demand" or "supply", not {side!r}.')
    built: dict[str, pd.DataFrame] = {}
    problem = build_problem(specification_of(as_model(model)), products, agents, built=built)
    return built.get(side, pd.DataFrame(index=range(len(problem)))).set_axis(problem.table.index)
