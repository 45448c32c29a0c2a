"""Problems stated twice, for this package and for PyBLP, with the same data and starts."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyblp

from mpec_demand import Model, evaluate, simulate

pyblp.options.verbose = False
pyblp.options.weights_tol = np.inf
MODELS = Path(__file__).resolve().parent.parent / "models"
LARGE = {  # Settings of `simulate`.
    "50 × 25 × 1,000": {"markets": 50, "products": 25, "consumers": 1000},
    "10 × 500 × 500": {"markets": 10, "products": 500, "consumers": 500, "intercept": -4},
    "2 × 3,000 × 200": {"markets": 2, "products": 3000, "consumers": 200, "intercept": -6},
    "10 × 250 × 250 with supply": {"markets": 10, "products": 250, "consumers": 250, "intercept": -2, "supply": True},
}
ONE_HUGE_MARKET = {"markets": 1, "products": 10_000, "consumers": 200, "intercept": -3, "supply": True}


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
    demographics: str | None = None
    renamed: dict[str, str] = field(default_factory=dict)
    """PyBLP's names for the data's columns."""

    micro: Callable[[], list[Any]] | None = None

    def run_peer(self, **options: Any) -> Any:
        """Build PyBLP's problem and solve it, standard errors included."""
        formulas = [pyblp.Formulation(**arguments) for arguments in self.formulas]
        demographics = self.demographics and pyblp.Formulation(self.demographics)
        agents = None if self.agents is None else self.agents.rename(columns=self.renamed)
        problem = pyblp.Problem(
            formulas,
            self.products.rename(columns=self.renamed),
            agent_formulation=demographics,
            agent_data=agents,
            **self.problem,
        )
        # PyBLP's own settings objects cannot be sent to another process, so a case holds their arguments.
        kinds = {"optimization": pyblp.Optimization, "iteration": pyblp.Iteration}
        solve = {key: kinds[key](*value) if key in kinds else value for key, value in self.solve.items()}
        return problem.solve(**(solve | options), micro_moments=self.micro() if self.micro else ())

    def peer_parameters(self, results: Any) -> tuple[np.ndarray, np.ndarray]:
        """PyBLP's estimates and standard errors, in this package's order."""
        names = ("beta", "sigma", "pi", "rho", "gamma")
        estimates, errors = (
            np.concatenate([getattr(results, name + end)[self._free(results, name)] for name in names])
            for end in ("", "_se")
        )
        return estimates, errors

    def _free(self, results: Any, name: str) -> np.ndarray:
        """A σ may end on its bound of zero."""
        return (np.asarray(self.solve[name]) if name == "sigma" else getattr(results, name)) != 0


def _data(name: str) -> list[pd.DataFrame]:
    return [pd.read_csv(Path(pyblp.data.__file__).parent / f"{name}_{part}.csv") for part in ("products", "agents")]


def example(name: str) -> Case:
    """Nevo's cereal or BLP's cars, as in PyBLP's tutorials."""
    data = _data(name)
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
                "optimization": ("bfgs", {"gtol": 1e-5}),
            },
            demographics="0 + income + income_squared + age + child",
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
        demographics="0 + I(1 / income)",
        problem={"costs_type": "log"},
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
            "optimization": ("bfgs", {"gtol": 1e-6}),
        },
        renamed=renamed,
    )


def nested() -> Case:
    """Nevo's cereal with mushy and crisp nests."""
    case = example("nevo")
    starts = {"sigma": case.solve["sigma"][:2, :2], "pi": case.solve["pi"][:2], "rho": 0.3}
    return replace(
        case,
        name="Nevo's cereal with nests",
        model=Model.from_file(MODELS / "nevo_nested.toml"),
        products=case.products.assign(nesting_ids=case.products["mushy"]),
        formulas=[case.formulas[0], {"formula": "1 + prices"}],
        solve=case.solve | starts,
    )


def petrin() -> Case:
    """Petrin's minivans, as in PyBLP's tutorial."""
    cars = "hpwt + space + air + mpd + fwd + mi + sw + su + pv"
    costs = "1 + log(hpwt) + log(wt) + log(mpg) + air + fwd + trend * (jp + eu) + log(q)"
    by_income = "I(low / income) + I(mid / income) + I(high / income)"
    pi = np.zeros((11, 9))
    pi[1, 1:4], pi[7:, 4] = [7.52, 31.13, 34.49], [0.57, 0.28, 0.31, 0.42]
    return Case(
        "Petrin's minivans",
        Model.from_file(MODELS / "petrin.toml"),
        *_data("petrin"),
        [{"formula": text} for text in (f"1 + {cars} + pgnp + trend + trend2", f"1 + I(-prices) + {cars}", costs)],
        solve={
            "sigma": np.diag([3.23, 0, 4.43, 0.46, 0.01, 2.58, 4.42, 0, 0, 0, 0]),
            "pi": pi,
            "optimization": ("bfgs", {"gtol": 1e-4}),
            "iteration": ("squarem", {"atol": 1e-13}),
            "W_type": "clustered",
            "se_type": "clustered",
        },
        demographics=f"1 + {by_income} + I(log(fs) * fv) + age + fs + mid + high",
        problem={"costs_type": "log"},
        micro=_petrin_moments,
    )


def _everyone(_market: Any, products: Any, agents: Any) -> np.ndarray:
    return np.ones((agents.size, 1 + products.size))


def _interaction(demographic: int, term: int | None, _market: Any, products: Any, agents: Any) -> np.ndarray:
    """A demographic times a product's term, or times 1 for every choice."""
    choices = np.ones(1 + products.size) if term is None else np.r_[0, products.X2[:, term]]
    return np.outer(agents.demographics[:, demographic], choices)


