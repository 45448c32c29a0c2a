"""The moments of a model with chosen characteristics: instruments for each condition, built at a guess of θ."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..equations.estimators import MomentSet
from ..equilibrium.economy import Economy
from ..errors import InputError
from ..inputs.expression import ONE, XI
from ..inputs.schema import Characteristics
from ..inputs.table import Groups
from ..kernels.numpy_algebra import NumPy
from ..nlp.direct import errors_at
from ..problem.absorb import combine
from ..problem.chosen import Characteristic
from ..problem.design import Term, matrix
from ..problem.instruments import appended, independent, listed_terms
from ..problem.panel import previous_markets
from ..problem.problem import Problem
from ..problem.rank import orthonormal
from .fitted_variance import fitted_variance
from .information import InformationSet, known_columns, lagged_information_sets, predicted_information_set
from .timing import find_spells

Labelled = tuple[Array, list[str]]


def with_condition_moments(base: Problem, economy: Economy, notes: list[str]) -> Problem:
    """`base` has only the moments that do not depend on θ."""
    settings = base.spec.characteristics
    assert settings is not None
    optimal = settings.instruments in ("optimal", "optimal-partial", "optimal-costs")
    lagged = settings.information == "lagged" and isinstance(settings.instruments, str)
    previous = previous_markets(base.spec, "characteristics", base.table, base.markets) if lagged else None
    known = np.ones(len(base), dtype=bool) if previous is None else previous[base.markets.codes] >= 0
    derivatives: dict[str, Array] = {}
    shares, fitted = base.shares, settings.variance == "fitted"
    if optimal or settings.per_share or fitted or settings.cost_instruments == "optimal":
        derivatives, shares, known = _expected(economy, settings, previous, notes)
    spells = find_spells(base, settings, notes)
    weight = known[spells.start] * spells.weight
    if not weight.any():
        raise InputError(
            'characteristics.sample leaves no product. Lower characteristics.change, or use sample = "all".'
        )
    if not weight.all():
        notes.append(f"The conditions of {np.count_nonzero(weight):,} of the {len(base):,} products are used.")

    sets: list[MomentSet] = []
    variances = dict.fromkeys(base.structure.chosen, shares**2 if settings.per_share else np.ones(len(base)))
    if fitted:
        variances = _fitted_variances(economy, known, shares, previous)
    for each in base.moments:
        columns = each.instruments
        if each.residual == "omega" and each.added and settings.cost_instruments != "listed":
            columns = _cost_instruments(economy, settings, columns, derivatives, notes)
        sets = appended(sets, each.residual, columns, each.added)
    for choice in base.choices:
        residual = f"foc[{choice.name}]"
        if optimal:
            kept = base.parameters.free & _instrumented(base, choice, settings)
            columns, labels = _nonzero(base, derivatives[residual], kept)
        else:
            columns, labels = _observed(base, settings, previous)
            columns = columns * shares[:, None] if fitted else columns  # As the optimal ones are, in proportion.
        columns = (columns / variances[choice.name][:, None])[spells.start] * weight[:, None]
        kept = independent(columns, labels, f"instruments for {residual}", notes)
        sets = appended(sets, residual, orthonormal(columns[:, kept]))

    clusters = base.clusters
    if settings.sample == "spells":
        if base.spec.gmm.covariance == "unadjusted":
            raise InputError('Spells correlate the conditions over time. Use gmm.covariance = "robust" or "clustered".')
        clusters = clusters or Groups(np.arange(len(base)), [str(row) for row in range(len(base))])
        clusters = combine([clusters.take(spells.start)] * 2)
    return replace(base, moments=sets, clusters=clusters)


def _fitted_variances(economy: Economy, used: Array, shares: Array, previous: Array | None) -> dict[str, Array]:
    """They depend on the expected share, a product's own columns, and their sums over the rivals that its firm knew."""
    problem, errors = economy.problem, errors_at(economy.problem, economy.point)
    own = np.column_stack(known_columns(problem, chosen=True) or [np.ones(len(problem))])
    known, found = np.hstack([own, firm_sums(problem, own, previous)[1]])[used], {}
    for name in problem.structure.chosen:
        found[name] = np.ones(len(problem))
        found[name][used] = fitted_variance(errors[f"foc[{name}]"][used, 0], shares[used], known)
    return found


