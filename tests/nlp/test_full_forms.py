"""Every estimator's full form, which has auxiliary variables, ends where its condensed form does."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mpec_demand import estimate, simulate
from mpec_demand.equations.choice import Logit
from mpec_demand.problem import form
from tests.economies import demand_model, economy, supply_model

SMALL = economy(1, 12, 7, 8)
FEW = {"demand__instruments": "demand_instruments[0-9]"}
ABSORBED = {"demand__linear": "0 + prices + x + y", "demand__absorb": ["firm_ids", "product_ids"]}
MOMENTS = [
    {"value": 1.1, "agents": "income", "given_products": "x > 1.5"},
    {"value": 0.3, "products": "1", "given_agents": "income > 1"},
]
SURVEY = {"observations": 300, "moments": MOMENTS}
MODELS = {
    "micro": demand_model(**FEW, micro=SURVEY, demand__pi={"x": {"income": 0.1}}),
    "cue": demand_model(**FEW, gmm__estimator="cue"),
    "cue, clustered, absorbed": demand_model(**FEW, **ABSORBED, gmm={"estimator": "cue", "covariance": "clustered"}),
    "cue, unadjusted, supply": supply_model(gmm={"estimator": "cue", "covariance": "unadjusted"}),
    "cue, micro": demand_model(**FEW, micro=SURVEY, gmm__estimator="cue"),
    "least squares": demand_model(gmm__estimator="least-squares"),
    "least squares, absorbed": demand_model(**ABSORBED, gmm__estimator="least-squares"),
    "two stages": demand_model(demand__linear_instruments=["w", "v"], demand__instruments="demand_instruments[0-8]"),
}


def case(name):
    if not name.startswith("sandor"):
        return MODELS[name], *SMALL
    made = simulate("sandor", products=30, seed=1)
    absorbed = {"demand.linear": "0 + prices + x", "demand.absorb": "firm_ids", "demand.beta": {}}
    return made.model.override({"integration.size": 5} | (absorbed if "absorbed" in name else {})), made.products, None


NAMES = [*MODELS, "sandor", "sandor, absorbed"]
IN_PYOMO = ["micro", "cue, clustered, absorbed", "least squares", "two stages"]


@pytest.mark.parametrize(
    ("name", "backend"), [(name, "casadi") for name in NAMES] + [(name, "pyomo") for name in IN_PYOMO]
)
def test_the_full_form_gives_the_condensed_estimate(name, backend):
    model, *data = case(name)
    full = estimate(model.override({"solver": {"form": "full", "backend": backend}}), *data)
    condensed = estimate(model.override({"solver.form": "condensed"}), *data)
    assert (full.converged, full.form, condensed.converged) == (True, "full", True)
    assert full.iterations > 0
    assert_allclose([full.params, full.std_errors], [condensed.params, condensed.std_errors], rtol=1e-5, atol=1e-7)


@dataclass(frozen=True)
class BetterOutsideGood(Logit):
    """A component that no kernel has heard of, though its parent is served. The outside good is worth 1."""

    def choices(self, market, theta, utility):
        found = super().choices(market, theta, utility - 1)
        return replace(found, inclusive_value=found.inclusive_value + 1)


@pytest.mark.parametrize("solver", [{"form": "condensed"}, {"form": "full"}, {"method": "nfp"}])
def test_a_new_component_never_gets_a_tuned_kernels_answer(solver, monkeypatch):
    model = supply_model(solver=solver, gmm__steps=1)
    plain = estimate(model, *SMALL)
    merger = plain.counterfactual(merge=[[0, 1]]).products
    monkeypatch.setattr(form, "Logit", BetterOutsideGood)
    result = estimate(model, *SMALL)
    assert_allclose(result.params, plain.params + np.equal(plain.params.index, "beta[1]"), rtol=1e-6)
    assert_allclose(
        result.counterfactual(merge=[[0, 1]]).products[["price", "share"]], merger[["price", "share"]], 1e-6
    )
