"""Estimating from the conditions for characteristics: a small version of the paper's study, and the guards."""

import warnings
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mpec_demand import ConvergenceWarning, InputError, Model, estimate, evaluate, simulate
from tests.economies import MODELS, chosen_model, economy, started_at

ALPHA = "pi[prices,I(1 / income)]"


@cache
def duopoly(markets=1500):
    return simulate("characteristics", seed=0, markets=markets)


def fit(made, **settings):
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return estimate(
            made.model.override({k.replace("__", "."): v for k, v in settings.items()}), made.products, made.agents
        )


def test_the_truth_is_recovered_where_blp_moments_are_biased():
    made = duopoly()
    result = fit(made, demand__beta__x=1.8, demand__sigma__x=0.55, solver__kernels="compiled")
    assert result.converged
    assert (((result.params - made.truth) / result.std_errors).abs().dropna() < 4).all()
    assert abs(result.params[ALPHA] / -80 - 1) < 0.01
    assert result.tests["added_moments"].p_value > 0.001
    standard = {"characteristics": None, "supply": None, "demand__linear": "1 + x", "demand__sigma__x": {"fixed": 0.5}}
    biased = fit(made, **standard, demand__instruments=["w", "I(w ** 2)"], demand__build={"kind": "market", "of": "x"})
    assert biased.params["beta[x]"] - 2 > max(1, 10 * biased.std_errors["beta[x]"])


def test_simulated_firms_are_right_on_average():
    made = duopoly()
    table = evaluate(made.model.override({"gmm.steps": 1}), made.products, made.agents).products
    assert_allclose(table["xi"], made.products["true_xi"], atol=1e-9)
    for name in ("foc[x]", "foc[xi]"):
        assert abs(table[name].mean()) < 3 * table[name].sem()


def test_the_interpolated_policy_is_the_solved_one():
    """Up to 169 markets are solved one by one, and the first markets of a seed have the same cost shifters."""
    direct, interpolated = duopoly(40).products, duopoly().products.head(80)
    assert_allclose(direct[["w", "x", "true_xi"]], interpolated[["w", "x", "true_xi"]], atol=2e-4)


@pytest.mark.parametrize(
    "settings", [{"solver__form": "full"}, {"solver__method": "nfp"}, {"supply__gamma__xi__lower": -9}]
)
def test_forms_and_methods_agree(settings):
    """The full form, and a bound, also search over the linear parameters that are otherwise concentrated out."""
    result, other = fit(duopoly(40), gmm__steps=1), fit(duopoly(40), gmm__steps=1, **settings)
    assert result.converged
    assert other.converged
    assert_allclose([other.params, other.std_errors], [result.params, result.std_errors], rtol=1e-5)


def test_continuously_updated_errors_are_those_of_efficient_gmm_at_the_same_point():
    """The concentrated parameters included. Listed instruments do not depend on where they are built."""
    made, powers = duopoly(40), ["x", "w", "I(x ** 2)", "I(w ** 2)", "x:w", "I(x ** 3)"]
    listed = {"characteristics.instruments": powers, "characteristics.cost_instruments": "listed"}
    model = made.model.override(listed | {"characteristics.per_share": False})
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        result = estimate(
            model.override({"gmm.estimator": "cue", "solver.max_iterations": 2}), made.products, made.agents
        )
    there = evaluate(started_at(model, result.params), made.products, made.agents)
    assert_allclose(there.params, result.params)
    assert result.std_errors.notna().sum() == 9
    assert_allclose(result.std_errors, there.std_errors, rtol=1e-5)


def test_held_levels_keep_poor_starts_from_a_wrong_minimum():
    made = simulate("characteristics", seed=115, markets=400)
    model = started_at(made.model, {"beta[x]": 1.85, "sigma[x]": 0.55, ALPHA: -64.0, "gamma[xi]": -0.28})
    result = estimate(model.override({"solver.kernels": "compiled"}), made.products, made.agents)
    assert result.converged and result.params["beta[x]"] != 1.85
    assert (((result.params - made.truth) / result.std_errors).abs().dropna() < 4).all()
    with pytest.warns(ConvergenceWarning, match="step 1"):
        stopped = estimate(model.override({"solver.max_iterations": 1}), made.products, made.agents)
    assert stopped.params["beta[x]"] == 1.85 and "fixed" not in stopped.summary().split("beta[x]")[-1].splitlines()[0]


