"""ν and its slopes against brute force: move characteristics, solve for prices again, and difference profits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from mpec_demand import Model, evaluate

RNG = np.random.default_rng(0)
FIRMS, NESTS = np.array([0, 0, 1, 1, 1, 2]), np.array([0, 1, 0, 0, 1, 1])
X, Y, XI, OMEGA = RNG.uniform(1, 2, 6), RNG.uniform(0.5, 1.5, 6), RNG.normal(0, 0.5, 6), RNG.normal(0, 0.1, 6)
FUEL = 1.7 * X
AGENTS = pd.DataFrame(
    {"nodes0": RNG.normal(size=40), "nodes1": RNG.normal(size=40), "income": RNG.lognormal(2.5, 0.7, 40)}
)
AGENTS["nodes2"] = RNG.normal(size=40)
NODE0, NODE1, INCOME, NODE2 = AGENTS.to_numpy().T

PRICE_FORMS = {  # The model's keys, and the price term of utility written out.
    "linear": ({"linear": "0 + x + y + prices", "beta": {"prices": -1.5}}, lambda p, x: -1.5 * p + 0 * INCOME),
    "over income": ({"pi": {"prices": {"I(1 / income)": -20}}}, lambda p, x: -20 * p / INCOME),
    "log": (
        {"linear": "0 + x + y + log(prices)", "beta": {"log(prices)": -4}},
        lambda p, x: -4 * np.log(p) + 0 * INCOME,
    ),
    "income effect": (
        {"income": "income", "alpha": 15},
        lambda p, x: np.where(p.real < INCOME, 15 * np.log(np.where(p.real < INCOME, 1 - p / INCOME, 1)), -1e4),
    ),
    "interacted": (
        {
            "linear": "0 + x + y + prices + prices:x",
            "beta": {"prices": -2, "prices:x": 0.2},
            "pi": {"prices:x": {"income": 0.002}},
        },
        lambda p, x: -2 * p + p * x * (0.2 + 0.002 * INCOME),
    ),
}
COST_FORMS = {  # The form, the coefficients, and the index written out.
    "linear": ("linear", {"1": 1, "x": 0.5, "y": 0.3, "xi": 0.2}, lambda x, y, xi, f: 1 + 0.5 * x + 0.3 * y + 0.2 * xi),
    "quadratic": (
        "log",
        {"log(x)": 0.4, "I(y ** 2)": 0.2, "xi": 0.1, "I(xi ** 2)": 0.12, "log(x):xi": 0.1},
        lambda x, y, xi, f: 0.4 * np.log(x) + 0.2 * y**2 + 0.1 * xi + 0.12 * xi**2 + 0.1 * np.log(x) * xi,
    ),
    "arcsinh, proportional": (
        "log",
        {"log(fuel)": 0.5, "y": 0.2, "arcsinh(xi)": 0.3},
        lambda x, y, xi, f: 0.5 * np.log(f) + 0.2 * y + 0.3 * np.arcsinh(xi),
    ),
}


class Game:
    """The market, written without any of the package's code. Complex steps give exact price derivatives."""

    def __init__(self, price_form, cost_form, rho=0.0, rival_weight=0.0, taste=0.0):
        self.price_term, (self.form, _, self.index) = PRICE_FORMS[price_form][1], COST_FORMS[cost_form]
        self.rho, self.taste, self.stakes = rho, taste, np.where(FIRMS[:, None] == FIRMS, 1, rival_weight)

    def shares(self, p, x, y, xi):
        x, y, xi, p = (values[:, None] for values in (x, y, xi, p))
        xi = xi + self.taste * NODE2 * (1 + xi - XI[:, None])
        odds = np.exp((x * (1 + 0.5 * NODE0) + y * (0.7 + 0.3 * NODE1) + xi + self.price_term(p, x)) / (1 - self.rho))
        nest = (NESTS[:, None] == NESTS) @ odds + 1e-300
        return (odds * nest**-self.rho / (1 + (odds * nest**-self.rho).sum(axis=0))).mean(axis=1)

    def equilibrium(self, x, y, xi):
        """Prices, shares, and for each product the objective of its firm."""
        index = self.index(x, y, xi, FUEL * x / X) + OMEGA
        costs = np.exp(index) if self.form == "log" else index

        def profits(p):
            return self.stakes @ ((p - costs) * self.shares(p, x, y, xi))

        def gradient(p):
            return [profits(p + 1e-30j * step)[j].imag / 1e-30 for j, step in enumerate(np.eye(6))] / self.shares(
                p, x, y, xi
            )

        prices = optimize.root(gradient, costs + 0.7, tol=1e-14).x
        assert np.abs(gradient(prices)).max() < 1e-11
        return prices, self.shares(prices, x, y, xi), profits(prices)

    def conditions(self):
        found, base = np.empty((6, 3)), np.array([X, Y, XI])
        for k, j in np.ndindex(3, 6):
            step = np.zeros((3, 6))
            step[k, j] = 5e-4
            a, b, c, d = (self.equilibrium(*(base + size * step))[2][j] for size in (-2, -1, 1, 2))
            found[j, k] = (a - 8 * b + 8 * c - d) / 6e-3
        return found

    def hessian(self, firm):
        """Of a firm's profit in its products' x, y and xi, by second differences."""
        own = np.flatnonzero(firm == FIRMS)
        steps = [2e-3 * np.outer(np.eye(3)[k], np.eye(6)[j]) for j in own for k in range(3)]

        def second(step):
            return sum(self.equilibrium(*(np.array([X, Y, XI]) + sign * step))[2][own[0]] for sign in (1, -1)) - twice

        twice = 2 * self.equilibrium(X, Y, XI)[2][own[0]]
        found = np.diag([second(step) for step in steps])
        for a, b in zip(*np.triu_indices(len(steps), 1), strict=True):
            found[a, b] = found[b, a] = (second(steps[a] + steps[b]) - found[a, a] - found[b, b]) / 2
        return found / 2e-3**2


