"""Approximate optimal instruments for demand and supply: the errors' derivatives where ξ and ω are zero."""

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..equations.estimators import MomentSet
from ..equilibrium.changes import with_characteristics
from ..equilibrium.economy import Economy
from ..equilibrium.prices import SOLVED
from ..errors import InputError, counted
from ..inputs.expression import ONE, XI, columns_in
from ..kernels.numpy_algebra import NumPy
from ..nlp.direct import errors_at
from ..problem.design import Term, formula_terms, matrix
from ..problem.instruments import appended, independent, listed_terms
from ..problem.problem import Problem
from ..problem.rank import orthonormal, unexplained, vanished


def with_optimal_instruments(economy: Economy, notes: list[str]) -> Problem:
    """Each equation gets the derivatives, weighted by the errors' inverse covariance, and both equations' shifters."""
    problem, structure, terms = economy.problem, economy.problem.structure, economy.problem.terms
    errors = errors_at(problem, economy.point)
    expected, names = expected_economy(economy, errors), ["xi", "omega"][: 1 + structure.supply]
    derivatives = expected.instruments()
    precision = np.linalg.inv(np.atleast_2d(np.cov(np.hstack([errors[name] for name in names]).T)))
    mixed = np.einsum("ab,bnp->anp", precision, np.array([derivatives[name] for name in names]))
    nonlinear = problem.parameters.free & ~problem.parameters.additive
    sets: list[MomentSet] = []
    for name, own, other, slopes in zip(
        names, (terms.linear, terms.costs), (terms.costs, terms.linear), mixed, strict=False
    ):
        # An endogenous term enters at its predicted value, unless its coefficient's derivative already stands for it.
        where = structure.beta if name == "xi" else structure.gamma
        shifters = [
            t
            for t, moving in zip(own, nonlinear[where], strict=True)
            if not (t.uses([XI]) or (moving and t.uses(problem.endogenous)))
        ]
        known = {ONE, *(term.expression for term in shifters)}
        shifters += [
            term for term in other if term.expression not in known and not term.uses({XI, *problem.endogenous})
        ]
        labels = [term.label for term in shifters] + [f"d/d {each}" for each in problem.parameters.named(nonlinear)]
        raw = np.hstack([matrix(shifters, expected.problem.table), slopes[:, nonlinear]])
        columns = problem.absorbers[name](raw)
        columns[:, vanished(raw, columns)] = 0
        sets = appended(
            sets, name, orthonormal(columns[:, independent(columns, labels, f"optimal instruments for {name}", notes)])
        )
    for each in (each for each in problem.moments if each.residual == "xi_omega"):
        sets = appended(sets, each.residual, each.instruments)
    return replace(problem, moments=sets)


def expected_economy(economy: Economy, errors: dict[str, Array]) -> Economy:
    """ξ and ω at zero, and endogenous columns at what the instruments predict. With supply, prices are Bertrand's."""
    problem, structure, terms = economy.problem, economy.problem.structure, economy.problem.terms
    used = set().union(*(columns_in(term.expression) for term in (*terms.linear, *terms.random, *terms.costs)))
    instruments, absorb, fitted = problem.moments[0].instruments, problem.absorbers["xi"], {}
    solved_for = {problem.price_column, *problem.output_in_costs} if structure.supply else set()
    for name in sorted(used & problem.endogenous - solved_for):
        values = problem.table.numbers(name)[:, None]
        fitted[name] = (values - absorb(values) + instruments @ np.linalg.lstsq(instruments, values)[0])[:, 0]
    try:
        moved = (
            with_characteristics(economy, fitted, economy.xi - errors["xi"])
            if structure.supply
            else economy.with_table(problem.table.changed(fitted), economy.xi - errors["xi"])
        )
    except InputError as error:
        raise InputError(
            f"Optimal instruments use the predicted values of {', '.join(fitted)}. At those, {error}"
        ) from None
    if not structure.supply:
        return moved.with_predicted_shares()
    costs = structure.cost.shifted(NumPy, moved.costs, -errors["omega"])
    solved, gaps = moved.with_costs(costs).in_equilibrium()
    if (failed := problem.markets.total(gaps > SOLVED) > 0).any():
        raise InputError(
            f"Optimal instruments need the prices at which ξ and ω are zero, and none were found in "
            f"{counted('market', problem.markets.named(failed))}. Estimate without gmm.optimal_instruments."
        )
    return solved


def sandor_prices(problem: Problem) -> Array:
    """Prices predicted from cost terms w and proxies z: by w γ + z λ, or by λ₁ exp(w γ) + z λ₂ with log costs."""
    settings, table, price = problem.spec.sandor, problem.table, problem.data.price[:, 0]
    assert settings is not None
    terms: list[Term] = formula_terms(settings.costs, table, "sandor.costs")
    if any(term.uses(problem.endogenous) for term in terms):
        raise InputError("sandor.costs predicts price, so it cannot contain anything endogenous. Remove that term.")
    costs = matrix(terms, table)
    proxies = matrix(listed_terms(settings.proxies, table, problem.endogenous, "sandor.proxies"), table)
    if settings.form == "linear":
        return price - unexplained(price, np.hstack([costs, proxies]))
    from scipy import optimize  # Slow to import, and seldom needed.

    if (price <= 0).any():
        raise InputError(f'Log costs need positive prices; see {table.rows(price <= 0)}. Set sandor.form = "linear".')
    basis = np.linalg.qr(costs)[0]

    def fitted(gamma: Array) -> Array:
        return price - unexplained(price, np.column_stack([np.exp(np.minimum(basis @ gamma, 300)), proxies]))

    return fitted(
        optimize.least_squares(
            lambda gamma: (fitted(gamma) - price) / problem.price_scale, basis.T @ np.log(price), xtol=1e-12, ftol=1e-14
        ).x
    )
