"""A scenario's entrants and changes, made to the data as they would be by hand."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..data.labels import note
from ..data.numbers import as_label, parse_number
from ..data.table import Table
from ..errors import InputError, listing
from ..model.scenario import Change, ColumnChange, Entrant, Selection
from ..problem.design import XI
from .estimated import Estimated
from .selection import Roster
from .worlds import World


def changed_values(values: Array, change: Change, rows: Array) -> Array:
    return np.where(rows, values * change.multiply + change.add if change.value is None else change.value, values)


class Draft:
    """The data while they are edited. Each entrant begins as a copy of a row of its market.

    `table` is what the model reads. It differs from the roster's where an entrant keeps the coefficients of the firm
    or product that it copies. `xi` includes absorbed effects, and `shocks` is what has been added to cost shocks.
    """

    def __init__(self, before: World, roster: Roster, known: Estimated, entrants: Sequence[Entrant]) -> None:
        self.known, count = known, len(before.problem)
        templates = [_templates(before, roster, entrant) for entrant in entrants]
        source = np.concatenate([np.arange(count), *templates])
        self.world = before.rows(source) if entrants else before
        self.home, self.table = known.rows[source], self.world.problem.table
        self.roster = replace(
            roster,
            markets=roster.markets[source],
            products=roster.products[source],
            firms=roster.firms[source],
            table=roster.table.changed({}, source),
            unknown={},
        )
        self.xi, self.shocks = self.world.xi[:, 0].copy(), np.zeros(len(source))
        self.codes = {side: effects.codes(self.home) for side, effects in known.effects.items()}
        self.prices = before.problem.data.price[source, 0]
        """NaN for an entrant that was given none."""
        costs, numbers = (
            np.full(len(source), np.nan),
            np.repeat(range(len(entrants) + 1), [count, *map(len, templates)]),
        )
        for number, entrant in enumerate(entrants, 1):
            rows = numbers == number
            costs[rows] = np.nan if entrant.cost is None else entrant.cost
            if entrant.like is None:
                self._average(before, rows, source[rows])
            self._enter(entrant, rows, f"entrant {number}")
        if entrants:
            self._settle("enter")
            self.world = self.world.with_costs(np.where(np.isnan(costs[:, None]), self.world.costs, costs[:, None]))
        self.owners = self.roster.firms.copy()

    def change(self, changes: Sequence[ColumnChange]) -> None:
        """Make the changes in their order, each to the data as the earlier ones left them."""
        edited: dict[str, Array] = {}
        original = self.roster.table
        for change in changes:
            rows = self.roster.select(change, "change")
            if change.column == XI:
                absorbed = 0 if change.value is None and change.multiply == 1 else self.absorbed()
                self.xi = changed_values(self.xi - absorbed, _numeric(change), rows) + absorbed
            else:
                column = self._change(change, rows)
                edited[column] = edited.get(column, False) | rows
                self.roster = replace(self.roster, unchanged=original)
        if changes:
            self._refuse_unseen(edited, "change")
            if why := self._regroup(edited):
                raise InputError(f"change: {why[0]}. Use a group that the data have, or change xi instead.")
            self._settle("change")

    def absorbed(self) -> Array:
        """Each row's absorbed effects in demand."""
        return self.known.effects["xi"].total(self.codes["xi"], self.home)

    def _change(self, change: ColumnChange, rows: Array) -> str:
        known, table = self.known, self.table
        column, allowed = table.require(change.column, "which change names"), known.used | known.grouping
        if column not in allowed - {known.market}:
            choices = listing(sorted({XI, *allowed} - {str(known.market)}), 20)
            raise InputError(f"change: '{column}' is not a characteristic of this model, which has: {choices}.")
        if change.value is not None:
            self._set(column, rows, change.value, "change")
        elif column in known.grouping | known.compared:
            new = changed_values(table.numbers(column), change, rows)
            for value in np.unique(new[rows]):
                self._set(column, rows & (new == value), float(f"{value:.13g}"), "change")
        else:
            self._assign(column, rows, changed_values(table.numbers(column), change, rows))
        for follower in (f for choice in known.problem.choices if choice.column == column for f in choice.followers):
            self._assign(follower, rows, table.numbers(follower) * self.table.numbers(column) / table.numbers(column))
        if column == known.firm:
            self.owners[rows] = self.table.groups(column).by_row[rows]
        if change.value is not None and column in self.roster.unknown:
            self.roster.unknown[column] = self.roster.unknown[column] & ~rows
        return column

    def _average(self, before: World, rows: Array, own: Array) -> None:
        """Give some rows their markets' mean ξ and cost shock."""
        markets, shocks = before.problem.markets, before.cost_shocks
        self.xi[rows] = (markets.total(before.xi[:, 0]) / markets.sizes)[markets.codes[own]]
        self.shocks[rows] = (markets.total(shocks) / markets.sizes)[markets.codes[own]] - shocks[own]
        for codes in self.codes.values():
            codes[rows] = -1

    def _enter(self, entrant: Entrant, rows: Array, default_name: str) -> None:
        known, copied, price = self.known, entrant.like is not None, self.known.problem.price_column
        values = {self.table.require(name, "which enter.values names"): v for name, v in entrant.values.items()}
        if known.market in values:
            raise InputError(f"enter: '{known.market}' is not one of an entrant's values. Set its markets instead.")
        for column, value in values.items():
            self._set(column, rows, value, "enter")
        given = set(values)
        for noun, name, typed in (("firm", known.firm, entrant.firm), ("product", known.product, entrant.product)):
            label = (typed and self.roster.spelled(typed, noun, "enter")) or as_label(typed or default_name)
            getattr(self.roster, f"{noun}s")[rows] = label
            if name is not None and self._identify(name, rows, label, name in values, copied):
                given.add(name)
        if price is not None:
            stated = self.table.numbers(price)[rows] if price in values else np.nan
            self.prices[rows] = stated if entrant.price is None else entrant.price
            if entrant.price is not None:
                self.roster = replace(self.roster, table=_assigned(self.roster.table, price, rows, entrant.price))
        if not copied:
            needed = known.used | ({known.nest} if known.nest else set())
            given |= set(filter(known.by_market, (needed | known.grouping) - given))
            if lacking := needed - given:
                raise InputError(
                    f"enter: the entrant has no {listing(sorted(lacking))}. Add to its values, or set like."
                )
            own = given | {known.firm, known.product, None if entrant.price is None else price}
            for column in self.table.names:
                if column not in own and not known.by_market(column):
                    self.roster.unknown[column] = self.roster.unknown.get(column, False) | rows
        self._refuse_unseen(dict.fromkeys(given, rows), "enter")
        instead = f"that of product '{entrant.like}'" if copied else "its market's mean"
        for why in self._regroup(dict.fromkeys(given, rows), not copied):
            note(known.notes, f"enter: {why}. The entrant has {instead} instead.")
        if entrant.xi is not None:
            self.xi[rows] = entrant.xi + self.absorbed()[rows]

    def _identify(self, column: str, rows: Array, label: str, stated: bool, copied: bool) -> bool:
        """Give an entrant its own firm or product, and say whether the model takes it as that too."""
        known, groups = self.known, self.known.table.groups(column)
        cell = self._cell(column, label) if label in groups.position else label
        self.roster = replace(self.roster, table=self.roster.table.relabelled(column, rows, cell))
        if stated or (copied and column == known.product and label not in groups.position):
            return False
        table = self.table.relabelled(column, rows, cell)
        unseen = self._unseen(table, {column: rows})
        if unseen is None and column in known.numeric and not self._can_read(table):
            unseen = f"{column} '{label}'"
        if unseen is None:
            self.table = table
        elif copied:
            note(known.notes, f"enter: the model has no coefficient for {unseen}. The entrant keeps the copied one.")
        return unseen is None

    def _can_read(self, table: Table) -> bool:
        """Whether the model's terms are defined, with a word in a column of numbers."""
        with suppress(InputError):
            return self.world.with_table(table) is not None
        return False

    def _set(self, column: str, rows: Array, value: float | str, where: str) -> None:
        known, table = self.known, self.known.table
        labelled = column in known.grouping | known.compared
        if labelled or (column not in known.numeric and table.frame[column].dtype.kind not in "iuf"):
            label = None
            if labelled or table.frame[column].notna().all():
                label = table.groups(column).find(value, column, where)
            if label is not None:
                return self._relabel(column, rows, self._cell(column, label))
            if column in known.compared - known.grouping:
                note(
                    known.notes,
                    f"{where}: the data have no {column} '{as_label(value)}', so it counts as none of those that the "
                    f"model names. {table.groups(column).suggestion(as_label(value))}",
                )
            if isinstance(value, str) and column not in known.numeric:
                return self._relabel(column, rows, value)
        number = _number(value, column, where)
        if labelled or table.frame[column].dtype.kind not in "iuf":
            return self._relabel(column, rows, number)
        self._assign(column, rows, number)

    def _cell(self, column: str, label: str) -> object:
        """A cell of the data that has the label."""
        groups = self.known.table.groups(column)
        return self.known.table.frame[column].iloc[int(np.argmax(groups.codes == groups.position[label]))]

    def _relabel(self, column: str, rows: Array, cell: object) -> None:
        self.table = self.table.relabelled(column, rows, cell)
        self.roster = replace(self.roster, table=self.roster.table.relabelled(column, rows, cell))

    def _assign(self, column: str, rows: Array, values: Array | float) -> None:
        self.table = _assigned(self.table, column, rows, values)
        self.roster = replace(self.roster, table=_assigned(self.roster.table, column, rows, values))

    def _unseen(self, table: Table, edited: Mapping[str, Array]) -> str | None:
        """A level of `C()`, or a cell of several, that the edited rows have and the data do not."""
        for cells in self.known.dummies:
            if len(rows := _touched(cells.columns, edited)) and (new := cells.locate(table, rows) < 0).any():
                return cells.describe(table, rows[new][0])
        return None

    def _refuse_unseen(self, edited: Mapping[str, Array], where: str) -> None:
        if unseen := self._unseen(self.table, edited):
            raise InputError(
                f"{where}: the data have no {unseen}, so the model has no coefficient for it. Use a level that they "
                "have, and set xi for any difference."
            )

    def _regroup(self, edited: Mapping[str, Array], only_given: bool = False) -> list[str]:
        """Give edited rows the absorbed effects of their new groups, and say why for any that keep the old ones.

        With `only_given`, the edited columns are all that is known of those rows.
        """
        reasons = []
        for side, effects in self.known.effects.items():
            old, new = self.codes[side], self.codes[side].copy()
            for at, cells in enumerate(effects.cells):
                if only_given and (lacking := [column for column in cells.columns if column not in edited]):
                    reasons.append(f"without a value for {listing(lacking)}, its absorbed effect is not known")
                elif len(rows := _touched(cells.columns, edited)):
                    for column in set(cells.columns) & self.roster.unknown.keys():
                        rows = rows[~self.roster.unknown[column][rows]]
                    found = cells.locate(self.table, rows)
                    new[rows, at] = np.where(found < 0, old[rows, at], found)
                    if (found < 0).any():
                        unseen = cells.describe(self.table, rows[found < 0][0])
                        reasons.append(f"the data have no {unseen}, so no absorbed effect was estimated for it")
            if not len(moved := np.flatnonzero((new != old).any(axis=1))):
                continue
            if not (sure := effects.identified(new[moved], self.home[moved])).all():
                reasons.append(f"the data cannot tell apart the absorbed effects of {listing(effects.names)}")
            moved, errors = moved[sure], self.xi if side == "xi" else self.shocks
            errors[moved] += effects.total(new[moved], self.home[moved]) - effects.total(old[moved], self.home[moved])
            old[moved] = new[moved]
        return reasons

    def _settle(self, where: str) -> None:
        """Bring the world up to date with the table, ξ and the shocks."""
        world = self.world.with_data(self.table, self.xi[:, None].copy(), self.shocks[:, None])
        self.world, self.shocks = world.with_nests(where), np.zeros(len(self.xi))


