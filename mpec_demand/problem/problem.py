"""`Problem`: everything that estimation needs, validated and in arrays. Rows keep the user's order."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from ..arrays import Array, Matrix
from ..data.table import Groups, Table
from ..model.expression import Expression
from ..model.schema import Specification
from .absorb import Absorber
from .agents import Agents
from .chosen import Choice
from .design import Term, matrix
from .micro import Micro
from .restrictions import Restriction


@dataclass(frozen=True)
class ProductData:
    """What the equations read about products. Every field has a row for each product, and may have no columns."""

    log_share: Matrix
    price: Matrix
    linear: Matrix
    """X₁, the terms of mean utility."""
    linear_slope: Matrix
    """∂X₁/∂p."""
    random: Matrix
    """X₂, the terms with random coefficients."""
    random_slope: Matrix
    """∂X₂/∂p."""
    costs: Matrix
    """X₃, the cost terms, with zeros for those that contain ξ."""
    cost_inputs: Matrix
    """The data that the cost terms containing ξ read."""
    rho: Matrix
    """1 in the column of the product's nesting parameter."""
    linear_bend: Matrix
    """∂²X₁/∂p². Estimation leaves both bends empty unless characteristics are chosen."""
    random_bend: Matrix
    linear_moves: Matrix
    """∂X₁/∂x_k for each chosen characteristic k, side by side; and likewise below."""
    random_moves: Matrix
    linear_slope_moves: Matrix
    random_slope_moves: Matrix
    cost_moves: Matrix

    def arrays(self) -> list[Matrix]:
        return [getattr(self, field.name) for field in fields(self)]

    def map(self, change: Callable[[Matrix], Matrix]) -> "ProductData":
        return ProductData(*map(change, self.arrays()))


@dataclass(frozen=True)
class Structure:
    """The model's functional form, and where each kind of parameter sits in the one vector of parameters."""

    beta: slice
    taste: slice
    """σ and π. Each multiplies one random term and one node or demographic."""
    alpha: slice
    rho: slice
    gamma: slice
    taste_terms: Array
    """For each taste parameter, its column of X₂."""
    supply: bool
    log_costs: bool
    quality_costs: dict[int, Expression]
    """The cost terms that contain ξ, by position. Their other columns are named by position in `cost_inputs`."""
    lognormal: tuple[int, ...]
    """The columns of X₂ whose coefficients are exponentiated."""
    chosen: tuple[str, ...]
    quality_moves: list[dict[int, Expression]]
    """For each chosen characteristic, the derivatives of cost terms that contain ξ."""
    slope_moves: bool
    """Whether a chosen characteristic changes the price slope."""
    rescaling: list[list[tuple[int, int]]]
    """For each condition, the parameters that multiply it in the moments, as (position, power)."""

    @property
    def income_effect(self) -> bool:
        return self.alpha.stop > self.alpha.start

    @property
    def nested(self) -> bool:
        return self.rho.stop > self.rho.start


@dataclass(frozen=True)
class Parameters:
    """One entry for each parameter in every array."""

    names: list[str]
    start: Array
    """NaN where the user gave none."""
    lower: Array
    upper: Array
    scale: Array
    """The typical change in utility, or in relative cost, from one unit of the parameter."""
    in_markets: Array
    """Whether the share or pricing equations contain it."""
    additive: Array
    """Whether it only ever subtracts a fixed column from ξ or ω."""
    affine: Array
    """Whether it is among those in which all the moments are jointly affine, given the markets' variables."""

    limited: Array
    """Whether it has a bound or is in a constraint, and so cannot be concentrated out."""

    @cached_property
    def free(self) -> Array:
        return self.lower < self.upper

    def named(self, chosen: Array) -> list[str]:
        """The names at some positions, or under a mask."""
        return [self.names[index] for index in np.arange(len(self.names))[chosen]]


@dataclass(frozen=True)
class MomentSet:
    """The moments E[Z r] = 0 for one residual r, such as "xi" or "omega"."""

    residual: str
    instruments: Array
    """Z, net of absorbed effects."""
    slots: Array
    """Where each column's moment goes in the vector of all moments."""
    added: bool = False
    """Whether these are cost or demand moments that are added to the conditions for characteristics."""


@dataclass(frozen=True)
class Terms:
    linear: list[Term]
    random: list[Term]
    costs: list[Term]
    consumer: list[Term]
    """For each taste parameter, the node or demographic that it multiplies."""
    columns: dict[str, list[Term]]
    """The terms behind each field of `ProductData` that formulas fill."""


