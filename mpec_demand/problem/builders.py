"""Instruments built from the data: BLP's, Hausman's, Waldfogel's, and Gandhi and Houde's."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..inputs.schema import Builder, Specification
from ..inputs.table import Groups, Table
from .absorb import combine, grouped_by
from .agents import Agents
from .design import matrix, single_term
from .differences import difference_quantiles, difference_spread, others_total, power_sum, sums_below

PREDICTED = "predicted_price"
Columns = Iterator[tuple[str, Array]]


@dataclass(frozen=True)
class BuilderInputs:
    """What builders draw on."""

    spec: Specification
    table: Table
    markets: Groups
    agents: Agents
    endogenous: set[str]
    predict_price: Callable[[], Array]

    @cached_property
    def predicted(self) -> Array:
        return self.predict_price()

    @cached_property
    def firms(self) -> Groups:
        """Each firm within each market."""
        firms = grouped_by(self.spec.columns.firm, self.table, "and these instruments tell own products from rivals'")
        return combine([self.markets, firms])

    def values(self, name: str) -> Array:
        if name == PREDICTED:
            return self.predicted
        term = single_term(name, self.table, "the built instruments")
        if term.uses(self.endogenous):
            raise InputError(
                f"Instruments cannot be built from '{name}', which is endogenous. For price, use {PREDICTED}."
            )
        return matrix([term], self.table)[:, 0]

    def agent_moments(self, name: str) -> tuple[Array, Array]:
        """The mean and standard deviation of a demographic in each market."""
        agents = self.agents
        values = matrix([single_term(name, agents.table, "the built instruments")], agents.table)[:, 0]
        mean, square = (
            agents.markets.total(agents.weights * values**k) / agents.markets.total(agents.weights) for k in (1, 2)
        )
        return mean, np.sqrt(np.maximum(square - mean**2, 0))


def built_columns(builder: Builder, given: BuilderInputs) -> Columns:
    if builder.kind in ("hausman", "waldfogel"):
        yield from _elsewhere(builder, given)
        return
    if not builder.of:
        raise InputError(f'The "{builder.kind}" instruments need a list of columns under `of`.')
    for name in builder.of:
        groups, x = given.markets, np.zeros(0)
        if builder.kind in ("nest", "discrete"):
            groups = combine([groups, grouped_by(name, given.table, "which the built instruments name")])
        else:
            x = given.values(name) * (
                1 if builder.scale_by is None else given.agent_moments(builder.scale_by)[1][groups.codes]
            )
        whole = list(_within(builder, given, name, x, groups))
        if builder.kind == "sums" or (builder.by_firm and builder.kind != "market"):
            own = list(_within(builder, given, name, x, combine([groups, given.firms])))
            rival = [(f"rival {label}", _exact_zero(a - b, a)) for (label, a), (_, b) in zip(whole, own, strict=True)]
            whole = [*((f"own {label}", values) for label, values in own), *rival]
        yield from whole
        if builder.interact and len(x):
            yield from ((f"{name} × {label}", x * values) for label, values in whole)


def _exact_zero(values: Array, size: Array) -> Array:
    """An empty sum found by subtraction is rounding error, which must not pass for an instrument."""
    return np.where(np.abs(values) <= 1e-9 * np.abs(size).max(), 0, values)


def _within(builder: Builder, given: BuilderInputs, name: str, x: Array, groups: Groups) -> Columns:
    kind = builder.kind
    if kind in ("sums", "market"):
        yield f"{kind}[{name}]", others_total(groups, x) + x * (kind == "market")
        return
    partners = {other: given.values(other) for other in builder.using or ([name] if kind == "moments" else ["1"])}
    if kind == "moments":
        for other, y in partners.items():
            for power in builder.powers:
                y, times = (x, power) if other == name else (y, power * (other != "1"))
                yield f"moments[{name}, {other}, {power}]", power_sum(groups, x, power, y, times)
    elif kind in ("nest", "discrete"):
        for other, y in partners.items():
            if kind == "discrete" or other == "1":
                yield f"{kind}[{name}, {other}]", others_total(groups, y)
            else:
                yield from ((f"nest[{name}, {other}, {k}]", power_sum(groups, y, k, y, 0)) for k in builder.powers)
    else:
        values = np.column_stack([np.ones(len(x)), *partners.values()])
        if kind == "local":
            radius = builder.cutoff or difference_spread(given.markets, x)
            parts = {
                "": sums_below(groups, x, radius, values) - sums_below(groups, x, -radius, values, True)
                if radius
                else 0 * values
            }
        else:
            cutoffs = difference_quantiles(given.markets, x, builder.bins)
            parts = {f" < {cutoff:.3g}": sums_below(groups, x, cutoff, values) for cutoff in cutoffs}
        for suffix, sums in parts.items():
            for (other, y), total in zip(partners.items(), sums.T[1:], strict=True):
                relative = builder.differences and other != "1"
                yield f"{kind}[{name}{suffix}, {other}]", _exact_zero(total - relative * y * sums[:, 0], y)


def _elsewhere(builder: Builder, given: BuilderInputs) -> Columns:
    """Means over the other markets in a group: of the same product's price, or of the markets' demographics."""
    table, markets, columns = given.table, given.markets, given.spec.columns
    keys = [grouped_by(builder.group, table, "which the built instruments' group names")] if builder.group else []
    if builder.kind == "hausman":
        keys.append(grouped_by(columns.product, table, "and Hausman's instruments follow a product across markets"))
    groups = combine(keys) if keys else Groups(np.zeros(len(table), dtype=int), ["all"])
    here = combine([groups, markets])
    weight = 1 / here.sizes[here.codes]
    count = np.round(groups.total(weight))[groups.codes] - 1
    if (alone := count == 0).any():
        raise InputError(
            f'The "{builder.kind}" instruments average over other markets, and there is none for '
            f"{table.rows(alone)} of "
            f"{table.source}. Use a wider group, or remove those rows."
        )
    if builder.kind == "waldfogel" and not builder.of:
        raise InputError('The "waldfogel" instruments need a list of demographics or market-level columns under `of`.')
    for name in builder.of or [columns.price]:
        if builder.kind == "hausman":
            values = matrix([single_term(name, table, "the built instruments")], table)[:, 0]
        elif table.find(name) is None and given.agents.table.find(name) is not None:
            values = given.agent_moments(name)[0][markets.codes]
        else:
            values = given.values(name)
        yield (
            f"{builder.kind}[{name}]",
            (groups.total(weight * values)[groups.codes] - here.total(weight * values)[here.codes]) / count,
        )
