"""Moments on the innovations in ξ and ω, against PyBLP and in an economy where BLP's moments are wrong."""

import numpy as np
import pandas as pd
import pyblp
import pytest
from numpy.testing import assert_allclose

from mpec_demand import InputError, Model, estimate, evaluate, load
from tests.economies import TIGHT, demand_model, economy, peer_problem, supply_model

LISTED = ["demand_instruments*", "lag(x)", "lag(log(shares))"]


def with_lags(products):
    """PyBLP's index of each row's lag, which is its own if there is none, and the lagged instruments."""
    products = products.reset_index(drop=True)
    row = {key: k for k, key in enumerate(zip(products["market_ids"], products["product_ids"], strict=True))}
    lags = np.array([row.get((market - 1, product), k) for (market, product), k in row.items()])
    has = lags != np.arange(len(lags))
    lagged = {"demand_instruments12": products["x"], "demand_instruments13": np.log(products["shares"])}
    return products.assign(lag_indices=lags, **{name: values.to_numpy()[lags] * has for name, values in lagged.items()})


@pytest.mark.parametrize("differenced", [False, True])
@pytest.mark.parametrize("covariance", ["robust", "clustered"])
def test_demand_matches_pyblp(differenced, covariance):
    products, agents = economy(0, 40, 8, 12, price_tastes=False)
    linear = f"{int(not differenced)} + prices + x + y"
    model = demand_model(
        demand__linear=linear, demand__instruments=LISTED, innovations={"phi": {"xi": 0.1}, "differenced": differenced}
    )
    ours = estimate(model.override({"gmm.covariance": covariance}), products, agents)
    theirs = peer_problem(with_lags(products), agents.drop(columns="nodes2"), linear, "0 + x + y").solve(
        np.diag([0.8, 0.6]),
        phi=0.1,
        demand_moment_types="differenced_" * differenced + "innovations",
        W_type=covariance,
        se_type=covariance,
        **TIGHT,
    )
    assert ours.converged
    assert_allclose(ours.objective, theirs.objective, rtol=1e-6)
    for found, end in ((ours.params, ""), (ours.std_errors, "_se")):
        beta, sigma, phi = (getattr(theirs, name + end) for name in ("beta", "sigma", "phi"))
        assert_allclose(found, [*beta[:, 0], *np.diag(sigma), np.ravel(phi)[0]], rtol=1e-5, atol=1e-7)


def test_a_vector_autoregression_matches_pyblp():
    products, agents = economy(0, 40, 8, 12)
    phi = {"omega": 0.2, "xi": 0.1, "omega,xi": 0.05, "xi,omega": -0.3}
    model = supply_model(demand__instruments=LISTED, innovations={"phi": phi}, gmm__steps=1)
    ours = evaluate(model, products, agents)
    problem = peer_problem(
        with_lags(products),
        agents,
        "1 + prices + x + y",
        "0 + x + y + prices",
        "1 + x + w + v",
        "0 + income",
        costs_type="log",
    )
    theirs = problem.solve(
        np.diag([0.8, 0.6, 0.15]),
        [[0], [0], [0.3]],
        beta=[np.nan, -3, np.nan, np.nan],
        phi=[[0.1, -0.3], [0.05, 0.2]],
        demand_moment_types="innovations",
        supply_moment_types="innovations",
        method="1s",
        **(TIGHT | {"optimization": pyblp.Optimization("return")}),
    )
    assert_allclose(ours.objective, theirs.objective, rtol=1e-8)
    assert_allclose(ours.params.filter(regex="^(beta|gamma)"), [*theirs.beta[:, 0], *theirs.gamma[:, 0]], rtol=1e-7)
    assert_allclose(ours.std_errors.filter(like="phi"), theirs.phi_se.ravel(), rtol=1e-6)


def chosen_in_advance(seed=0, goods=150, years=8):
    """A logit in which size follows last year's quality, in two towns, with names and an order of rows of its own."""
    rng, frames = np.random.default_rng(seed), []
    for town in ("Oulu", "Turku"):
        quality = rng.normal(size=goods)
        for year in range(2011, 2011 + years):
            size, wage = 0.8 * quality + rng.normal(size=goods), rng.normal(size=goods)
            quality = 0.7 * quality + (news := 0.5 * rng.normal(size=goods))
            price = 4 + 0.5 * wage + 0.4 * news + 0.2 * size
            odds = np.exp(-3 - price + size + quality)
            columns = {
                "town": town,
                "year": year,
                "market_ids": f"{town} {year}",
                "item": np.arange(goods),
                "size": size,
            }
            frames.append(pd.DataFrame(columns).assign(prices=price, wage=wage, shares=odds / (1 + odds.sum())))
    return pd.concat(frames).sample(frac=0.95, random_state=seed)


