"""Simulated economies, made by PyBLP so that they owe nothing to the code under test."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pyblp

from mpec_demand import Model
from mpec_demand.inputs.model import specification_of
from mpec_demand.problem.build import build_problem
from tests.peer_search import optimiser

pyblp.options.verbose = False
MODELS = Path(__file__).parent.parent / "models"
TIGHT = {
    "optimization": optimiser(),
    "iteration": pyblp.Iteration("squarem", {"atol": 1e-14}),
    "check_optimality": "gradient",
}


@cache
def _economy(seed, markets, largest, consumers, price_tastes):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(3, largest + 1, markets)
    rows = sizes.sum()
    products = pd.DataFrame(
        {
            "market_ids": np.repeat(np.arange(markets), sizes),
            "product_ids": np.concatenate([rng.permutation(largest)[:size] for size in sizes]),
            "firm_ids": rng.integers(0, 4, rows),
            "clustering_ids": rng.integers(0, 60, rows),
            "x": rng.uniform(0, 3, rows),
            "y": rng.normal(size=rows),
            "w": rng.uniform(size=rows),
            "v": rng.uniform(size=rows),
        }
    )
    counts = rng.integers(consumers // 2, consumers + 1, markets)
    agents = pd.DataFrame({"market_ids": np.repeat(np.arange(markets), counts)})
    agents["weights"] = rng.uniform(0.5, 1.5, len(agents))
    agents["weights"] /= agents.groupby("market_ids")["weights"].transform("sum")
    for index in range(3):
        agents[f"nodes{index}"] = rng.normal(size=len(agents))
    agents["income"] = rng.uniform(0, 1, len(agents)) + rng.uniform(0, 1, markets)[agents["market_ids"]]
    formulas = ("1 + prices + x + y", "0 + x + y + prices", "1 + x + w + v")
    simulation = pyblp.Simulation(
        [pyblp.Formulation(text) for text in formulas],
        products,
        beta=[1, -3 if price_tastes else -2.6, 1, 0.5],
        sigma=np.diag([1, 0.8, 0.2 if price_tastes else 1e-9]),
        pi=[[0], [0], [0.4 if price_tastes else 1e-9]],
        gamma=[0.3, 0.2, 0.4, 0.3],
        agent_formulation=pyblp.Formulation("0 + income"),
        agent_data=agents,
        xi_variance=0.05,
        omega_variance=0.005,
        correlation=0.5,
        costs_type="log",
        seed=seed,
    )
    solved = simulation.replace_endogenous().product_data
    products["prices"], products["shares"] = solved["prices"][:, 0], solved["shares"][:, 0]
    by_market, by_firm = products.groupby("market_ids"), products.groupby(["market_ids", "firm_ids"])
    income = agents.groupby("market_ids")["income"].mean()[products["market_ids"]].to_numpy()
    shifters = [products["x"] ** 2, products["y"] ** 2, products["x"] * products["y"], income, income * products["w"]]
    shifters += [by_market[name].transform("sum") - products[name] for name in ("x", "y", "w")]
    shifters += [by_firm["x"].transform("sum") - products["x"]]
    for index, column in enumerate([*shifters, products["w"], products["v"], products["w"] ** 2]):
        products[f"demand_instruments{index}"] = column
    for index, column in enumerate([*shifters, products["y"]]):
        products[f"supply_instruments{index}"] = column
    products["nest"], agents["wealth"] = products["product_ids"] % 3, 3 * np.exp(1.5 * agents["income"])
    return products.sample(frac=1, random_state=seed), agents.sample(frac=1, random_state=seed)


def economy(seed=0, markets=25, largest=14, consumers=30, price_tastes=True):
    """Products and agents in markets of uneven size, with shuffled rows and multi-product firms.

    `supply_model` is the true model or, without `price_tastes`, `demand_model`.
    """
    return tuple(frame.copy() for frame in _economy(seed, markets, largest, consumers, price_tastes))


def demand_model(**settings):
    demand = {"linear": "1 + prices + x + y", "instruments": ["demand_instruments*"], "sigma": {"x": 0.8, "y": 0.6}}
    return Model(demand=demand).override({key.replace("__", "."): value for key, value in settings.items()})


def supply_model(**settings):
    supply = {"costs": "1 + x + w + v", "form": "log", "instruments": ["supply_instruments*"]}
    defaults = {
        "supply": supply,
        "demand__beta": {"prices": -3.0},
        "demand__sigma__prices": 0.15,
        "demand__pi": {"prices": {"income": 0.3}},
    }
    return demand_model(**(defaults | settings))


def chosen_model(**settings):
    """Firms choose x, y and xi. The economy was not generated that way, so this is for evaluating only."""
    defaults = {
        "supply__costs": "1 + log(x) + y + w + xi + I(xi ** 2) + xi:y",
        "supply__instruments": "supply_instruments[0-8]",
        "characteristics": {"chosen": ["x", "y", "xi"], "information": "contemporaneous", "instruments": "blp"},
    }
    return supply_model(**(defaults | settings))


def started_at(model, params):
    """The model with these starts for its free parameters."""
    tables = model.to_dict()
    for name, value in params.items():
        kind, inside = name[:-1].split("[", 1)
        table = tables["supply" if kind == "gamma" else "demand"].setdefault(kind, {})
        if kind == "pi":
            term, inside = inside.split(",")
            table = table[term]
        if "fixed" not in table.setdefault(inside, {}):
            table[inside]["start"] = value
    return Model(**tables)


def problem_of(model, products=None, agents=None):
    return build_problem(specification_of(model), products, agents)


def peer_problem(products, agents, linear, random=None, costs=None, demographics=None, absorb=None, **options):
    formulas = [
        pyblp.Formulation(linear, absorb=absorb),
        *(text and pyblp.Formulation(text) for text in (random, costs)),
    ]
    return pyblp.Problem(formulas, products, demographics and pyblp.Formulation(demographics), agents, **options)


def peer_estimates(results):
    """PyBLP's estimates and standard errors, in this package's order: beta, sigma, pi, rho, gamma."""
    names = ("beta", "sigma", "pi", "rho", "gamma")
    keep = [getattr(results, name) != 0 for name in names]
    return tuple(
        np.concatenate([getattr(results, name + suffix)[mask] for name, mask in zip(names, keep, strict=True)])
        for suffix in ("", "_se")
    )


def write_model(folder, text, products=None, agents=None):
    """A model file with its data beside it."""
    header = "[data]\n"
    for name, frame in (("products", products), ("agents", agents)):
        if frame is not None:
            frame.to_csv(folder / f"{name}.csv", index=False)
            header += f'{name} = "{name}.csv"\n'
    path = folder / "model.toml"
    path.write_text(header + text, encoding="utf-8")
    return path
