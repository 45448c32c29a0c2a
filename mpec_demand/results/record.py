"""`Record`: everything that a result holds, as plain data. It is what is saved and loaded."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Array
from ..data.table import Table
from ..estimation.cautions import parameter_cautions, price_cautions
from ..estimation.gmm import Fit
from ..estimation.inference import HypothesisTest
from ..estimation.progress import Progress
from ..estimation.verdict import Convergence
from ..kernels.markets import Markets
from ..model.model import Model
from ..problem.problem import Problem
from ..program.criterion import conditions_at, errors_at
from .extras import extra_tables


@dataclass(frozen=True)
class Record:
    model: Model
    optimised: bool
    method: str
    form: str
    objective: float
    seconds: float
    steps: list[list[float]]
    """The parameters at the end of each GMM step."""
    inner_iterations: int
    tables: dict[str, pd.DataFrame]
    """Those that only some results have: "minima", "micro" and "lognormal"."""
    counts: dict[str, int]
    """Of markets, products, agents and moments."""
    convergence: Convergence
    tests: dict[str, HypothesisTest]
    warnings: list[str]
    parameters: pd.DataFrame
    """By name: estimate, lower and upper. A fixed parameter has equal bounds."""
    covariance: Array
    history: pd.DataFrame
    products: pd.DataFrame
    inputs: dict[str, Table]
    """The products, and the agents as they were used, so that the model can be rebuilt without the user's files."""


def make_record(model: Model, markets: Markets, fit: Fit, progress: Progress, form: str, optimised: bool) -> Record:
    problem, parameters = fit.problem, fit.problem.parameters
    products, cautions = _product_outputs(markets, fit)
    return Record(
        model=model,
        optimised=optimised,
        method=problem.spec.solver.method,
        form=form,
        objective=fit.objective,
        seconds=progress.seconds,
        steps=[theta.tolist() for theta in fit.steps],
        inner_iterations=progress.inner_iterations,
        tables=extra_tables(fit),
        counts={
            "markets": len(problem.markets),
            "products": len(problem),
            "agents": len(problem.agents.weights),
            "moments": problem.moment_count,
        },
        convergence=fit.convergence,
        tests=fit.tests,
        warnings=[*problem.notes, *fit.notes, *parameter_cautions(fit, optimised), *cautions],
        parameters=pd.DataFrame(
            {"estimate": fit.point.theta, "lower": parameters.lower, "upper": parameters.upper}, index=parameters.names
        ),
        covariance=fit.covariance,
        history=progress.frame(),
        products=products,
        inputs={"products": problem.table, "agents": problem.agents.table},
    )


def identifier_columns(problem: Problem) -> dict[str, pd.Series]:
    """The market, product and firm columns that the data have, under the user's names."""
    table, columns = problem.table, problem.spec.columns
    names = [table.find(name) for name in (columns.market, columns.product, columns.firm)]
    names += [table.find(columns.cluster)] if problem.spec.gmm.covariance == "clustered" else []
    return {name: table.identifiers(name) for name in names if name is not None}


def _product_outputs(markets: Markets, fit: Fit) -> tuple[pd.DataFrame, list[str]]:
    problem, point, price = fit.problem, fit.point, fit.problem.data.price[:, 0]
    columns: dict[str, pd.Series | Array] = {**identifier_columns(problem)}
    if problem.price_column is not None:
        columns["price"] = price
    columns |= {"share": problem.shares, "delta": point.delta[:, 0]}
    columns |= {name: values[:, 0] for name, values in errors_at(problem, point).items() if name != "micro"}
    for name, nu in zip(problem.structure.chosen, conditions_at(problem, point), strict=True):
        columns[f"foc[{name}]"] = nu[:, 0]
    columns["own_elasticity"] = np.full(len(problem), np.nan)
    cautions = []
    if problem.priced:
        elasticities, markups, rising = markets.price_effects(point)
        columns["own_elasticity"] = elasticities
        if markups is not None:
            columns |= {"markup": markups, "cost": price - markups}
        cautions = price_cautions(fit, elasticities, markups, rising)
    return pd.DataFrame(columns).set_axis(problem.table.index), cautions