PANEL = Model(
    demand={"linear": "1 + prices + size", "instruments": ["wage", "lag(size)", "lag(wage)", "lag(log(shares))"]},
    innovations={"phi": "xi", "track": "item", "period": "year", "place": "town"},
    gmm={"covariance": "clustered"},
    columns={"cluster": "town:item"},
)


def test_the_truth_is_recovered_where_blps_moments_are_biased(tmp_path):
    result = estimate(PANEL, data := chosen_in_advance())
    truth = pd.Series({"beta[prices]": -1, "beta[size]": 1, "phi[xi]": 0.7})
    assert result.converged
    assert ((result.params - truth) / result.std_errors).dropna().abs().max() < 3
    usual = estimate(PANEL.override({"innovations": None, "demand.instruments": "wage"}), data)
    assert usual.params["beta[size]"] - 1 > 10 * usual.std_errors["beta[size]"]

    table = data.assign(xi=result.products["xi"].to_numpy(), news=result.products["xi_innovation"].to_numpy())
    paired = table.merge(table.assign(year=table["year"] + 1), "left", ["town", "year", "item"], suffixes=("", "_lag"))
    assert_allclose(paired["news"], paired["xi"] - result.params["phi[xi]"] * paired["xi_lag"], atol=1e-12)
    result.save(tmp_path)
    assert load(tmp_path).summary() == result.summary()
    assert load(tmp_path).distance_test("phi[xi] == 0").p_value < 1e-6


@pytest.mark.parametrize(
    "settings",
    [
        {"solver.form": "full"},
        {"solver.method": "nfp"},
        {"solver.backend": "pyomo"},
        {"solver.form": "full", "gmm.estimator": "cue"},
    ],
)
def test_forms_and_methods_agree(settings):
    model = demand_model(
        demand__instruments=LISTED,
        innovations={"phi": "xi"},
        demand__absorb="nest",
        demand__linear="0 + prices + x + y",
    ).override({"gmm.estimator": settings.get("gmm.estimator", "gmm"), "solver.form": "condensed"})
    data = economy(0, 24, 6, 6, price_tastes=False)
    ours, other = estimate(model, *data), estimate(model.override({"solver.form": "auto"} | settings), *data)
    assert_allclose([other.params, other.std_errors], [ours.params, ours.std_errors], rtol=1e-4)


def test_many_starts_scatter_phi():
    result = estimate(PANEL.override({"solver.starts": 4, "solver.workers": 1}), chosen_in_advance(goods=30))
    assert result.tables["minima"]["starts"].sum() == 4
    assert result.params["phi[xi]"] == pytest.approx(0.7, abs=0.15)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"innovations.phi": "xii"}, "no entry 'xii'"),
        ({"innovations.phi": ["xi", "omega"]}, r"Add a \[supply\]"),
        ({"innovations.place": None}, "share a period"),
        ({"innovations.period": "town"}, "'Oulu' is not a year"),
        ({"innovations.track": "wage"}, "two periods running"),
        ({"innovations.differenced": True}, "cannot identify the demand term 1"),
        ({"innovations": None}, r"lag\(size\).*\[innovations\]"),
        ({"demand.instruments": ["wage", "lag(sise)"]}, "sise"),
        ({"gmm.covariance": "unadjusted"}, "cannot be combined"),
    ],
)
def test_mistakes(settings, message):
    with pytest.raises(InputError, match=message):
        estimate(PANEL.override(settings), chosen_in_advance(goods=10))


def test_an_identifier_that_repeats_is_named_and_not_guessed_at():
    data = chosen_in_advance(goods=30)
    result = estimate(PANEL, data.assign(item=data["item"].replace(1, 0)))
    assert any("share an identifier" in warning for warning in result.warnings)
    repeated = data.assign(item=data["item"].replace(1, 0)).duplicated(["market_ids", "item"], keep=False)
    assert result.products["xi_innovation"][repeated.to_numpy()].isna().all()