def _ratio(v: np.ndarray) -> float:
    return v[0] / v[1]


def _ratio_gradient(v: np.ndarray) -> list[float]:
    return [1 / v[1], -v[0] / v[1] ** 2]


def _petrin_moments() -> list[Any]:
    """Its functions are named ones, so that PyBLP can send them to other processes."""
    survey = pyblp.MicroDataset("CEX", 29125, _everyone)

    @cache
    def part(demographic: int, term: int | None) -> Any:
        return pyblp.MicroPart(f"{demographic} {term}", survey, partial(_interaction, demographic, term))

    pairs = [(part(demographic, term), part(0, term)) for term in range(7, 11) for demographic in (5, 6)]
    pairs += [(part(group, 0), part(group, None)) for group in (7, 8)]
    moments = Model.from_file(MODELS / "petrin.toml").to_dict()["micro"][0]["moments"]
    return [
        pyblp.MicroMoment(each["name"], each["value"], pair, _ratio, _ratio_gradient)
        for each, pair in zip(moments, pairs, strict=True)
    ]


def speed_design(name: str, **settings: Any) -> Case:
    """Dubé, Fox and Su's design."""
    made, terms = simulate(**settings), "1 + x1 + x2 + x3 + prices"
    demand = made.model.to_dict()["demand"]
    formulas, solve = (
        [terms, terms],
        {"sigma": np.diag([each["start"] for each in demand["sigma"].values()]), "method": "1s"},
    )
    if settings.get("supply"):
        formulas.append(made.model.to_dict()["supply"]["costs"])
        solve["beta"] = [None] * 4 + [demand["beta"]["prices"]["start"]]
    return Case(name, made.model, made.products, made.agents, [{"formula": text} for text in formulas], solve)


def with_distance(seed: int) -> Case:
    """Dubé, Fox and Su's 50 × 25 × 1,000, with shops and homes in a square and a disutility of 1 for distance."""
    settings = LARGE["50 × 25 × 1,000"] | {"seed": seed}
    made, case = simulate(**settings), speed_design("", **settings)
    products, agents, random = case.products.copy(), case.agents, np.random.default_rng([seed, 1])
    shops, homes = random.uniform(0, 3, (50, 25, 1, 2)), random.uniform(0, 3, (50, 1, 1000, 2))
    distance = np.linalg.norm(shops - homes, axis=-1)
    x = products.assign(one=1.0)[["one", "x1", "x2", "x3", "prices"]].to_numpy().reshape(50, 25, 5)
    delta = (
        evaluate(started_at(made.model, made.truth), products, agents).products["delta"].to_numpy().reshape(50, 25, 1)
    )
    tastes = made.truth.filter(like="sigma").to_numpy() * agents.filter(like="nodes").to_numpy().reshape(50, 1000, 5)
    odds = np.exp(delta + 1.5 + x @ tastes.mT - distance)
    products["shares"] = (odds / (1 + odds.sum(axis=1, keepdims=True))).mean(axis=-1).ravel()
    # PyBLP stops reading instruments at the first gap in their numbers.
    products[f"demand_instruments{products.filter(like='demand_instruments').shape[1]}"] = distance.mean(-1).ravel()
    wide = pd.DataFrame(distance.mT.reshape(-1, 25), agents.index, [f"distance{k}" for k in range(25)])
    return replace(
        case,
        name=f"50 × 25 × 1,000 with distance, seed {seed}",
        model=case.model.override({"demand.pi.1.distance": -0.5}),
        products=products,
        agents=pd.concat([agents, wide], axis=1),
        solve=case.solve | {"pi": np.c_[[-0.5, 0, 0, 0, 0]]},
        demographics="0 + distance",
    )


SECOND_CHOICE_TERMS = ("x1", "x2", "x3", "prices")


def with_second_choices() -> Case:
    """That design at the size of Petrin's data. In the last market, a survey has the means of x_first × x_second."""
    settings = {"markets": 13, "products": 185, "consumers": 1000, "intercept": -4}
    made, case = simulate(**settings), speed_design("13 × 185 × 1,000 with second choices", **settings)

    def surveyed(values: Any) -> Model:
        pairs = zip(SECOND_CHOICE_TERMS, values, strict=True)
        moments = [{"products": x, "second_products": x, "value": value} for x, value in pairs]
        survey = {"observations": 5000, "population": "buyers", "markets": [13], "moments": moments}
        return case.model.override({"micro": [survey]})

    values = (
        evaluate(started_at(surveyed([1] * 4), made.truth), case.products, case.agents)
        .tables["micro"]["model"]
        .tolist()
    )
    return replace(case, model=surveyed(values), micro=partial(_second_choice_moments, values))


def started_at(model: Model, theta: pd.Series) -> Model:
    return model.override(
        {f"demand.{name[:-1].replace('[', '.').replace(',', '.')}": value for name, value in theta.items()}
    )


def _second_choice_moments(values: list[float]) -> list[Any]:
    def weights(_market: Any, products: Any, agents: Any) -> np.ndarray:
        return np.ones((agents.size, products.size, 1 + products.size))

    def product(column: int, _market: Any, products: Any, agents: Any) -> np.ndarray:
        x = products.X2[:, column]
        return np.broadcast_to(np.outer(x, np.r_[0, x]), (agents.size, x.size, 1 + x.size))

    survey = pyblp.MicroDataset("survey", 5000, weights, market_ids=[13])
    return [
        pyblp.MicroMoment(name, value, pyblp.MicroPart(name, survey, partial(product, column)))
        for column, (name, value) in enumerate(zip(SECOND_CHOICE_TERMS, values, strict=True), 1)
    ]
