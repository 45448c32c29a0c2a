"""From a model and its data to a validated `Problem`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Array
from ..data.reading import read_table
from ..data.table import Groups, Table
from ..errors import InputError, counted
from ..model.expression import ONE
from ..model.schema import Specification
from .absorb import Absorber, build_absorber, combine
from .agents import Agents, build_agents, check_weights
from .costs import cost_terms, observed_part, separate_quality
from .design import XI, Term, formula_terms, matrix
from .identification import check_regressors
from .instruments import endogenous_columns, instrument_matrix, listed_terms
from .parameters import Entry, linear_parameters, starts_and_bounds, taste_parameters
from .problem import MomentSet, Parameters, Problem, ProductData, Structure, Terms
from .shares import read_shares


def build_problem(spec: Specification, products: Any = None, agents: Any = None) -> Problem:
    """`products` and `agents`, if given, take the place of the files that the model names."""
    notes: list[str] = []
    table, given_agents = _read_tables(spec, products, agents, notes)
    columns, demand, supply = spec.columns, spec.demand, spec.supply
    markets = table.groups(table.require(columns.market, "which identifies markets (set columns.market)"))
    shares = read_shares(table, columns, markets)
    _check_product_ids(spec, table, markets, notes)
    price = _optional(spec, table, "price", "and a supply side needs prices" if supply else None)
    firm = _optional(spec, table, "firm", "and a supply side needs to know each product's firm" if supply else None)
    clustered = spec.gmm.covariance == "clustered"
    cluster = _optional(spec, table, "cluster", "which clustered covariances need" if clustered else None)
    consumers = build_agents(given_agents, spec, markets, len(demand.sigma), notes)
    check_weights(consumers, markets.total(shares), notes)

    linear = formula_terms(demand.linear, table, "demand.linear", bool(demand.absorb))
    linear = _without_absorbed_constant(linear, demand.absorb, "demand", notes)
    costs = cost_terms(spec, table, price, notes)
    costs = _without_absorbed_constant(costs, supply.absorb if supply else (), "supply", notes)
    random, tastes = taste_parameters(demand, table, consumers.table)
    terms = Terms(linear, random, costs, [taste.consumer for taste in tastes])
    cost_inputs: list[Term] = []
    structure = Structure(
        beta=slice(0, len(linear)),
        taste=slice(len(linear), len(linear) + len(tastes)),
        gamma=slice(len(linear) + len(tastes), len(linear) + len(tastes) + len(costs)),
        taste_terms=np.array([taste.term for taste in tastes], dtype=int),
        supply=supply is not None,
        log_costs=supply is not None and supply.form == "log",
        quality_costs={at: separate_quality(term, cost_inputs) for at, term in enumerate(costs) if term.uses([XI])},
    )
    data = ProductData(
        log_share=np.log(shares)[:, None],
        price=(np.zeros(len(table)) if price is None else table.numbers(price))[:, None],
        linear=matrix(linear, table),
        linear_slope=matrix([term.derivative(price) for term in linear], table),
        random=matrix(random, table),
        random_slope=matrix([term.derivative(price) for term in random], table),
        costs=matrix(observed_part(costs), table),
        cost_inputs=matrix(cost_inputs, table),
    )
    if supply:
        _check_prices(table, price, data, structure)
    draws = matrix(terms.consumer, consumers.table)
    entries = [
        *linear_parameters("beta", linear, demand.beta, table, "demand.beta", None),
        *tastes,
        *linear_parameters("gamma", costs, supply.gamma if supply else {}, table, "supply.gamma", XI),
    ]
    parameters = _parameters(entries, structure, data, consumers, draws)

    absorbers = {"xi": build_absorber(demand.absorb, table, "demand.absorb")}
    absorbers["omega"] = build_absorber(supply.absorb if supply else (), table, "supply.absorb")
    check_regressors(data.linear, linear, parameters.free[structure.beta], absorbers["xi"], "demand")
    observed = np.array([not term.uses([XI]) for term in costs], dtype=bool)
    check_regressors(data.costs, costs, parameters.free[structure.gamma] & observed, absorbers["omega"], "supply")
    return Problem(
        spec=spec,
        table=table,
        shares=shares,
        markets=markets,
        firms=None if firm is None else table.groups(firm),
        clusters=table.groups(cluster) if clustered and cluster is not None else None,
        price_column=price,
        terms=terms,
        data=data,
        agents=consumers,
        draws=draws,
        structure=structure,
        parameters=parameters,
        absorbers=absorbers,
        moments=_moments(spec, table, terms, endogenous_columns(spec, table, price, notes), absorbers),
        notes=notes,
    )


def _read_tables(spec: Specification, products: Any, agents: Any, notes: list[str]) -> tuple[Table, Table | None]:
    columns, demand = spec.columns, spec.demand
    products = spec.data.products if products is None else products
    agents = spec.data.agents if agents is None else agents
    if products is None:
        raise InputError("There are no product data. Set products under [data], or pass a data frame as products.")
    if agents is None and any(demand.pi.values()):
        raise InputError("demand.pi needs the agents' demographics. Set agents under [data].")
    identifiers = [columns.market, columns.firm, columns.product, columns.cluster, *demand.absorb]
    table = read_table(products, "products", identifiers, spec.data, notes)
    if agents is not None and not (demand.sigma or any(demand.pi.values())):
        notes.append("The model has no sigma and no pi, so it is a plain logit and the agents are not used.")
        agents = None
    return table, None if agents is None else read_table(agents, "agents", [columns.market], spec.data, notes)


def _optional(spec: Specification, table: Table, role: str, needed_for: str | None) -> str | None:
    """A column that may be absent, unless the model needs it or names it."""
    name = getattr(spec.columns, role)
    if needed_for is not None:
        return table.require(name, f"{needed_for} (set columns.{role})")
    if name != type(spec.columns).model_fields[role].default:
        return table.require(name, f"which columns.{role} names")
    return table.find(name)


def _check_product_ids(spec: Specification, table: Table, markets: Groups, notes: list[str]) -> None:
    if (name := _optional(spec, table, "product", None)) is not None:
        products = table.groups(name)
        pairs = markets.codes * len(products) + products.codes
        if len(np.unique(pairs)) < len(pairs):
            both = combine([markets, products])
            notes.append(
                f"Some values of '{name}' occur twice in one market, in {table.rows(both.sizes[both.codes] > 1)}. "
                "Each row counts as a product of its own; check that none is a duplicate."
            )


def _without_absorbed_constant(terms: list[Term], absorb: Sequence[str], side: str, notes: list[str]) -> list[Term]:
    kept = [term for term in terms if not (absorb and term.expression == ONE)]
    if len(kept) < len(terms):
        notes.append(f'The constant of the {side} formula is absorbed by {side}.absorb. Write "0 + ..." to say so.')
    return kept


def _check_prices(table: Table, price: str | None, data: ProductData, structure: Structure) -> None:
    flat = ~(data.linear_slope.any(axis=1) | data.random_slope.any(axis=1))
    if flat.any():
        where = "" if flat.all() else f" in {table.rows(flat)}"
        raise InputError(
            f"A supply side needs demand to depend on '{price}', and it does not{where}. Use that column in "
            f"demand.linear, sigma or pi. For a function of price, write it in the formula, as in log({price})."
        )
    if structure.log_costs and (free := data.price[:, 0] <= 0).any():
        raise InputError(
            f"Log costs need positive prices, and '{price}' is not in {table.rows(free)} of {table.source}. "
            'Correct those rows, or set supply.form = "linear".'
        )


def _parameters(
    entries: Sequence[Entry], structure: Structure, data: ProductData, agents: Agents, draws: Array
) -> Parameters:
    names = [entry.name for entry in entries]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"The model gives the {counted('parameter', repeated)} twice. Remove one of each.")

    def size(columns: Array) -> Array:
        return np.sqrt(np.einsum("nk,nk->k", columns, columns) / len(columns))

    mass = np.abs(agents.weights)
    spread = np.sqrt(mass @ draws**2 / mass.sum())
    cost_unit = 1.0 if structure.log_costs else float(np.abs(data.price).mean()) or 1.0
    cost_size = np.where(data.costs.any(axis=0), size(data.costs), 1.0) / cost_unit
    scale = np.concatenate([size(data.linear), size(data.random)[structure.taste_terms] * spread, cost_size])
    in_markets, additive = np.zeros((2, len(names)), dtype=bool)
    in_markets[structure.taste] = True
    in_markets[structure.beta] = structure.supply & data.linear_slope.any(axis=0)
    additive[structure.beta] = ~in_markets[structure.beta] & (not structure.quality_costs)
    additive[structure.gamma] = [at not in structure.quality_costs for at in range(data.costs.shape[1])]
    return Parameters(names, *starts_and_bounds(entries), np.where(scale > 0, scale, 1.0), in_markets, additive)


def _moments(
    spec: Specification, table: Table, terms: Terms, endogenous: set[str], absorbers: dict[str, Absorber]
) -> list[MomentSet]:
    sides = [("xi", "demand", terms.linear, spec.demand.instruments, endogenous)]
    if spec.supply is not None:
        sides.append(("omega", "supply", terms.costs, spec.supply.instruments, endogenous | {XI}))
    sets, count = [], 0
    for residual, side, regressors, listed, barred in sides:
        own = [term for term in regressors if not term.uses(barred)]
        excluded = listed_terms(listed, table, endogenous, f"{side}.instruments")
        instruments = instrument_matrix(own, excluded, table, absorbers[residual], side)
        sets.append(MomentSet(residual, instruments, count + np.arange(instruments.shape[1])))
        count += instruments.shape[1]
    return sets
