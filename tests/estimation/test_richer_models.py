"""Nests, lognormal tastes, conduct, micro moments and optimal instruments, against PyBLP."""

import numpy as np
import pyblp
import pytest
from numpy.testing import assert_allclose

from mpec_demand import InputError, Model, estimate, evaluate
from tests.economies import TIGHT, demand_model, economy, peer_estimates, peer_problem, supply_model
from tests.estimation.test_against_pyblp import DEMAND, LINEAR, SIGMA, STARTS, SUPPLY
from tests.estimation.test_safeguards import logit_data

FREE = {"rho_bounds": (-np.inf, 0.99)}


def assert_same(result, reference, rtol=1e-5):
    assert result.objective == pytest.approx(reference.objective.item(), rel=rtol, abs=1e-9)
    assert_allclose([result.params, result.std_errors], peer_estimates(reference), rtol=rtol, atol=1e-7)
    assert_allclose(result.products["cost"], reference.compute_costs()[:, 0], rtol=rtol)


@pytest.mark.parametrize(("by_nest", "rho"), [(False, 0.2), (True, [0.2] * 3)])
def test_plain_nested_logit_is_linear_iv(by_nest, rho):
    products = economy()[0]
    result = estimate(demand_model(demand__sigma={}, demand__nests="nest", demand__rho_by_nest=by_nest), products)
    assert (result.form, result.iterations, result.converged) == ("linear", 0, True)
    assert ("rho[2]" if by_nest else "rho") in result.params
    assert_same(
        result, peer_problem(products.assign(nesting_ids=products["nest"]), None, LINEAR).solve(rho=rho, **TIGHT)
    )


def test_nested_logit_on_460_000_rows():
    products = logit_data(23_000, 20).assign(nest=lambda frame: frame["firm_ids"] % 2)
    build = {"kind": "discrete", "of": "nest", "using": ["1", "x"]}
    result = estimate(
        Model(demand={"linear": "1 + prices + x", "instruments": "z*", "nests": "nest", "build": build}), products
    )
    assert (result.form, result.iterations) == ("linear", 0)
    assert (np.abs(result.params - [3, -2, 1, 0]) < 4 * result.std_errors).all()


@pytest.mark.parametrize("form", ["full", "condensed"])
def test_random_coefficients_nested_logit_with_supply(form):
    products, agents = economy()
    result = estimate(
        supply_model(demand__nests="nest", demand__rho=0.1, solver__form=form, gmm__steps=1), products, agents
    )
    problem = peer_problem(products.assign(nesting_ids=products["nest"]), agents, **SUPPLY, costs_type="log")
    assert_same(result, problem.solve(**STARTS, rho=0.1, method="1s", **TIGHT))


def test_lognormal_coefficients():
    products, agents = economy(price_tastes=False)
    model = demand_model(
        demand__linear="1 + x + y", demand__sigma={"x": 0.8, "y": 0.6, "I(-prices)": 0.1}, gmm__steps=1
    )
    result = estimate(
        model.override({"demand.lognormal": "I(-prices)", 'demand.pi."I(-prices)".1': 1}), products, agents
    )
    problem = peer_problem(
        products, agents, "1 + x + y", "0 + x + y + I(-prices)", None, "1", rc_types=["linear", "linear", "log"]
    )
    assert_same(result, problem.solve(np.diag([0.8, 0.6, 0.1]), [[0], [0], [1]], method="1s", **TIGHT))
    tastes = np.exp(result.params["pi[I(-prices),1]"] + result.params["sigma[I(-prices)]"] * agents["nodes2"])
    assert result.tables["lognormal"]["mean"][0] == pytest.approx(np.average(tastes, weights=agents["weights"]))
    assert "Lognormal coefficients" in result.summary()


@pytest.mark.parametrize(
    ("settings", "kappa"),
    [
        ({"supply__conduct": "collusion"}, "monopoly"),
        ({"supply__conduct": "single"}, "single"),
        ({"supply__profit_weights": [[0, 1, 0.5]]}, lambda f, g: 1 if f == g else 0.5 * ((f, g) == (0, 1))),
    ],
)
def test_conduct_in_estimation(settings, kappa):
    products, agents = economy()
    result = evaluate(supply_model(supply__form="linear", **settings), products, agents)
    owned = {name: products[name] for name in products} | {"ownership": pyblp.build_ownership(products, kappa)}
    assert_same(
        result, peer_problem(owned, agents, **SUPPLY).solve(**STARTS, optimization=pyblp.Optimization("return"))
    )


