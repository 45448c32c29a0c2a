"""Small logit data sets in closed form, for tests that need many of them or a known flaw."""

import numpy as np
import pandas as pd

from mpec_demand import Model

DEMAND = {"linear": "1 + size + prices", "instruments": ["wage", "rent"]}


def towns(seed=0, markets=30, products=8, extra=0.0):
    """Single-product firms at their Bertrand prices. Utility is size − 1.5 price + ξ + extra, and ξ raises cost."""
    rng, rows = np.random.default_rng(seed), markets * products
    data = pd.DataFrame(rng.uniform(size=(rows, 3)), columns=["size", "wage", "rent"])
    data["market_ids"], data["product_ids"] = np.divmod(np.arange(rows), products)
    data["firm_ids"], xi = data["product_ids"], rng.normal(0, 0.3, rows)
    costs = 1 + data["wage"] + data["rent"] + 0.5 * xi + rng.normal(0, 0.1, rows)
    data["shares"] = 0.0
    for _ in range(25):
        data["prices"] = costs + 1 / (1.5 * (1 - data["shares"]))
        odds = np.exp(1 + data["size"] - 1.5 * data["prices"] + xi + extra).to_numpy().reshape(markets, products)
        data["shares"] = (odds / (1 + odds.sum(axis=1, keepdims=True))).ravel()
    return data


def logit(**settings):
    return Model(demand=DEMAND).override({key.replace("__", "."): value for key, value in settings.items()})


def log_odds(data):
    return np.log(data["shares"] / (1 - data.groupby("market_ids")["shares"].transform("sum"))).to_numpy()


def regression(y, x, z=None, kind="unadjusted", clusters=None):
    """2SLS or OLS as Stata reports it with `small`: the estimates and their covariance."""
    x, y = np.asarray(x, float), np.asarray(y)
    weights = np.linalg.pinv(x if z is None else z @ np.linalg.lstsq(np.asarray(z, float), x)[0])
    errors, (rows, rank) = y - x @ (weights @ y), (len(y), np.linalg.matrix_rank(x))
    if kind == "unadjusted":
        return weights @ y, weights @ weights.T * (errors @ errors) / (rows - rank)
    scores = pd.DataFrame(weights.T * errors[:, None])
    if kind == "robust":
        return weights @ y, (scores.T @ scores).to_numpy() * rows / (rows - rank)
    sums = scores.groupby(np.asarray(clusters)).sum().to_numpy()
    return weights @ y, sums.T @ sums * len(sums) / (len(sums) - 1) * (rows - 1) / (rows - rank)


def said(result, *words):
    """Whether one warning has all the words."""
    return any(all(word in warning for word in words) for warning in result.warnings)
