"""First stages, degrees of freedom, a σ at zero and surveys, against textbook formulas, PyBLP and simulation."""

import numpy as np
import pandas as pd
import pyblp
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mpec_demand import InputError, build_instruments, estimate, evaluate, linear_iv, load
from tests.economies import TIGHT, demand_model, economy, peer_estimates, peer_problem
from tests.towns import log_odds, logit, regression, said, towns

TOWNS = towns().assign(pair=lambda rows: rows.index // 2, clustering_ids=lambda rows: rows.index * 7 % 41)
KINDS = ["unadjusted", "robust", "clustered"]


def within(*effects, **settings):
    return logit(demand__linear="0 + size + prices", demand__absorb=list(effects), **settings)


def dummies(*effects):
    return np.hstack([pd.get_dummies(TOWNS[name]).to_numpy(float) for name in effects])


@pytest.mark.parametrize("effects", [("pair",), ("market_ids", "product_ids"), ("pair", "product_ids")])
@pytest.mark.parametrize("kind", KINDS)
def test_corrected_errors_and_first_stages_are_those_of_a_regression_with_dummies(kind, effects):
    result = estimate(within(*effects, gmm={"covariance": kind, "steps": 1, "small_sample": True}), TOWNS)
    x = np.column_stack([TOWNS[["size", "prices"]], dummies(*effects)])
    z = np.column_stack([TOWNS[["wage", "rent", "size"]], dummies(*effects)])
    estimates, covariance = regression(log_odds(TOWNS), x, z, kind, TOWNS["clustering_ids"])
    assert_allclose([result.params, result.std_errors], [estimates[:2], np.sqrt(np.diag(covariance))[:2]], rtol=1e-7)
    freedom = 40 if kind == "clustered" else len(x) - np.linalg.matrix_rank(x)
    assert_allclose(result.conf_int()["upper"], result.params + stats.t.ppf(0.975, freedom) * result.std_errors)
    slopes, covariance = regression(TOWNS["prices"], z, None, kind, TOWNS["clustering_ids"])
    wald = slopes[:2] @ np.linalg.solve(covariance[:2, :2], slopes[:2])
    assert result.tests["first_stage beta[prices]"].statistic == pytest.approx(wald)

    options = {"cluster": "clustering_ids"} if kind == "clustered" else {"covariance": kind}
    roles = {"endogenous": "prices", "instruments": ["wage", "rent"], "absorb": effects}
    fit = linear_iv(TOWNS.assign(y=log_odds), "y", "size + prices", small_sample=True, **roles, **options)
    assert_allclose([*fit.std_errors, fit.tests["first_stage prices"].statistic], [*result.std_errors, wald])


def test_small_groups_and_few_clusters_get_a_warning():
    assert said(estimate(within("pair"), TOWNS), "30% too narrow", "122 of the 240", "gmm.small_sample")
    few = {"gmm__covariance": "clustered", "columns__cluster": "product_ids"}
    assert said(estimate(logit(**few), TOWNS), "only 8 clusters")
    by_market = {"gmm__covariance": "clustered", "columns__cluster": "market_ids"}
    for model in (within("pair", **by_market), within("pair", gmm__small_sample=True), within("product_ids")):
        assert not estimate(model, TOWNS).warnings


def test_the_correction_restores_coverage_and_continuous_updating_covers():
    models = {
        "pairs": within("pair"),
        "corrected": within("pair", gmm__small_sample=True),
        "cue": logit(gmm__estimator="cue"),
    }
    samples = [towns(seed).assign(pair=TOWNS["pair"]) for seed in range(100)]
    ratios = pd.DataFrame(
        {
            name: [
                (fit.params.iloc[-1] + 1.5) / fit.std_errors.iloc[-1] for fit in map(estimate, [model] * 100, samples)
            ]
            for name, model in models.items()
        }
    )
    # Over 100 samples, a t-ratio's standard deviation is measured to 7%.
    assert_allclose(ratios.std(), [np.sqrt(2), 1, 1], rtol=0.2)
    assert ((ratios.abs() < 1.96).mean()[["corrected", "cue"]] >= 0.89).all()


def with_a_spurious_sigma(**settings):
    build = {"kind": "moments", "of": "size", "powers": [2]}
    quadrature = {"rule": "gauss-hermite", "size": 5}
    return logit(**{"demand__sigma": ["size"], "demand__build": build, "integration": quadrature} | settings)


@pytest.fixture(scope="module", params=[{}, {"lower": 0}], ids=["free", "bounded"])
def at_zero(request):
    fits = (estimate(with_a_spurious_sigma(demand__sigma={"size": request.param}), towns(seed)) for seed in range(20))
    return next(fit for fit in fits if abs(fit.params["sigma[size]"]) < 1e-4)


def test_a_sigma_at_zero_has_the_standard_error_of_its_square(at_zero):
    """Just off zero the delta method works, and gives se(σ²) = 2 σ se(σ)."""
    assert np.isnan(at_zero.std_errors["sigma[size]"]) and said(at_zero, "sigma[size] is at zero", "Its square")
    data = at_zero._record.inputs["products"].frame
    near = evaluate(with_a_spurious_sigma(demand__sigma={"size": 0.1}), data).std_errors
    variance = at_zero.tables["variances"].set_index("parameter").loc["sigma[size]", "sigma[size]"]
    assert np.sqrt(variance) == pytest.approx(0.2 * near["sigma[size]"], rel=0.03)
    assert_allclose(at_zero.std_errors[:3], near[:3], rtol=0.03)


def in_variance(data, shares):
    """−dδ/dσ² at σ = 0, which is Salanié and Wolak's artificial regressor."""
    return data["size"] * (data["size"] / 2 - (shares * data["size"]).groupby(data["market_ids"]).transform("sum"))


@pytest.mark.parametrize("seed", [0, 3, 6, 8])
def test_the_optimal_instrument_for_a_sigma_at_zero_is_that_of_its_square(seed):
    """In these samples the first estimate is zero, in some exactly so."""
    data, listed = towns(seed), with_a_spurious_sigma(demand__sigma={"size": {"lower": 0}}, gmm__steps=1)
    first = estimate(listed, data)
    assert abs(first.params["sigma[size]"]) < 1e-4
    z = np.column_stack([np.ones(len(data)), data[["size", "wage", "rent"]], build_instruments(listed, data)])
    price = z @ np.linalg.lstsq(z, data["prices"])[0]
    odds = np.exp(
        first.params["beta[1]"] + first.params["beta[size]"] * data["size"] + first.params["beta[prices]"] * price
    )
    shares = odds / (1 + odds.groupby(data["market_ids"]).transform("sum"))
    by_hand = listed.override({"demand.build": None, "demand.instruments": ["fitted", "curve"]})
    expected = estimate(by_hand, data.assign(fitted=price, curve=in_variance(data, shares)))
    found = estimate(listed.override({"gmm.optimal_instruments": True}), data)
    assert_allclose([found.params, found.std_errors], [expected.params, expected.std_errors], rtol=1e-4, atol=1e-4)
    assert found.objective == pytest.approx(expected.objective, abs=1e-4)


def test_least_squares_with_a_sigma_at_zero_has_the_errors_of_a_regression():
    model = with_a_spurious_sigma(demand__build=None, demand__instruments=None, gmm__estimator="least-squares")
    model = model.override({"demand.sigma": {"size": {"lower": 0}}})
    fits = ((estimate(model, data), data) for data in map(towns, range(20)))
    fit, data = next(each for each in fits if each[0].params["sigma[size]"] < 1e-4)
    x = np.column_stack([np.ones(len(data)), data[["size", "prices"]], in_variance(data, data["shares"])])
    scores = np.linalg.pinv(x).T * fit.products["xi"].to_numpy()[:, None]
    assert_allclose(fit.std_errors[:3], np.linalg.norm(scores - scores.mean(axis=0), axis=0)[:3], rtol=5e-3)


def test_the_bootstrap_with_a_sigma_at_zero(at_zero, tmp_path):
    at_zero.save(tmp_path)
    own = load(tmp_path).elasticities(0, bootstrap=100).iloc[0]
    relative = at_zero.std_errors["beta[prices]"] / -at_zero.params["beta[prices]"]
    assert own["lower"] < own["estimate"] < own["upper"]
    assert own["se"] == pytest.approx(-own["estimate"] * relative, rel=0.3)


@pytest.mark.parametrize("seed", [-1, 1.5, None])
def test_a_seed_that_is_no_count(seed):
    with pytest.raises(InputError, match="seed"):
        estimate(logit(), TOWNS).elasticities(0, bootstrap=5, seed=seed)


def test_a_survey_of_buyers_matches_pyblp():
    products, agents = economy(price_tastes=False)
    moments = [{"value": 1.0, "agents": "income"}, {"value": 1.9, "products": "x", "given_agents": "income > 1"}]
    survey = {"observations": 400, "population": "buyers", "moments": moments}
    result = estimate(demand_model(demand__pi={"x": {"income": 0.1}}, micro=survey), products, agents)
    buyers = pyblp.MicroDataset("buyers", 400, lambda t, p, a: np.ones((a.size, p.size)))
    income, rich_x, rich = (
        pyblp.MicroPart(str(number), buyers, lambda t, p, a, f=f: f(a.demographics, p.X2[:, :1].T))
        for number, f in enumerate([lambda d, x: d + 0 * x, lambda d, x: (d > 1) * x, lambda d, x: (d > 1) + 0 * x])
    )
    ratio = pyblp.MicroMoment("b", 1.9, [rich_x, rich], lambda v: v[0] / v[1], lambda v: [1 / v[1], -v[0] / v[1] ** 2])
    reference = peer_problem(products, agents, "1 + prices + x + y", "0 + x + y", demographics="0 + income").solve(
        np.diag([0.8, 0.6]), [[0.1], [0]], micro_moments=[pyblp.MicroMoment("a", 1.0, income), ratio], **TIGHT
    )
    assert_allclose([result.params, result.std_errors], peer_estimates(reference), rtol=1e-4)
    assert "400 observations of buyers only" in result.summary()


def test_a_survey_that_is_only_about_buyers_should_say_whom_it_asked():
    survey = {"observations": 400, "moments": [{"value": 1.0, "agents": "income", "given_products": "1"}]}
    unstated, stated = (
        evaluate(demand_model(micro=survey | more), *economy()) for more in ({}, {"population": "everyone"})
    )
    assert said(unstated, 'population = "buyers"') and not said(stated, "population")
    assert "400 observations of everyone" in stated.summary()