@pytest.mark.parametrize("with_supply", [False, True])
def test_optimal_instruments(with_supply):
    products, agents = economy(price_tastes=with_supply)
    model = supply_model() if with_supply else demand_model()
    problem = peer_problem(products, agents, **(SUPPLY | {"costs_type": "log"} if with_supply else DEMAND))
    first = problem.solve(**(STARTS if with_supply else SIGMA), **TIGHT)
    again = {"sigma": first.sigma} | (
        {"pi": first.pi, "beta": [None, first.beta[1, 0], None, None]} if with_supply else {}
    )
    reference = first.compute_optimal_instruments().to_problem().solve(**again, **TIGHT)
    assert_same(estimate(model.override({"gmm.optimal_instruments": True}), products, agents), reference, 1e-4)


def test_optimal_instruments_keep_out_a_second_endogenous_characteristic():
    """With x predicted from the instruments, the optimal instruments of a logit span the fitted values of 2SLS."""
    model = demand_model(demand__sigma={}, demand__endogenous=["prices", "x"], gmm__steps=1)
    optimal = estimate(model.override({"gmm.optimal_instruments": True}), economy()[0])
    assert_allclose(optimal.params, estimate(model, economy()[0]).params, rtol=1e-8)


MOMENTS = [
    {"name": "income of buyers", "value": 1.1, "agents": "income", "given_products": "x > 1.5"},
    {"name": "rate of the rich", "value": 0.3, "products": "1", "given_agents": "income > 1"},
    {
        "value": 1.02,
        "products": "x",
        "given_agents": "income > 1",
        "given_products": "1",
        "over": {"products": "x", "given_products": "1"},
    },
]


@pytest.mark.parametrize("method", ["mpec", "nfp"])
def test_micro_moments(method):
    products, agents = economy()
    model = supply_model(
        micro=[{"observations": 300, "markets": list(range(20)), "moments": MOMENTS}], solver__method=method
    )
    problem = peer_problem(products, agents, **SUPPLY, costs_type="log")
    survey = pyblp.MicroDataset("survey", 300, lambda t, p, a: np.ones((a.size, 1 + p.size)), market_ids=range(20))

    def part(name, of_agents, of_products, outside=0):
        values = lambda t, p, a: np.outer(of_agents(a.demographics[:, 0]), np.r_[outside, of_products(p.X2[:, 0])])  # noqa: E731
        return pyblp.MicroPart(name, survey, values)

    def ratio(name, value, *parts):
        powers = np.array([1, -1, -1, 1][: len(parts)])
        return pyblp.MicroMoment(
            name, value, parts, lambda v: np.prod(v**powers), lambda v: np.prod(v**powers) * powers / v
        )

    one, rich = np.ones_like, lambda income: income > 1
    rich_buy = part("rich buy", rich, one)
    moments = [
        ratio("a", 1.1, part("income", lambda i: i, lambda x: x > 1.5), part("large", one, lambda x: x > 1.5)),
        ratio("b", 0.3, rich_buy, part("rich", rich, one, outside=1)),
        ratio(
            "c", 1.02, part("rich x", rich, lambda x: x), rich_buy, part("x", one, lambda x: x), part("buy", one, one)
        ),
    ]
    result, reference = estimate(model, products, agents), problem.solve(**STARTS, micro_moments=moments, **TIGHT)
    assert_same(result, reference, 1e-4)
    assert_allclose(result.tables["micro"]["model"], reference.micro_values[:, 0], rtol=1e-5)


@pytest.mark.parametrize(
    ("moment", "message"),
    [
        ({"agents": "income"}, "does not depend on choices"),
        ({"agents": "income", "given_products": "x > 99"}, "no product"),
    ],
)
def test_micro_mistakes(moment, message):
    with pytest.raises(InputError, match=message):
        estimate(supply_model(micro={"observations": 10, "moments": [{"value": 1, **moment}]}), *economy())


def test_an_income_effect_is_estimated_and_the_poor_cannot_buy():
    products, agents = economy()
    model = demand_model(demand__linear="1 + x + y", demand__income="wealth", gmm__steps=1)
    result = estimate(model, products, agents)
    assert result.converged
    market, people = products["market_ids"] == 0, agents[agents["market_ids"] == 0]
    left = np.maximum(1 - np.outer(products["prices"][market], 1 / people["wealth"]), 0)
    tastes = products.loc[market, ["x", "y"]].to_numpy() * result.params[["sigma[x]", "sigma[y]"]].to_numpy()
    odds = (
        np.exp(result.products[["delta"]][market].to_numpy() + tastes @ people[["nodes0", "nodes1"]].to_numpy().T)
        * left ** result.params["alpha"]
    )
    assert_allclose(odds / (1 + odds.sum(axis=0)) @ people["weights"], products["shares"][market], rtol=1e-9)
    with pytest.raises(InputError, match="Too few consumers have an income above the price"):
        estimate(model, products, agents.assign(wealth=agents["wealth"] / 100))
