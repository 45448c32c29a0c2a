"""The compiled kernels against the general path, which differentiates the model's one statement by jets."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mpec_demand import evaluate
from mpec_demand.equilibrium.economy import Economy
from mpec_demand.equilibrium.prices import PriceGame, Primitives, Repricing
from mpec_demand.estimation.progress import Progress
from mpec_demand.estimation.stages import Stages
from mpec_demand.kernels import fused, fused_shares
from mpec_demand.kernels.batches import make_batches
from mpec_demand.kernels.compiling import compiled
from mpec_demand.kernels.fixed_point import iterate
from mpec_demand.kernels.fused import FusedKernel
from mpec_demand.kernels.fused_nests import NestedKernel
from mpec_demand.kernels.general import GeneralKernel
from mpec_demand.kernels.logit_prices import LogitPrices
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
    "a rho for each nest": demand_model(
        demand__nests="nest", demand__rho_by_nest=True, demand__rho=0.4, demand__pi={"x": {"income": 0.2}}
    ),
    "firms as nests, with supply": supply_model(demand__nests="firm_ids", demand__rho=0.7),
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
        assert markets.kernel is (FusedKernel if problem.nests is None else NestedKernel)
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


@pytest.mark.parametrize("model", ["demand", "supply"])
def test_iterative_solves_and_forgotten_probabilities(model, monkeypatch):
    monkeypatch.setattr(fused_shares, "iterates", lambda *_: True)
    monkeypatch.setattr(fused, "MOST_KEPT", 0)
    compare(MODELS[model], *economy(1, 6, *SHAPES["several blocks"]), seed=0)


@given(
    products=st.integers(1, 80),
    consumers=st.integers(1, 70) | st.integers(505, 530),
    sides=st.integers(1, 9),
    spread=st.sampled_from([0.1, 1.0, 6.0]),
    iterative=st.booleans(),
    negative=st.booleans(),
)
@settings(max_examples=150)
def test_solves_of_any_shape_against_lapack(products, consumers, sides, spread, iterative, negative):
    """A wide spread defeats the iteration, and a negative weight the factorisation. Each then falls to the next."""
    rng = np.random.default_rng(products)
    odds = np.exp(spread * rng.normal(size=(2, products, consumers)) - 3 * spread)
    p, w = odds / (1 + odds.sum(axis=1, keepdims=True)), rng.uniform(0.5, 1, (2, 1, consumers)) / consumers
    w[..., 0] *= -1e-9 if negative and consumers > 1 else 1
    shares, right = p @ w.mT, rng.normal(size=(2, sides, products))
    with patch.object(fused_shares, "iterates", lambda *_: iterative):
        matrix = fused_shares.ShareJacobian(shares, w, sides, p.shape)
    for b in (right * shares.mT, right[:, :1] * shares.mT * np.arange(products)):
        expected = np.linalg.solve(np.eye(products) - (p * w) @ p.mT / shares, b.mT / shares).mT
        assert_close(matrix.solve(p, b), expected, 1e-7)


def test_the_iteration_converges_in_a_large_market_without_factoring():
    rng = np.random.default_rng(0)
    odds = np.exp(0.7 * rng.normal(size=(1, 400, 4)) @ rng.normal(size=(4, 300)) - 6)
    p, w = odds / (1 + odds.sum(axis=1, keepdims=True)), np.full((1, 1, 300), 1 / 300)
    shares, right = p @ w.mT, rng.normal(size=(1, 4, 400))
    matrix = fused_shares.ShareJacobian(shares, w, 4, p.shape)
    found = matrix.solve(p, right * shares.mT)
    assert matrix.factors is None
    assert_close(found - found @ (p * w) @ p.mT / shares.mT, right)


@given(rows=st.integers(1, 14), inner=st.integers(1, 70), columns=st.integers(1, 70) | st.integers(505, 530))
@settings(max_examples=150)
def test_tiled_products_of_any_shape(rows, inner, columns):
    rng, loops = np.random.default_rng(columns), compiled("shares")
    a, b, out = (rng.normal(size=(2, *shape)) for shape in ((rows, inner), (inner, columns), (rows, columns)))
    assert_close(loops.averages(b, out[:, 0], out), b @ (out * out[:, :1]).mT, 1e-13)
    expected = out + a @ b
    loops.add_product(a, b, out)
    assert_close(out, expected, 1e-13)


def test_the_exponential_is_right_to_rounding():
    """With one product, the inclusive value's factor is 1 + exp u, and the probability is exp u over that."""
    u = np.append(np.random.default_rng(0).uniform(-700, 290, 20_000), [0, -709.0, -1e4, -np.inf])[None]
    found = np.empty((1, 1, u.size))
    total = compiled("logit").probabilities(np.ones((1, 1, 1)), u[None], 0 * found[0], np.ones(1, int), found)[1]
    assert_allclose(total, 1 + np.exp(u), rtol=5e-16)
    assert_allclose(found[0], np.exp(u) / (1 + np.exp(u)), rtol=1e-15, atol=1e-307)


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


