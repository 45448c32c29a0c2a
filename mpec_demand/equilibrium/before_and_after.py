"""A scenario's equilibrium beside the observed one, by product, by market and by firm."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import counted
from ..inputs.labels import natural_order, note
from ..inputs.scenario import Actions
from .changes import Changed, apply_scenario
from .economy import Economy
from .estimated import Estimated
from .measures import concentration
from .outcome import BY_MARKET, COLUMNS, Outcome, is_maximum, outcome
from .prices import SOLVED, Primitives
from .reoptimising import rechosen
from .selection import Catalogue

GOOD = ("equilibrium", "empty")
"""The statuses of a market whose figures can be used."""
CHANGES = {
    "products": ["price_change", "share_change", "profit_change"],
    "markets": ["price_change_percent", "surplus_change", "profit_change", "tax_revenue", "welfare_change"],
    "firms": ["price_change_percent", "profit_change"],
    "totals": ["price_change_percent", "surplus_change", "profit_change", "tax_revenue", "welfare_change"],
}
"""The columns of each table that the bootstrap gives intervals for."""


def solve_scenario(
    before: Economy,
    catalogue: Catalogue,
    known: Estimated,
    scenario: Actions,
    sizes: Array,
    drawn: bool = False,
    groups: Array | None = None,
) -> dict[str, pd.DataFrame]:
    """`before` has markups. Money is per unit of market size, and the totals and firms weigh markets by `sizes`.

    ξ is reported net of absorbed effects. Those take all markets to work out, so parameters that are `drawn` for the
    bootstrap go without it. Nor do firms climb there from observed prices that are a saddle.
    With `groups` of consumers, "by_group" has their spending before and then their changes in surplus, by market.
    """
    changed = apply_scenario(before, catalogue, known, scenario)
    problem, count = before.problem, len(before.problem)
    labels, codes = problem.markets.labels, changed.economy.problem.markets.codes
    first_stage = pd.Series(dtype=object)
    chosen: dict[str, Array] = {}
    if scenario.rechoose:
        changed, chosen, first_stage = rechosen(before, changed, scenario, known)
    as_observed = Primitives(before.point.theta, before.point.delta, before.costs, curves=before.cost_curves)
    adrift: list[str] = []

    def may_climb(failed: pd.DataFrame) -> list[str]:
        """From observed prices that are a saddle themselves, firms climb away for that reason alone, sometimes far."""
        index = pd.Index(labels)
        sound = failed.index.isin(index[is_maximum(problem, as_observed, problem.data.price, index.isin(failed.index))])
        adrift.extend(failed.index[~sound & ~(failed["foc_error"] <= SOLVED)])
        return [*failed.index[sound], *([] if drawn else adrift)]

    after = _equilibrium(changed, groups, may_climb)
    if adrift and not drawn:
        note(
            known.notes,
            f"The observed prices are not a maximum of some firm's profit in {counted('market', adrift)}, and no "
            "solution was found near them. Part of the change there may be that firm's correction, and not the "
            "scenario's effect. To leave it out, hold that firm's prices.",
        )
    observed = outcome(problem, as_observed, problem.data.price, False, groups)

    markets = after.markets.reindex(labels).fillna({"upward_mass": 0.0})
    status = np.where(markets["foc_error"] <= SOLVED, "not a maximum", "not converged")
    status = np.where((markets["foc_error"] <= SOLVED) & (markets["curvature"] < 0), "equilibrium", status)
    markets["status"] = np.where(markets.index.isin(after.markets.index), status, "empty")
    markets.loc[first_stage.index, "status"] = first_stage
    markets.loc[markets["status"] == "empty", "surplus"] = 0.0
    unsolved = ~markets["status"].isin([*GOOD, "not a maximum"]).to_numpy()
    markets.loc[unsolved, "surplus"] = np.nan

    def padded(values: Array, fill: float) -> Array:
        return np.append(values, np.full(len(codes) - count, fill))

    new = after.products.set_axis(np.flatnonzero(changed.present)).reindex(range(len(codes)))
    new.loc[~changed.present, ["share", "sales", "tax"]] = 0.0
    new.loc[unsolved[codes]] = np.nan
    general, costs = changed.buyers[0], changed.economy.costs[:, 0]
    price = new["firm_price"].to_numpy()
    price = (
        price
        if general.unit is None or general.rate is None
        else (price + general.unit[:, 0]) * (1 + general.rate[:, 0])
    )
    share, sales, received = (new[name].to_numpy() for name in ("share", "sales", "firm_price"))
    # Where marginal cost varies with output, profit and tariffs go by the mean cost of all the units.
    above = 0 * costs if changed.curves is None else changed.curves.mean_rise(sales[:, None])[:, 0]
    tariffs = changed.tariffs + above * changed.tariff_rates / (1 + changed.tariff_rates)
    marginal = costs if changed.curves is None else new["cost"].to_numpy()
    columns = {
        "firm_after": changed.owners,
        "price_before": padded(problem.data.price[:, 0], np.nan),
        "price": price,
        "share_before": padded(problem.shares, 0),
        "share": share,
        "profit_before": padded(before.profits[:, 0], 0),
        "profit": np.where(share == 0, 0, sales * (received - costs - above)),
    }
    columns |= {f"{name}_change": columns[name] - columns[f"{name}_before"] for name in ("price", "share", "profit")}
    columns |= {"cost_before": padded(before.costs[:, 0], np.nan), "cost": marginal, "markup": received - marginal}
    if problem.structure.constant_expenditure:
        columns |= {"quantity_before": padded(before.sales[:, 0], 0), "quantity": sales}
    columns |= {"firm_price": new["firm_price"], "tax_revenue": new["tax"] + tariffs * sales}
    xi = changed.economy.xi[:, 0] - (np.nan if drawn else changed.absorbed())
    if not drawn and "xi_before" in chosen:
        effects = known.effects["xi"]
        chosen["xi_before"][:count] -= effects.total(effects.codes(known.rows), known.rows)
    columns |= {"delta": new["delta"], "xi": xi, "own_elasticity": new["own_elasticity"]}
    columns |= {name: np.where(unsolved[codes], np.nan, values) for name, values in chosen.items()}
    labelled = {
        "market": changed.catalogue.markets,
        "product": changed.catalogue.products,
        "firm": changed.catalogue.firms,
    }
    products = pd.DataFrame({**labelled, **columns, "status": markets["status"].to_numpy()[codes]})

    totals = sums(products, codes, len(labels), np.ones(len(codes)))
    totals |= {"surplus_before": observed.markets["surplus"].to_numpy(), "surplus": markets["surplus"].to_numpy()}
    for name, firms, shares in (
        ("hhi_before", changed.catalogue.firms, columns["share_before"]),
        ("hhi", changed.owners, share),
    ):
        totals[name] = concentration(codes, pd.factorize(firms)[0], shares, len(labels))
    totals |= {name: markets[name].to_numpy() for name in ("foc_error", "curvature", "upward_mass")}
    totals["adrift"] = np.isin(labels, adrift)
    weights = sizes / sizes.sum()
    overall = sums(products, 0 * codes, 1, weights[codes])
    overall |= {name: np.array([weights @ totals[name]]) for name in ("surplus_before", "surplus")}
    for table in (totals, overall):
        table["surplus_change"] = table["surplus"] - table["surplus_before"]
        table["welfare_change"] = table["surplus_change"] + table["profit_change"] + table["tax_revenue"]
        table["welfare_change"] -= table.get("fixed_cost_change", 0)
    for name in (name.removesuffix("_before") for name in chosen if name.endswith("_before")):
        for end in ("_before", ""):
            sales = products[f"share{end}"].to_numpy() * weights[codes]
            overall[f"mean[{name}]{end}"] = np.array([np.nansum(sales * products[name + end]) / sales.sum()])
    owners = sorted(set(changed.owners), key=natural_order)
    by_firm = sums(products, pd.Index(owners).get_indexer(changed.owners), len(owners), weights[codes])
    more = {}
    if groups is not None:
        earlier, spending = np.hsplit(observed.by_group, 2)
        later = pd.DataFrame(after.by_group, after.markets.index).reindex(labels, fill_value=0.0).to_numpy()
        with np.errstate(invalid="ignore"):
            more["by_group"] = pd.DataFrame(np.hstack([spending, np.where(unsolved[:, None], np.nan, later - earlier)]))
    return more | {
        "products": products,
        "markets": pd.DataFrame({"market": labels, "status": markets["status"].to_numpy(), **totals}),
        "firms": pd.DataFrame({"firm": owners, **by_firm}),
        "totals": pd.DataFrame(overall),
    }


def _equilibrium(changed: Changed, groups: Array | None, may_climb: Callable[[pd.DataFrame], list[str]]) -> Outcome:
    """Of the products that are present."""
    rows = np.flatnonzero(changed.present)
    if not len(rows):
        return Outcome(
            pd.DataFrame(columns=COLUMNS, dtype=float),
            pd.DataFrame(columns=BY_MARKET, dtype=float),
            np.zeros((0, 0 if groups is None else groups.shape[1])),
        )
    economy = changed.economy if changed.present.all() else changed.economy.rows(rows)
    buyers = [
        each if each.unit is None or each.rate is None else replace(each, unit=each.unit[rows], rate=each.rate[rows])
        for each in changed.buyers
    ]
    primitives = Primitives(
        economy.point.theta,
        economy.point.delta,
        economy.costs,
        1.0 * changed.held[rows, None],
        buyers,
        changed.curves and changed.curves.take(rows),
    )
    return outcome(economy.problem, primitives, changed.start[rows, None], True, groups, may_climb)


def sums(products: pd.DataFrame, codes: Array, count: int, weights: Array) -> dict[str, Array]:
    """Totals for groups of rows. The change in price is that of the basket bought before, among products in both."""

    def total(values: Array) -> Array:
        return np.bincount(codes, values * weights, count)

    def column(name: str) -> Array:
        return products[name].to_numpy()

    basket = column("quantity_before" if "quantity" in products else "share_before") * (column("share") != 0)
    spent = total(basket * np.nan_to_num(column("price_before")))
    with np.errstate(invalid="ignore"):
        change = total(basket * np.where(basket > 0, column("price_change"), 0)) / spent
    names: tuple[str, ...] = ("share_before", "share", "profit_before", "profit", "profit_change", "tax_revenue")
    names += ("fixed_cost_change",) * ("fixed_cost_change" in products)
    return {"price_change_percent": 100 * change, **{name: total(column(name)) for name in names}}
