"""The economic questions that a `Result` answers. Each takes `bootstrap=` for intervals."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..arrays import Array
from ..economics import measures
from ..economics.equilibrium import Supply
from ..economics.outcome import outcome
from ..economics.second_stage import second_stage
from ..economics.worlds import World
from ..errors import ConvergenceWarning, InputError
from ..instruments.exogeneity import exogeneity
from ..kernels.markets import single_threaded
from ..model.scenario import read_scenario
from .counterfactual import Counterfactual, is_unconverged, run_counterfactual
from .economy import Economy, check_level, intervals
from .record import Record

Labelled: TypeAlias = pd.Series | pd.DataFrame


class Questions:
    """With `bootstrap` draws, an answer is a table with columns estimate, se, lower and upper, a row for each value.

    `conduct` is "firms", "single" or "collusion", and `profit_weights` is as in [supply]. Both default to the model's.
    """

    _record: Record

    @cached_property
    def _economy(self) -> Economy:
        with single_threaded():
            return Economy(self._record)

    def elasticities(
        self, market: Any = None, *, bootstrap: int = 0, level: float = 0.95, seed: int = 0
    ) -> pd.DataFrame:
        """In one market, the elasticity of each row's share in each column's price."""
        return self._matrix(
            market, "elasticities", lambda world, _: measures.elasticities(world), bootstrap, level, seed
        )

    def diversion_ratios(
        self, market: Any = None, *, bootstrap: int = 0, level: float = 0.95, seed: int = 0
    ) -> pd.DataFrame:
        """In one market, the part of each row's lost sales that goes to each column when the row's price rises."""
        return self._matrix(
            market, "diversion ratios", lambda world, _: measures.diversion_ratios(world), bootstrap, level, seed
        )

    def passthrough(
        self,
        market: Any = None,
        *,
        conduct: str | None = None,
        profit_weights: Any = None,
        bootstrap: int = 0,
        level: float = 0.95,
        seed: int = 0,
    ) -> pd.DataFrame:
        """In one market, the rise in each row's equilibrium price per unit rise in each column's cost."""

        def measure(world: World, rows: Array) -> Array:
            return measures.passthrough(self._economy.pricing(world, rows, conduct, profit_weights))

        return self._matrix(market, "pass-through", measure, bootstrap, level, seed)

    def markups(
        self,
        *,
        conduct: str | None = None,
        profit_weights: Any = None,
        bootstrap: int = 0,
        level: float = 0.95,
        seed: int = 0,
    ) -> Labelled:
        """Price less marginal cost."""
        return self._by_product(
            "markup", lambda w: w.point.variables[:, 1], conduct, profit_weights, bootstrap, level, seed
        )

    def costs(
        self,
        *,
        conduct: str | None = None,
        profit_weights: Any = None,
        bootstrap: int = 0,
        level: float = 0.95,
        seed: int = 0,
    ) -> Labelled:
        """The marginal costs at which the observed prices are an equilibrium."""
        return self._by_product("cost", lambda w: w.costs[:, 0], conduct, profit_weights, bootstrap, level, seed)

    def profits(
        self,
        *,
        conduct: str | None = None,
        profit_weights: Any = None,
        bootstrap: int = 0,
        level: float = 0.95,
        seed: int = 0,
    ) -> Labelled:
        """Each product's variable profit, per unit of market size."""

        def profit(world: World) -> Array:
            return world.point.variables[:, 1] * world.problem.shares

        return self._by_product("profit", profit, conduct, profit_weights, bootstrap, level, seed)

    def consumer_surplus(self, *, bootstrap: int = 0, level: float = 0.95, seed: int = 0) -> Labelled:
        """In each market, what the average consumer would pay for access to its products, in the units of price."""

        def measure(world: World) -> Array:
            price = world.problem.data.price
            found = outcome(world.problem, Supply(world.point.theta, world.point.delta, 0 * price), price, solve=False)
            return found.markets["surplus"].to_numpy()

        world = self._economy.part(None, "consumer surplus")[0]
        return self._answer(
            world,
            measure,
            lambda values: pd.Series(values, self._markets(), name="surplus"),
            bootstrap,
            level,
            seed,
            depth=3,
        )

    def concentration(self) -> pd.Series:
        """Each market's Herfindahl index, from 0 to 10,000, among the inside goods. It depends on no parameter."""
        problem = self._economy.world.problem
        firms = problem.table.groups(problem.table.require(problem.spec.columns.firm, "which concentration needs"))
        values = measures.concentration(problem.markets.codes, firms.codes, problem.shares, len(problem.markets))
        return pd.Series(values, self._markets(), name="hhi")

    def second_stage(self, formula: str, *, effect: str | None = None, weighted: bool = False) -> pd.DataFrame:
        """Regress an absorbed effect, by default the first, on characteristics. `weighted` is Nevo's way."""
        world, notes = self._economy.world, list[str]()
        world = World(replace(world.problem, table=world.problem.table.reporting_to(notes)), world.point)
        found = second_stage(world, formula, effect, self._record.covariance, weighted)
        self._caution(notes)
        return found

    def exogeneity(self) -> pd.DataFrame:
        """Regressions of ξ and ω on the instruments of standard BLP, and of the price that those predict on ξ."""
        problem, products = self._economy.part(None, "predicted price")[0].problem, self._record.products
        if problem.firms is None:
            problem.table.require(problem.spec.columns.firm, "which BLP's instruments need")
        self._caution()
        return exogeneity(problem, {name: products[name].to_numpy() for name in ("xi", "omega") if name in products})

    def counterfactual(
        self,
        scenario: Mapping[str, Any] | str | os.PathLike[str] | None = None,
        *,
        bootstrap: int = 0,
        level: float = 0.95,
        seed: int = 0,
        **keys: Any,
    ) -> Counterfactual:
        """The equilibrium in a scenario: a file, a dictionary, or its keys as arguments, as in `merge=[[1, 2]]`."""
        check_level(level)
        found = run_counterfactual(self._economy, read_scenario(scenario, keys), bootstrap, level, seed)
        self._caution()
        if not found.converged:
            warnings.warn(found.warnings[0], ConvergenceWarning, stacklevel=2)
        return found

    def _caution(self, notes: Sequence[str] = (), depth: int = 3) -> None:
        """Warn the caller of a public method of what its answer rests on."""
        if is_unconverged(self._record):
            warnings.warn("This answer rests on an estimate that did not converge.", ConvergenceWarning, depth)
        for text in notes:
            warnings.warn(text, stacklevel=depth)

    def _identifiers(self, role: str) -> pd.Series:
        table = self._economy.world.problem.table
        name = table.find(getattr(self._economy.world.problem.spec.columns, role))
        return pd.Series(np.arange(1, len(table) + 1), name="row") if name is None else table.identifiers(name)

    def _markets(self) -> pd.Index:
        first = [rows[0] for rows in self._economy.world.problem.markets.members]
        return pd.Index(self._identifiers("market").iloc[first])

    def _matrix(
        self, market: Any, what: str, measure: Callable[[World, Array], Array], bootstrap: int, level: float, seed: int
    ) -> pd.DataFrame:
        notes: list[str] = []
        markets = replace(self._economy.world.problem.markets, notes=notes)
        labels = markets.labels
        if market is None and len(labels) > 1:
            raise InputError(f"Name the market whose {what} you want, such as {labels[0]!r}.")
        world, rows = self._economy.part(
            [labels[0] if market is None else markets.require(market, "market", what)], what
        )
        products = pd.Index(self._identifiers("product").iloc[rows])

        def labelled(values: Array) -> pd.DataFrame:
            columns = (
                products if values.shape[1] == len(products) else pd.Index([*products, "outside"], name=products.name)
            )
            return pd.DataFrame(values, products, columns)

        return self._answer(world, lambda at: measure(at, rows), labelled, bootstrap, level, seed, notes)

    def _by_product(
        self,
        name: str,
        measure: Callable[[World], Array],
        conduct: Any,
        weights: Any,
        bootstrap: int,
        level: float,
        seed: int,
    ) -> Labelled:
        economy = self._economy
        world, rows = economy.part(None, f"{name}s")
        index = pd.MultiIndex.from_arrays([self._identifiers("market"), self._identifiers("product")])
        return self._answer(
            world,
            lambda at: measure(economy.pricing(at, rows, conduct, weights)),
            lambda values: pd.Series(values, index, name=name),
            bootstrap,
            level,
            seed,
        )

    def _answer(
        self,
        world: World,
        measure: Callable[[World], Array],
        labelled: Callable[[Array], Labelled],
        count: int,
        level: float,
        seed: int,
        notes: Sequence[str] = (),
        depth: int = 4,
    ) -> Labelled:
        check_level(level)
        self._caution(notes, depth + 1)
        with single_threaded():
            answer = labelled(values := measure(world))
        if not count:
            return answer
        draws = np.array(list(self._economy.draws(world, measure, count, seed)))
        if failed := int((np.isfinite(values) & ~np.isfinite(draws)).reshape(count, -1).any(axis=1).sum()):
            warnings.warn(
                f"{failed} of {count} draws had no answer somewhere, and are left out there.",
                ConvergenceWarning,
                stacklevel=depth,
            )
        index = (
            answer.index
            if answer.ndim == 1
            else pd.MultiIndex.from_product([answer.index, answer.columns], names=["row", "column"])
        )
        return pd.DataFrame({"estimate": values.ravel(), **intervals(draws, level)}, index)
