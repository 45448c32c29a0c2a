"""A model that can be estimated, but is probably not what its author meant, says so."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mpec_demand import ConvergenceWarning, InputError, Model, build_instruments, estimate, evaluate, linear_iv, load
from tests.economies import demand_model, economy, supply_model
from tests.towns import log_odds, logit, regression, said, towns

TOWNS = towns()
SUPPLY = {"costs": "1 + wage + rent", "instruments": ["size"]}


@pytest.mark.parametrize("tables", [{}, {"supply": SUPPLY}, {"demand__absorb": "product_ids"}])
def test_a_clean_model_has_no_warning(tables):
    formula = {"demand__linear": "0 + size + prices"} if "demand__absorb" in tables else {}
    assert estimate(logit(**tables, **formula), TOWNS).warnings == []


@pytest.mark.parametrize("name", ["price", "Preis", "avg_price_usd", "lnp", "価格", "outlay"])
def test_a_price_of_another_name(name):
    data, formula = TOWNS.rename(columns={"prices": name}), f"1 + size + {name}"
    result = estimate(logit(demand__linear=formula), data)
    assert said(result, "columns.price") and "Endogenous      nothing" in result.summary()
    assert not estimate(logit(demand__linear=formula, demand__endogenous=[]), data).warnings
    named = estimate(logit(demand__linear=formula, columns__price=name), data)
    assert_allclose(named.params, estimate(logit(), TOWNS).params)


@pytest.mark.parametrize("formula", ["log(prices)", "prices / (1 + market_ids)", "-prices ** 2", "prices * size"])
def test_a_column_computed_from_price(formula):
    data = TOWNS.eval(f"derived = {formula}")
    assert said(estimate(logit(demand__linear="1 + size + prices + derived"), data), "derived", "computed from")
    assert said(estimate(logit(demand__instruments=["wage", "derived"]), data), "derived", "computed from")


def test_the_summary_states_the_assumptions_after_loading_too(tmp_path):
    products, agents = economy()
    model = supply_model(demand__instruments="demand_instruments[0-8]", demand__endogenous=["prices", "x"])
    evaluate(model, products.assign(iv_steel=1.0, nesting_ids=1), agents).save(tmp_path)
    summary = " ".join(load(tmp_path).summary().split())
    assert "Endogenous prices, x Instruments for demand, demand_instruments0 to demand_instruments8;" in summary
    assert "for supply, supply_instruments0 to supply_instruments9" in summary
    assert (
        "Unused columns nesting_ids, demand_instruments9, demand_instruments10, demand_instruments11, iv_steel"
        in summary
    )


def test_pyblps_instrument_columns_are_pointed_out():
    data = TOWNS.assign(demand_instruments0=TOWNS["wage"], supply_instruments0=TOWNS["size"])
    with pytest.raises(InputError, match=r'demand_instruments0.*instruments = \["demand_instruments\*"\]'):
        estimate(logit(demand__instruments=[]), data)
    assert said(estimate(logit(demand__instruments=[], supply=SUPPLY), data), "demand.instruments lists nothing")
    assert said(estimate(logit(supply={"costs": "1 + wage"}), data), "supply.instruments", "supply_instruments0")


def test_linear_iv_without_an_endogenous_term_is_ols_and_says_so():
    with pytest.warns(UserWarning, match="this is OLS"):
        fit = linear_iv(TOWNS.assign(y=log_odds), "y", "1 + prices", instruments="wage")
    assert_allclose(fit.params, regression(log_odds(TOWNS), TOWNS.assign(one=1)[["one", "prices"]])[0])
    assert "Endogenous      nothing" in fit.summary()


def test_sales_in_utility():
    model = logit(demand__linear="1 + size + prices + log(shares)", demand__build={"kind": "market", "of": "size"})
    assert said(estimate(model, TOWNS), "depends on 'shares'", "hold that term fixed")


def test_families_that_share_a_label_are_all_kept():
    family = {"kind": "moments", "of": "size", "using": "1", "powers": [2]}
    families = [{"kind": "local", "of": "size", "cutoff": 0.1}, {"kind": "local", "of": "size", "cutoff": 0.3}, family]
    apart = [build_instruments(logit(demand__build=each), TOWNS) for each in families]
    assert_allclose(build_instruments(logit(demand__build=[*families, family]), TOWNS), np.hstack(apart))


@pytest.mark.parametrize(
    "effects",
    [
        {"demand__linear": "0 + size + prices", "demand__absorb": "market_ids:nest"},
        {"demand__linear": "size + prices + C(cell)", "demand__sigma": {"size": 0.3}, "integration__size": 8},
    ],
)
def test_effects_that_explain_each_nests_share_leave_rho_unidentified(effects):
    data = TOWNS.eval("nest = product_ids % 2").eval("cell = 2 * market_ids + nest")
    instruments = ["wage", "rent", "I(size ** 2)"]
    with pytest.raises(InputError, match="Not identified: rho"):
        estimate(logit(**effects, demand__nests="nest", demand__instruments=instruments), data)
    by_market = {"demand__linear": "0 + size + prices", "demand__absorb": "market_ids"}
    assert estimate(logit(**by_market, demand__nests="nest", demand__instruments=instruments), data).converged


@pytest.mark.parametrize(
    ("settings", "name"),
    [
        ({"demand__absorb": "market_ids", "demand__sigma": {"1": 0.5}}, r"sigma\[1\]"),
        ({"demand__linear": "prices + x + C(market_ids)", "demand__pi": {"1": {"income": 1}}}, r"pi\[1,income\]"),
    ],
)
def test_a_taste_that_only_shifts_whole_markets_is_named(settings, name):
    base = {"demand__linear": "0 + prices + x", "demand__sigma": {}, "demand__instruments": ["w", "v", "I(x ** 2)"]}
    with pytest.warns(ConvergenceWarning, match=f"{name} cannot be identified: fixed effects"):
        assert not estimate(demand_model(**base | settings), *economy()).converged


@pytest.mark.filterwarnings("ignore::mpec_demand.ConvergenceWarning")
@pytest.mark.parametrize("price", [0.2, 0.5])
def test_a_row_whose_cost_drags_the_estimate_is_named(price):
    model = logit(supply=SUPPLY | {"form": "log"})
    assert not estimate(model, TOWNS).warnings
    result = estimate(model, TOWNS.assign(prices=TOWNS["prices"].mask(TOWNS.index == 50, price)))
    assert result.params["beta[prices]"] < -0.99 / price
    assert said(result, "almost zero in row 51 ", "market 6")


@pytest.mark.parametrize("run", [estimate, evaluate])
def test_a_model_with_nothing_to_estimate(run):
    result = run(Model(demand={"linear": "0 + prices", "beta": {"prices": {"fixed": -2}}}), TOWNS)
    assert_allclose(result.products["markup"], 1 / (2 * (1 - TOWNS["shares"])))
    assert result.counterfactual(merge=[[0, 1]]).converged and "fixed" in result.summary()


def test_a_fixed_cell_of_an_interaction_is_its_base_and_levels_go_by_their_value():
    data = TOWNS.assign(
        month=lambda rows: "0" + (1 + rows["market_ids"] % 2).astype(str), big=TOWNS["product_ids"] // 4
    )
    model = logit(demand__linear="1 + size + prices + C(month):C(big)", gmm__steps=1)
    free = estimate(model, data)
    based = estimate(model.override({"demand.beta": {"C(month)[02]:C(big)[1]": {"fixed": 0}}}), data)
    assert based.params["beta[prices]"] == pytest.approx(free.params["beta[prices]"])
    name = "beta[C(month)[02]:C(big)[0]]"
    ratio = based.params[name] / based.std_errors[name]
    assert based.wald_test(f"`{name.replace('02', '2')}` == 0").statistic == pytest.approx(ratio**2)


@pytest.mark.parametrize(
    ("terms", "free", "warned"),
    [
        ("doors + C(doors):C(trim)", 5, True),
        ("C(doors) + C(doors):C(trim)", 6, False),
        ("trim + C(trim):C(doors)", 6, False),
    ],
)
def test_a_number_that_is_also_a_category_does_not_silently_tie_cells(terms, free, warned):
    data = towns().eval("doors = market_ids % 3").eval("trim = product_ids % 2")
    result = estimate(logit(demand__linear=f"1 + prices + {terms}"), data)
    assert len(result.params) - 1 == free
    assert any("both a number and a category" in text for text in result.warnings) == warned
