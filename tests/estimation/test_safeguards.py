"""Hard starts and awkward models: recover, or say that it failed."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

from mpec_demand import ConvergenceWarning, InputError, Model, estimate, evaluate
from tests.economies import demand_model, economy, supply_model

FORMS = ["full", "condensed"]


def probabilities(result, products, agents, market):
    """Choice probabilities recomputed from a result's outputs, for the sigma on x and y."""
    rows, people = (products["market_ids"] == market).to_numpy(), agents[agents["market_ids"] == market]
    sigma = result.params[["sigma[x]", "sigma[y]"]].to_numpy()
    utility = products.loc[rows, ["x", "y"]].to_numpy() * sigma @ people[["nodes0", "nodes1"]].to_numpy().T
    utility += result.products["delta"].to_numpy()[rows, None]
    return rows, utility, people["weights"].to_numpy()


def shares_of(utility, weights):
    return special.softmax(np.vstack([utility, 0 * weights]), axis=0)[:-1] @ weights


def quietly(model, *data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return estimate(model, *data)


def assert_honest(model, products, agents):
    """If it claims a minimum, shares match and no nearby point is lower."""
    result = quietly(model.override({"gmm.steps": 1}), products, agents)
    if not result.converged:
        assert "NOT CONVERGED" in result.summary()
        return result
    for market in products["market_ids"].unique():
        rows, utility, weights = probabilities(result, products, agents, market)
        assert_allclose(shares_of(utility, weights), products["shares"][rows], rtol=1e-8)
    for step in ([1, 0], [-1, 0], [0, 1], [0, -1]):
        sigma = result.params[["sigma[x]", "sigma[y]"]] + 1e-3 * np.array(step)
        nearby = model.override({"gmm.steps": 1, "demand.sigma": dict(zip("xy", sigma, strict=True))})
        assert evaluate(nearby, products, agents).objective > result.objective
    return result


@pytest.mark.parametrize("form", FORMS)
def test_a_start_of_500(form):
    result = assert_honest(demand_model(demand__sigma={"x": 500, "y": 500}, solver__form=form), *economy())
    assert result.converged
    assert_allclose(result.params, estimate(demand_model(gmm__steps=1), *economy()).params, rtol=1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_small_outside_share_with_large_sigma(form):
    products, agents = economy()
    products["shares"] *= 0.99 / products.groupby("market_ids")["shares"].transform("sum")
    assert assert_honest(demand_model(demand__sigma={"x": 15, "y": 15}, solver__form=form), products, agents).converged


@pytest.mark.parametrize("form", FORMS)
def test_tiny_shares(form):
    products, agents = economy()
    products["shares"] *= 1e-4
    assert assert_honest(demand_model(solver__form=form), products, agents).converged


@pytest.mark.parametrize("form", FORMS)
def test_a_zero_start_leaves_its_saddle(form):
    model = demand_model(integration={"rule": "gauss-hermite", "size": 5}, solver__form=form)
    result = estimate(model.override({"demand.sigma": {"x": 0, "y": 0}}), economy()[0])
    assert_allclose(result.params.abs(), estimate(model, economy()[0]).params.abs(), rtol=1e-6)
    assert any("started at 0" in warning for warning in result.warnings)


@pytest.mark.parametrize("form", FORMS)
def test_automatic_starts(form):
    chosen = {"demand__sigma": ["x", "y", "prices"], "demand__pi": {"prices": ["income"]}, "demand__beta": {}}
    result = estimate(supply_model(**chosen, solver__form=form), *economy())
    assert_allclose(result.params, estimate(supply_model(), *economy()).params, rtol=1e-6)


def test_a_start_that_implies_negative_costs():
    model = supply_model(demand__beta={"prices": -1.0})
    with pytest.raises(InputError, match="no positive cost in rows"):
        evaluate(model, *economy())
    assert_allclose(estimate(model, *economy()).params, estimate(supply_model(), *economy()).params, rtol=1e-6)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("update", [False, True])
def test_loose_bounds_change_nothing(form, update):
    model = supply_model(solver__form=form, gmm__initial_update=update)
    bounded = model.override({"supply.gamma.w": {"start": 3, "lower": -50}, "demand.beta.x": {"lower": -9, "upper": 9}})
    loose, free = estimate(bounded, *economy()), estimate(model, *economy())
    assert_allclose([loose.params, loose.std_errors], [free.params, free.std_errors], rtol=1e-6)


def test_fixing_parameters_at_their_estimates_keeps_the_rest():
    model = supply_model(gmm__steps=1)
    free = estimate(model, *economy())
    keys = {"demand.beta.y": "beta[y]", "demand.sigma.x": "sigma[x]", "supply.gamma.w": "gamma[w]"}
    fixed = estimate(model.override({key: {"fixed": free.params[name]} for key, name in keys.items()}), *economy())
    assert_allclose(fixed.params, free.params, rtol=1e-6)
    assert list(fixed.std_errors.index[fixed.std_errors.isna()]) == list(keys.values())


def test_units_do_not_matter():
    products, agents = economy()
    model = supply_model(supply__form="linear", gmm__steps="iterated", gmm__initial_update=True)
    cents = model.override(
        {"demand.beta.prices": -3e-4, "demand.sigma.prices": 1.5e-5, "demand.pi.prices.income": 3e-5}
    )
    scaled = estimate(cents, products.assign(prices=products["prices"] * 1e4), agents)
    assert scaled.converged
    assert_allclose(
        scaled.products["own_elasticity"], estimate(model, products, agents).products["own_elasticity"], 1e-5
    )


def test_just_identified_model_that_cannot_meet_its_moments_warns():
    instruments = ["demand_instruments0", "demand_instruments1", "w"]
    exact = estimate(demand_model(demand__instruments=instruments), *economy())
    assert exact.objective < 1e-12
    assert not any("just identified" in warning for warning in exact.warnings)
    held = demand_model(demand__instruments=instruments, demand__sigma__x={"start": 4, "lower": 3})
    assert any("just identified" in warning for warning in quietly(held, *economy()).warnings)


def test_iteration_limit_is_not_convergence():
    with pytest.warns(ConvergenceWarning, match="max_iterations = 1"):
        result = estimate(supply_model(solver__max_iterations=1), *economy())
    assert (result.converged, result.iterations) == (False, 1)


def test_a_careless_ipopt_tolerance_cannot_fake_convergence():
    loose = dict.fromkeys(["tol", "constr_viol_tol", "dual_inf_tol", "compl_inf_tol"], 1e9)
    assert not quietly(supply_model(solver__ipopt=loose), *economy()).converged


def test_a_stray_options_file_is_ignored(tmp_path, monkeypatch):
    (tmp_path / "ipopt.opt").write_text("max_iter 0\nhessian_approximation limited-memory\n")
    expected = estimate(demand_model(), *economy()).iterations
    monkeypatch.chdir(tmp_path)
    assert estimate(demand_model(), *economy()).iterations == expected


def test_unknown_ipopt_option_is_bad_input():
    with pytest.raises(InputError, match="solver.ipopt.*tolerence"):
        estimate(demand_model(solver__ipopt={"tolerence": 1e-3}), *economy())


def test_a_parameter_without_effect_is_not_converged():
    """A demographic that is zero wherever its term is not."""
    products, agents = economy()
    products["early"], agents["late"] = (
        products["x"] * (products["market_ids"] < 10),
        agents["income"] * (agents["market_ids"] >= 10),
    )
    result = quietly(demand_model(demand__pi={"early": {"late": 0.1}}), products, agents)
    assert not result.converged
    assert "flat along pi[early,late]" in result.convergence.reason


def test_shuffled_rows_and_repeats_give_the_same_result():
    products, _ = economy()
    model = demand_model(integration={"size": 64})
    first, again, other = (estimate(model, frame) for frame in (products, products, products.sort_index()))
    pd.testing.assert_frame_equal(first.products, again.products, check_exact=True)
    assert_allclose(first.params, other.params, rtol=1e-8)
    pd.testing.assert_frame_equal(first.products, other.products.loc[products.index], rtol=1e-7)
    assert list(first.products["product_ids"]) == list(products["product_ids"])


def test_markets_of_three_and_five_products_have_no_padding():
    products, agents = economy()
    sizes = products.groupby("market_ids").size()
    products = products[products["market_ids"].isin([sizes.index[sizes == 3][0], sizes.index[sizes == 5][0]])]
    model = Model(demand={"linear": "0 + prices", "beta": {"prices": -3}, "sigma": {"x": 1}, "instruments": "w"})
    table = evaluate(model.override({"gmm.steps": 1}), products, agents).products
    assert sorted(table.groupby("market_ids").size()) == [3, 5]
    assert table.notna().all().all()


def test_profit_is_flat_at_the_recovered_costs_with_log_price():
    products, agents = economy()
    model = supply_model(demand__linear="1 + log(prices) + x + y", demand__beta={}, demand__pi={})
    result = estimate(model.override({"demand.sigma.prices": None}), products, agents)
    market = products.groupby(["market_ids", "firm_ids"]).size().idxmax()[0]
    rows, utility, weights = probabilities(result, products, agents, market)
    price, cost = products["prices"].to_numpy()[rows], result.products["cost"].to_numpy()[rows]
    firms = products["firm_ids"].to_numpy()[rows]

    def profit(product, change):
        moved = price + change * (np.arange(len(price)) == product)
        shares = shares_of(utility + result.params["beta[log(prices)]"] * np.log(moved / price)[:, None], weights)
        return ((moved - cost) * shares)[firms == firms[product]].sum()

    slopes = [(profit(product, 1e-5) - profit(product, -1e-5)) / 2e-5 for product in range(len(price))]
    assert_allclose(slopes / products["shares"][rows], 0, atol=1e-6)


def test_a_second_endogenous_characteristic_is_no_instrument():
    products, _ = economy()
    result = estimate(demand_model(demand__sigma={}, demand__endogenous=["prices", "x"], gmm__steps=1), products)
    regressors = np.column_stack([np.ones(len(products)), products[["prices", "x", "y"]]])
    instruments = np.column_stack([regressors[:, [0, 3]], products.filter(like="demand_instruments")])
    fitted = instruments @ np.linalg.lstsq(instruments, regressors)[0]
    assert_allclose(result.params, np.linalg.lstsq(fitted, result.products["delta"])[0], rtol=1e-8)
    counts = [
        evaluate(supply_model(demand__endogenous=names), *economy()).j_test.df
        for names in (["prices"], ["prices", "x"])
    ]
    assert counts[1] == counts[0] - 2


def test_demand_without_prices():
    products, agents = economy()
    result = estimate(demand_model(demand__linear="1 + x + y"), products.drop(columns="prices"), agents)
    assert result.converged
    assert result.products["own_elasticity"].isna().all()


def test_upward_sloping_consumers_are_reported():
    result = evaluate(demand_model(demand__sigma={"prices": 1.5}, demand__beta={"prices": -3}), *economy())
    assert any("prefer higher prices" in warning or "rises with price" in warning for warning in result.warnings)


def logit_data(markets, size, seed=0):
    rng = np.random.default_rng(seed)
    rows = markets * size
    frame = pd.DataFrame({"market_ids": np.repeat(np.arange(markets), size), "firm_ids": rng.integers(0, 5, rows)})
    frame[["x", "z0", "z1", "z2"]], xi = rng.uniform(size=(rows, 4)), 0.3 * rng.normal(size=rows)
    frame["prices"] = 3 + frame["z0"] + frame["z1"] + 0.5 * xi
    odds = np.exp(3 + frame["x"] - 2 * frame["prices"] + xi)
    return frame.assign(shares=odds / (1 + odds.groupby(frame["market_ids"]).transform("sum")))


def test_logit_on_460_000_rows_is_linear_iv():
    result = estimate(Model(demand={"linear": "1 + prices + x", "instruments": "z*"}), logit_data(23_000, 20))
    assert (result.form, result.iterations) == ("linear", 0)
    assert (np.abs(result.params - [3, -2, 1]) < 4 * result.std_errors).all()


def test_large_markets_with_supply_need_no_large_array():
    model = Model(
        demand={"linear": "1 + prices + x", "instruments": ["z*", "I(x ** 2)"], "sigma": {"x": 0.5}},
        supply={"costs": "1 + z0 + z1", "instruments": "x"},
        integration={"size": 32},
    )
    products = logit_data(2, 3000)
    estimate(model, products.iloc[::10])
    tracemalloc.start()
    result = estimate(model, products)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged
    assert peak < 8 * 3000**2  # One market's J × J array.
