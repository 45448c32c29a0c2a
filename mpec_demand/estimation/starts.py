"""Starting values for the parameters that the user left open, and a nearly feasible point to go with them."""

from dataclasses import replace

import numpy as np

from ..arrays import Array, finite_or_zero
from ..equations.innovations import innovation_of
from ..errors import InputError, counted, listing
from ..kernels.markets import Markets, Point
from ..kernels.numpy_algebra import NumPy
from ..problem.problem import Problem

NEARLY_FEASIBLE = 1e-3
"""The error in log shares that IPOPT starts from."""
TASTE_SPREAD = {"sigma": 0.5, "pi": 0.1}
"""The standard deviation of utility that an automatic start gives one taste parameter."""


class Starts:
    """The market equations are solved to `tolerance`. Only the short methods look at rows."""

    def __init__(self, markets: Markets, tolerance: float) -> None:
        self.markets, self.problem, self.tolerance = markets, markets.problem, tolerance

    def point(self, as_given: bool) -> Point:
        """With `as_given`, every start is kept. Otherwise linear parameters take their IV estimates."""
        problem = self.problem
        parameters, structure = problem.parameters, problem.structure
        open_ = np.isnan(parameters.start)
        needed = parameters.in_markets.copy()
        needed[structure.phi] = True
        if as_given and (lacking := open_ & needed).any():
            raise InputError(f"Evaluating needs a value for {listing(parameters.named(lacking))}. Give each a start.")
        theta = np.where(open_, 0.0, parameters.start)
        if open_[structure.taste].any():
            theta[structure.taste] = np.where(open_[structure.taste], self.tastes(), theta[structure.taste])
        theta[structure.rho] = np.where(open_[structure.rho], 0.5, theta[structure.rho])
        theta[open_ & np.isin(parameters.names, ["phi[xi]", "phi[omega]"])] = 0.5
        theta[structure.alpha] = np.where(open_, 3 / parameters.scale, theta)[structure.alpha]
        fitted = open_ | (parameters.free & ~parameters.in_markets & (not (as_given or structure.chosen)))
        point = self._fit(self.solved(_inside(problem, theta, open_), None), fitted, "xi")
        if not structure.supply:
            return point
        point = self._fit(self._with_positive_costs(point, open_), fitted & ~parameters.in_markets, "xi")
        if as_given or problem.spec.gmm.initial_update or problem.micro or structure.chosen:
            self.refuse_negative_costs(point)
        return self._fit(point, fitted, "omega")

    def _fit(self, point: Point, chosen: Array, residual: str) -> Point:
        """Two-stage least squares for the chosen parameters of one equation, the others held."""
        problem, theta = self.problem, point.theta.copy()
        where = problem.structure.beta if residual == "xi" else problem.structure.gamma
        if not chosen[where].any():
            return point
        columns, outcome = self.regression(point, residual)
        if not np.isfinite(outcome).all():
            return point
        system = np.column_stack([columns[:, chosen[where]], outcome[:, 0] - columns @ (theta * ~chosen)[where]])
        own = [each.instruments for each in problem.moments if each.residual in (residual, innovation_of(residual))]
        system = (
            own[0].T @ system if own and own[0].shape[1] >= chosen[where].sum() else problem.absorbers[residual](system)
        )
        scale = problem.parameters.scale[where][chosen[where]]
        theta[where][chosen[where]] = np.linalg.lstsq(system[:, :-1] / scale, system[:, -1])[0] / scale
        return replace(point, theta=_inside(problem, theta, chosen))

    def _with_positive_costs(self, point: Point, open_: Array) -> Point:
        """Raise the open price coefficients' sensitivity until every markup lies between zero and the price."""
        problem, theta, slopes = self.problem, point.theta, self.price_slopes(open_)
        adjustable = open_ & problem.parameters.free & (slopes != 0)
        # One unit of `push` adds about one to the typical own-price elasticity.
        push = -np.divide(1, slopes, out=np.zeros(len(theta)), where=adjustable) / max(1, adjustable.sum())
        point = self.solved(theta, point)
        for size in 0.5 * 1.5 ** np.arange(14 if adjustable.any() else 0):
            if self.plausible(point) >= (1 if problem.structure.cost.positive else 0.9):
                break
            point = self.solved(_inside(problem, theta + size * push, adjustable), point)
        return point

    def solved(self, theta: Array, near: Point | None) -> Point:
        return solved(self.markets, theta, None if near is None else near.delta, self.tolerance)

    def tastes(self) -> Array:
        return _taste_starts(self.problem)

    def price_slopes(self, open_: Array) -> Array:
        return _price_slopes(self.problem, open_)

    def plausible(self, point: Point) -> float:
        """The share of the markups that lie between zero and the price."""
        assert point.markup is not None
        return float(((point.markup > 0) & (point.markup < 0.95 * np.abs(self.problem.data.price))).mean())

    def refuse_negative_costs(self, point: Point) -> None:
        _refuse_negative_costs(self.problem, point)

    def regression(self, point: Point, residual: str) -> tuple[Array, Array]:
        """One equation's terms, and the outcome that they explain."""
        data, structure = self.problem.data, self.problem.structure
        if residual == "xi":
            return data.linear, point.delta
        with np.errstate(all="ignore"):
            columns = structure.cost.columns(NumPy, data, point.delta - data.linear @ point.theta[structure.beta, None])
        costs = data.price - interior(self.problem, point).variables[:, 1:2]
        return finite_or_zero(columns), structure.cost.index_of(NumPy, costs)


