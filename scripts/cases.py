"""Problems stated twice, for this package and for PyBLP, with the same data and starts."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyblp

from mpec_demand import Model

pyblp.options.verbose = False
pyblp.options.weights_tol = np.inf
MODELS = Path(__file__).resolve().parent.parent / "models"


@dataclass(frozen=True)
class Case:
    name: str
    model: Model
    products: pd.DataFrame
    agents: pd.DataFrame | None
    formulas: list[dict[str, str]]
    """The arguments of PyBLP's product formulations."""
    solve: dict[str, Any]
    problem: dict[str, Any] = field(default_factory=dict)
    renamed: dict[str, str] = field(default_factory=dict)
    """PyBLP's names for the data's columns."""

    def run_peer(self, **options: Any) -> Any:
        """Build PyBLP's problem and solve it, standard errors included."""
        formulas = [pyblp.Formulation(**arguments) for arguments in self.formulas]
        agents = None if self.agents is None else self.agents.rename(columns=self.renamed)
        problem = pyblp.Problem(formulas, self.products.rename(columns=self.renamed), agent_data=agents, **self.problem)
        return problem.solve(**(self.solve | options))

    def peer_parameters(self, results: Any) -> tuple[np.ndarray, np.ndarray]:
        """PyBLP's estimates and standard errors, in this package's order."""
        names = ("beta", "sigma", "pi", "rho", "gamma")
        estimates, errors = (
            np.concatenate([getattr(results, name + end)[getattr(results, name) != 0] for name in names])
            for end in ("", "_se")
        )
        return estimates, errors


def example(name: str) -> Case:
    """Nevo's cereal or BLP's cars, as in PyBLP's tutorials."""
    folder = Path(pyblp.data.__file__).parent
    data = [pd.read_csv(folder / f"{name}_{part}.csv") for part in ("products", "agents")]
    model = Model.from_file(MODELS / f"{name}.toml")
    if name == "nevo":
        pi = [[5.4819, 0, 0.2037, 0], [15.8935, -1.2, 0, 2.6342], [-0.2506, 0, 0.0511, 0], [1.265, 0, -0.8091, 0]]
        return Case(
            "Nevo's cereal",
            model,
            *data,
            [{"formula": "0 + prices", "absorb": "C(product_ids)"}, {"formula": "1 + prices + sugar + mushy"}],
            solve={
                "sigma": np.diag([0.3302, 2.4526, 0.0163, 0.2441]),
                "pi": pi,
                "method": "1s",
                "optimization": pyblp.Optimization("bfgs", {"gtol": 1e-5}),
            },
            problem={"agent_formulation": pyblp.Formulation("0 + income + income_squared + age + child")},
        )
    costs = "1 + log(hpwt) + air + log(mpg) + log(space) + trend"
    return Case(
        "BLP's cars with supply",
        model,
        *data,
        [
            {"formula": text}
            for text in ("1 + hpwt + air + mpd + space", "1 + prices + hpwt + air + mpd + space", costs)
        ],
        solve={
            "sigma": np.diag([3.612, 0, 4.628, 1.818, 1.050, 2.056]),
            "pi": np.c_[[0, -43.501, 0, 0, 0, 0]],
            "costs_bounds": (0.001, None),
            "W_type": "clustered",
            "se_type": "clustered",
            "initial_update": True,
        },
        problem={"agent_formulation": pyblp.Formulation("0 + I(1 / income)"), "costs_type": "log"},
    )


def japan(folder: Path) -> Case:
    products, agents = (pd.read_csv(folder / f"{part}.csv") for part in ("products", "agents"))
    instruments = {name: f"demand_instruments{k}" for k, name in enumerate(products.filter(like="iv_GH_"))}
    # PyBLP would move a constant to the front of the random terms, and so give it other nodes; "one" stays put.
    renamed = {"year": "market_ids", "share": "shares", "price": "prices", **instruments}
    return Case(
        "Japanese cars",
        Model.from_file(MODELS / "japan_cars.toml"),
        products.assign(one=1.0),
        agents,
        [{"formula": "1 + prices + FuelEfficiency + hppw + size"}, {"formula": "0 + prices + one + size"}],
        solve={
            "sigma": np.diag([0.4, 12, 0.06]),
            "method": "1s",
            "optimization": pyblp.Optimization("bfgs", {"gtol": 1e-6}),
        },
        renamed=renamed,
    )
