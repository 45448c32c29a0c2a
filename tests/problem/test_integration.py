import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpec_demand.inputs.schema import Integration
from mpec_demand.problem.integration import nodes_per_market, quadrature
from tests.economies import demand_model, economy, problem_of


@given(st.sampled_from(["gauss-hermite", "sparse-grid"]), st.lists(st.integers(0, 4), min_size=1, max_size=3))
def test_quadrature_is_exact_for_polynomials(rule, powers):
    settings = Integration(rule=rule, size=sum(powers) // 2 + 1)
    nodes, weights = quadrature(settings, len(powers))
    exact = math.prod(0 if power % 2 else math.prod(range(1, power, 2)) for power in powers)
    assert weights @ (nodes**powers).prod(axis=1) == pytest.approx(exact, abs=1e-9)
    assert len(weights) <= nodes_per_market(settings, len(powers))


@pytest.mark.parametrize("rule", ["sobol", "halton", "monte-carlo"])
def test_draws_are_standard_normal_seeded_and_differ_between_markets(rule):
    def draws(seed):
        return problem_of(demand_model(integration={"rule": rule, "size": 512, "seed": seed}), economy()[0]).draws

    values = draws(1)
    assert np.cov(values.T) == pytest.approx(np.eye(2), abs=0.04)
    assert np.array_equal(values, draws(1))
    assert not np.allclose(values, draws(2))
    assert not np.allclose(values[:512], values[512:1024])


@pytest.mark.parametrize(("settings", "factor"), [({}, 1), ({"size": 4}, 4), ({"rule": "gauss-hermite", "size": 3}, 9)])
def test_demographics_from_a_file_are_crossed_with_a_rule(settings, factor):
    products, agents = economy()
    model = demand_model(demand__pi={"x": {"income": 0.1}}, integration=settings)
    problem = problem_of(model, products, agents[["market_ids", "weights", "income"]])
    assert len(problem.draws) == factor * len(agents)
    assert problem.agents.weights @ problem.draws[:, 2] == pytest.approx(agents["weights"] @ agents["income"])
