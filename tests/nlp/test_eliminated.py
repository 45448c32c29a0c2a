"""The condensed form with δ and η kept out of IPOPT, against the one that has them as variables."""

import pytest
from numpy.testing import assert_allclose

from mpec_demand import estimate
from mpec_demand.kernels import markets
from tests.economies import demand_model, economy, supply_model

MODELS = {
    "demand": demand_model(),
    "a bound": demand_model(demand__sigma__y__upper=0.62),
    "a constraint": demand_model(constraints=["sigma[x] <= sigma[y]"]),
    "log costs": supply_model(),
    "costs that start negative": supply_model(demand__beta={"prices": -1.2}),
    "cyipopt": supply_model(solver__backend="cyipopt"),
}


@pytest.mark.parametrize("name", MODELS)
def test_both_give_one_estimate(name):
    small, explicit = (
        estimate(MODELS[name].override({"solver.form": "condensed", "solver.eliminate": eliminate}), *economy())
        for eliminate in (True, False)
    )
    assert small.converged
    assert_allclose(small.params, explicit.params, rtol=1e-6, atol=1e-7)


def test_no_share_is_inverted_during_the_search(monkeypatch):
    invert, calls = markets.invert, []
    monkeypatch.setattr(markets, "invert", lambda *given: calls.append(given[2]) or invert(*given))
    result = estimate(demand_model(solver__form="condensed", gmm__steps=1, demand__sigma={"x": 3, "y": 3}), *economy())
    assert result.history["violation"].max() > 0.01
    assert len(calls) <= 3 < result.iterations
