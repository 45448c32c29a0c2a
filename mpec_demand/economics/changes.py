"""A scenario applied to a world: the products, owners, costs and taxes that result, before prices respond."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..arrays import Array
from ..data.numbers import as_label
from ..data.table import Groups, Table, natural_order
from ..equations.residuals import cost_columns
from ..errors import InputError, listing, suggestion
from ..model.expression import columns_in
from ..model.scenario import Change, Entrant, Scenario, Selection, Tax
from ..problem.design import XI, matrix, single_term
from ..problem.form import rho_columns
from ..problem.ownership import build_ownership
from .equilibrium import Buyers
from .worlds import World


@dataclass(frozen=True)
class Roster:
    """Labels for the rows before a scenario, followed by those of its entrants."""

    markets: Array
    products: Array
    firms: Array
    table: Table

    def select(self, chosen: Selection, where: str) -> Array:
        found = np.ones(len(self.table), dtype=bool)
        for key in ("markets", "products", "firms"):
            if (wanted := getattr(chosen, key)) is not None:
                found &= matching(getattr(self, key), wanted, key[:-1], where)
        if chosen.where is not None:
            found &= condition(chosen.where, self.table, where)
        if not found.any():
            raise InputError(f"{where} selects no product. Check its conditions, and the scenario's markets.")
        return found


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


def matching(labels: Array, wanted: Sequence[str], noun: str, where: str) -> Array:
    names, known = [as_label(label) for label in wanted], set(labels)
    for name in names:
        if name not in known:
            raise InputError(
                f"{where}: there is no {noun} '{name}'. {suggestion(name, sorted(known, key=natural_order))}"
            )
    return pd.Index(labels).isin(names)


def condition(text: str, table: Table, where: str) -> Array:
    values = matrix([single_term(f"I({text})", table, where)], table)[:, 0]
    if not np.isin(values, (0, 1)).all():
        raise InputError(f"{where}: '{text}' is not a condition. Compare something, as in size > 2.")
    return values == 1


def apply_scenario(before: World, roster: Roster, scenario: Scenario) -> Changed:
    world, roster, start = _with_entrants(before, roster, scenario.enter)
    present, held = np.ones(len(start), dtype=bool), np.zeros(len(start), dtype=bool)
    for each in scenario.remove:
        present &= ~roster.select(each, "remove")
    for each in scenario.hold:
        held |= roster.select(each, "hold")
    for change in scenario.change:
        world = _with_change(world, change.column, change, roster.select(change, "change"))
    costs, tariffs = world.costs[:, 0], np.zeros(len(start))
    for shift in scenario.costs:
        costs = _changed(costs, shift, roster.select(shift, "costs"))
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
    owners, world = _with_owners(world, roster, scenario)
    return Changed(world, roster, owners, present, start, held, tariffs, _buyers(world, roster, scenario))


def with_characteristics(world: World, columns: dict[str, Array], xi: Array | None = None) -> World:
    """The world with other characteristics, and with the costs that the cost formula then gives. Shocks stay."""
    moved = world.with_table(world.problem.table.changed(columns), xi)
    return moved.with_costs(_shifted(world, world.costs, _cost_index(moved) - _cost_index(world)))


def _cost_index(world: World) -> Array:
    structure = world.problem.structure
    return cost_columns(structure, world.problem.data, world.xi) @ world.point.theta[structure.gamma, None]


def _shifted(world: World, costs: Array, change: Array) -> Array:
    return costs * np.exp(change) if world.problem.structure.log_costs else costs + change


def _changed(values: Array, change: Change, rows: Array) -> Array:
    return np.where(rows, values * change.multiply + change.add if change.value is None else change.value, values)


def _used_columns(world: World) -> set[str]:
    terms = world.problem.terms
    used = set().union(*(columns_in(term.expression) for term in (*terms.linear, *terms.random, *terms.costs)))
    return used - {XI, world.problem.price_column or ""}


def _with_change(world: World, name: str, change: Change, rows: Array) -> World:
    table = world.problem.table
    if name == XI:
        return with_characteristics(world, {}, _changed(world.xi[:, 0], change, rows)[:, None])
    column = table.require(name, "which change names")
    if column not in _used_columns(world):
        choices = listing(sorted({XI, *_used_columns(world)}), 20)
        raise InputError(f"change: '{column}' is not a characteristic of this model, which has: {choices}.")
    old, columns = table.numbers(column), {}
    new = columns[column] = _changed(old, change, rows)
    for follower in (f for choice in world.problem.choices if choice.column == column for f in choice.followers):
        columns[follower] = table.numbers(follower) * new / old
    return with_characteristics(world, columns)


def _with_entrants(before: World, roster: Roster, entrants: Sequence[Entrant]) -> tuple[World, Roster, Array]:
    """Each entrant begins as a copy of a row of its market. The array has the prices, NaN where none was given."""
    problem, count = before.problem, len(before.problem)
    if not entrants:
        return before, roster, problem.data.price[:, 0].copy()
    templates = [_templates(before, roster, entrant) for entrant in entrants]
    source = np.concatenate([np.arange(count), *templates])
    world, markets = before.rows(source), problem.markets
    products, firms, xi, start = (
        roster.products[source],
        roster.firms[source],
        world.xi.copy(),
        problem.data.price[source, 0],
    )
    with np.errstate(invalid="ignore"):
        shocks = ((np.log(before.costs) if problem.structure.log_costs else before.costs) - _cost_index(before))[:, 0]
    columns: dict[str, Array] = {}
    extra, given = np.zeros((len(source), 1)), np.full((len(source), 1), np.nan)
    for number, (entrant, own) in enumerate(zip(entrants, templates, strict=True), 1):
        rows = count + sum(map(len, templates[: number - 1])) + np.arange(len(own))
        products[rows], firms[rows] = as_label(entrant.product or f"entrant {number}"), as_label(entrant.firm)
        start[rows], given[rows] = (np.nan if value is None else value for value in (entrant.price, entrant.cost))
        if entrant.like is None:
            xi[rows, 0] = (markets.total(before.xi[:, 0]) / markets.sizes)[markets.codes[own]]
            extra[rows, 0] = (markets.total(shocks) / markets.sizes)[markets.codes[own]] - shocks[own]
        if entrant.xi is not None:
            xi[rows] = entrant.xi
        for name, value in entrant.values.items():
            column = problem.table.require(name, "which enter.values names")
            columns.setdefault(column, world.problem.table.frame[column].to_numpy(object, copy=True))[rows] = value
    world = with_characteristics(world, columns, xi)
    world = world.with_costs(np.where(np.isnan(given), _shifted(world, world.costs, extra), given))
    return _with_nests(world), Roster(roster.markets[source], products, firms, world.problem.table), start


def _templates(before: World, roster: Roster, entrant: Entrant) -> Array:
    problem = before.problem
    rows = roster.select(
        Selection(markets=entrant.markets, products=None if entrant.like is None else (entrant.like,)), "enter"
    )
    nests = {problem.table.find(problem.spec.demand.nests)} if problem.spec.demand.nests else set()
    lacking = (_used_columns(before) | nests) - {problem.table.find(name) for name in entrant.values}
    if entrant.like is None and lacking:
        raise InputError(
            f"enter: the entrant has no {listing(sorted(map(str, lacking)))}. Add to its values, or set like."
        )
    found = np.flatnonzero(rows)[np.unique(problem.markets.codes[rows], return_index=True)[1]]
    if absent := {as_label(label) for label in entrant.markets or ()} - set(roster.markets[found]):
        raise InputError(
            f"enter: product '{entrant.like}' is not in market {listing(sorted(absent))}. Name one that is."
        )
    return found


def _with_nests(world: World) -> World:
    problem = world.problem
    if problem.nests is None:
        return world
    given = problem.table.groups(problem.table.require(str(problem.spec.demand.nests), ""))
    matching(np.array(problem.nests.labels, dtype=object), given.labels, "nest", "enter")
    nests = Groups(pd.Index(problem.nests.labels).get_indexer(given.labels)[given.codes], problem.nests.labels)
    data = replace(problem.data, rho=rho_columns(problem.structure, nests, len(problem)))
    return World(replace(problem, nests=nests, data=data), world.point)


def _with_owners(world: World, roster: Roster, scenario: Scenario) -> tuple[Array, World]:
    """A merged firm takes the name of the first in its group. Divestitures follow mergers."""
    supply, owners = world.problem.spec.supply, roster.firms.copy()
    renamed: dict[str, str] = {}
    conduct = scenario.conduct or scenario.conduct_before or (supply.conduct if supply else "firms")
    if conduct != "firms" and (scenario.merge or scenario.divest):
        raise InputError(f'With conduct = "{conduct}", ownership does not affect prices. Set conduct = "firms".')
    for group in scenario.merge:
        joined = set(owners[matching(roster.firms, group, "firm", "merge")])
        name = owners[roster.firms == as_label(group[0])][0]
        owners[pd.Index(owners).isin(joined)] = name
        renamed |= dict.fromkeys(set(roster.firms[owners == name]), name)
    for each in scenario.divest:
        owners[roster.select(each, "divest")] = as_label(each.to)
    weights = scenario.profit_weights
    if weights is None:
        weights = supply.profit_weights if supply and conduct == "firms" else ()
    labels = sorted({*owners, *roster.firms}, key=natural_order)
    if isinstance(weights, tuple):
        pairs = [(renamed.get(a, a), renamed.get(b, b), weight) for a, b, weight in weights]
        inherited = scenario.profit_weights is None
        weights = tuple(
            (a, b, w) for a, b, w in pairs if not (a == b in renamed or (inherited and {a, b} - set(labels)))
        )
    firms = Groups(pd.Index(labels).get_indexer(owners), labels)
    return owners, world.with_ownership(build_ownership(firms, world.problem.markets, conduct, weights))


def _buyers(world: World, roster: Roster, scenario: Scenario) -> list[Buyers]:
    levies: list[tuple[Tax, float, str]] = [(each, 1, "tax") for each in scenario.tax]
    levies += [(each, -1, "subsidy") for each in scenario.subsidy]
    if not levies:
        return [Buyers()]
    agents = world.problem.agents.table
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
