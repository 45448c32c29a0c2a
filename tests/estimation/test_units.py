"""The units of a column, and its distance from zero, change only the coefficients that they should."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mpec_demand import InputError, estimate, linear_iv, simulate
from tests.economies import demand_model, economy, supply_model
from tests.towns import log_odds, logit, said, towns

AUTOMATIC = {"demand__sigma": ["x", "y", "prices"], "demand__pi": {"prices": ["income"]}, "demand__beta": {}}
SURVEY = {"observations": 300, "moments": [{"value": 0.3, "products": "1", "given_agents": "nodes0 > 0"}]}
MODELS = {
    "logit": demand_model(demand__sigma={}, demand__build={"kind": "local", "of": ["x", "w"], "by_firm": True}),
    "nested, absorbed": demand_model(demand__sigma={}, demand__nests="nest", demand__absorb="product_ids"),
    "random": demand_model(demand__sigma=["x", "y"], demand__pi={"x": ["income"]}, gmm__covariance="clustered"),
    "optimal": demand_model(demand__sigma=["x", "y"], gmm__optimal_instruments=True),
    "cue, nfp": demand_model(demand__sigma=["x", "y"], gmm__estimator="cue", solver__method="nfp"),
    "micro": demand_model(demand__sigma=["x", "y"], micro=SURVEY),
    "log costs": supply_model(**AUTOMATIC),
    "linear costs": supply_model(**AUTOMATIC, supply__form="linear", gmm__first_weights="standardised"),
}


@cache
def tidy(name):
    return estimate(MODELS[name], *economy())


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=3)
@given(st.data())
def test_rescaling_columns(name, data):
    products, agents = economy()
    columns = ["prices", "x", "y", "w", "v", "demand_instruments0", "supply_instruments5", "income"]
    # Hypothesis begins with the simplest example, in which every factor is the first.
    factors = {column: data.draw(st.sampled_from([1e6, 1e-6, 1.0]), column) for column in columns}
    scaled = [
        frame.assign(**{c: frame[c] * k for c, k in factors.items() if c in frame}) for frame in (products, agents)
    ]
    before, after = tidy(name), estimate(MODELS[name], *scaled)
    change, shift = np.ones((2, len(before.params))) * [[1], [0]]
    for at, parameter in enumerate(before.params.index):
        change[at] /= np.prod([factors.get(part, 1) for part in parameter[:-1].partition("[")[2].split(",")])
        if parameter.startswith("gamma") and name == "linear costs":
            change[at] *= factors["prices"]
        shift[at] = np.log(factors["prices"]) * (parameter == "gamma[1]" and name == "log costs")
    assert before.converged and after.converged
    assert_allclose((after.params - shift) / change, before.params, rtol=1e-5)
    assert_allclose(after.std_errors / change, before.std_errors, rtol=1e-5)
    assert_allclose(*([test.statistic for test in fit.tests.values()] for fit in (after, before)), rtol=1e-4)
    assert_allclose(after.products["own_elasticity"], before.products["own_elasticity"], rtol=1e-5)


@pytest.mark.parametrize("design", [{"design": "sandor"}, {"design": "characteristics", "markets": 40}])
@pytest.mark.parametrize("factor", [1e6, 1e-6])
def test_rescaling_prices_with_other_moments(design, factor):
    made = simulate(**design)
    starts = {'demand.pi.prices."I(1 / income)"': -80 / factor, "supply.gamma.1": 1.25 + np.log(factor)}
    starts = {"demand.beta.prices": -1 / factor} if made.agents is None else starts
    model = made.model.override({"gmm.steps": 1})
    before = estimate(model, made.products, made.agents)
    after = estimate(
        model.override(starts),
        made.products.assign(prices=made.products["prices"] * factor),
        made.agents,
    )
    assert after.converged
    assert_allclose(after.products["own_elasticity"], before.products["own_elasticity"], rtol=1e-4)


@pytest.mark.parametrize("factor", [1e-6, 1e3, 1e6])
def test_linear_costs_in_awkward_units_get_standardised_first_weights(factor):
    data, model = towns(), logit(supply={"costs": "1 + wage + rent", "instruments": "size"})
    result = estimate(model, data.assign(prices=data["prices"] * factor))
    expected = estimate(model.override({"gmm.first_weights": "standardised"}), data)
    assert_allclose(result.products["markup"] / factor, expected.products["markup"], rtol=1e-6)
    assert said(result, "Prices average", "divided by its size")
    assert result.params["beta[prices]"] * factor == pytest.approx(estimate(model, data).params["beta[prices]"], 0.01)


def test_moderate_units_keep_pyblps_first_weights_with_a_warning():
    data = towns().eval("prices = 100 * prices")
    model = logit(supply={"costs": "1 + wage + rent", "instruments": "size"}, gmm__steps=1)
    result, asked = estimate(model, data), estimate(model.override({"gmm.first_weights": "2sls"}), data)
    assert list(result.params) == list(asked.params)
    assert said(result, "standardised") and not asked.warnings


@pytest.mark.parametrize(
    ("trend", "periods"),
    [
        ("t + I(t ** 2)", 1),
        ("t + I(t ** 2) + I(t ** 3)", 1),
        ("t + I(t ** 2)", 4),
        ("C(firm_ids) * (t + I(t ** 2))", 1),
    ],
)
@pytest.mark.parametrize("settings", [{}, {"gmm__optimal_instruments": True}, {"supply__instruments": "size"}])
def test_powers_of_calendar_years(trend, periods, settings):
    data = towns().assign(t=lambda rows: rows["market_ids"] % (6 * periods) / periods - 3)
    costs = {"supply__costs": f"wage + rent + {trend}"} if "supply__instruments" in settings else {}
    model = logit(demand__linear=f"prices + size + {trend}", **settings, **costs)
    centred, calendar = estimate(model, data), estimate(model, data.assign(t=data["t"] + 2018))
    same = ["beta[prices]", "beta[size]", centred.params.index[-1]]
    assert calendar.converged and calendar.objective == pytest.approx(centred.objective, rel=1e-3, abs=1e-6)
    assert_allclose(calendar.params[same], centred.params[same], rtol=1e-3, atol=1e-6)
    assert_allclose(calendar.std_errors[same], centred.std_errors[same], rtol=1e-3)


def test_calendar_years_in_linear_iv_and_their_limit():
    data = towns().assign(y=log_odds, year=lambda rows: 2015 + rows["market_ids"] % 6)
    fits = [
        linear_iv(
            data, "y", f"prices + I(year - {base}) + I((year - {base}) ** 2)", endogenous="prices", instruments="wage"
        )
        for base in (0, 2017)
    ]
    assert_allclose(*([*fit.params.iloc[[1, 3]], *fit.std_errors.iloc[[1, 3]]] for fit in fits), rtol=1e-6)
    with pytest.raises(InputError, match="centre it first"):
        estimate(logit(demand__linear="prices + year + I(year ** 2) + I(year ** 3) + I(year ** 4)"), data)


def test_a_sum_rounded_to_single_precision_is_still_collinear():
    data = towns().eval("mass = 1000 + size").assign(total=lambda rows: (rows["mass"] + rows["wage"]).astype("float32"))
    with pytest.raises(InputError, match="'total' is a combination of mass, wage"):
        estimate(logit(demand__linear="0 + mass + wage + total + prices", demand__instruments="rent"), data)
