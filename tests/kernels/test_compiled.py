"""The compiled kernels against the general path, which differentiates the model's one statement by jets."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mpec_demand import evaluate
from mpec_demand.equilibrium.economy import Economy
from mpec_demand.estimation.progress import Progress
from mpec_demand.estimation.stages import Stages
from mpec_demand.kernels.compiling import compiled
from mpec_demand.kernels.fused import FusedKernel
from mpec_demand.kernels.general import GeneralKernel
from mpec_demand.kernels.markets import Markets
from mpec_demand.nlp.criterion import Criterion
from mpec_demand.nlp.expansion import Expansion
from tests.economies import chosen_model, demand_model, economy, problem_of, supply_model

COMPILED = {"solver.kernels": "compiled", "demand.instruments": "demand_instruments[0-5]"}
MODELS = {
    "demand": demand_model(demand__cholesky={"y": {"x": 0.1}}, demand__pi={"x": {"income": 0.2}}),
    "supply": supply_model(),
    "nonlinear price": supply_model(
        demand__linear="1 + prices + log(prices):x + x + y",
        demand__beta={"prices": -3, "log(prices):x": -0.1},
        demand__sigma={"x": 0.8, "log(prices)": 0.3, "prices": {"fixed": 0.1}},
    ),
    "chosen": chosen_model(),
    "chosen, with micro moments": chosen_model(
        micro={"observations": 500, "moments": [{"agents": "income", "given_products": "1", "value": 1.0}]}
    ),
}
SHAPES = {"more consumers": (12, 30), "more products": (24, 5), "several blocks": (40, 900)}


def assert_close(actual, expected, tolerance=1e-9):
    assert_allclose(actual, expected, atol=tolerance * np.abs(expected).max(), rtol=0)


def compare(model, products, agents, seed):
    problem, rng = problem_of(model.override(COMPILED), products, agents), np.random.default_rng(seed)
    with Markets(problem) as markets:
        assert markets.kernel is FusedKernel
        criterion, point = Stages(markets, Progress(problem.spec.solver), optimise=False).first()
        criterion = Criterion(criterion.problem, criterion.root, held=problem.parameters.free)
        off = replace(point, variables=point.variables * rng.uniform(0.97, 1.03, point.variables.shape))
        ours = Expansion(markets, criterion, off)
        weights = rng.normal(size=len(ours.g)), rng.normal(size=ours.tangents.shape[:0:-1])
        curvature = ours.curvature(*weights)
        markets.kernel = GeneralKernel
        general, solved = Expansion(markets, criterion, off), markets.solve(point.theta, None, 1e-13)[0]
        assert_close(curvature, general.curvature(*weights))
    for name in ("errors", "tangents", "g", "g_tangents"):
        assert_close(getattr(ours, name), getattr(general, name))
    assert_close(point.variables, solved.variables)
    if problem.has_integrals:
        assert_close(point.integrals, solved.integrals)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("model", MODELS)
def test_values_and_two_derivatives(model, shape):
    compare(MODELS[model], *economy(1, 6, *SHAPES[shape]), seed=0)


@settings(max_examples=6)
@given(firms=st.sampled_from([1, 2, 7, 1000]), seed=st.integers(0, 99))
def test_any_ownership(firms, seed):
    products, agents = economy(1, 6, 12, 30)
    products["firm_ids"] = np.random.default_rng(seed).integers(firms, size=len(products))
    model = chosen_model(supply__form="linear", characteristics__instruments=["x", "y", "w", "v"])
    compare(model, products, agents, seed)


def test_a_focus_gives_that_firms_derivatives():
    problem = problem_of(chosen_model().override(COMPILED), *economy(1, 6, 24, 30))
    with Markets(problem) as markets:
        whole = Economy(problem, markets.solve(np.nan_to_num(problem.parameters.start, nan=0.1), None, 1e-13)[0])
    first = np.array([problem.firms.codes[rows[-1]] for rows in problem.markets.members])
    focus = problem.firms.codes == first[problem.markets.codes]
    assert_close(whole.derivatives(focus)["foc[x]"][focus], whole.derivatives()["foc[x]"][focus])


@pytest.mark.parametrize("shape", SHAPES)
def test_equilibrium_prices(shape):
    ours, theirs = (
        evaluate(supply_model(solver__kernels=kernels), *economy(1, 6, *SHAPES[shape])).counterfactual(merge=[[0, 1]])
        for kernels in ("compiled", "numpy")
    )
    assert ours.converged
    assert_allclose(ours.products[["price", "share"]], theirs.products[["price", "share"]], rtol=1e-8)


@given(st.lists(st.floats(-2000, 2000) | st.floats(-3, 3), min_size=1, max_size=30))
def test_probabilities_are_exact_for_any_utility(utilities):
    """One product, whose probability is the logistic function."""
    u = np.array(utilities)[None, None]
    found = np.empty(u.shape)
    compiled("logit").probabilities(np.ones((1, 1, 1)), u, u[0], np.array([1]), found)
    assert_allclose(found, np.exp(np.minimum(u, 0)) / (1 + np.exp(-np.abs(u))), rtol=1e-15, atol=1e-307)


@pytest.mark.parametrize("wild", [np.nan, np.inf])
def test_a_utility_that_is_no_number_gives_no_share(wild):
    u = np.array([[[0.0, wild] * 8]])
    shares = compiled("logit").probabilities(np.ones((1, 1, 1)), u, np.ones((1, 16)), np.array([1]), np.empty(u.shape))[
        0
    ]
    assert np.isnan(shares).all()