def test_continuous_updating_follows_the_curved_valley_quickly():
    result = fit(made := duopoly(), gmm__estimator="cue", solver__kernels="compiled")
    assert result.converged and result.iterations < 12
    assert (((result.params - made.truth) / result.std_errors).abs().dropna() < 4).all()


def test_linear_parameters_need_no_starts():
    result = fit(duopoly(400), supply__gamma={"w": {"fixed": 1}}, gmm__steps=2, solver__kernels="compiled")
    assert result.converged
    assert result.params[ALPHA] == pytest.approx(-80, rel=0.01)


def test_clustering_by_firm_and_market():
    made = duopoly(40)
    by_row = fit(made, gmm__steps=1, gmm__covariance="clustered", columns__cluster="firm_ids:market_ids")
    assert_allclose(by_row.std_errors, fit(made, gmm__steps=1).std_errors, rtol=1e-6)
    assert not np.allclose(
        by_row.std_errors.dropna(),
        fit(made, gmm__covariance="clustered", columns__cluster="market_ids").std_errors.dropna(),
    )


@pytest.mark.parametrize(("nests", "name"), [({}, "a logit"), ({"demand__nests": "nest"}, "a nested logit")])
def test_unidentified_logits_are_refused(nests, name):
    model = chosen_model(demand__sigma={}, demand__pi={}, supply__costs="0 + log(x) + y + xi", **nests)
    with pytest.raises(InputError, match=f"{name} in it.*sigma.*cost moments.*nonlinear in xi"):
        estimate(model, economy()[0])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"supply__costs": "1 + y + xi"}, "'x', but it costs nothing"),
        ({"characteristics__chosen": ["w"]}, "utility does not vary"),
        ({"characteristics__proportional": {"x": "w"}}, "only the leader is a chosen"),
        ({"characteristics__rescale": True}, "one price coefficient"),
    ],
)
def test_mistakes(settings, message):
    with pytest.raises(InputError, match=message):
        estimate(chosen_model(**settings), *economy())


def test_a_price_coefficient_on_its_bound_is_not_a_success():
    result = fit(duopoly(40), demand__pi={"prices": {"I(1 / income)": {"start": -72, "lower": -75}}})
    assert not result.converged
    assert f"degenerate: the price coefficient {ALPHA} is on its bound" in result.convergence.reason


def test_collapsed_tastes_are_not_a_success():
    """Nothing was chosen in this economy, so the conditions are best met by making them vanish."""
    model = chosen_model(
        supply__costs="0 + log(x) + xi", characteristics__chosen=["x", "xi"], demand__beta={"prices": {"fixed": -3}}
    )
    model = model.override({"demand.sigma": {"x": 0.8}, "demand.pi": {}})
    with pytest.warns(ConvergenceWarning, match=r"beta\[x\], sigma\[x\], gamma\[log\(x\)\] have collapsed"):
        estimate(model, *economy())


@pytest.mark.parametrize(
    ("column", "table_4"), [("full", (-7.796, -8.219, 2.394, 1.398)), ("partial", (-8.482, -8.789, 2.281, 1.324))]
)
def test_the_papers_elasticities_and_markups(column, table_4):
    result = evaluate(
        Model.from_file(MODELS / f"ponder-petrin-seo/{column}.toml", {"characteristics": None, "gmm": {"steps": 1}})
    )
    found = result.products[["own_elasticity", "markup"]].agg(["mean", "median"]).to_numpy().T.ravel()
    assert_allclose(found, table_4, rtol=0.03)
    if column == "full":
        fits = result.exogeneity().groupby("regression", sort=False)["r_squared"].first()
        assert_allclose(fits, [0.621, 0.736, 0.220, 0.314, 0.578], atol=0.04)
