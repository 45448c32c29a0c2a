import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

from mpec_demand import Model, evaluate


@given(st.lists(st.integers(2, 30), min_size=2, max_size=5), st.integers(2, 40), st.floats(0, 4), st.floats(-12, 2))
def test_inversion_recovers_the_utilities_behind_the_shares(sizes, consumers, sigma, level):
    rng = np.random.default_rng(consumers)
    products = pd.DataFrame({"market_ids": np.repeat(np.arange(len(sizes)), sizes), "x": rng.normal(size=sum(sizes))})
    agents = pd.DataFrame({"nodes0": rng.normal(size=consumers), "weights": rng.dirichlet(5 * np.ones(consumers))})
    delta = level + rng.normal(size=len(products))
    for rows in products.groupby("market_ids").indices.values():
        utility = delta[rows, None] + sigma * np.outer(products["x"][rows], agents["nodes0"])
        choices = special.softmax(np.vstack([utility, np.zeros(consumers)]), axis=0)[:-1]
        products.loc[rows, "shares"] = choices @ agents["weights"]
    result = evaluate(Model(demand={"linear": "1", "sigma": {"x": sigma}}, gmm={"steps": 1}), products, agents)
    assert_allclose(result.products["delta"], delta, atol=1e-6)