def solved(markets: Markets, theta: Array, guess: Array | None, tolerance: float) -> Point:
    """The market equations solved as well as they can be: from the guess and, if that fails, from scratch."""
    point, errors = markets.solve(theta, guess, tolerance)
    if guess is not None and errors.max() > max(tolerance, 1e-9):
        fresh, fresh_errors = markets.solve(theta, None, tolerance)
        if not fresh_errors.max() >= errors.max():
            return fresh
    return point


def interior(problem: Problem, point: Point) -> Point:
    """A start for IPOPT: markups that are undefined, or that leave no room for a log cost, begin infeasible instead."""
    if point.markup is None:
        return point
    variables, price = point.variables.copy(), problem.data.price
    usable = np.isfinite(point.markup) & ((point.markup < price) | (not problem.structure.cost.positive))
    variables[:, 1:2] = np.where(usable, point.markup, 0.9 * price)
    return replace(point, variables=variables)


def _refuse_negative_costs(problem: Problem, point: Point) -> None:
    assert point.markup is not None
    invalid = ~np.isfinite(point.markup) | (problem.structure.cost.positive & (point.markup >= problem.data.price))
    if invalid.any():
        rows, markets = invalid[:, 0], problem.markets
        raise InputError(
            f"At the given values, markups are undefined or leave no positive cost in {problem.table.rows(rows)} "
            f"({counted('market', markets.named(markets.total(rows) > 0))}), so the cost errors cannot be computed. "
            'Make demand more sensitive to price, or set supply.form = "linear".'
        )


def _taste_starts(problem: Problem) -> Array:
    structure = problem.structure
    names, scale = problem.parameters.named(np.r_[structure.taste]), problem.parameters.scale[structure.taste]
    starts = np.zeros(len(names))
    for index, name in enumerate(names):
        term, consumer = problem.terms.random[structure.taste_terms[index]], problem.terms.consumer[index]
        if name.startswith("pi") and structure.taste_terms[index] in structure.lognormal:
            # A lognormal coefficient starts where its term moves utility by about one.
            size = np.abs(problem.data.random[:, structure.taste_terms[index]]).mean()
            starts[index] = -np.log(size or 1.0) if consumer.label == "1" else 0.0
        elif name.startswith("pi"):
            # On price, start with a distaste.
            slope = problem.data.random_slope[:, structure.taste_terms[index]].mean() * problem.draws[:, index].mean()
            starts[index] = -TASTE_SPREAD["pi"] if slope > 0 else TASTE_SPREAD["pi"]
        elif name == f"sigma[{term.label}]" or consumer.label == f"nodes{structure.taste_terms[index]}":
            starts[index] = TASTE_SPREAD["sigma"]
    return starts / scale


def _inside(problem: Problem, theta: Array, chosen: Array) -> Array:
    """The chosen values, moved just inside their bounds if they are outside."""
    parameters = problem.parameters
    margin = np.minimum(0.01 / parameters.scale, (parameters.upper - parameters.lower) / 4)
    moved = np.where(theta <= parameters.lower, parameters.lower + margin, theta)
    return np.where(chosen, np.where(moved >= parameters.upper, parameters.upper - margin, moved), theta)


def _price_slopes(problem: Problem, open_: Array) -> Array:
    """About how much each parameter adds to the typical own-price elasticity. Tastes count only if no β is open."""
    structure, data, parameters = problem.structure, problem.data, problem.parameters
    slopes = np.zeros(len(open_))
    slopes[structure.beta] = (data.linear_slope * data.price).mean(axis=0)
    if not (slopes * open_).any():
        one_signed = (problem.draws >= 0).all(axis=0) | (problem.draws <= 0).all(axis=0)
        by_term = (data.random_slope * data.price).mean(axis=0)[structure.taste_terms]
        slopes[structure.taste] = by_term * np.median(problem.draws, axis=0) * one_signed
        slopes[structure.taste] *= ~np.isin(structure.taste_terms, structure.lognormal)
        slopes[structure.alpha] = -parameters.scale[structure.alpha]
        for index, term in enumerate(structure.taste_terms):
            if term in structure.lognormal and problem.terms.consumer[index].label == "1":
                slopes[structure.taste][index] = 2 * np.sign(by_term[index])
    return slopes