def _assigned(table: Table, column: str, rows: Array, values: Array | float) -> Table:
    return table.changed({column: np.where(rows, values, table.floats(column))})


def _touched(columns: Sequence[str], edited: Mapping[str, Array]) -> Array:
    return np.flatnonzero(np.any([edited[column] for column in columns if column in edited], axis=0))


def _number(value: float | str, column: str, where: str) -> float:
    number = parse_number(value, ".") if isinstance(value, str) else value
    if number is None or np.isnan(number):
        raise InputError(f"{where}: '{column}' holds numbers, and '{value}' is not one. Give a number.")
    return float(number)


def _numeric(change: ColumnChange) -> Change:
    return change if change.value is None else Change(value=_number(change.value, change.column, "change"))


def _templates(before: World, roster: Roster, entrant: Entrant) -> Array:
    rows = roster.select(
        Selection.model_construct(markets=entrant.markets, products=None if entrant.like is None else (entrant.like,)),
        "enter",
    )
    found = np.flatnonzero(rows)[np.unique(before.problem.markets.codes[rows], return_index=True)[1]]
    wanted = {str(roster.spelled(label, "market", "enter")) for label in entrant.markets or ()}
    if absent := wanted - set(roster.markets[found]):
        raise InputError(
            f"enter: product '{entrant.like}' is not in market {listing(sorted(absent))}. Name one that is."
        )
    return found
