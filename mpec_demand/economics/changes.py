"""A scenario applied to a world: the products, owners, costs and taxes that result, before prices respond."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Array
from ..data.labels import Groups, natural_order
from ..data.numbers import as_label
from ..errors import InputError
from ..model.scenario import Scenario, Tax
from ..problem.ownership import build_ownership, by_firm
from .edits import changed_values
from .entrants import with_entrants
from .equilibrium import Buyers
from .estimated import Estimated
from .selection import Roster, condition, known_labels, matching
from .worlds import World


@dataclass(frozen=True)
class Changed:
    """Arrays have a row for each product before the scenario, then for each entrant."""

    world: World
    roster: Roster
    owners: Array
    present: Array
    start: Array
    held: Array
    tariffs: Array
    """Per unit, already part of the world's costs."""
    buyers: list[Buyers]
    """The first pays only the taxes that apply to everyone."""
    absorbed: Callable[[], Array]
    """The absorbed effects in demand."""


def apply_scenario(before: World, roster: Roster, known: Estimated, scenario: Scenario) -> Changed:
    """Entrants are added and changes made first. The other parts act on the data as those leave them."""
    draft = with_entrants(before, roster, known, scenario.enter)
    draft.change(scenario.change)
    world, roster, start = draft.world, draft.roster, draft.prices
    present, held = np.ones(len(start), dtype=bool), np.zeros(len(start), dtype=bool)
    for each in scenario.remove:
        present &= ~roster.select(each, "remove")
    for each in scenario.hold:
        held |= roster.select(each, "hold")
    costs, tariffs = world.costs[:, 0], np.zeros(len(start))
    for shift in scenario.costs:
        costs = changed_values(costs, shift, roster.select(shift, "costs"))
    for tariff in scenario.tariff:
        tariffs += roster.select(tariff, "tariff") * (tariff.unit + tariff.rate * costs)
    world = world.with_costs((costs + tariffs)[:, None])
    if (held & np.isnan(start)).any():
        raise InputError("hold selects an entrant that has no price. Give it one, or narrow the selection.")
    # An entrant without a price starts at its cost plus the mean markup of its market.
    markets = before.problem.markets
    usual = markets.total(np.abs(before.point.variables[:, 1])) / markets.sizes
    start = np.where(np.isnan(start), costs + tariffs + usual[world.problem.markets.codes], start)
    # Any other price starts where it would if it passed on the change in its cost.
    start[: len(before.problem)] += np.where(held, 0, costs + tariffs)[: len(before.problem)] - np.where(
        held[: len(before.problem)], 0, before.costs[:, 0]
    )
    owners, world = _with_owners(world, roster, draft.owners, scenario)
    buyers = _buyers(world, roster, scenario)
    return Changed(world, roster, owners, present, start, held, tariffs, buyers, draft.absorbed)


def with_characteristics(world: World, columns: dict[str, Array], xi: Array | None = None) -> World:
    return world.with_data(world.problem.table.changed(columns), xi)


def _with_owners(world: World, roster: Roster, firms: Array, scenario: Scenario) -> tuple[Array, World]:
    """A merged firm takes the name of the first in its group. Divestitures follow mergers."""
    supply, owners = world.problem.spec.supply, firms.copy()
    renamed: dict[str, str] = {}

    known = known_labels(np.append(roster.firms, firms), roster.known.get("firm"))

    def spelled(given: str, where: str) -> str:
        return known.find(given, "firm", where) or as_label(given)

    conduct = scenario.conduct or scenario.conduct_before or (supply.conduct if supply else "firms")
    if not by_firm(conduct) and (scenario.merge or scenario.divest):
        raise InputError(f'With conduct = "{conduct}", ownership does not affect prices. Set conduct = "firms".')
    for group in scenario.merge:
        joined = set(owners[matching(firms, group, "firm", "merge", known)])
        name = owners[firms == spelled(group[0], "merge")][0]
        owners[pd.Index(owners).isin(joined)] = name
        renamed |= dict.fromkeys(set(firms[owners == name]), name)
    for each in scenario.divest:
        owners[roster.select(each, "divest")] = spelled(each.to, "divest")
        known = known_labels(owners, known)
    weights = scenario.profit_weights
    if weights is None:
        weights = supply.profit_weights if supply and by_firm(conduct) else ()
    labels = sorted({*owners, *firms, *roster.firms}, key=natural_order)
    if isinstance(weights, tuple):
        pairs = [(spelled(a, "profit_weights"), spelled(b, "profit_weights"), weight) for a, b, weight in weights]
        pairs = [(renamed.get(a, a), renamed.get(b, b), weight) for a, b, weight in pairs]
        inherited = scenario.profit_weights is None
        weights = tuple(
            (a, b, w) for a, b, w in pairs if not (a == b in renamed or (inherited and {a, b} - set(labels)))
        )
    groups = Groups(pd.Index(labels).get_indexer(owners), labels)
    return owners, world.with_ownership(build_ownership(groups, world.problem.markets, conduct, weights))


def _buyers(world: World, roster: Roster, scenario: Scenario) -> list[Buyers]:
    levies: list[tuple[Tax, float, str]] = [(each, 1, "tax") for each in scenario.tax]
    levies += [(each, -1, "subsidy") for each in scenario.subsidy]
    if not levies:
        return [Buyers()]
    agents = world.problem.agents.table.reporting_to(roster.table.notes)
    groups = {
        each.consumers: condition(each.consumers, agents, f"{name}.consumers")
        for each, _, name in levies
        if each.consumers
    }
    for text, mask in groups.items():
        if not mask.any():
            raise InputError(f"No consumer has {text}. Check the condition, and the units of the agents' data.")
    kinds = sum((mask * 2**bit for bit, mask in enumerate(groups.values())), np.zeros(len(agents), dtype=int))
    found = []
    for kind in np.unique([0, *np.unique(kinds)]):
        unit, rate = np.zeros((2, len(roster.table), 1))
        for each, sign, name in levies:
            if not each.consumers or kind >> list(groups).index(each.consumers) & 1:
                rows = roster.select(each, name)
                unit[rows] += sign * each.unit
                rate[rows] += sign * each.rate
        if rate.min() <= -1:
            raise InputError("The subsidies come to 100% of the price or more. A rate of 10% is written 0.1.")
        found.append(Buyers(kinds == kind, unit, rate))
    return found
