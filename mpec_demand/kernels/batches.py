"""Markets of like size stacked into batches that fit the cache, and their firms stacked the same way.

Short markets and firms are padded. A padded product has probability zero and a padded consumer has weight zero.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from ..arrays import Array, Tensor
from ..equations.algebra import Algebra
from ..equations.choice import Level
from ..equations.demand import Demand
from ..equations.market import Coordinating, Grouping, Market, ProductData, WholeMarket
from ..inputs.table import Groups
from ..problem.design import Term
from ..problem.ownership import ProfitWeights
from ..problem.problem import Problem
from .numpy_algebra import Blocks, NumPy

BATCH_CELLS = 2**18
"""Products × consumers in one batch, unless one market alone has more."""
STACK_CELLS = 40_000
"""About how many cells take as long as the interpreter's overhead for one more stack."""


def gather(values: Array, index: Array) -> Array:
    """`values[index]`, with zeros where the index is −1."""
    taken = values[index]
    taken[index < 0] = 0
    return taken


def scatter(target: Array, index: Array, values: Array) -> None:
    """`target[index] = values`, except where the index is −1."""
    real = index >= 0
    if real.all():
        target[index] = values
    else:
        target[index[real]] = values[real]


def _like_sizes(sizes: Array, width: float) -> list[Array]:
    """Positions grouped by size, where each unit of size has `width` cells. Padding may waste `STACK_CELLS` a group."""
    distinct, inverse, counts = np.unique(sizes, return_inverse=True, return_counts=True)
    group, top, waste = np.empty(len(distinct), dtype=int), distinct[-1], 0.0
    for index in reversed(range(len(distinct))):
        waste += (top - distinct[index]) * counts[index] * width
        if waste > STACK_CELLS:
            top, waste = distinct[index], 0.0
        group[index] = top
    return [np.flatnonzero(group[inverse] == size) for size in np.unique(group)]


def _padded(order: Array, starts: Array, sizes: Array) -> Array:
    """The stretches order[start : start + size] as the rows of a matrix, padded with −1."""
    offsets = np.arange(sizes.max())
    inside = offsets < sizes[:, None]
    return np.where(inside, order[np.where(inside, starts[:, None] + offsets, 0)], -1)


@dataclass(frozen=True)
class FirmStack:
    """B firms of up to n products."""

    cells: Array
    """B × n positions among the batch's T × J products."""
    markets: Array
    """Each firm's market within the batch, in ascending order."""

    def pieces(self, count: int) -> list["FirmStack"]:
        parts = np.array_split(np.arange(len(self.cells)), min(len(self.cells), count))
        return [FirmStack(self.cells[part], self.markets[part]) for part in parts]

    def rows(self, batch: "Batch") -> Array:
        """B × n rows of the product data, padded with −1."""
        return np.where(self.cells < 0, -1, batch.rows.flat[self.cells])

    def own(self, values: Array) -> Array:
        """T × J × K to B × n × K."""
        return gather(values.reshape(values.shape[0] * values.shape[1], values.shape[2]), self.cells)

    def demand(self, whole: Demand[Array]) -> Demand[Tensor]:
        """Each firm as the only seller in a market, with the probabilities that its products have in the whole one."""
        choices, everyone = whole.choices, WholeMarket(NumPy)
        members = [self.own(NumPy.dense(nests.member)) for nests in whole.market.nests]
        nests = tuple(Grouping(NumPy, member, member.mT) for member in members)
        levels = tuple(
            Level(groups, self.own(level.probability), self.own(weight) if isinstance(weight, np.ndarray) else weight)
            for groups, level in zip((everyone, *nests), choices.levels, strict=True)
            for weight in [level.weight]
        )
        present = 1.0 * (self.cells >= 0)[..., None]
        owners = (Grouping(NumPy, present, present.mT), *nests)
        alone = replace(
            whole.market, weights=whole.market.weights[self.markets], absent=1 - present, nests=nests, firms=owners
        )
        slope, curvature = (cache(lambda part=part: self.own(part())) for part in (whole.slope, whole.curvature))
        return Demand(alone, replace(choices, levels=levels), whole.tastes, slope, curvature)


