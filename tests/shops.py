"""A small market for drinks with labels of every role, and fits of it that take milliseconds."""

import numpy as np
import pandas as pd

from mpec_demand import Model, estimate

BREWERS = ["Alde", "Brook", "Crane", "Dunn"]
STYLES = ["ale", "lager", "stout"]


def beers(seed=0, markets=10, products=8):
    """Logit shares with a price coefficient of −2. Styles and packs vary within products and brewers."""
    random, rows = np.random.default_rng(seed), markets * products
    market, product = np.divmod(np.arange(rows), products)
    strength, malt, wage, rent, taste = random.uniform(size=(5, rows))
    style, pack = random.integers(0, 3, rows), random.integers(0, 3, rows)
    prices = 2 + strength + malt + wage + rent + 0.3 * style + 0.2 * pack + 0.1 * taste
    odds = np.exp(4 + strength - 2 * prices + 0.5 * style - 0.3 * pack + 0.2 * (product % 4) + 0.2 * taste)
    return pd.DataFrame(
        {
            "market_ids": 2001 + market,
            "product_ids": 1 + product,
            "firm_ids": np.take(BREWERS, product % 4),
            "style": np.take(STYLES, style),
            "pack": np.take([4, 6, 12], pack),
            "shares": odds / (1 + np.bincount(market, odds)[market]),
            "prices": prices,
            "strength": strength,
            "malt": malt,
            "wage": wage,
            "rent": rent,
        }
    )


def model(more="", **settings):
    """`more` is added to the formula, and a setting such as demand__absorb replaces a key."""
    demand = {"linear": f"1 + prices + strength {more}", "instruments": ["malt", "wage", "rent"]}
    changes = {key.replace("__", "."): value for key, value in settings.items()}
    if "demand.absorb" in changes:
        demand["linear"] = "0" + demand["linear"][1:]
    return Model(demand=demand, gmm={"steps": 1}).override(changes)


def fit(products, more="", agents=None, **settings):
    return estimate(model(more, **settings), products, agents)


def saved(frame, path, **options):
    """The frame in the format that the path's suffix names."""
    if path.suffix == ".dta":
        frame.to_stata(path, write_index=False, version=118, **options)
    else:
        writer = {".xlsx": frame.to_excel, ".parquet": frame.to_parquet}.get(path.suffix, frame.to_csv)
        writer(path, index=False, **options)
    return path


def said(answer, *words):
    """The warnings that have all the words."""
    return [warning for warning in answer.warnings if all(word in warning for word in words)]
