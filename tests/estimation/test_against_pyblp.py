"""The same estimates, standard errors and outputs as PyBLP, on uneven markets with shuffled rows."""

from functools import cache

import numpy as np
import pyblp
import pytest
from numpy.testing import assert_allclose

from mpec_demand import estimate, evaluate
from tests.economies import TIGHT, demand_model, economy, peer_estimates, peer_problem, supply_model
from tests.peer_search import optimiser

LINEAR, COSTS = "1 + prices + x + y", "1 + x + w + v"
SUPPLY = {"linear": LINEAR, "random": "0 + x + y + prices", "costs": COSTS, "demographics": "0 + income"}
DEMAND = {"linear": LINEAR, "random": "0 + x + y"}
SIGMA = {"sigma": np.diag([0.8, 0.6])}
STARTS = {"sigma": np.diag([0.8, 0.6, 0.15]), "pi": [[0], [0], [0.3]], "beta": [None, -3, None, None]}
CLUSTERED = {"W_type": "clustered", "se_type": "clustered"}
UNADJUSTED = {"W_type": "unadjusted", "se_type": "unadjusted"}

CASES = {
    "one step": (demand_model(gmm__steps=1), DEMAND, SIGMA | {"method": "1s"}),
    "clustered": (demand_model(gmm__covariance="clustered"), DEMAND, SIGMA | CLUSTERED),
    "unadjusted": (
        demand_model(gmm__covariance="unadjusted", gmm__steps=1),
        DEMAND,
        SIGMA | UNADJUSTED | {"method": "1s"},
    ),
    "correlated": (demand_model(demand__cholesky={"y": {"x": 0.1}}), DEMAND, {"sigma": [[0.8, 0], [0.1, 0.6]]}),
    "two fixed effects": (
        demand_model(demand__linear="0 + prices + x + y", demand__absorb=["product_ids", "firm_ids"]),
        DEMAND | {"linear": "0 + prices + x + y", "absorb": "C(product_ids) + C(firm_ids)"},
        SIGMA,
    ),
    "log costs": (supply_model(), SUPPLY | {"costs_type": "log"}, STARTS),
    "linear costs, unadjusted": (
        supply_model(supply__form="linear", gmm__covariance="unadjusted"),
        SUPPLY,
        STARTS | UNADJUSTED,
    ),
    "initial update": (
        supply_model(gmm={"initial_update": True, "covariance": "clustered"}),
        SUPPLY | {"costs_type": "log"},
        STARTS | CLUSTERED | {"initial_update": True},
    ),
    "log price": (
        supply_model(
            demand__linear="1 + log(prices) + x + y",
            demand__beta={"log(prices)": -7.0},
            demand__sigma={"x": 0.8, "y": 0.6},
            demand__pi={},
        ),
        DEMAND | {"linear": "1 + log(prices) + x + y", "costs": COSTS, "costs_type": "log"},
        SIGMA | {"beta": [None, -7, None, None]},
    ),
}


def data(name="one step"):
    return economy(price_tastes="demographics" in CASES[name][1])


@cache
def peer(name):
    _, problem, options = CASES[name]
    # PyBLP's default search cannot step back from a negative cost by itself.
    return peer_problem(*data(name), **problem).solve(**options, **TIGHT, costs_bounds=(1e-3, None))


@pytest.mark.parametrize("form", ["full", "condensed"])
@pytest.mark.parametrize("name", CASES)
def test_estimates_and_outputs(name, form):
    result, reference = estimate(CASES[name][0].override({"solver.form": form}), *data(name)), peer(name)
    assert result.converged
    assert result.objective == pytest.approx(reference.objective.item(), rel=1e-6)
    values, errors = peer_estimates(reference)
    assert_allclose(result.params, values, rtol=1e-5, atol=1e-6)
    assert_allclose(result.std_errors, errors, rtol=1e-5)
    assert_allclose(result.products["delta"], reference.delta[:, 0], atol=1e-5)
    assert_allclose(result.products["xi"], reference.xi[:, 0], atol=1e-5)
    assert_allclose(result.products["cost"], reference.compute_costs()[:, 0], rtol=1e-5)
    elasticities = reference.extract_diagonals(reference.compute_elasticities())[:, 0]
    assert_allclose(result.products["own_elasticity"], elasticities, rtol=1e-5)