def _expected(
    economy: Economy, settings: Characteristics, previous: Array | None, notes: list[str]
) -> tuple[dict[str, Array], Array, Array]:
    """The errors' derivatives and the shares, in the markets that firms expect, and the rows that have them."""
    count = len(economy.problem)
    information_sets: Iterable[InformationSet] = [InformationSet(economy, np.arange(count), np.arange(count))]
    if previous is not None:
        information_sets = lagged_information_sets(economy, previous, notes)
    elif settings.predicted_prices:
        information_sets = [predicted_information_set(economy, settings.predicted_prices == "equilibrium")]
    derivatives: dict[str, Array] = {}
    shares, known = np.ones(count), np.zeros(count, dtype=bool)
    for information_set in information_sets:
        for name, values in information_set.economy.instruments(information_set.focus).items():
            derivatives.setdefault(name, np.zeros((count, values.shape[1])))[information_set.real] = values[
                information_set.imagined
            ]
        shares[information_set.real], known[information_set.real] = (
            information_set.economy.problem.shares[information_set.imagined],
            True,
        )
    broken = np.any([~np.isfinite(values).all(axis=1) for values in derivatives.values()], axis=0)
    if broken.any():
        notes.append(
            f"The optimal instruments are undefined in {economy.problem.table.rows(broken)}, which are left out."
        )
    for values in derivatives.values():
        values[broken] = 0
    return derivatives, np.where(broken, 1, shares), known & ~broken


def _nonzero(problem: Problem, derivatives: Array, kept: Array) -> Labelled:
    """Leave out the parameters that the error does not contain."""
    size = np.linalg.norm(derivatives, axis=0) / problem.parameters.scale
    kept = kept & (size > 1e-10 * size.max())
    return derivatives[:, kept], [f"d/d {name}" for name in problem.parameters.named(kept)]


def _instrumented(problem: Problem, choice: Characteristic, settings: Characteristics) -> Array:
    """The parameters in which a condition is differentiated.

    The partial set has the price coefficients and the characteristic's own. With only its costs there are no spare
    moments, so the conditions cannot pull demand towards a point where they vanish.
    """
    structure, terms, price = problem.structure, problem.terms, [problem.price_column]
    kept = np.ones(len(problem.parameters.names), dtype=bool)
    if settings.instruments == "optimal":
        return kept
    kept[structure.beta] = [choice.affects(term) or term.uses(price) for term in terms.linear]
    kept[structure.taste] = [
        choice.affects(t, True) or t.uses(price) for t in map(terms.random.__getitem__, structure.taste_terms)
    ]
    kept[structure.gamma] = [choice.affects(term) for term in terms.costs]
    kept[structure.tau] = [name.startswith(f"tau[{choice.name},") for name in problem.parameters.names[structure.tau]]
    kept[: structure.gamma.start] &= settings.instruments != "optimal-costs"
    return kept


def _observed(problem: Problem, settings: Characteristics, previous: Array | None) -> Labelled:
    """A constant and the user's columns, or BLP's: own terms, and their sums over own and rival products."""
    table = problem.table
    if not isinstance(settings.instruments, str):
        terms = [
            Term("1", ONE),
            *listed_terms(settings.instruments, table, problem.endogenous, "characteristics.instruments"),
        ]
        return matrix(terms, table), [term.label for term in terms]
    demand, every = (
        exogenous_terms(problem, problem.terms.linear),
        exogenous_terms(problem, problem.terms.linear + problem.terms.costs),
    )
    sums = firm_sums(problem, matrix(demand, table), previous)
    labels = [term.label for term in every] + [f"{side} sum of {t.label}" for side in ("own", "rival") for t in demand]
    return np.hstack([matrix(every, table), *sums]), labels


def firm_sums(problem: Problem, values: Array, previous: Array | None) -> list[Array]:
    """Sums over the firm's other products, and over its rivals' products now or in the `previous` market."""
    markets, firms = problem.markets, problem.firms
    assert firms is not None
    by_firm = np.zeros((len(markets), len(firms), values.shape[1]))
    np.add.at(by_firm, (markets.codes, firms.codes), values)
    seen = markets.codes if previous is None else previous[markets.codes]
    return [by_firm[markets.codes, firms.codes] - values, by_firm.sum(axis=1)[seen] - by_firm[seen, firms.codes]]


def exogenous_terms(problem: Problem, terms: Iterable[Term]) -> list[Term]:
    """A constant, and the distinct terms that are neither endogenous nor contain ξ."""
    kept = [term for term in (Term("1", ONE), *terms) if not term.uses({XI, *problem.endogenous})]
    return list({term.expression: term for term in kept}.values())


def _cost_instruments(
    economy: Economy, settings: Characteristics, listed: Array, derivatives: dict[str, Array], notes: list[str]
) -> Array:
    """The listed instruments, with the cost terms that contain ξ or with ω's optimal instruments."""
    problem = economy.problem
    if settings.cost_instruments == "optimal":
        more, labels = _nonzero(problem, derivatives["omega"], problem.parameters.free)
    else:
        positions = list(problem.structure.cost.with_quality)
        more = problem.structure.cost.columns(NumPy, problem.data, economy.xi)[:, positions]
        labels = [problem.terms.costs[position].label for position in positions]
    columns = np.hstack([listed, problem.absorbers["omega"](more)])
    # The listed ones include the observed cost terms, which are also ω's derivatives in their coefficients.
    unreported: list[str] = []
    kept = independent(columns, [""] * listed.shape[1] + labels, "cost instruments", unreported)
    if len(kept) == listed.shape[1]:
        notes.append("characteristics.cost_instruments adds nothing to the listed cost instruments.")
    return orthonormal(columns[:, kept])
