"""The conditions for characteristics as a source of costs, with demand from other moments or from a first stage."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mpec_demand import InputError, estimate, load, simulate
from mpec_demand.jobs.main import main
from tests.economies import demand_model, economy, supply_model, write_model

CHOSEN = {"chosen": ["x", "y"], "information": "contemporaneous", "instruments": "optimal-costs"}
SLOPES = {"fixed_costs": {"x": "1 + x", "y": "1 + w"}}


@cache
def several_products():
    return simulate("multiproduct", places=60, seed=0)


def test_multi_product_firms_with_lagged_information():
    made = several_products()
    result = estimate(made.model.override({"demand.beta.x": 1.1, "demand.sigma.z": 0.45}), made.products)
    assert result.converged and result.j_test.p_value > 0.001
    assert (((result.params - made.truth) / result.std_errors).abs() < 4).all()
    assert (result.products["firm_curvature"] < 0).all()
    assert made.products[["x", "true_xi"]].corr().iloc[0, 1] > 0.3
    ratios = result.tables["characteristics"]
    assert ((ratios["ratio_lower"] < ratios["ratio"]) & (ratios["ratio"] < 1.1)).all()


def test_the_conditions_combine_with_micro_moments_and_innovations():
    made = several_products()
    inside = made.products.groupby("market_ids")["shares"].sum().mean()
    micro = {"observations": 1000, "moments": [{"products": "x", "given_products": "1", "value": 0.0}]}
    micro["moments"][0]["value"] = (made.products["x"] * made.products["shares"]).sum() / 180 / inside
    more = {"micro": micro, "innovations.phi": "omega", "supply.instruments": ["w_x", "w_z", "w_xi", "lag(prices)"]}
    result = estimate(made.model.override(more | {"gmm.steps": 2}), made.products)
    assert result.converged
    assert ((result.params - made.truth) / result.std_errors).dropna().abs().max() < 4
    assert result.params["phi[omega]"] == pytest.approx(0.5, abs=0.15)  # A firm's state repeats half of the time.


def test_a_second_stage_is_the_joint_estimate_when_costs_are_just_identified():
    """Then the conditions say nothing about demand, and the joint sandwich is the two-stage formula."""
    data = economy(price_tastes=False)
    demand = {"demand__instruments": ["w", "demand_instruments[01]"], "gmm__steps": 1}
    first = estimate(demand_model(**demand), *data)
    model = demand_model(**demand, supply={"costs": "1 + w"}, characteristics=CHOSEN | SLOPES)
    starts = {
        "demand.sigma": {"x": first.params["sigma[x]"], "y": first.params["sigma[y]"]},
        "demand.beta.prices": -2.6,
    }
    joint = estimate(model.override(starts | {"characteristics.moments": "demand"}), *data)
    second = estimate(model, given=first)
    assert second.converged and joint.converged
    assert_allclose([second.params, second.std_errors], [joint.params, joint.std_errors], rtol=1e-5)
    assert_allclose(second.covariance, joint.covariance, rtol=1e-4, atol=1e-12)
    held = {name: {"fixed": value} for name, value in first.params.items()}
    naive = model.override({f"demand.{name[:-1].replace('[', '.')}": value for name, value in held.items()})
    assert (estimate(naive, *data).std_errors / second.std_errors).filter(like="tau").min() < 0.95


def test_slopes_of_fixed_cost_are_a_regression_of_marginal_profit():
    products, agents = economy()
    first = estimate(supply_model(), products, agents)
    second = estimate(supply_model(characteristics=CHOSEN | SLOPES), given=first)
    assert_allclose(second.params[first.params.index], first.params)
    assert_allclose(second.std_errors[first.params.index], first.std_errors)
    for name, term in (("x", "x"), ("y", "w")):
        terms = np.column_stack([np.ones(len(products)), products[term]])
        assert_allclose(terms.T @ second.products[f"foc[{name}]"], 0, atol=1e-10)
        assert np.abs(second.params.filter(like=f"tau[{name},")).min() > 1e-5


def test_a_second_stage_from_the_command(tmp_path):
    estimate(demand_model(), *economy(price_tastes=False)).save(tmp_path / "demand")
    text = """
    [demand]
    linear = "1 + prices + x + y"
    sigma = ["x", "y"]
    [supply]
    costs = "1 + w + x + I(x ** 2)"
    [characteristics]
    chosen = ["x"]
    instruments = "optimal-costs"
    """
    model, out = write_model(tmp_path, text), tmp_path / "costs"
    assert main(["solve", str(model), "--given", str(tmp_path / "demand"), "--out", str(out), "--quiet"]) == 0
    second = load(out)
    assert "First stage" in second.summary()
    merger = second.counterfactual(merge=[[0, 1]], markets=[3], rechoose=True, convexity=5, bootstrap=3)
    assert merger.converged and merger.totals["price_change_percent_se"] > 0
    with pytest.raises(InputError, match="second stage"):
        second.profile()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"demand.sigma": {"x": 1}}, r"only one has sigma\[y\]"),
        ({"demand.sigma": {"y": 1, "x": 1}}, "mean utilities are not"),
        ({"characteristics": None, "supply": None}, r"needs \[supply\]"),
        ({"characteristics.fixed_costs": {"w": "1"}}, "'w', which is not chosen"),
        ({"characteristics.fixed_costs.x": "1 + prices"}, "price"),
    ],
)
def test_mistakes(settings, message):
    first = estimate(demand_model(), *economy(price_tastes=False))
    with pytest.raises(InputError, match=message):
        estimate(
            demand_model(supply={"costs": "1 + w"}, characteristics=CHOSEN | SLOPES).override(settings), given=first
        )


def test_other_rows_are_refused():
    products, agents = economy(price_tastes=False)
    model = demand_model(supply={"costs": "1 + w"}, characteristics=CHOSEN | SLOPES)
    with pytest.raises(InputError, match="same rows"):
        estimate(model, products[::-1], given=estimate(demand_model(), products, agents))


def test_an_endogenous_cost_term_does_not_instrument_itself():
    products = economy()[0]
    fixed = {"demand.beta.prices": {"fixed": -3}, "demand.sigma": {}, "demand.pi": {}, "gmm.steps": 1}
    model = supply_model(supply__endogenous="x", supply__form="linear").override(fixed)
    result = estimate(model, products)
    z = np.column_stack([np.ones(len(products)), products.filter(regex="^(w|v|supply_instruments.*)$")])
    fitted = z @ np.linalg.lstsq(z, np.column_stack([z[:, 0], products[["x", "w", "v"]]]))[0]
    assert_allclose(result.params.filter(like="gamma"), np.linalg.lstsq(fitted, result.products["cost"])[0], rtol=1e-7)
    with pytest.raises(InputError, match="endogenous"):
        estimate(model.override({"supply.instruments": ["I(x ** 2)"]}), products)
