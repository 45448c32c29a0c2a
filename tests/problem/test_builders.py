"""Built instruments, against PyBLP and against plain double loops."""

import tracemalloc

import numpy as np
import pandas as pd
import pyblp
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mpec_demand import InputError, Model, build_instruments, estimate
from tests.economies import demand_model, economy


def built(products, agents=None, **builder):
    return build_instruments(
        Model(demand={"linear": "1 + prices + x", "instruments": "w", "build": builder}), products, agents
    )


def pairwise(products, term):
    """Σ over each product's neighbours i of term(i, j)."""
    rows = products.to_dict("records")
    return np.array([sum(term(i, j) for i in rows if i is not j and i["market_ids"] == j["market_ids"]) for j in rows])


def test_against_pyblp():
    products, both = economy()[0], pyblp.Formulation("0 + x + y")
    order = ["own {0}[x{1}]", "own {0}[y{2}]", "rival {0}[x{1}]", "rival {0}[y{2}]"]
    cases = [
        ("sums", "", "", pyblp.build_blp_instruments(both, products)),
        ("local", ", 1", ", 1", pyblp.build_differentiation_instruments(both, products, "local")),
        ("moments", ", x, 1", ", y, 1", pyblp.build_differentiation_instruments(both, products, "quadratic")),
    ]
    for kind, first, second, expected in cases:
        found = built(products, kind=kind, of=["x", "y"], by_firm=True)
        assert_allclose(found[[name.format(kind, first, second) for name in order]], expected, atol=1e-9)


@given(st.integers(0, 99), st.integers(2, 6), st.booleans())
def test_against_double_loops(seed, bins, ties):
    rng = np.random.default_rng(seed)
    products = pd.DataFrame(rng.normal(size=(24, 4)), columns=["x", "y", "w", "prices"])
    products = products.assign(market_ids=np.arange(24) % 3, nest=rng.integers(0, 3, 24), shares=0.01)
    products["x"] = np.round(2 * products["x"]) if ties else products["x"]
    differences = [
        i - j
        for _, x in products.groupby("market_ids")["x"]
        for a, i in enumerate(x)
        for b, j in enumerate(x)
        if a != b
    ]
    cutoffs = np.unique(np.quantile(differences, np.arange(1, bins) / bins))
    # A cutoff that is itself an inexact difference may fall on either side of it.
    clear = [ties or np.abs(np.subtract(differences, cutoff)).min() > 1e-9 for cutoff in cutoffs]
    expected = [pairwise(products, lambda i, j, c=c: (i["x"] - j["x"] < c) * i["y"]) for c in cutoffs]
    assert_allclose(
        built(products, kind="histogram", of="x", using="y", bins=bins).T[clear], np.array(expected)[clear], atol=1e-9
    )
    checks = [
        (
            {"kind": "moments", "of": "x", "using": "y", "powers": [3]},
            lambda i, j: ((i["x"] - j["x"]) * (i["y"] - j["y"])) ** 3,
        ),
        (
            {"kind": "local", "of": "x", "using": "y", "cutoff": 1, "differences": True},
            lambda i, j: (abs(i["x"] - j["x"]) < 1) * (i["y"] - j["y"]),
        ),
        (
            {"kind": "nest", "of": "nest", "using": "y", "powers": [2]},
            lambda i, j: (i["nest"] == j["nest"]) * (i["y"] - j["y"]) ** 2,
        ),
        ({"kind": "discrete", "of": "nest", "using": "y"}, lambda i, j: (i["nest"] == j["nest"]) * i["y"]),
    ]
    for builder, term in checks:
        assert_allclose(built(products, **builder).iloc[:, 0], pairwise(products, term), atol=1e-7)


def test_hausman_and_waldfogel():
    products, agents = economy()
    products["region"] = products["market_ids"] % 2
    by_product = products.groupby(["product_ids", "region"])["prices"]
    expected = (by_product.transform("sum") - products["prices"]) / (by_product.transform("size") - 1)
    assert_allclose(built(products, kind="hausman", group="region").iloc[:, 0], expected)
    income = (agents["income"] * agents["weights"]).groupby(agents["market_ids"]).sum()
    expected = [
        income[(income.index % 2 == market % 2) & (income.index != market)].mean() for market in products["market_ids"]
    ]
    assert_allclose(built(products, agents, kind="waldfogel", of="income", group="region").iloc[:, 0], expected)
    with pytest.raises(InputError, match="there is none for rows"):
        built(products, kind="hausman", group="market_ids")


def test_predicted_price_and_demographic_scaling():
    products, agents = economy()
    exogenous = np.column_stack([np.ones(len(products)), products[["x", "w"]]])
    products["fitted"] = exogenous @ np.linalg.lstsq(exogenous, products["prices"])[0]
    assert_allclose(built(products, kind="moments", of="predicted_price"), built(products, kind="moments", of="fitted"))
    with pytest.raises(InputError, match="endogenous. For price, use predicted_price"):
        built(products, kind="moments", of="prices")
    variance = agents.groupby("market_ids").apply(
        lambda part: np.cov(part["income"], aweights=part["weights"], ddof=0).item()
    )
    plain, scaled = (
        built(products, agents, kind="moments", of="x", **more).iloc[:, 0] for more in ({}, {"scale_by": "income"})
    )
    assert_allclose(scaled, plain * variance[products["market_ids"]].to_numpy())


def test_single_product_firms_lose_their_empty_sums():
    products, agents = economy()
    model = demand_model(demand__instruments=["w", "v"], demand__build={"kind": "sums", "of": ["x", "y"]})
    result = estimate(model, products.assign(firm_ids=products["product_ids"]), agents)
    assert "Dropped built demand instruments that are zero in every row: own sums[x], own sums[y]." in result.warnings


def test_a_market_of_20_000_needs_no_square_array():
    products = pd.DataFrame(np.random.default_rng(0).normal(size=(20_000, 4)), columns=["x", "y", "w", "prices"])
    products = products.assign(market_ids=1, firm_ids=np.arange(20_000) % 7, shares=1e-5)
    tracemalloc.start()
    found = [built(products, kind=kind, of="x", by_firm=True) for kind in ("histogram", "local", "moments", "sums")]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000**2 / 2
    assert found[2].iloc[0].sum() == pytest.approx(((products["x"] - products["x"][0]) ** 2).sum())
