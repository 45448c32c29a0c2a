"""Instruments for the conditions: what they may depend on, and which rows they use."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mpec_demand import InputError, evaluate
from mpec_demand.equilibrium.economy import Economy
from mpec_demand.estimation.information import lagged_information_sets
from mpec_demand.estimation.progress import Progress
from mpec_demand.estimation.stages import Stages
from mpec_demand.estimation.timing import find_spells
from mpec_demand.kernels.markets import Markets
from tests.economies import chosen_model, economy, problem_of


def first_stage(model, products, agents):
    with Markets(problem := problem_of(model, products, agents)) as markets:
        criterion, point = Stages(markets, Progress(problem.spec.solver), optimise=False).first()
    return criterion.problem, point


def test_the_lagged_market_has_last_periods_rivals_at_equilibrium_prices():
    problem, point = first_stage(chosen_model(), *economy(1, 6))
    (outlook,) = lagged_information_sets(Economy(problem, point), np.arange(6) - 1, [])
    data, imagined = problem.table.frame, outlook.economy.problem
    assert sorted(outlook.real) == list(np.flatnonzero(data["market_ids"] > 0))
    market, firm = data.loc[outlook.real[0], ["market_ids", "firm_ids"]]
    rows = data[data["market_ids"] == market - (data["firm_ids"] != firm)]
    own = imagined.markets.members[0]
    assert sorted(imagined.table.frame["x"][own]) == sorted(rows["x"])
    assert_allclose(np.sort(outlook.economy.costs[own, 0]), np.sort(Economy(problem, point).costs[rows.index, 0]))
    assert_allclose(outlook.economy.with_markups().costs, outlook.economy.costs, rtol=1e-6)


def test_optimal_instruments_are_the_derivatives_of_the_conditions():
    model = chosen_model(gmm__steps=1, demand__beta={"1": 1, "prices": -3, "x": 1, "y": 0.5})
    problem, point = first_stage(model, *economy(1, 6))
    gamma = {
        name[6:-1]: value for name, value in zip(problem.parameters.names, point.theta, strict=True) if "gamma" in name
    }
    sides = [
        evaluate(model.override({"supply.gamma": gamma, "demand.sigma.x": 0.8 + h}), *economy(1, 6)).products
        for h in (-1e-5, 1e-5)
    ]
    expected = (sides[1]["foc[x]"] - sides[0]["foc[x]"]) / 2e-5
    found = Economy(problem, point).derivatives()["foc[x]"][:, problem.parameters.names.index("sigma[x]")]
    assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize("instruments", ["optimal", "optimal-partial", "blp"])
def test_lagged_instruments_leave_out_the_first_period(instruments):
    model = chosen_model(characteristics__information="lagged", characteristics__instruments=instruments)
    problem, _ = first_stage(model, *economy(1, 12))
    for each in (each for each in problem.moments if "foc" in each.residual):
        assert list(each.instruments.any(axis=1)) == list(problem.table.frame["market_ids"] > 0)


def test_the_partial_set_is_smaller_and_collinear_columns_are_reported():
    full, partial = (
        evaluate(chosen_model(characteristics__instruments=name), *economy()) for name in ("optimal", "optimal-partial")
    )
    assert partial.j_test.df < full.j_test.df
    doubled = evaluate(chosen_model(characteristics__instruments=["w", "I(2 * w)"], gmm__steps=1), *economy())
    assert any("collinear with the others: I(2 * w)" in warning for warning in doubled.warnings)


def test_lags_need_markets_in_order():
    products, agents = (frame.assign(market_ids="city " + frame["market_ids"].astype(str)) for frame in economy())
    with pytest.raises(InputError, match="order of markets in time.*characteristics.period"):
        evaluate(chosen_model(characteristics__information="lagged"), products, agents)


@pytest.mark.parametrize(
    ("sample", "starts", "weights"),
    [
        ("changed", range(9), [0, 1, 0, 1, 0, 0, 0, 1, 0]),
        ("spells", [0, 1, 1, 3, 3, 5, 5, 7, 7], [0, 1, 0.9, 0, 0, 0, 0, 1, 0.9]),
    ],
)
def test_dynamic_samples(sample, starts, weights):
    """A changes in 2001 and 2003. B is there from the start, and C enters in 2002 and leaves after 2003."""
    products = pd.DataFrame(
        {"market_ids": [2000, 2001, 2002, 2003, 2004, 2000, 2001, 2002, 2003], "product_ids": [*"AAAAABBCC"]}
    )
    products = products.assign(x=[1, 1.5, 1.55, 2, 2, 1, 1, 3, 3], firm_ids=1, shares=0.1, prices=2.0)
    model = chosen_model(
        demand={"linear": "0 + x + prices"},
        supply={"costs": "0 + x"},
        characteristics={"chosen": "x", "sample": sample, "discount": 0.9},
    )
    problem = problem_of(
        model.override({"demand.beta": None, "demand.sigma": {}, "demand.pi": {}, "supply": {"costs": "0 + x"}}),
        products,
    )
    spells = find_spells(problem, problem.spec.characteristics, [])
    assert list(spells.start) == list(starts)
    assert list(spells.weight) == pytest.approx(weights)


def test_spells_sum_the_discounted_conditions():
    model = chosen_model(
        characteristics__sample="spells", characteristics__changes_in=[], characteristics__instruments=[], gmm__steps=1
    )
    problem, _ = first_stage(model, *economy())
    spells = find_spells(problem, problem.spec.characteristics, [])
    column = problem.moments[-1].instruments[:, 0]
    assert_allclose(column / column.max(), spells.weight)
    assert len(problem.clusters) == len(np.unique(spells.start))


def test_importance_draws_are_recentred_and_integrate_the_same_density():
    income = {"distribution": "lognormal", "mean": 1.0, "sd": 0.5}
    settings = {"demand__pi": {"prices": {"I(1 / income)": -3}}, "demand__beta": {"prices": -1.5}, "gmm__steps": 1}
    model = chosen_model(**settings, integration={"size": 2048, "demographics": {"income": income}})
    products = economy(1, 6)[0]
    plain, shifted = (
        first_stage(model.override({"integration.importance": on}), products, None) for on in (False, True)
    )
    assert shifted[0].agents.sample.shift[-1] > 0.3
    assert_allclose(shifted[1].delta, plain[1].delta, atol=0.03)