@given(seed=st.integers(0, 1000), rho=st.sampled_from([-0.5, 0.0, 0.5, 0.99]), spread=st.sampled_from([1, 30, 900]))
@settings(max_examples=25)
def test_nested_probabilities_at_any_utility(seed, rho, spread):
    problem, rng = problem_of(MODELS["a rho for each nest"], *economy()), np.random.default_rng(seed)
    theta = spread * rng.normal(size=len(problem.parameters.names)) / 10
    theta[problem.structure.rho] = rho * rng.uniform(0.9, 1, 1)
    for batch in make_batches(problem, threads=1):
        delta = spread * rng.normal(size=batch.padding.shape) * (1 - batch.padding)
        with np.errstate(divide="ignore"):
            ours, general = (kind(batch, theta).shares(delta).demand.choices for kind in (NestedKernel, GeneralKernel))
        assert_allclose(ours.inclusive_value, general.inclusive_value, rtol=1e-10, atol=1e-12)
        for level, expected in zip(ours.levels, general.levels, strict=True):
            assert_allclose(level.probability, expected.probability, rtol=1e-7, atol=1e-290)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_merger_and_its_checks(shape, monkeypatch):
    def merged(kernels):
        result = evaluate(supply_model(solver__kernels=kernels), *economy(1, 6, *SHAPES[shape]))
        return result.products, (found := result.counterfactual(merge=[[0, 1]])).products, found.markets

    tuned = merged("compiled"), merged("numpy")
    monkeypatch.setattr(LogitPrices, "serves", lambda _: False)
    general = merged("numpy")
    assert (general[2]["status"] == "equilibrium").all()
    for tables in tuned:
        for ours, theirs in zip(tables, general, strict=True):
            pd.testing.assert_frame_equal(ours, theirs, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("steps", [1, 2, 5, 9])
def test_compiled_mixing_takes_the_same_steps(steps):
    """Some prices are held, and the starts are far enough out for some mixed steps to be refused."""
    problem = problem_of(supply_model(solver__kernels="compiled"), *economy())
    price, rng = problem.data.price, np.random.default_rng(steps)
    theta, held = np.nan_to_num(problem.parameters.start), 1.0 * (rng.random(price.shape) < 0.2)
    primitives = Primitives(theta, problem.data.log_share, 0.6 * price, held)
    for batch in make_batches(problem, threads=1):
        game = PriceGame(batch, Repricing(problem), primitives)
        start = batch.take(price * rng.uniform(0.3, 3, price.shape))
        with np.errstate(all="ignore"):
            expected = iterate("anderson", game.step, start, 1e-10, steps)
        for ours, theirs in zip(game.tuned.mix(start, game.costs, game.free, 1e-10, steps), expected, strict=False):
            assert_allclose(ours, theirs, rtol=1e-6, atol=1e-8)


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
