"""`Setting`: a scenario set up on an estimate, and what it gives at any parameters."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cache, cached_property

import numpy as np
import pandas as pd

from ..arrays import Array
from ..equilibrium.before_and_after import solve_scenario
from ..equilibrium.economy import Economy
from ..equilibrium.estimated import Estimated
from ..equilibrium.measures import group_diversion
from ..equilibrium.owners import merged, parties_to, weights_before
from ..equilibrium.prices import SOLVED
from ..equilibrium.screens import monopolist_test, screens
from ..equilibrium.selection import Catalogue, matching
from ..errors import InputError, counted
from ..inputs.labels import Groups, note, typed_labels
from ..inputs.scenario import Actions, Scenario
from ..problem.consumer_groups import consumer_groups
from ..problem.design import arithmetic_term, matrix
from ..problem.observed_shares import market_values
from ..problem.preparing import size_column
from .fitted import Fitted
from .outputs import free_name

MOST_RIVALS = 5
"""That have a row of their own in the matrix of diversion."""
OTHERS, OUTSIDE = "other firms", "outside"


class Setting:
    """Its tables have labels as text, in columns called market, product and firm, until they are `named`."""

    def __init__(self, fitted: Fitted, scenario: Scenario, purpose: str = "counterfactuals") -> None:
        self.fitted, self.scenario, self.notes = fitted, scenario, list[str]()
        problem = fitted.economy.problem
        table = self.table = problem.table.reporting_to(self.notes)
        self.columns = {noun: table.find(getattr(problem.spec.columns, noun)) for noun in ("market", "product", "firm")}
        labels = {noun: table.groups(column) for noun, column in self.columns.items() if column is not None}
        markets = scenario.markets and [labels["market"].require(m, "market", purpose) for m in scenario.markets]
        self.economy, self.rows = fitted.part(markets, purpose)
        for each in (*(part for case in scenario.cases() for part in case.selections()), *scenario.monopolist):
            with suppress(InputError):  # Labels are read from all markets, so that a code means the same in each.
                arithmetic_term(each.where or "1", table, "where")
        whole, rows = fitted.catalogue, self.rows
        self.catalogue = Catalogue(
            whole.markets[rows], whole.products[rows], whole.firms[rows], table.subset(rows), labels
        )
        self.parties = parties_to(self.catalogue, scenario)
        self.in_money = scenario.market_size is not None or size_column(problem.spec) is not None
        self.sizes = self._sizes() if scenario.market_size else fitted.sizes[np.unique(problem.markets.codes[rows])]
        for name in (scenario.report.product_names, scenario.report.firm_names):
            if isinstance(name, str):
                table.require(name, "from which the report takes names")

    def _sizes(self) -> Array:
        table, text = self.catalogue.table, str(self.scenario.market_size)
        values = matrix([arithmetic_term(f"`{text}`" if table.find(text) else text, table, "market_size")], table)[:, 0]
        if (values <= 0).any():
            raise InputError(f"market_size is not positive in {table.rows(values <= 0)}. Correct those rows.")
        return market_values(table.changed({"market_size": values}), "market_size", self.economy.problem.markets)

    @cached_property
    def groups(self) -> tuple[list[tuple[str, str]], Array | None]:
        return consumer_groups(self.fitted.economy.problem, self.scenario.report.groups)

    def _priced(self, at: Economy, rows: Array, case: Actions) -> Economy:
        return self.fitted.pricing(at, rows, case.conduct_before, weights_before(self.catalogue, case))

    def before(self, at: Economy, case: Actions) -> Economy:
        """With the costs that make the prices an equilibrium or, if costs are given, the prices that those lead to."""
        observed = self._priced(at, self.rows, case)
        if case.costs_before is None:
            return observed
        name = case.costs_before if self.table.find(case.costs_before) is None else f"`{case.costs_before}`"
        costs = self.catalogue.amounts(name, np.ones(len(self.rows), dtype=bool), "costs_before")
        found, errors = observed.with_costs(costs[:, None]).in_equilibrium()
        if at is not self.economy:
            return found.with_costs(np.where(errors[:, None] <= SOLVED, found.costs, np.nan))
        markets = at.problem.markets
        if (failed := markets.total(~(errors <= SOLVED)) > 0).any():
            raise InputError(
                f"costs_before: no equilibrium has those costs in {counted('market', markets.named(failed))}."
            )
        gap = 100 * (found.problem.data.price / at.problem.data.price - 1)
        note(
            self.notes,
            f"'Before' is the equilibrium at the costs {case.costs_before}, and not the data. Its prices differ from "
            "the "
            f"observed ones by {gap.mean():+.1f}% on average, and by up to {np.abs(gap).max():.1f}%.",
        )
        return found

    def solve(self, at: Economy, case: Actions) -> dict[str, pd.DataFrame]:
        fitted, problem = self.fitted, self.fitted.economy.problem

        @cache
        def everywhere() -> Economy:
            if at is self.economy:
                return fitted.economy
            return at if self.scenario.markets is None else fitted.economy.refitted(at.point.theta)

        known = Estimated(
            problem,
            self.rows,
            self.notes,
            everywhere,
            lambda: self._priced(everywhere(), np.arange(len(problem)), case),
        )
        groups = self.groups[1] if case is self.scenario else None
        return solve_scenario(
            self.before(at, case), self.catalogue, known, case, self.sizes, at is not self.economy, groups
        )

    def screens(self, at: Economy, saving: float = 0.0) -> pd.DataFrame:
        before, catalogue = self.before(at, self.scenario), self.catalogue
        owners, after = merged(before, catalogue, self.scenario)
        labels = {"market": catalogue.markets, "product": catalogue.products, "firm": catalogue.firms}
        amounts = {"price": before.problem.data.price[:, 0], "share": before.problem.shares, "cost": before.costs[:, 0]}
        table = pd.DataFrame(labels | amounts | screens(before, after, catalogue.firms, owners, saving))
        return table[np.isin(catalogue.firms, self.parties)].reset_index(drop=True)

    def diversion(self, at: Economy) -> pd.DataFrame:
        """Among the parties and their largest rivals, a row for each pair."""
        firms, sizes = self.catalogue.firms, self.sizes[self.economy.problem.markets.codes]
        sales = pd.Series(self.economy.sales[:, 0] * sizes).groupby(firms).sum().drop(self.parties)
        labels = [*self.parties, *sales.nlargest(MOST_RIVALS + (len(sales) == MOST_RIVALS + 1)).index]
        codes = pd.Index(labels).get_indexer(firms)
        groups = Groups(np.where(codes < 0, len(labels), codes), [*labels, *[OTHERS] * bool((codes < 0).any())])
        pairs = pd.MultiIndex.from_product([labels, [*groups.labels, OUTSIDE]], names=["from", "to"])
        return pairs.to_frame(index=False).assign(diversion=group_diversion(at, groups, sizes)[: len(labels)].ravel())

    def monopolist(self, at: Economy, parties: Sequence[str]) -> pd.DataFrame:
        before, catalogue, found = self.before(at, self.scenario), self.catalogue, []
        tested = np.ones(len(self.rows), dtype=bool)
        if parties:
            tested = matching(catalogue.firms, parties, "firm", "monopolist", catalogue.known.get("firm"))
        for number, each in enumerate(self.scenario.monopolist, 1):
            if not ((inside := catalogue.select(each, "monopolist")) & tested).any():
                raise InputError(
                    f"monopolist: candidate {each.name or number} has no product of the parties. Widen it."
                )
            inside &= (before.problem.markets.total(inside & tested) > 0)[before.problem.markets.codes]
            found.append(monopolist_test(before, inside, tested, each.rise))
            found[-1].insert(1, "candidate", each.name or f"candidate {number}")
        return pd.concat(found, ignore_index=True)

    def named(self, tables: dict[str, pd.DataFrame], notes: list[str]) -> dict[str, pd.DataFrame]:
        """Identifiers get the data's column names and, if they are all whole numbers, become numbers again."""
        columns, names = self.columns, dict[str, str]()
        taken = {name for frame in tables.values() for name in frame.columns} - set(columns)
        for role in sorted(columns, key=lambda role: columns[role] is None):
            wanted = columns[role] or role
            names[role] = free_name(wanted, taken | set(names.values()), notes if wanted in taken else [])
        for frame in tables.values():
            for name in {*names, "firm_after"}.intersection(header := frame.columns.tolist()):
                frame[name] = typed_labels(frame[name])
            frame.columns = [names.get(name, name) for name in header]
        return tables
