"""Quantity competition, against the logit's closed form and against firms that really do choose quantities."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from mpec_demand import Model, estimate, evaluate, load
from mpec_demand.kernels.batches import market_batch
from tests.economies import economy, supply_model
from tests.towns import logit, towns

RNG = np.random.default_rng(0)
FIRMS, NESTS = np.array([0, 0, 1, 1, 1, 2]), np.array([0, 1, 0, 0, 1, 1])
X, XI, OMEGA = RNG.uniform(1, 2, 6), RNG.normal(0, 0.5, 6), RNG.normal(0, 0.1, 6)
AGENTS = pd.DataFrame({"nodes0": RNG.normal(size=12), "income": RNG.uniform(0.6, 1.5, 12)})
NODE, INCOME = AGENTS.to_numpy().T


class Game:
    """A market written without the package. Utility is (1 + ν / 2) x − 3 log(p) / y + ξ, and log cost is x / 2 + ω."""

    def __init__(self, rho, rivals, firms=FIRMS, x=X, cost_change=0.0, paid=1.0):
        self.rho, self.x, self.paid = rho, x, paid
        self.stakes, self.costs = np.where(firms[:, None] == firms, 1, rivals), np.exp(x / 2 + OMEGA) + cost_change

    def shares(self, p):
        utility = np.outer(self.x, 1 + NODE / 2) - 3 * np.log(p[:, None] * self.paid) / INCOME + XI[:, None]
        odds = np.exp(utility / (1 - self.rho))
        odds = odds * ((NESTS[:, None] == NESTS) @ odds) ** -self.rho
        return (odds / (1 + odds.sum(axis=0))).mean(axis=1)

    def profits(self, p):
        """For each product, the objective of its firm."""
        return self.stakes @ ((p - self.costs) * self.shares(p))

    def by_quantity(self, p):
        """Each firm's gain from its own quantities: the chain rule through inverse demand, by complex steps."""
        slopes = [
            np.array([f(p + 1e-30j * step).imag / 1e-30 for step in np.eye(6)]).T for f in (self.profits, self.shares)
        ]
        return slopes[0] @ np.linalg.inv(slopes[1])

    def prices(self):
        found = optimize.root(lambda p: np.diag(self.by_quantity(p)), 1.8 * self.costs, tol=1e-14).x
        assert np.abs(np.diag(self.by_quantity(found))).max() < 1e-11
        return found

    def profit_at(self, quantities, near):
        return self.profits(optimize.root(lambda p: np.log(self.shares(p) / quantities), near, tol=1e-14).x)


@cache
def evaluated(rho, rivals):
    prices = (game := Game(rho, rivals)).prices()
    demand = {"linear": "0 + x", "beta": {"x": 1}, "sigma": {"x": 0.5}, "pi": {"log(prices)": {"I(1 / income)": -3}}}
    model = Model(
        demand=demand | ({"nests": "nest", "rho": rho} if rho else {}),
        supply={"costs": "0 + x", "form": "log", "gamma": {"x": 0.5}, "conduct": "cournot", "profit_weights": rivals},
        characteristics={"chosen": ["x"], "instruments": []},
        gmm={"steps": 1},
    )
    products = pd.DataFrame({"market_ids": 1, "firm_ids": FIRMS, "nest": NESTS, "x": X, "prices": prices})
    return evaluate(model, products.assign(shares=game.shares(prices)), AGENTS)


games = pytest.mark.parametrize(("rho", "rivals"), [(0.0, 0.0), (0.4, 0.0), (0.4, 0.3)])


@games
def test_costs_pass_through_and_the_conditions_for_characteristics(rho, rivals):
    result, steps = evaluated(rho, rivals), 1e-5 * np.eye(6)
    assert_allclose(result.products["omega"], OMEGA, atol=1e-9)
    moved = [[Game(rho, rivals, cost_change=sign * step).prices() for sign in (1, -1)] for step in steps]
    assert_allclose(result.passthrough(), np.array([up - down for up, down in moved]).T / 2e-5, atol=1e-6)
    changed = [[Game(rho, rivals, x=X + sign * step) for sign in (1, -1)] for step in steps]
    gains = [(up.profits(up.prices()) - down.profits(down.prices()))[j] / 2e-5 for j, (up, down) in enumerate(changed)]
    assert_allclose(result.products["foc[x]"], gains, atol=1e-8)


