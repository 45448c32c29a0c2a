"""The first stage of the game: characteristics at which every firm's conditions hold, prices following.

A firm may choose before a cost shock is seen. Each market then stands for several, one for each value of the shocks,
and the conditions are averaged over them.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..inputs.expression import XI
from ..inputs.table import Groups
from ..kernels.batches import Batch
from ..kernels.integrals import integrals
from ..kernels.markets import Markets, Point
from ..kernels.numpy_algebra import NumPy
from ..nlp.direct import conditions_at
from ..problem.build import with_products
from .changes import with_characteristics
from .economy import Economy
from .prices import SOLVED


@dataclass(frozen=True)
class Shocks:
    """Values (cases × N) that the cost shock may take after characteristics are chosen, and their probabilities."""

    values: Array
    probabilities: Array


def chosen_values(economy: Economy) -> Array:
    """N × chosen characteristics."""
    table = economy.problem.table
    return np.column_stack([economy.xi if c.column == XI else table.numbers(c.column) for c in economy.problem.choices])


class FirstStage:
    """The conditions as a function of the chosen values, N × K."""

    def __init__(self, economy: Economy, shocks: Shocks | None = None) -> None:
        problem, rows = economy.problem, len(economy.problem)
        self.probabilities = np.ones(1) if shocks is None else shocks.probabilities
        self.source = np.tile(np.arange(rows), len(self.probabilities))
        if shocks is not None:
            count, cases = len(problem.markets), len(self.probabilities)
            codes = problem.markets.codes[self.source] + count * np.repeat(np.arange(cases), rows)
            markets = Groups(codes, problem.markets.labels * cases), np.tile(np.arange(count), cases)
            copies = with_products(
                problem, problem.table.changed({}, self.source), problem.shares[self.source], self.source, markets
            )
            economy, shock = (
                Economy(copies, Point(economy.point.theta, economy.point.variables[self.source])),
                shocks.values.reshape(-1, 1),
            )
            economy = economy.with_costs(problem.structure.cost.shifted(NumPy, economy.costs, shock))
        self.base, self.markups = economy, economy.point.variables[:, 1:2]

    def columns_at(self, values: Array) -> dict[str, Array]:
        """The chosen columns, and those that move in proportion."""
        table, columns = self.base.problem.table, {}
        for choice, column in zip(self.base.problem.choices, values[self.source].T, strict=True):
            if choice.column != XI:
                columns[choice.column] = column
            for follower in choice.followers:
                columns[follower] = table.numbers(follower) * column / table.numbers(choice.column)
        return columns

    def economy_at(self, values: Array) -> Economy:
        xi = [values[self.source, k, None] for k, each in enumerate(self.base.problem.choices) if each.column == XI]
        return with_characteristics(self.base, self.columns_at(values), *xi)

    def conditions(self, values: Array) -> tuple[Array, Economy]:
        """The expected ν, and the economy in equilibrium. ν is NaN in a market where there is none."""
        try:
            moved = self.economy_at(values)
            # Prices start at the new costs plus the last markups found.
            economy, errors = moved.in_equilibrium(moved.costs + self.markups)
        except InputError:  # A term such as log(x) is undefined at these values.
            return np.full(values.shape, np.nan), self.base
        with Markets(economy.problem) as markets:

            def task(batch: Batch) -> Array:
                kernel, variables = markets.kernel(batch, economy.point.theta), batch.take(economy.point.variables)
                return integrals(kernel, kernel.shares(variables[..., :1]), variables)[0][1].value()

            point = replace(economy.point, integrals=markets.by_row(task))
        self.markups = np.where(errors[:, None] <= SOLVED, economy.point.variables[:, 1:2], self.markups)
        nu = np.where(errors[:, None] <= SOLVED, np.hstack(conditions_at(economy.problem, point)), np.nan)
        return np.tensordot(self.probabilities, nu.reshape(-1, *values.shape), 1), economy