def check(price_form, cost_form, rho=0.0, rival_weight=0.0, taste=0.0):
    game = Game(price_form, cost_form, rho, rival_weight, taste)
    prices, shares, _ = game.equilibrium(X, Y, XI)
    products = pd.DataFrame({"market_ids": 1, "firm_ids": FIRMS, "nest": NESTS, "x": X, "y": Y, "fuel": FUEL})
    demand = {"linear": "0 + x + y", "sigma": {"x": 0.5, "y": 0.3}} | PRICE_FORMS[price_form][0]
    demand |= {"beta": {"x": 1, "y": 0.7} | demand.get("beta", {})} | ({"nests": "nest", "rho": rho} if rho else {})
    form, gamma, _ = COST_FORMS[cost_form]
    model = Model(
        demand=demand,
        supply={"costs": "0 + " + " + ".join(gamma), "form": form, "gamma": gamma, "profit_weights": rival_weight},
        characteristics={"chosen": ["x", "y", "xi"], "proportional": {"fuel": "x"}, "instruments": []},
        gmm={"steps": 1},
    )
    if taste:
        model = model.override({"demand.sigma": {"x": 0.5, "y": 0.3, "1": taste}, "characteristics.xi_taste": "1"})
    found = evaluate(model, products.assign(prices=prices, shares=shares), AGENTS).products
    assert_allclose(found["xi"], XI, atol=1e-9)
    assert_allclose(found["omega"], OMEGA, atol=1e-9)
    expected = game.conditions()
    assert_allclose(found[["foc[x]", "foc[y]", "foc[xi]"]], expected, rtol=0, atol=1e-7 * np.abs(expected).max())
    own = np.diag(hessian := game.hessian(0))
    assert_allclose(found[["soc[x]", "soc[y]", "soc[xi]"]][:2], own.reshape(2, 3), atol=2e-4 * np.abs(own).max())
    largest = np.linalg.eigvalsh(hessian / np.sqrt(np.abs(np.outer(own, own))))[-1]
    assert_allclose(found["firm_curvature"][:2], largest, rtol=5e-3)


@pytest.mark.parametrize("cost_form", COST_FORMS)
@pytest.mark.parametrize("price_form", PRICE_FORMS)
def test_each_price_and_cost_form(price_form, cost_form):
    check(price_form, cost_form)


@pytest.mark.parametrize(("rho", "rival_weight"), [(0.4, 0), (0, 0.3), (0.4, 0.3)])
def test_nests_and_partial_ownership(rho, rival_weight):
    check("over income", "quadratic", rho, rival_weight)


def test_a_taste_for_quality():
    check("over income", "quadratic", taste=0.4)
