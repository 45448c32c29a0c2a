"""Petrin's micro moments: survey averages that the model must match.

Each is a conditional mean over consumers and their choices, or a ratio of two. So each is a product of powers ±1 of
parts, and a part is E[a_i x_j] over the survey's markets, for values a of consumers and x of products.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..inputs.schema import Mean, Survey
from ..inputs.table import Groups, Table
from .agents import Agents
from .design import Term, matrix, single_term


@dataclass(frozen=True)
class Part:
    consumer: int
    """Its column among the consumers' values."""
    products: Array | None
    """x for each row, or None if every choice counts, the outside good included."""
    survey: int


@dataclass(frozen=True)
class Micro:
    names: list[str]
    targets: Array
    surveys: tuple[Survey, ...]
    markets: Array
    """Surveys × markets: 1 where a survey was taken."""
    consumers: list[Term]
    parts: list[Part]
    factors: list[list[tuple[int, int]]]
    """For each moment, its parts and their powers."""

    def part_terms(self, problem_markets: Groups, agents: Agents, values: Array) -> tuple[Array, Array]:
        """Parts = constants + Σ_j loadings[j] ∘ (Σ_i w_i P_ij a_i): the loadings (N × parts) and the constants."""
        loadings, constants = np.zeros((len(problem_markets.codes), len(self.parts))), np.zeros(len(self.parts))
        for index, part in enumerate(self.parts):
            taken = self.markets[part.survey]
            mass = taken[agents.markets.codes] * agents.weights
            if part.products is None:
                constants[index] = mass @ values[:, part.consumer] / mass.sum()
            else:
                loadings[:, index] = taken[problem_markets.codes] * part.products / mass.sum()
        return loadings, constants


def read_micro(surveys: tuple[Survey, ...], table: Table, markets: Groups, agents: Agents) -> Micro | None:
    if not surveys:
        return None
    consumers: list[Term] = []
    parts: list[Part] = []

    def part(survey: int, of_agents: list[str | None], of_products: list[str | None]) -> int:
        term = single_term(
            ":".join(_wrapped(text, agents.table) for text in of_agents if text) or "1", agents.table, "micro"
        )
        if term.expression not in [each.expression for each in consumers]:
            consumers.append(term)
        texts = [_wrapped(text, table) for text in of_products if text]
        values = matrix([single_term(":".join(texts), table, "micro")], table)[:, 0] if texts else None
        parts.append(Part([each.expression for each in consumers].index(term.expression), values, survey))
        return len(parts) - 1

    def factors(survey: int, mean: Mean, power: int) -> list[tuple[int, int]]:
        top = part(survey, [mean.agents, mean.given_agents], [mean.products, mean.given_products])
        return [(top, power), (part(survey, [mean.given_agents], [mean.given_products]), -power)]

    taken = np.ones((len(surveys), len(markets)))
    names: list[str] = []
    targets, found = [], []
    for index, survey in enumerate(surveys):
        if survey.markets is not None:
            labels = [markets.require(label, "market", "micro.markets") for label in survey.markets]
            taken[index] = np.isin(markets.labels, labels)
        for moment in survey.moments:
            names.append(moment.name or f"moment {len(names) + 1}")
            targets.append(moment.value)
            found.append(factors(index, moment, 1) + (factors(index, moment.over, -1) if moment.over else []))
    micro = Micro(names, np.array(targets), surveys, taken, consumers, parts, found)
    _check(micro, markets, agents)
    return micro


def _wrapped(text: str, table: Table) -> str:
    """Arithmetic and conditions need no I() here."""
    return f"`{name}`" if (name := table.find(text)) is not None else f"I({text})"


def _check(micro: Micro, markets: Groups, agents: Agents) -> None:
    values = matrix(micro.consumers, agents.table)
    loadings, constants = micro.part_terms(markets, agents, values)
    live = (constants != 0) | (loadings.any(axis=0) & values[:, [part.consumer for part in micro.parts]].any(axis=0))
    totals = agents.markets.total(agents.weights)
    for name, factors in zip(micro.names, micro.factors, strict=True):
        if not all(live[part] for part, _ in factors):
            raise InputError(
                f"Micro moment '{name}' is about no consumer or no product. Check its conditions and markets."
            )
        everyone = [micro.parts[part].products is None for part, _ in factors]
        if all(everyone):
            raise InputError(f"Micro moment '{name}' does not depend on choices. Give it products or given_products.")
        if any(everyone) and np.abs(totals - 1).max() > 0.05:
            raise InputError(
                f"Micro moment '{name}' counts consumers who buy nothing, so the agents must stand for the whole "
                "population, but their weights do not sum to 1. Condition on products, or use other agents."
            )