@games
def test_a_merger_with_a_tax_on_the_rich_is_an_equilibrium_in_quantities(rho, rivals, tmp_path):
    evaluated(rho, rivals).save(tmp_path)
    found = load(tmp_path).counterfactual(merge=[[0, 2]], tax={"rate": 0.2, "consumers": "income > 1"})
    game = Game(rho, rivals, FIRMS % 2, paid=1 + 0.2 * (INCOME > 1))
    prices, shares = found.products["firm_price"].to_numpy(), found.products["share"].to_numpy()
    assert found.converged
    assert_allclose(prices, game.prices(), rtol=1e-8)
    for firm, move in zip((0, 2) * 5, np.random.default_rng(1).normal(0, 0.02, (10, 6)), strict=True):
        tried = shares * np.exp(move * (FIRMS[firm] % 2 == FIRMS % 2))
        assert game.profit_at(tried, prices)[firm] < game.profits(prices)[firm]


def test_the_second_order_check_is_on_the_hessian_in_quantities():
    result, game = evaluated(0.4, 0.3), Game(0.4, 0.3)
    problem, prices = result._fitted.economy.problem, game.prices()
    shares, steps = game.shares(prices), 1e-5 * np.eye(6)
    by_price = [np.diag(game.by_quantity(prices + step) - game.by_quantity(prices - step)) / 2e-5 for step in steps]
    slopes = np.array([game.shares(prices + 1e-30j * step).imag / 1e-30 for step in np.eye(6)]).T
    batch = market_batch(problem, [(0, np.arange(6))])
    demand = batch.demand(result.params.to_numpy(), batch.take(result.products[["delta"]].to_numpy()))
    hessian = problem.conduct.hessian(demand, (prices - game.costs)[None, :, None])[0]
    units = shares / problem.price_scale
    assert_allclose(
        hessian / np.outer(units, units), np.transpose(by_price) @ np.linalg.inv(slopes), rtol=1e-5, atol=1e-5
    )


def test_the_logits_closed_form_before_and_after_a_merger():
    """η_j = (1 + S_f / S_0) / |α|."""
    data = towns().eval("firm_ids = product_ids // 2")
    result = estimate(logit(), data)

    def closed_form(rows, firm, share):
        totals = [rows.groupby(keys)[share].transform("sum") for keys in (["market_ids", firm], "market_ids")]
        return -(1 + totals[0] / (1 - totals[1])) / result.params["beta[prices]"]

    assert_allclose(result.markups(conduct="cournot"), closed_form(data, "firm_ids", "shares"))
    for before in ("cournot", "firms"):
        after = result.counterfactual(merge=[[0, 1]], conduct_before=before, conduct="cournot")
        assert after.converged
        assert_allclose(after.products["markup"], closed_form(after.products, "firm_after", "share"), rtol=1e-8)
    assert_allclose(result.counterfactual(conduct_before="cournot").products["price_change"], 0, atol=1e-9)


@cache
def in_cournot_equilibrium():
    """Data whose prices are Cournot's at known parameters, with cost shocks independent of the instruments."""
    products, agents = economy(1, 12, 7, 8)
    truth = evaluate(
        supply_model(demand__sigma={"x": 1, "y": 0.8, "prices": 0.2}, demand__pi__prices__income=0.4), products, agents
    )
    after = truth.counterfactual(conduct="cournot").products
    return products.assign(prices=after["price"].to_numpy(), shares=after["share"].to_numpy()), agents, truth


@pytest.mark.parametrize("solver", [{"form": "full"}, {"method": "nfp"}, {"backend": "pyomo"}])
def test_estimation_in_every_form(solver):
    *data, truth = in_cournot_equilibrium()
    model = supply_model(supply__conduct="cournot", gmm__steps=1)
    condensed = estimate(model.override({"solver.form": "condensed"}), *data)
    other = estimate(model.override({"solver": solver}), *data)
    assert condensed.converged and other.converged
    assert_allclose([other.params, other.std_errors], [condensed.params, condensed.std_errors], rtol=1e-5)
    assert (((condensed.params - truth.params) / condensed.std_errors).abs() < 3).all()
