"""`Problem`: everything that estimation needs, validated and in arrays. Rows keep the user's order."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..equations.choice import NestedLogit
from ..equations.conduct import Bertrand, Conduct
from ..equations.estimators import MomentSet
from ..equations.expenditure import BudgetDemand
from ..equations.innovations import InnovationMoments
from ..equations.market import ProductData
from ..equations.micro import MicroMoments
from ..equations.moments import CostMoments, CovarianceMoments, DemandMoments, Moments
from ..equations.structure import Structure
from ..inputs.schema import Specification
from ..inputs.table import Groups, Table
from .absorb import Absorber, combine
from .agents import Agents
from .chosen import Characteristic
from .cost_terms import output_columns
from .design import Term
from .ownership import Ownership, ProfitWeights
from .pair_values import Pairs
from .records import Records
from .restrictions import Restriction
from .survey_parts import Micro

LEAST_SPREAD = 1e-3
"""In utility. Instruments built at this σ are within about a millionth of their limit at zero."""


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

    def holding(self, positions: list[int], theta: Array) -> "Parameters":
        """With those at some positions fixed at their values in `theta`."""
        held = np.isin(np.arange(len(theta)), positions)
        start, lower, upper = (np.where(held, theta, each) for each in (self.start, self.lower, self.upper))
        return replace(self, start=start, lower=lower, upper=upper)

    def named(self, chosen: Array) -> list[str]:
        """The names at some positions, or under a mask."""
        return [self.names[index] for index in np.arange(len(self.names))[chosen]]


@dataclass(frozen=True)
class Terms:
    linear: list[Term]
    random: list[Term]
    costs: list[Term]
    fixed_costs: list[list[Term]]
    """For each chosen characteristic, those of its slope of fixed cost, over market size."""
    consumer: list[Term]
    """For each taste parameter, the node or demographic that it multiplies."""
    pairs: list[Term]
    """The same, for each π whose demographic varies by product."""
    availability: Term | None
    columns: dict[str, list[Term]]
    """The terms behind each field of `ProductData` that formulas fill."""

    @property
    def paired(self) -> list[Term]:
        """All that vary by consumer and product, in the order of `Market.pairs`."""
        return [*self.pairs, *filter(None, [self.availability])]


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
    choices: list[Characteristic]
    data: ProductData[Array]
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
    innovations: InnovationMoments | None
    linear_instruments: Array | None
    """If β has instruments of its own, an orthonormal basis for them."""
    notes: list[str]
    subnests: Groups | None = None
    """With two levels, the labels of the inner one. Each is a nest of its own within each outer nest."""
    places: Array | None = None
    """If anything varies by consumer and product, each row's place in its market."""
    records: dict[int, Records] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.table)

    @cached_property
    def cells(self) -> int:
        """Products × consumers, over all markets."""
        return int(self.markets.sizes @ self.agents.sizes)

    @cached_property
    def nest_levels(self) -> list[Groups]:
        """The outermost first."""
        if self.nests is None or self.subnests is None:
            return [self.nests] if self.nests else []
        return [self.nests, combine([self.nests, self.subnests])]

    @property
    def pairs(self) -> Pairs:
        return Pairs(
            self.table, self.agents, np.zeros(0) if self.places is None else self.places, self.terms.availability
        )

    @property
    def firms(self) -> Groups | None:
        return None if self.ownership is None else self.ownership.firms

    @property
    def conduct(self) -> Conduct:
        return Bertrand() if self.ownership is None else self.ownership.conduct

    @property
    def profit_weights(self) -> ProfitWeights | None:
        return None if self.ownership is None else self.ownership.weights

    @property
    def components(self) -> set[type]:
        """The classes of all that makes up a market's equations. A tuned kernel must serve every one."""
        structure, weights = self.structure, self.profit_weights
        parts = (structure.tastes, *structure.terms, structure.choice, structure.cost, self.conduct, weights)
        budget: set[type] = {BudgetDemand} if structure.constant_expenditure else set()
        return {type(part) for part in parts if part is not None} | budget

    @cached_property
    def moment_components(self) -> list[Moments]:
        structure = self.structure
        costs = CostMoments(structure.cost) if structure.supply else None
        supply = self.spec.supply if structure.supply else None
        paired = CovarianceMoments(supply.covariance_mean) if supply and supply.covariance_instruments else None
        found = DemandMoments(), costs, paired, self.innovations, structure.characteristics, self.micro_moments
        return [each for each in found if each]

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
        return self.micro.values(self.agents) if self.micro else np.zeros((len(self.agents.weights), 0))

    @cached_property
    def micro_moments(self) -> MicroMoments | None:
        micro = self.micro
        return micro.equations(self.markets, self.agents, self.micro_values) if micro and micro.moments else None

    @property
    def linear_nests(self) -> bool:
        """Whether this is a plain nested logit, which linear IV estimates."""
        structure = self.structure
        plain = not (self.terms.random or structure.supply or structure.terms or self.micro or self.spec.innovations)
        return isinstance(structure.choice, NestedLogit) and plain and not self.spec.gmm.optimal_instruments

    @property
    def has_integrals(self) -> bool:
        """Whether the moments need more from the markets than δ and η."""
        return any(each.width for each in self.moment_components)

    @cached_property
    def priced(self) -> bool:
        """Whether utility depends on price."""
        return bool(self.data.linear_slope.any() or self.data.random_slope.any() or self.structure.priced_terms)

    @cached_property
    def output_in_costs(self) -> set[str]:
        """The columns of sales on which marginal cost depends."""
        return {name for name in output_columns(self.spec, self.table) if any(t.uses([name]) for t in self.terms.costs)}

    @cached_property
    def priced_random(self) -> Array:
        """Which random terms depend on price."""
        return np.asarray(self.data.random_slope.any(axis=0))

    @cached_property
    def linear_money(self) -> bool:
        """Whether each consumer's utility falls at one rate with every price."""
        data = self.data
        common = all((slope == slope[0]).all() for slope in (data.linear_slope, data.random_slope))
        return common and not (
            self.structure.priced_terms or data.linear_curvature.any() or data.random_curvature.any()
        )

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

    def off_zero(self, theta: Array) -> Array:
        """θ for building instruments from derivatives, with each free σ at least a little away from zero.

        At zero the derivative in σ is only rounding error. Just beside it, it is a multiple of the derivative in σ².
        """
        least = LEAST_SPREAD / self.parameters.scale
        return np.where(self.standard_deviations & self.parameters.free & (np.abs(theta) < least), least, theta)

    @cached_property
    def price_scale(self) -> float:
        return float(np.abs(self.data.price).mean()) or 1.0
