"""Running a test between models of conduct on an estimate of demand."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Array
from ..equilibrium.economy import Economy
from ..equilibrium.implied_costs import ImpliedCosts, implied_costs
from ..errors import InputError, counted, listing
from ..estimation.rivers_vuong import compare_fits, confidence_p_values, critical_values
from ..estimation.two_stages import Influence
from ..inputs.conduct_file import ConductFile, Hypothesis
from ..inputs.schema import Coordination
from ..inputs.section import as_list
from ..inputs.table import Table
from ..nlp.criterion import direction_order
from ..problem.absorb import build_absorber, build_clusters
from ..problem.builders import BuilderInputs
from ..problem.design import formula_terms, matrix
from ..problem.instruments import built_table, independent, listed_terms, predicted_price
from ..problem.problem import Problem
from ..problem.rank import orthonormal, vanished
from .fitted import Fitted
from .resuming import influence_of

_NAMES = {
    "firms": "Bertrand",
    "single": "Single-product Bertrand",
    "collusion": "Collusion",
    "cournot": "Cournot",
    "competition": "Perfect competition",
}


def conduct_tables(fitted: Fitted, test: ConductFile, notes: list[str]) -> dict[str, pd.DataFrame]:
    economy = fitted.part(None, "markups")[0]
    problem, names = economy.problem, [each.name or _name(each) for each in test.models]
    if len(set(names)) < len(names):
        raise InputError(f"models: two are called the same ({listing(names)}). Give each a name.")
    table = problem.table.reporting_to(notes)
    models = [implied_costs(each, economy, table, name) for each, name in zip(test.models, names, strict=True)]
    observed = np.column_stack([model.at(economy) for model in models])
    _check_costs(observed, names, table, test.form == "log", notes)
    net, sets = _net_of_costs(test, problem, table), []
    for name, listed in (test.instruments if isinstance(test.instruments, dict) else {"": test.instruments}).items():
        sets.append((name, _instruments(listed, test, problem, table, net, notes)))
    demand = _demand_error(fitted, notes) if test.demand_error else None
    clusters = demand.clusters if demand else problem.clusters
    if test.cluster is not None:
        clusters = build_clusters(as_list(test.cluster), table, "which cluster names")
    every = np.hstack([z for _, z in sets])
    slopes = np.zeros((len(names), every.shape[1], 0))
    if demand is not None:
        demand, slopes = _slopes(demand, economy, models, every, observed if test.form == "log" else 1 + 0 * observed)
    shocks, by_model, by_pair = net(np.log(observed) if test.form == "log" else observed), list[Any](), []
    margins = np.average(1 - observed / problem.data.price, axis=0, weights=(economy.sales * problem.data.price)[:, 0])
    for (label, z), own in zip(
        sets, np.split(slopes, np.cumsum([z.shape[1] for _, z in sets])[:-1], axis=1), strict=True
    ):
        if clusters is not None and len(clusters) <= z.shape[1]:
            raise InputError(
                f"The test has {z.shape[1]} instruments and only {len(clusters)} clusters. Use fewer instruments."
            )
        fits = compare_fits(z, shocks, own, demand, clusters)
        for pair in fits.pairs:
            if (
                not np.isfinite(pair.statistic)
                or np.abs(np.diff(shocks[:, [pair.first, pair.second]])).max() < 1e-8 * np.abs(shocks).max()
            ):
                raise InputError(
                    f"{names[pair.first]} and {names[pair.second]} imply the same cost shocks, so no test can tell "
                    "them apart. Remove one."
                )
            critical = critical_values(z.shape[1], min(round(abs(pair.rho), 2), 0.99))
            figures = pair.statistic, 2 * special.ndtr(-abs(pair.statistic)), pair.effective_f, *critical, pair.rho
            by_pair.append((label, names[pair.first], names[pair.second], *figures))
        p_values = confidence_p_values(fits, test.seed)
        by_model += zip(
            itertools.repeat(label),
            names,
            fits.q,
            p_values,
            p_values >= 1 - test.level,
            margins,
            (observed <= 0).sum(axis=0),
        )
    pairs = ["instruments", "first", "second", "statistic", "p_value", "f", "f_for_size", "f_for_power", "rho"]
    columns = ["instruments", "model", "lack_of_fit", "p_value", "in_set", "margin", "negative_costs"]
    return {"models": pd.DataFrame(by_model, columns=columns), "pairs": pd.DataFrame(by_pair, columns=pairs)}


def _name(hypothesis: Hypothesis) -> str:
    weights = hypothesis.profit_weights
    if isinstance(weights, Coordination):
        weighted = f", weight {weights.weight:g} among {listing(weights.firms)}"
    else:
        weighted = "" if not weights else ", with weights" if isinstance(weights, tuple) else f", weight {weights:g}"
    name = f"Markups {hypothesis.markups}" if hypothesis.markups else _NAMES[hypothesis.conduct] + weighted
    return (
        name
        + f" by {hypothesis.firms}" * bool(hypothesis.firms)
        + f", supplied by {hypothesis.upstream}" * bool(hypothesis.upstream)
    )


def _check_costs(costs: Array, names: Sequence[str], table: Table, logs: bool, notes: list[str]) -> None:
    for name, own in zip(names, costs.T, strict=True):
        if not np.isfinite(own).all():
            raise InputError(
                f"{name} gives no markup in {table.rows(~np.isfinite(own))}. Check that demand slopes down."
            )
        if (low := own <= 0).any() and logs:
            raise InputError(f'{name} implies costs that are not positive, in {table.rows(low)}. Set form = "linear".')
        notes += [f"{name} implies {low.sum():,} costs that are not positive ({table.rows(low)})."] * bool(low.any())


def _net_of_costs(test: ConductFile, problem: Problem, table: Table) -> Callable[[Array], Array]:
    """What is left of some columns, given the cost shifters and fixed effects."""
    absorb, terms = (
        build_absorber(test.absorb, table, "absorb"),
        formula_terms(test.costs, table, "costs", bool(test.absorb)),
    )
    if barred := [term.label for term in terms if term.uses({problem.price_column, *problem.endogenous})]:
        raise InputError(
            f"costs: the {counted('term', barred)} is endogenous, and the test needs exogenous shifters. Remove it."
        )
    within = absorb(raw := matrix(terms, table))
    within = np.where(vanished(raw, within), 0, within)
    kept = independent(within, [""] * len(terms), "", [])
    basis = orthonormal(within[:, kept]) if len(kept) else within[:, :0]
    return lambda columns: (own := absorb(columns)) - basis @ (basis.T @ own) / len(own)


def _instruments(
    listed: Sequence[str],
    test: ConductFile,
    problem: Problem,
    table: Table,
    net: Callable[[Array], Array],
    notes: list[str],
) -> Array:
    spec, barred = problem.spec, {str(problem.price_column), *problem.endogenous}
    terms = listed_terms(listed, table, barred, "instruments")

    def predicted() -> Array:
        return predicted_price(spec, table, problem.terms, barred, problem.absorbers["xi"])

    built = built_table(test.build, BuilderInputs(spec, table, problem.markets, problem.agents, barred, predicted))
    within = net(raw := np.hstack([matrix(terms, table), built.to_numpy(float).reshape(len(table), -1)]))
    within, labels = np.where(vanished(raw, within), 0, within), [*(term.label for term in terms), *built.columns]
    if not len(kept := independent(within, labels, "instruments, net of the cost shifters,", notes)):
        raise InputError(
            "The cost shifters and fixed effects leave nothing of the instruments. Use ones that costs exclude."
        )
    return orthonormal(orthonormal(within[:, kept]))


def _demand_error(fitted: Fitted, notes: list[str]) -> Influence | None:
    record, spec = fitted.record, fitted.economy.problem.spec
    if spec.supply is not None:
        notes.append(
            "Demand was estimated together with a supply side, which favours that conduct. Estimate demand alone."
        )
    if (found := None if spec.calibration else influence_of(record, "The conduct test")) is None:
        notes.append(
            "This result is not one whole estimate, so the test takes demand as known, and overstates its precision."
        )
    elif spec.gmm.simulation_draws or spec.gmm.jackknife:
        notes.append("The test allows for neither simulation error nor noise in the weights of demand.")
    return found


def _slopes(
    demand: Influence, economy: Economy, models: Sequence[ImpliedCosts], z: Array, units: Array
) -> tuple[Influence, Array]:
    """The error of the parameters that move markups, and the derivatives in them of E[z c / units]."""
    problem, theta, structure = economy.problem, economy.point.theta, economy.problem.structure
    moves = np.arange(len(theta)) < structure.rho.stop
    moves[structure.beta] = problem.data.linear_slope.any(axis=0)
    columns = [demand.names.index(name) for name in problem.parameters.names]
    moving = direction_order(problem, moves & np.vstack([demand.rows, demand.surveys])[:, columns].any(axis=0))
    found = np.zeros((len(models), z.shape[1], len(moving)))
    for own, model, unit in zip(found, models if len(moving) else (), units.T, strict=False):
        own[:] = z.T @ (model.slopes(economy, moving) / unit[:, None]) / len(z)
    kept = np.array(columns)[moving]
    return replace(demand, rows=demand.rows[:, kept], surveys=demand.surveys[:, kept]), found
