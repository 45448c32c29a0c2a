"""The full form: the equations as they are written, with the exact sparse Jacobian and Hessian from CasADi.

Markets couple only through θ and g. So each is differentiated alone, and its entries are added into place.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import casadi
import numpy as np

from ..arrays import Array
from ..kernels.batches import Batch, market_batch
from ..kernels.markets import Markets, Point
from ..problem.problem import Problem
from .criterion import Criterion
from .market_functions import MarketFunctions, build_functions, call
from .nlp import merged
from .program import Program
from .size import market_work

STACK_WORK = 1e6
"""Markets are evaluated in stacks of about this much work, which threads share and Ctrl-C can fall between."""


@dataclass(frozen=True)
class _Stack:
    """Markets of one shape."""

    batch: Batch
    single: MarketFunctions
    mapped: MarketFunctions
    data: list[Array]
    columns: Array
    """Each market's variables, as positions in x."""
    rows: Array
    """Each market's outputs, as positions among the constraints."""


class FullProgram(Program):
    def __init__(self, markets: Markets, criterion: Criterion, start: Point, reach: float | None = None) -> None:
        super().__init__(markets, criterion.explicit, start, reach)
        self._stacks = self._build_stacks()
        g = np.arange(self.g.start, self.g.stop)
        jacobian = [_place(stack.single.jacobian, stack.rows, stack.columns) for stack in self._stacks]
        hessian = [_place(stack.single.hessian, stack.columns, stack.columns) for stack in self._stacks]
        hessian = [(np.minimum(*pair), np.maximum(*pair)) for pair in hessian]
        self.jacobian_pattern, self._jacobian_slots = merged(
            [*jacobian, (g - self.theta.stop, g)], self.equations, self.size
        )
        self.hessian_pattern, self._hessian_slots = merged([*hessian, (g, g), self.triangle], self.size, self.size)

    def constraints(self, x: Array) -> Array:
        values = self._evaluate(lambda functions: functions.values, x)
        total = np.bincount(np.concatenate([stack.rows.ravel() for stack in self._stacks]), values, self.equations)
        total[self.g.start - self.theta.stop :] += x[self.g]
        return total

    def jacobian(self, x: Array) -> Array:
        values = self._evaluate(lambda functions: functions.jacobian, x)
        return np.bincount(self._jacobian_slots, np.append(values, np.ones_like(x[self.g])))

    def hessian(self, x: Array, factor: float, multipliers: Array) -> Array:
        values = self._evaluate(lambda functions: functions.hessian, x, multipliers)
        added = np.zeros(len(self.triangle[0]))
        if self.damping is not None:
            on_moments = multipliers * (np.arange(self.equations) >= self.g.start - self.theta.stop)
            added = self.correction(x, self.curvature(x, on_moments))[self.triangle]
        return np.bincount(self._hessian_slots, np.concatenate([values, np.full_like(x[self.g], 2 * factor), added]))

    def _evaluate(
        self, pick: Callable[[MarketFunctions], casadi.Function], x: Array, multipliers: Array | None = None
    ) -> Array:
        point = self.unpack(x)

        def task(stack: _Stack) -> Array:
            ceiling = self.markets.kernel(stack.batch, point.theta).ceiling(stack.batch.take(point.delta))
            extra = [] if multipliers is None else [multipliers[stack.rows]]
            return call(pick(stack.mapped), [x[stack.columns], ceiling.mT.copy(), *stack.data, *extra])

        return np.concatenate(self.markets.each(task, self._stacks))

    def _build_stacks(self) -> list[_Stack]:
        problem, criterion = self.problem, self.criterion
        embedding = np.equal.outer(np.arange(len(self.held)), criterion.searched) / self.theta_scale
        offset, moments = np.where(embedding.any(axis=1), 0.0, self.held), len(criterion.transform)
        key = embedding.tobytes(), self.block_scale.tobytes(), moments, tuple(each.residual for each in problem.moments)
        loadings = [each.instruments @ criterion.transform[:, each.slots].T / len(problem) for each in problem.moments]
        work, stacks = market_work(problem), []
        for members in market_shapes(problem):
            # Differentiating takes longer than an iteration, so later steps and restarts reuse the functions.
            if (key, members[0][0]) not in self.markets.cache:
                first = market_batch(problem, members[:1])
                self.markets.cache[key, members[0][0]] = build_functions(
                    first, embedding, self.block_scale, moments, problem.moments
                )
            single = self.markets.cache[key, members[0][0]]
            pieces = int(np.clip(work[members[0][0]] * len(members) / STACK_WORK + 1, 1, len(members)))
            for piece in np.array_split(np.arange(len(members)), pieces):
                batch = market_batch(problem, [members[index] for index in piece])
                data = [*(values.mT for values in batch.products.arrays()), batch.weights, batch.draws.mT]
                data += [
                    batch.market.income,
                    np.tile(offset, len(piece)),
                    *[batch.take(loading) for loading in loadings],
                ]
                own = np.hstack([batch.rows + block * len(problem) for block in range(len(self.block_scale))])
                every = np.ones((len(piece), 1), dtype=int)
                stacks.append(
                    _Stack(
                        batch,
                        single,
                        MarketFunctions(*(f.map(len(piece)) for f in (single.values, single.jacobian, single.hessian))),
                        [np.ascontiguousarray(values, dtype=float) for values in data],
                        columns=np.hstack([every * np.arange(self.theta.stop), own + self.theta.stop]),
                        rows=np.hstack([own, every * np.arange(self.g.start, self.g.stop) - self.theta.stop]),
                    )
                )
        return stacks


def market_shapes(problem: Problem) -> list[list[tuple[int, Array]]]:
    """Markets that can share functions, each with its rows in an order that makes their firms and nests alike."""
    shapes = defaultdict(list)
    ownership = problem.ownership if problem.structure.supply else None
    for market, rows in enumerate(problem.markets.members):
        owners = ownership.firms.codes[rows] if ownership else 0 * rows
        nests = problem.nests.codes[rows] if problem.nests else 0 * rows
        _, firm, sizes = np.unique(owners, return_inverse=True, return_counts=True)
        order = np.lexsort([nests, firm, sizes[firm]])
        firms = owners[order] if ownership and ownership.pairs else sizes[firm][order]
        key = firms.tobytes(), nests[order].tobytes(), int(problem.agents.sizes[market])
        shapes[key].append((market, rows[order]))
    return list(shapes.values())


def _place(function: casadi.Function, rows: Array, columns: Array) -> tuple[Array, Array]:
    """Where a market's nonzeros go in the whole matrix, for each market of a stack."""
    local_rows, local_columns = (np.array(part, dtype=int) for part in function.sparsity_out(0).get_triplet())
    return rows[:, local_rows].ravel(), columns[:, local_columns].ravel()
