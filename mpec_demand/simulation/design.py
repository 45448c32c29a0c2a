"""What all designs share: a model whose starts are the true parameters, and the world that it describes."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w

from ..arrays import Array
from ..economics.equilibrium import SOLVED
from ..economics.worlds import World
from ..equations.residuals import cost_columns
from ..errors import InputError
from ..kernels.markets import Point
from ..model.model import Model, specification_of
from ..problem.build import build_problem
from ..results.writing import json_text, make_folder, write_csv, write_text


@dataclass(frozen=True)
class Simulation:
    """A synthetic data set: `estimate(s.model, s.products, s.agents)` estimates it, and `s.truth` is the answer."""

    model: Model
    products: pd.DataFrame
    agents: pd.DataFrame | None
    truth: pd.Series

    def save(self, dir: str | os.PathLike[str]) -> None:
        """Write model.toml, products.csv, any agents.csv, and truth.json."""
        folder = Path(dir)
        make_folder(folder)
        names = ("model.toml", "products.csv", "agents.csv")
        if not (folder / "truth.json").exists() and (found := [name for name in names if (folder / name).exists()]):
            raise InputError(
                f"Saving would replace {folder / found[0]}, which is not a simulation's. Choose another folder."
            )
        write_text(json_text(self.truth.to_dict()), folder / "truth.json")
        data = {}
        for name, frame in (("products", self.products), ("agents", self.agents)):
            if frame is not None:
                data[name] = f"{name}.csv"
                write_csv(frame, folder / data[name])
        write_text(tomli_w.dumps({"data": data, **self.model.to_dict()}), folder / "model.toml")


def observed(model: Model, world: World, agents: pd.DataFrame | None = None, **extra: Array) -> Simulation:
    """What the econometrician sees of a world, with the true ξ for checking."""
    problem = world.problem
    products = problem.table.frame.assign(shares=problem.shares, true_xi=world.xi[:, 0], **extra)
    return Simulation(model, products, agents, pd.Series(world.point.theta, problem.parameters.names, name="truth"))


def true_world(
    model: Model, frame: pd.DataFrame, agents: pd.DataFrame | None, xi: Array, omega: Array | None = None
) -> World:
    """The world at the model's starts. With cost shocks `omega`, at Bertrand prices; otherwise at the frame's own."""
    placeholders = {"shares": 0.1 / frame.groupby("market_ids")["market_ids"].transform("size")}
    if omega is not None:
        placeholders["prices"] = pd.Series(1.0, frame.index)
    problem = build_problem(specification_of(model), frame.assign(**placeholders), agents, for_estimation=False)
    structure, theta = problem.structure, problem.parameters.start
    delta = xi[:, None] + problem.data.linear @ theta[structure.beta, None]
    if omega is None:
        return World(problem, Point(theta, delta)).with_predicted_shares()
    index = cost_columns(structure, problem.data, xi[:, None]) @ theta[structure.gamma, None] + omega[:, None]
    costs = np.exp(index) if structure.log_costs else index
    world, errors = World(problem, Point(theta, np.hstack([delta, 1 - costs]))).in_equilibrium(costs + 0.5)
    if errors.max() > SOLVED:
        raise InputError("With these settings and this seed, some market has no price equilibrium. Try another seed.")
    return world
