"""The whole nonlinear program: its variables, constraints and objective."""

from collections.abc import Sequence
from typing import Protocol

from .algebra import M, Numbers, column
from .auxiliaries import Auxiliaries
from .conduct import Conduct
from .demand import Demand
from .estimators import Estimator
from .market import Market, ProductData
from .moments import Moments, Solution, structural_errors
from .structure import Structure


class Program(Auxiliaries[M], Protocol[M]):
    """What a modelling language provides. `define` here makes a variable, and the constraint that sets it."""

    @property
    def theta(self) -> M: ...

    @property
    def products(self) -> ProductData[M]: ...

    def variable(self, name: str, start: Numbers, upper: Numbers | None = None) -> M: ...
    def constrain(self, name: str, zero: M) -> None: ...
    def minimise(self, objective: M) -> None: ...


def share_equations(demand: Demand[M]) -> M:
    """log s_j = log S_j. Shares can be 1e-7, so they are matched in proportion."""
    return demand.market.op.log(demand.shares + demand.market.absent) - demand.market.products.log_share


def pricing_equations(demand: Demand[M], conduct: Conduct, markup: M) -> M:
    """R_j / S_j = 0."""
    return conduct.conditions(demand, markup) * demand.market.op.exp(-demand.market.products.log_share)


def state_program(
    program: Program[M],
    structure: Structure,
    conduct: Conduct,
    moments: Sequence[Moments],
    estimator: Estimator,
    start: Numbers,
    prices: Numbers,
) -> dict[str, M]:
    """Minimise g'g over θ, δ, η, ν and g. `start` has δ and, with supply, η. It gives the structural errors."""
    op, theta = program.op, program.theta

    # Mean utilities and markups are variables. With log costs, a bound keeps each markup below its price.
    variables = [program.variable("delta", start[:, :1])]
    if structure.supply:
        variables.append(program.variable("markup", start[:, 1:], prices if structure.cost.positive else None))

    # In each market, demand gives the observed shares, and the markups are optimal.
    def in_market(market: Market[M], theta: M, own: Sequence[M]) -> M:
        delta, markup = own[0], own[-1]
        demand = structure.demand(market, theta, delta)
        pricing = [pricing_equations(demand, conduct, markup)] if structure.supply else []
        integrals = [each.integrals(demand, conduct, markup) for each in moments if each.width]
        return market.op.beside([share_equations(demand), *pricing, *integrals])

    found = program.by_market(in_market, theta, variables)
    for index, name in enumerate(("shares", "pricing")[: len(variables)]):
        program.constrain(name, column(op, found, index))

    # The errors are ξ, ω and the micro moments' misses. Each condition for a characteristic defines a variable ν.
    at = Solution(op, program.products, theta, op.rows(theta, structure.beta), variables[0], variables[-1])
    errors = structural_errors(moments, program, at, op.columns(found, slice(len(variables), found.shape[-1])))

    # Markets meet only here.
    g = program.define("g", estimator.residuals(program, theta, errors))
    program.minimise(op.transpose(g) @ g)
    return errors