def test_two_step_j_is_the_objective():
    test = estimate(CASES["clustered"][0], *data()).j_test
    assert (test.statistic, test.df) == (pytest.approx(peer("clustered").run_hansen_test(), rel=1e-6), 9)


def test_plain_logit_is_linear_iv():
    products, _ = economy()
    result = estimate(demand_model(demand__sigma={}), products)
    values, errors = peer_estimates(peer_problem(products, None, LINEAR).solve())
    assert (result.converged, result.iterations, result.form) == (True, 0, "linear")
    assert_allclose(result.params, values, rtol=1e-9)
    assert_allclose(result.std_errors, errors, rtol=1e-9)


@pytest.mark.parametrize("form", ["full", "condensed"])
def test_logit_with_supply(form):
    products, _ = economy()
    result = estimate(supply_model(demand__sigma={}, demand__pi={}, solver__form=form), products)
    problem = peer_problem(products, None, LINEAR, costs=COSTS, costs_type="log")
    values, errors = peer_estimates(problem.solve(beta=STARTS["beta"], **TIGHT))
    assert_allclose(result.params, values, rtol=1e-6)
    assert_allclose(result.std_errors, errors, rtol=1e-6)


def test_one_step_j_of_a_linear_model_uses_efficient_weights():
    """With a linear model, the statistic after one step is exactly the two-step objective."""
    products, _ = economy()
    one = estimate(demand_model(demand__sigma={}, gmm__steps=1), products)
    assert one.j_test.statistic == pytest.approx(peer_problem(products, None, LINEAR).solve().objective.item())


def test_evaluate_matches_pyblp_without_optimisation():
    problem = peer_problem(*economy(), **SUPPLY, costs_type="log")
    reference = problem.solve(**STARTS, optimization=pyblp.Optimization("return"))
    result = evaluate(supply_model(), *economy())
    assert not result.converged
    assert result.objective == pytest.approx(reference.objective.item(), rel=1e-8)
    assert_allclose([result.params, result.std_errors], peer_estimates(reference), rtol=1e-7)


def test_iterated_gmm_is_a_fixed_point_of_pyblps_weights():
    result = estimate(demand_model(gmm__steps="iterated"), *data())
    sigma = np.diag(result.params[["sigma[x]", "sigma[y]"]])
    problem, stay = peer_problem(*data(), **DEMAND), pyblp.Optimization("return")
    weights = None
    for _ in range(25):
        weights = problem.solve(sigma, W=weights, method="1s", optimization=stay, check_optimality="gradient").updated_W
    assert_allclose(result.params, peer_estimates(problem.solve(sigma, W=weights, method="1s", **TIGHT))[0], rtol=1e-5)


def test_gauss_hermite_rule():
    products, _ = data()
    result = estimate(demand_model(integration={"rule": "gauss-hermite", "size": 5}), products)
    problem = peer_problem(products, None, **DEMAND, integration=pyblp.Integration("product", 5))
    assert_allclose(result.params.abs(), np.abs(peer_estimates(problem.solve(**SIGMA, **TIGHT))[0]), rtol=1e-5)


def test_sparse_grid_with_its_negative_weights():
    products, _ = data()
    result = estimate(demand_model(integration={"rule": "sparse-grid", "size": 7}), products)
    problem = peer_problem(products, None, **DEMAND, integration=pyblp.Integration("grid", 7))
    assert_allclose(result.params.abs(), np.abs(peer_estimates(problem.solve(**SIGMA, **TIGHT))[0]), rtol=1e-5)


def test_an_active_bound():
    model = demand_model(demand__sigma__x={"start": 0.4, "lower": 0, "upper": 0.5})
    result = estimate(model, *data())
    bounds = (np.diag([0, -np.inf]), np.diag([0.5, np.inf]))
    options = TIGHT | {"optimization": optimiser(bounded=True)}
    reference = peer_problem(*data(), **DEMAND).solve(np.diag([0.4, 0.6]), sigma_bounds=bounds, **options)
    assert result.converged
    assert result.params["sigma[x]"] == 0.5
    assert_allclose(result.params, peer_estimates(reference)[0], rtol=1e-5)
    assert any("On a bound: sigma[x]" in warning and "standard errors" in warning for warning in result.warnings)
