"""The economic questions that a `Result` answers. Each takes `bootstrap=` for intervals."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..arrays import Array
from ..equilibrium import measures
from ..equilibrium.economy import Economy
from ..equilibrium.outcome import outcome
from ..equilibrium.prices import Primitives
from ..equilibrium.second_stage import second_stage
from ..errors import ConvergenceWarning, InputError
from ..estimation.exogeneity import exogeneity
from ..inputs.number_text import as_label
from ..inputs.scenario import read_scenario
from ..kernels.markets import single_threaded
from .counterfactual import Counterfactual, run_counterfactual
from .fitted import Fitted, check_level, intervals
from .record import Record, is_unconverged
from .resuming import influence_of

Labelled: TypeAlias = pd.Series | pd.DataFrame


def square(labels: pd.Index, values: Array) -> pd.DataFrame:
    """A further column is the outside good's."""
    columns = labels if values.shape[1] == len(labels) else pd.Index([*labels, "outside"], name=labels.name)
    return pd.DataFrame(values, labels, columns)


class Questions:
    """With `bootstrap` draws, an answer is a table with columns estimate, se, lower and upper, a row for each value.

    `conduct` ("firms", "single", "collusion" or "cournot") and `profit_weights` are as in [supply], and default to the
    model's. A `conduct` that is given comes without the model's weights.
    """

    _record: Record

    @cached_property
    def _fitted(self) -> Fitted:
        with single_threaded():
            return Fitted(self._record)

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
        """Give the rise in each equilibrium price for a rise of one in each marginal cost, in one market.

        Args:
            market: Its label. It may be left out if the data have only one.
            conduct, profit_weights: As in `[supply]`. By default they are the model's.
            bootstrap, level, seed: The number of draws for intervals, their level, and their seed.

        Returns:
            A data frame, with prices in rows and costs in columns.

        Examples:
            >>> result.passthrough("C01Q1").iloc[0, :1].round(2).tolist()
            [1.0]
        """

        def measure(economy: Economy, rows: Array) -> Array:
            return measures.passthrough(self._fitted.pricing(economy, rows, conduct, profit_weights))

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
        """Give price less marginal cost.

        Args:
            conduct, profit_weights: As in `[supply]`. By default they are the model's.
            bootstrap, level, seed: The number of draws for intervals, their level, and their seed.

        Returns:
            A series by market and product.

        Examples:
            >>> result.markups().head(2).round(3).tolist()
            [0.036, 0.028]
        """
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
        """Give the marginal costs at which the observed prices are an equilibrium.

        Args:
            conduct, profit_weights: As in `[supply]`. By default they are the model's.
            bootstrap, level, seed: The number of draws for intervals, their level, and their seed.

        Returns:
            A series by market and product.

        Examples:
            >>> result.costs(conduct="single").head(2).round(3).tolist()
            [0.041, 0.09]
        """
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
        """Give each product's variable profit, per unit of market size.

        Args:
            conduct, profit_weights: As in `[supply]`. By default they are the model's.
            bootstrap, level, seed: The number of draws for intervals, their level, and their seed.

        Returns:
            A series by market and product.

        Examples:
            >>> result.profits().head(2).round(5).tolist()
            [0.00045, 0.00021]
        """

        return self._by_product("profit", lambda w: w.profits[:, 0], conduct, profit_weights, bootstrap, level, seed)

    def consumer_surplus(self, *, bootstrap: int = 0, level: float = 0.95, seed: int = 0) -> Labelled:
        """Give what the average consumer would pay for access to each market's products, in the units of price.

        Args:
            bootstrap, level, seed: The number of draws for intervals, their level, and their seed.

        Returns:
            A series by market.

        Examples:
            >>> result.consumer_surplus().head(2).round(3).tolist()
            [0.024, 0.031]
        """

        def measure(economy: Economy) -> Array:
            price = economy.problem.data.price
            found = outcome(
                economy.problem, Primitives(economy.point.theta, economy.point.delta, 0 * price), price, solve=False
            )
            return found.markets["surplus"].to_numpy()

        economy = self._fitted.part(None, "consumer surplus")[0]
        return self._answer(
            economy,
            measure,
            lambda values: pd.Series(values, self._markets(), name="surplus"),
            bootstrap,
            level,
            seed,
            depth=3,
        )

    def second_stage(self, formula: str, *, effect: str | None = None, weighted: bool = False) -> pd.DataFrame:
        """Regress an absorbed effect on characteristics, to recover the mean tastes that it hides.

        Args:
            formula: The characteristics.
            effect: One of `demand.absorb`. By default, the first.
            weighted: Whether to use Nevo's minimum distance, in place of least squares.

        Returns:
            A data frame of estimates and standard errors.

        Examples:
            >>> result.second_stage("1 + sugar + mushy").iloc[:, 0].round(2).tolist()
            [-1.38, 0.23, -0.37]
        """
        economy, notes = self._fitted.economy, list[str]()
        economy = Economy(replace(economy.problem, table=economy.problem.table.reporting_to(notes)), economy.point)
        rows = self._influence(notes) if weighted and economy.problem.spec.demand.absorb else None
        found = second_stage(economy, formula, effect, self._record.covariance, weighted, rows)
        self._caution(notes)
        return found

    def _influence(self, notes: list[str]) -> Array | None:
        """Each row's part of the estimates' error, where their covariance is the sum of those parts' squares."""
        record, problem = self._record, self._fitted.economy.problem
        gmm = problem.spec.gmm
        found = influence_of(record, "Minimum distance") if gmm.covariance == "robust" and not gmm.jackknife else None
        if found is None:
            notes.append("The weights take each row's ξ as independent of the others, and of the estimates' error.")
            return None
        return np.nan_to_num(found.rows[:, list(map(found.names.index, problem.parameters.names))])

    def exogeneity(self) -> pd.DataFrame:
        """Regress ξ and ω on BLP's instruments, and the price that those predict on ξ.

        Returns:
            A data frame of the regressions.

        Examples:
            >>> len(mpec_demand.estimate(made.model, made.products, made.agents).exogeneity()) > 0
            True
        """
        problem, products = self._fitted.part(None, "predicted price")[0].problem, self._record.products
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
        scheduler: str | None = None,
        **keys: Any,
    ) -> Counterfactual:
        """Find the equilibrium in a scenario.

        Args:
            scenario: A scenario file or a dictionary.
            bootstrap, level, seed: The number of draws for intervals, their level, and their seed.
            scheduler: The address of a Dask cluster to share the draws. By default this machine's cores do.
            **keys: A scenario's keys, which replace those of `scenario`.

        Returns:
            A `Counterfactual`.

        Examples:
            >>> result.counterfactual(merge=[[1, 2]]).overview["price_change_percent"].round(1).tolist()
            [9.3]
        """
        check_level(level)
        found = run_counterfactual(self._fitted, read_scenario(scenario, keys), bootstrap, level, seed, scheduler)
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
        table = self._fitted.economy.problem.table
        name = table.find(getattr(self._fitted.economy.problem.spec.columns, role))
        return pd.Series(np.arange(1, len(table) + 1), name="row") if name is None else table.identifiers(name)

    def _markets(self) -> pd.Index:
        first = [rows[0] for rows in self._fitted.economy.problem.markets.members]
        return pd.Index(self._identifiers("market").iloc[first])

    def _one_market(self, market: Any, what: str, priced: bool) -> tuple[Economy, Array, list[str]]:
        """Its economy and rows, and any doubt about which was meant."""
        notes: list[str] = []
        markets = replace(self._fitted.economy.problem.markets, notes=notes)
        if market is None and len(markets) > 1:
            raise InputError(f"Name the market whose {what} you want, such as {markets.labels[0]!r}.")
        market = ":".join(map(as_label, market)) if isinstance(market, tuple) else market
        label = markets.labels[0] if market is None else markets.require(market, "market", what)
        return *self._fitted.part([label], what, priced), notes

    def _matrix(
        self,
        market: Any,
        what: str,
        measure: Callable[[Economy, Array], Array],
        bootstrap: int,
        level: float,
        seed: int,
        priced: bool = True,
    ) -> pd.DataFrame:
        economy, rows, notes = self._one_market(market, what, priced)
        products = pd.Index(self._identifiers("product").iloc[rows])
        return self._answer(
            economy, lambda at: measure(at, rows), partial(square, products), bootstrap, level, seed, notes
        )

    def _by_product(
        self,
        name: str,
        measure: Callable[[Economy], Array],
        conduct: Any,
        weights: Any,
        bootstrap: int,
        level: float,
        seed: int,
    ) -> Labelled:
        fitted = self._fitted
        economy, rows = fitted.part(None, f"{name}s")
        index = pd.MultiIndex.from_arrays([self._identifiers("market"), self._identifiers("product")])
        return self._answer(
            economy,
            lambda at: measure(fitted.pricing(at, rows, conduct, weights)),
            lambda values: pd.Series(values, index, name=name),
            bootstrap,
            level,
            seed,
        )

    def _answer(
        self,
        economy: Economy,
        measure: Callable[[Economy], Array],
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
            answer = labelled(values := measure(economy))
        if not count:
            return answer
        draws = np.array(self._fitted.draws(economy, measure, count, seed))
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