@dataclass(frozen=True)
class Batch:
    """T markets of up to J products and I consumers."""

    problem: Problem
    markets: Array
    rows: Array
    """T × J rows of the product data."""
    agents: Array
    """T × I rows of the agent data."""

    def only(self, chosen: Array) -> "Batch":
        """The markets under a mask."""
        return Batch(self.problem, self.markets[chosen], self.rows[chosen], self.agents[chosen])

    @cached_property
    def products(self) -> ProductData[Array]:
        return self.problem.data.map(self.take)

    @cached_property
    def padding(self) -> Array:
        """T × J × 1: one for a padded product, otherwise zero."""
        return 1.0 * (self.rows < 0)[..., None]

    @cached_property
    def weights(self) -> Array:
        """T × 1 × I."""
        return gather(self.problem.agents.weights, self.agents)[:, None, :]

    @cached_property
    def draws(self) -> Array:
        """T × taste parameters × I. A padded consumer repeats a real one, so that she cannot overflow."""
        return np.ascontiguousarray(self.problem.draws[np.where(self.agents < 0, self.agents[:, :1], self.agents)].mT)

    @cached_property
    def surveyed(self) -> Array:
        """T × I × the values that micro moments average."""
        return gather(self.problem.micro_values, self.agents)

    @cached_property
    def sizes(self) -> Array:
        """Each market's number of products, which come before its padding."""
        return (self.rows >= 0).sum(axis=1)

    @cached_property
    def owners(self) -> tuple[Array, Array, Array]:
        return self._members(self.problem.firms)

    @cached_property
    def nest_members(self) -> tuple[Array, Array, Array]:
        return self._members(self.problem.nests)

    def _members(self, groups: Groups | None) -> tuple[Array, Array, Array]:
        """The fields of `compiled.tools.Firms`. Padded products are in no group's list."""
        assert groups is not None
        codes = np.where(self.rows < 0, len(groups), groups.codes[self.rows])
        order, markets = np.argsort(codes, axis=1, kind="stable"), np.arange(len(codes))[:, None]
        new = (np.diff(codes[markets, order], axis=1, prepend=-1) != 0) & (self.rows >= 0)
        local, firm = new.cumsum(axis=1) - 1, np.empty_like(order)
        firm[markets, order] = local
        starts = np.repeat(self.sizes[:, None], local.max() + 2, axis=1)
        starts[np.nonzero(new)[0], local[new]] = np.nonzero(new)[1]
        return order, starts, firm

    @cached_property
    def largest_firm(self) -> int:
        return int(np.diff(self.owners[1]).max())

    @cached_property
    def firms(self) -> list[FirmStack]:
        assert self.problem.firms is not None
        cells = np.flatnonzero(self.rows >= 0)
        keys = cells // self.rows.shape[1] * len(self.problem.firms) + self.problem.firms.codes[self.rows.flat[cells]]
        order = cells[np.argsort(keys, kind="stable")]
        sizes = np.unique(keys, return_counts=True)[1]
        starts, stacks = np.cumsum(sizes) - sizes, []
        for chosen in _like_sizes(sizes, self.agents.shape[1]):
            members = _padded(order, starts[chosen], sizes[chosen])
            stacks.append(FirmStack(members, members[:, 0] // self.rows.shape[1]))
        return stacks

    @cached_property
    def market(self) -> Market[Tensor]:
        """The batch as the equations take it, with a leading axis of markets."""
        problem, nobody = self.problem, np.zeros(len(self.problem), dtype=int)
        firms = nobody if problem.firms is None else problem.firms.codes
        levels, micro = [level.codes for level in problem.nest_levels], problem.micro
        return Market(
            op=NumPy,
            products=self.products,
            weights=self.weights.mT,
            draws=self.draws,
            income=problem.income[np.where(self.agents < 0, self.agents[:, :1], self.agents)].mT,
            pairs=self._pairs(problem.terms.paired),
            surveyed=self.surveyed,
            surveyed_pairs=(*self._pairs(micro.pairs if micro else []), *self._scores()),
            seconds=self.take(np.transpose(micro.seconds) if micro and micro.seconds else np.zeros((len(problem), 0))),
            absent=self.padding,
            nests=tuple(self._grouping(nobody, nests, None) for nests in levels),
            firms=tuple(self._grouping(firms, nests, problem.profit_weights) for nests in (nobody, *levels)),
            price_scale=problem.price_scale,
        )

    def _pairs(self, terms: Sequence[Term]) -> tuple[Array, ...]:
        return tuple(self.problem.pairs.values(terms, self.rows, self.agents))

    def _scores(self) -> Iterable[Array]:
        micro, places = self.problem.micro, self.problem.places
        if micro is None or micro.scores is None or places is None:
            return ()
        found = micro.scores.by_place[self.agents[:, None], places[self.rows][..., None]] * (
            1 - self.padding[..., None]
        )
        return np.ascontiguousarray(np.moveaxis(found, -1, 0))

    def demand(self, theta: Tensor, delta: Tensor) -> Demand[Tensor]:
        """At θ (parameters, or 1 × parameters × 1) and δ, as arrays or jets."""
        return self.problem.structure.demand(
            self.market, theta[None, :, None] if len(theta.shape) == 1 else theta, delta
        )

    def _grouping(self, firms: Array, nests: Array, profit_weights: ProfitWeights | None) -> Grouping[Tensor]:
        """A group for each pair of firm and nest that occurs in a market."""
        (count, length), cells = self.rows.shape, np.flatnonzero(self.rows >= 0)
        rows, market = self.rows.flat[cells], cells // length
        keys = (market * (firms[rows].max() + 1) + firms[rows]) * (nests[rows].max() + 1) + nests[rows]
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        local = np.arange(len(first)) - np.searchsorted(market[first], market[first])
        width = local.max() + 1
        slots = market[first] * width + local
        member = sparse.csr_array((np.ones(len(cells)), (cells, slots[group])), (count * length, count * width))
        total = member.T.tocsr()
        if profit_weights is not None:
            weights = np.zeros((count, width, width))
            for index in range(count):
                own = rows[first[market[first] == index]]
                codes, position = np.unique(firms[own], return_inverse=True)
                among = profit_weights.among(codes)[np.ix_(position, position)]
                weights[index, : len(own), : len(own)] = among * np.equal.outer(nests[own], nests[own])
            total = sparse.block_diag(list(weights), format="csr") @ total
        kind = Coordinating if profit_weights and profit_weights.estimated else Grouping
        return kind(NumPy, Blocks(member, count), Blocks(total, count))

    def logit_delta(self) -> Array:
        """log S_j − log S_0, T × J × 1."""
        inside = (np.exp(self.products.log_share) - self.padding).sum(axis=1, keepdims=True)
        outside = np.maximum(self.weights.sum(axis=-1, keepdims=True) - inside, 1e-3 * (1 - inside))
        return (self.products.log_share - np.log(outside)) * (1 - self.padding)

    def by_product(self, by_firm: Iterable[Array]) -> Array:
        """Each stack of firms' B × n × K array, as one T × J × K array."""
        parts = list(by_firm)
        whole = np.zeros((self.rows.size, parts[0].shape[-1]))
        for firms, part in zip(self.firms, parts, strict=True):
            scatter(whole, firms.cells, part)
        return whole.reshape(*self.rows.shape, -1)

    def alone(self, index: int, op: Algebra[Tensor], convert: Callable[[Array], Tensor]) -> Market[Tensor]:
        """One of the markets in another algebra. `convert` makes its matrices from the batch's arrays."""
        market = self.market
        nests, firms = (
            tuple(
                type(each)(op, op.constant(each.member.dense[index]), op.constant(each.total.dense[index]))
                for each in own
            )
            for own in (market.nests, market.firms)
        )
        consumers = {
            name: convert(getattr(market, name)) for name in ("weights", "draws", "income", "surveyed", "seconds")
        }
        consumers |= {name: tuple(map(convert, getattr(market, name))) for name in ("pairs", "surveyed_pairs")}
        products, absent = market.products.map(convert), op.dense(op.constant(self.padding[index]))
        return replace(market, op=op, products=products, absent=absent, nests=nests, firms=firms, **consumers)

    def take(self, values: Array) -> Array:
        """N × K to T × J × K."""
        if self._stretch is None:
            return gather(values, self.rows)
        return values[self._stretch].copy().reshape(*self.rows.shape, *values.shape[1:])

    def put(self, target: Array, values: Array) -> None:
        """T × J × K into its rows of N × K."""
        if self._stretch is None:
            scatter(target, self.rows, values)
        else:
            target[self._stretch] = values.reshape(self.rows.size, *values.shape[2:])

    @cached_property
    def _stretch(self) -> slice | None:
        """The rows, if they follow one another in the data."""
        first, stop = self.rows.flat[0], self.rows.flat[0] + self.rows.size
        return slice(first, stop) if np.array_equal(self.rows.ravel(), np.arange(first, stop)) else None


def make_batches(problem: Problem, threads: int, cells: int = BATCH_CELLS) -> list[Batch]:
    """The largest first, so that threads finish together."""
    products, consumers = problem.markets, problem.agents
    classes = [
        alike[members]
        for alike in _like_sizes(consumers.sizes, products.sizes.mean())
        for members in _like_sizes(products.sizes[alike], consumers.sizes[alike].max() / 3)
    ]
    rows, agents = _Stretches(products), _Stretches(consumers.markets, consumers.shared)
    batches = []
    for members in classes:
        if not len(members := members[products.sizes[members] > 0]):
            continue
        members = members[np.argsort(products.sizes[members], kind="stable")]
        count = -(-int(products.sizes[members] @ consumers.sizes[members]) // cells)
        count += -count % threads if count > 1 else 0
        for markets in np.array_split(members, min(count, len(members))):
            batches.append(Batch(problem, markets, rows.of(markets), agents.of(markets)))
    return sorted(batches, key=lambda batch: -batch.rows.size * batch.agents.shape[1])


def market_batch(problem: Problem, members: Sequence[tuple[int, Array]]) -> Batch:
    """A batch of markets of exactly one shape, each given with its rows in the order wanted."""
    shared = problem.agents.shared
    agents = [problem.agents.markets.members[market if shared is None else shared[market]] for market, _ in members]
    markets, rows = zip(*members, strict=True)
    return Batch(problem, np.array(markets), np.array(rows), np.array(agents))


def market_shapes(problem: Problem) -> list[Batch]:
    """Markets that can share symbolic functions, each with its rows in an order that makes firms and nests alike."""
    shapes = defaultdict(list)
    ownership = problem.ownership if problem.structure.supply else None
    for market, rows in enumerate(problem.markets.members):
        owners = ownership.firms.codes[rows] if ownership else 0 * rows
        nests = problem.nest_levels[-1].codes[rows] if problem.nests else 0 * rows
        _, firm, sizes = np.unique(owners, return_inverse=True, return_counts=True)
        order = np.lexsort([nests, firm, sizes[firm]])
        firms = owners[order] if ownership and ownership.weights and ownership.weights.pairs else sizes[firm][order]
        shapes[firms.tobytes(), nests[order].tobytes(), int(problem.agents.sizes[market])].append((market, rows[order]))
    return [market_batch(problem, members) for members in shapes.values()]


def assemble(batches: Sequence[Batch], parts: Sequence[Array]) -> Array:
    """Each batch's T × J × K array, back in the user's row order as N × K."""
    whole = np.empty((len(batches[0].problem), parts[0].shape[-1]))
    for batch, part in zip(batches, parts, strict=True):
        batch.put(whole, part)
    return whole


class _Stretches:
    def __init__(self, groups: Groups, order: Array | None = None) -> None:
        self.order, self.sizes = np.argsort(groups.codes, kind="stable"), groups.sizes
        self.starts = np.cumsum(self.sizes) - self.sizes
        if order is not None:
            self.starts, self.sizes = self.starts[order], self.sizes[order]

    def of(self, chosen: Array) -> Array:
        return _padded(self.order, self.starts[chosen], self.sizes[chosen])
