"""Every measure, and merger prices, equal PyBLP's at the same parameters."""

import sys
import warnings
from functools import cache

import numpy as np
import pyblp
import pytest
from numpy.testing import assert_allclose

from mpec_demand import ConvergenceWarning, evaluate
from tests.economies import MODELS

sys.path.append(str(MODELS.parent / "scripts"))
from cases import example


@cache
def both(name):
    case = example(name)
    peer = case.run_peer(optimization=pyblp.Optimization("return"), check_optimality="gradient")
    return evaluate(case.model, case.products, case.agents), peer, case.products


@pytest.mark.parametrize(("name", "market"), [("nevo", "C03Q2"), ("blp", 1972)])
def test_measures(name, market):
    result, peer, _ = both(name)
    assert_allclose(result.elasticities(market), peer.compute_elasticities(market_id=market), rtol=1e-6)
    ours = result.diversion_ratios(market).to_numpy().copy()
    np.fill_diagonal(ours, ours[:, -1])
    assert_allclose(ours[:, :-1], peer.compute_diversion_ratios(market_id=market), rtol=1e-6)
    assert_allclose(result.passthrough(market), peer.compute_passthrough(market_id=market), rtol=1e-6, atol=1e-9)
    assert_allclose(result.costs(), peer.compute_costs()[:, 0], rtol=1e-6)
    assert_allclose(result.profits(), peer.compute_profits()[:, 0], rtol=1e-6)
    assert_allclose(result.concentration(), peer.compute_hhi()[:, 0], rtol=1e-6)
    assert_allclose(result.consumer_surplus(), peer.compute_consumer_surpluses()[:, 0], rtol=1e-6)


@pytest.mark.parametrize(("conduct", "kappa"), [("single", "single"), ("collusion", "monopoly")])
def test_other_conduct(conduct, kappa):
    result, peer, products = both("nevo")
    assert_allclose(
        result.costs(conduct=conduct),
        peer.compute_costs(ownership=pyblp.build_ownership(products, kappa))[:, 0],
        rtol=1e-6,
    )


@pytest.mark.parametrize(("name", "firms"), [("nevo", [1, 2]), ("blp", [15, 16])])
def test_merger(name, firms):
    result, peer, products = both(name)
    owners, costs = products["firm_ids"].replace(firms[1], firms[0]), peer.compute_costs()
    prices = peer.compute_prices(firm_ids=owners, costs=costs)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        merger = result.counterfactual(merge=[firms])
    assert_allclose(merger.products["price"], prices[:, 0], rtol=1e-6)
    assert_allclose(merger.products["share"], peer.compute_shares(prices)[:, 0], rtol=1e-5)
    assert_allclose(merger.markets["surplus"], peer.compute_consumer_surpluses(prices)[:, 0], rtol=1e-6)


def test_second_order_conditions_match_pyblps_hessians():
    result, peer, products = both("blp")
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        status = result.counterfactual(markets=[1971, 1972, 1973, 1974]).markets.set_index("market_ids")["status"]
    for market, found in status.items():
        firms, hessians = (
            products["firm_ids"][products["market_ids"] == market].to_numpy(),
            peer.compute_profit_hessians(market_id=market),
        )
        blocks = [hessians[firms == firm].sum(axis=0)[np.ix_(firms == firm, firms == firm)] for firm in set(firms)]
        assert found == (
            "equilibrium" if max(np.linalg.eigvalsh(block)[-1] for block in blocks) < 0 else "not a maximum"
        )
