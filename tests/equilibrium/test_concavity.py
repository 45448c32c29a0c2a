"""The second-order conditions for characteristics in uneven markets, and what the user is told of them."""

from functools import cache

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mpec_demand import evaluate, load, simulate
from mpec_demand.equilibrium import concavity
from tests.economies import chosen_model, economy

COLUMNS = ["soc[x]", "soc[y]", "soc[xi]", "firm_curvature"]


def uneven():
    return evaluate(chosen_model(gmm__steps=1), *economy(1, 12, 7, 8))


exact = cache(uneven)


def about_curvature(result):
    return [text for text in result.warnings if "second-order" in text]


def test_the_tuned_hessians_are_those_of_the_general_path(monkeypatch):
    expected = exact().products[COLUMNS]
    monkeypatch.setattr(concavity, "_exact", concavity._by_differences)
    found = uneven().products[COLUMNS]
    assert_allclose(found[COLUMNS[:3]], expected[COLUMNS[:3]], rtol=1e-3, atol=1e-6)
    assert (found["firm_curvature"] / expected["firm_curvature"] - 1).abs().quantile(0.9) < 1e-2


def test_markets_beyond_the_limit_are_blank_and_counted(monkeypatch):
    expected = exact().products[COLUMNS]
    monkeypatch.setattr(concavity, "MOST_WORK", 1e5)
    found = (result := uneven()).products[COLUMNS]
    blank = found["firm_curvature"].isna()
    assert 0 < blank.sum() < len(blank) and f"not checked for {blank.sum()} of" in about_curvature(result)[0]
    assert_allclose(found[~blank], expected[~blank], rtol=1e-8)


@pytest.mark.parametrize("seed", range(2))
def test_firms_that_really_chose_pass_and_concave_costs_are_named(seed, tmp_path):
    made = simulate("characteristics", seed=seed, markets=60)
    result = evaluate(made.model, made.products, made.agents)
    assert (result.products["firm_curvature"] < 0).all() and not about_curvature(result)
    result.save(tmp_path)
    pd.testing.assert_frame_equal(load(tmp_path).products, result.products)

    concave = made.model.override({'supply.gamma."I(log(x) ** 2)".start': 0})
    result = evaluate(concave, made.products, made.agents)
    convex, (text,) = (result.products["soc[x]"] > 0).sum(), about_curvature(result)
    assert convex > 0 and f"convex in x for {convex}." in text and "log(x), I(log(x) ** 2), log(x):xi: add" in text