@dataclass(frozen=True)
class Ownership:
    """Who sets each price, and what weight each such firm puts on the others' profits."""

    firms: Groups
    others: float = 0.0
    """The weight on every other firm."""
    pairs: tuple[tuple[int, int, float], ...] = ()
    """(firm, other firm, weight), by the firms' codes."""

    @property
    def partial(self) -> bool:
        return bool(self.others or self.pairs)

    def weights(self, codes: Array) -> Array:
        """The weights among some firms: rows put them on columns."""
        found = np.full((len(codes),) * 2, self.others)
        for firm, other, weight in self.pairs:
            found[np.ix_(codes == firm, codes == other)] = weight
        np.fill_diagonal(found, 1)
        return found


@dataclass(frozen=True)
class Problem:
    spec: Specification
    table: Table
    shares: Array
    markets: Groups
    ownership: Ownership | None
    nests: Groups | None
    clusters: Groups | None
    price_column: str | None
    endogenous: set[str]
    """The columns that no instrument may use."""
    terms: Terms
    choices: list[Choice]
    data: ProductData
    agents: Agents
    draws: Array
    """The values of `terms.consumer`, agents × taste parameters."""
    income: Array
    """Agents × 1, or no column without an income effect."""
    structure: Structure
    parameters: Parameters
    restrictions: list[Restriction]
    absorbers: dict[str, Absorber]
    """By residual."""
    moments: list[MomentSet]
    micro: Micro | None
    linear_instruments: Array | None
    """If β has instruments of its own, an orthonormal basis for them."""
    notes: list[str]

    def __len__(self) -> int:
        return len(self.table)

    @property
    def firms(self) -> Groups | None:
        return None if self.ownership is None else self.ownership.firms

    @property
    def micro_slots(self) -> slice:
        """The micro moments follow all the others."""
        first = sum(len(each.slots) for each in self.moments)
        return slice(first, first + (len(self.micro.names) if self.micro else 0))

    @property
    def moment_count(self) -> int:
        return self.micro_slots.stop

    @cached_property
    def micro_values(self) -> Array:
        """What the micro moments average, agents × values."""
        return matrix(self.micro.consumers if self.micro else [], self.agents.table)

    @cached_property
    def micro_terms(self) -> tuple[Array, Array]:
        assert self.micro is not None
        return self.micro.part_terms(self.markets, self.agents, self.micro_values)

    @property
    def linear_nests(self) -> bool:
        """Whether this is a plain nested logit, which linear IV estimates."""
        structure = self.structure
        plain = not (self.terms.random or structure.supply or structure.income_effect or self.micro)
        return structure.nested and plain and not self.spec.gmm.optimal_instruments

    @property
    def has_worth(self) -> bool:
        """Whether the moments need more from the markets than δ and η."""
        return bool(self.structure.chosen or self.micro)

    @cached_property
    def priced(self) -> bool:
        """Whether utility depends on price."""
        return bool(self.data.linear_slope.any() or self.data.random_slope.any() or self.structure.income_effect)

    @cached_property
    def priced_random(self) -> Array:
        """Which random terms depend on price."""
        return self.data.random_slope.any(axis=0)

    @cached_property
    def linear_money(self) -> bool:
        """Whether each consumer's utility falls at one rate with every price."""
        data = self.data
        common = all((slope == slope[0]).all() for slope in (data.linear_slope, data.random_slope))
        return common and not (self.structure.income_effect or data.linear_bend.any() or data.random_bend.any())

    @cached_property
    def on_price(self) -> Array:
        """Which parameters set price sensitivity: every one that multiplies price, but for its σ."""
        structure, found = self.structure, np.zeros(len(self.parameters.names), dtype=bool)
        found[structure.beta] = self.data.linear_slope.any(axis=0)
        found[structure.taste] = self.priced_random[structure.taste_terms]
        found[structure.alpha] = True
        return found & np.array([not name.startswith("sigma") for name in self.parameters.names], dtype=bool)

    @cached_property
    def standard_deviations(self) -> Array:
        """Which parameters are on the diagonal of Σ."""
        found = np.zeros(len(self.parameters.names), dtype=bool)
        pairs = zip(self.parameters.names[self.structure.taste], self.structure.taste_terms, strict=True)
        found[self.structure.taste] = [name == f"sigma[{self.terms.random[term].label}]" for name, term in pairs]
        return found

    @cached_property
    def price_scale(self) -> float:
        return float(np.abs(self.data.price).mean()) or 1.0
