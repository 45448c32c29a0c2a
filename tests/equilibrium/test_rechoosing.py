"""Choosing characteristics again under taxes and held prices, against profits worked out without the package."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from mpec_demand import InputError, Model, evaluate, load

RNG = np.random.default_rng(3)
FIRMS, POWER, FUEL = np.array([1, 1, 2, 3]), RNG.uniform(1, 2, 4), RNG.uniform(1, 2, 4)
XI, OMEGA, NODE, INCOME = RNG.normal(0, 0.3, 4), RNG.normal(0, 0.1, 4), RNG.normal(size=30), RNG.lognormal(2.5, 0.4, 30)
OBSERVED, SIZE = np.array([POWER, FUEL]), 50.0
POLICIES = {
    "none": {},
    "fuel tax": {"tax": {"unit": "0.4 * (3 - mpg)"}},
    "rate": {"tax": {"rate": "0.05 * power", "unit": 0.1}},
    "tariff": {"tariff": {"unit": "0.2 * power ** 2", "rate": "0.05 * mpg", "firms": [1]}},
    "for the poor": {"subsidy": {"unit": "0.2 * mpg", "consumers": "income < 12"}},
    "held": {"hold": {"products": [0]}, "tax": {"unit": "0.4 * (3 - mpg)"}},
    "merger": {"merge": [[1, 2]], "tax": {"unit": "0.4 * (3 - mpg)"}},
}


def equilibrium(choices, policy="none", held=None):
    """Prices, shares and each product's firm's variable profit. Miles per gallon are 1.5 times `fuel`."""
    (power, fuel), owners = choices, np.where((FIRMS == 2) & (policy == "merger"), 1, FIRMS)
    mpg, same = 1.5 * fuel, owners[:, None] == owners
    costs = np.exp(0.15 * power**2 + 0.04 * mpg**2 + OMEGA)
    costs += (policy == "tariff") * (FIRMS == 1) * (0.2 * power**2 + 0.05 * mpg * costs)

    def shares(price):
        paid = price + 0.4 * (3 - mpg) * (policy in ("fuel tax", "held", "merger"))
        paid = (price + 0.1) * (1 + 0.05 * power) if policy == "rate" else paid
        paid = paid[:, None] - (policy == "for the poor") * np.outer(0.2 * mpg, INCOME < 12)
        odds = np.exp(np.outer(power, 1 + 0.3 * NODE) + (0.7 * fuel + XI)[:, None] - 20 * paid / INCOME)
        return (odds / (1 + odds.sum(axis=0))).mean(axis=1)

    def gaps(price):
        found = np.array(
            [(same @ ((price + h - costs) * shares(price + h)))[j].imag for j, h in enumerate(1e-30j * np.eye(4))]
        )
        return np.where((np.arange(4) == 0) & (policy == "held"), price - (held or 0), 1e30 * found / shares(price))

    price = optimize.root(gaps, costs + 0.8, tol=1e-14).x
    return price, shares(price), same @ ((price - costs) * shares(price))


def slopes(choices, *policy):
    steps = 1e-4 * np.eye(8).reshape(8, 2, 4)
    changes = [equilibrium(choices + h, *policy)[2] - equilibrium(choices - h, *policy)[2] for h in steps]
    return np.array([change[k % 4] for k, change in enumerate(changes)]).reshape(2, 4) / 2e-4


@cache
def fitted():
    price, shares, _ = equilibrium(OBSERVED)
    columns = {
        "market_ids": 1,
        "product_ids": range(4),
        "firm_ids": FIRMS,
        "power": POWER,
        "fuel": FUEL,
        "mpg": 1.5 * FUEL,
    }
    model = Model(
        columns={"quantity": "sold", "market_size": "homes"},
        demand={
            "linear": "0 + power + fuel",
            "beta": {"power": 1, "fuel": 0.7},
            "sigma": {"power": 0.3},
            "pi": {"prices": {"I(1 / income)": -20}},
        },
        supply={
            "costs": "0 + I(power ** 2) + I(mpg ** 2)",
            "form": "log",
            "gamma": {"I(power ** 2)": 0.15, "I(mpg ** 2)": 0.04},
        },
        characteristics={
            "chosen": ["power", "fuel"],
            "proportional": {"mpg": "fuel"},
            "instruments": [],
            "fixed_costs": {"power": "1 + power"},
            "tau": {"power": {"1": -3, "power": 4}},
        },
        gmm={"steps": 1},
    )
    products = pd.DataFrame(columns).assign(prices=price, sold=SIZE * shares, homes=SIZE)
    return evaluate(model, products, pd.DataFrame({"nodes0": NODE, "income": INCOME}))


def fixed_slopes(choices):
    return np.array([(4 * choices[0] - 3) / SIZE, np.zeros(4)])


def test_fixed_costs_enter_the_conditions_and_their_slopes():
    table = fitted().products
    assert_allclose(table[["foc[power]", "foc[fuel]"]].T, slopes(OBSERVED) - fixed_slopes(OBSERVED), atol=1e-8)
    step = np.outer([1, 0], np.eye(4)[2]) * 1e-3
    second = (slopes(OBSERVED + step) - slopes(OBSERVED - step))[0, 2] / 2e-3
    assert table["soc[power]"][2] == pytest.approx(second - 4 / SIZE, rel=1e-4)


def test_willingness_to_pay_keeps_a_products_share():
    price, shares, _ = equilibrium(OBSERVED)
    odds = np.exp(np.outer(POWER, 1 + 0.3 * NODE) + (0.7 * FUEL + XI)[:, None] - 20 * price[:, None] / INCOME)
    response = (p := odds / (1 + odds.sum(axis=0))) * (1 - p)
    willingness = np.array([response @ (1 + 0.3 * NODE), 0.7 * response.sum(axis=1)]) / (response @ (20 / INCOME))
    costs = np.exp(0.15 * POWER**2 + 0.09 * FUEL**2 + OMEGA) * [0.3 * POWER, 0.18 * FUEL]
    expected = np.array([willingness @ shares, costs @ shares, fixed_slopes(OBSERVED).sum(axis=1)]) / shares.sum()
    table = fitted().tables["characteristics"]
    assert_allclose(table[["willingness", "cost", "fixed_cost"]].T, expected, atol=1e-9)
    assert_allclose(table["ratio"], expected[0] / (expected[1] + expected[2]))


@pytest.mark.parametrize("policy", POLICIES)
def test_each_firm_is_at_its_optimum(policy):
    found = fitted().counterfactual(POLICIES[policy], rechoose=True, convexity=0.5)
    table, (before, sold, _) = found.products, equilibrium(OBSERVED)
    chosen = table[["power", "fuel"]].to_numpy().T
    assert found.converged
    assert (np.abs(chosen - OBSERVED).max() > 1e-3) == (policy != "none")
    price, shares, _ = equilibrium(chosen, policy, before[0])
    assert_allclose([table["firm_price"], table["share"], table["mpg"]], [price, shares, 1.5 * chosen[1]], rtol=1e-7)
    added = 0.5 * before * sold / OBSERVED.var(axis=1)[:, None] * (chosen - OBSERVED)
    expected = slopes(OBSERVED) + fixed_slopes(chosen) - fixed_slopes(OBSERVED) + added
    assert_allclose(slopes(chosen, policy, before[0]), expected, atol=1e-7)
    spent = ((slopes(OBSERVED) + expected) / 2 * (chosen - OBSERVED)).sum(axis=0)
    assert_allclose(table["fixed_cost_change"], spent, atol=1e-8)
    total = found.totals
    assert total["welfare_change"] == pytest.approx(
        total[["surplus_change", "profit_change", "tax_revenue"]].sum() - spent.sum(), abs=1e-8
    )


def test_more_convexity_leads_back_to_held_characteristics(tmp_path):
    found = fitted().counterfactual(POLICIES["fuel tax"], rechoose=True, convexity=[0.5, {"power": 5, "fuel": 5}, 1e6])
    gains = (found.sensitivity["mean[mpg]"] - found.sensitivity["mean[mpg]_before"]).to_numpy()
    held = fitted().counterfactual(POLICIES["fuel tax"]).totals
    assert found.sensitivity["converged"].all() and gains[0] > gains[1] > gains[2]
    assert found.sensitivity["surplus_change"].iloc[-1] == pytest.approx(held["surplus_change"], rel=1e-5)
    found.save(tmp_path)
    pd.testing.assert_frame_equal(load(tmp_path).sensitivity, found.sensitivity)
    assert "at convexity" in load(tmp_path).summary()


def test_a_selection_by_a_chosen_characteristic_is_explained():
    found = fitted().counterfactual(tax={"where": "mpg < 2.5", "unit": 0.1}, rechoose=True, convexity=0.5)
    assert any("before firms choose again" in warning for warning in found.warnings)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"tax": {"unit": "0.1 * prices"}}, "give a rate"),
        ({"tax": {"unit": "0.1 * mgp"}}, "mgp"),
        ({"convexity": 1}, "Set rechoose"),
        ({"rechoose": True, "convexity": {"mpg": 1}}, "do not choose 'mpg'"),
        ({"rechoose": True, "convexity": -1}, "convexity"),
    ],
)
def test_mistakes(scenario, message):
    with pytest.raises(InputError, match=message):
        fitted().counterfactual(scenario)
