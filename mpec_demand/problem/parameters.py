"""The list of parameters: their names, starts and bounds, and what each taste parameter multiplies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..data.table import Table
from ..errors import InputError, suggestion
from ..model.expression import Column
from ..model.schema import Demand, Parameter
from .design import Term, single_term


@dataclass(frozen=True)
class Entry:
    name: str
    setting: Parameter


@dataclass(frozen=True)
class Taste(Entry):
    """A σ or π: it adds (parameter × random term × consumer's value) to utility."""

    term: int
    consumer: Term


def taste_parameters(demand: Demand, products: Table, agents: Table) -> tuple[list[Term], list[Taste]]:
    """The terms with random coefficients, those of sigma first, and the parameters on them."""
    random = [single_term(key, products, "demand.sigma") for key in demand.sigma]
    if len({term.expression for term in random}) < len(random):
        raise InputError("demand.sigma names one term twice, in two spellings. Remove one.")
    nodes = [single_term(f"nodes{index}", agents, "demand.sigma") for index in range(len(random))]
    cells = {(index, index): setting for index, setting in enumerate(demand.sigma.values())}
    if demand.correlated:
        cells |= {(row, column): Parameter() for row in range(len(random)) for column in range(row)}
    for key, entries in demand.cholesky.items():
        row = locate(key, random, products, "demand.cholesky")
        for other, setting in entries.items():
            column = locate(other, random, products, f"demand.cholesky.{key}")
            if column >= row:
                raise InputError(
                    f"demand.cholesky.{key}: '{other}' must come before '{key}' in demand.sigma, because the Cholesky "
                    "factor is lower triangular and its diagonal is demand.sigma. Swap the two names."
                )
            cells[row, column] = setting
    tastes = []
    for (row, column), setting in sorted(cells.items()):
        label = random[row].label if row == column else f"{random[row].label},{random[column].label}"
        tastes.append(Taste(f"sigma[{label}]", setting, row, nodes[column]))
    for key, entries in demand.pi.items():
        term = single_term(key, products, "demand.pi")
        if entries and all(term.expression != known.expression for known in random):
            random.append(term)
        for demographic, setting in entries.items():
            row = [known.expression for known in random].index(term.expression)
            consumer = single_term(demographic, agents, f"demand.pi.{key}")
            tastes.append(Taste(f"pi[{term.label},{consumer.label}]", setting, row, consumer))
    return random, tastes


def linear_parameters(
    symbol: str, terms: Sequence[Term], settings: Mapping[str, Parameter], table: Table, where: str, extra: str | None
) -> list[Entry]:
    """β or γ. `extra` is a name that the terms may use besides the table's columns."""
    given = {locate(key, terms, table, where, extra): setting for key, setting in settings.items()}
    return [Entry(f"{symbol}[{term.label}]", given.get(index, Parameter())) for index, term in enumerate(terms)]


def locate(key: str, terms: Sequence[Term], table: Table, where: str, extra: str | None = None) -> int:
    """The position of the term that a key names, however it is spaced."""
    labels = [term.label for term in terms]
    if key in labels:
        return labels.index(key)
    try:
        expression = single_term(key, table, where, extra).expression
    except InputError:
        expression = Column("")
    for index, term in enumerate(terms):
        if term.expression == expression:
            return index
    raise InputError(f"{where}: '{key}' is not among the terms that it can refer to. {suggestion(key, labels)}")


def starts_and_bounds(entries: Sequence[Entry]) -> tuple[Array, Array, Array]:
    """A fixed value is a start that equals both bounds."""
    rows = []
    for entry in entries:
        setting = entry.setting
        lower = -np.inf if setting.lower is None else setting.lower
        upper = np.inf if setting.upper is None else setting.upper
        if setting.fixed is not None:
            lower = upper = setting.fixed
        rows.append((lower if lower == upper else np.nan if setting.start is None else setting.start, lower, upper))
    start, lowers, uppers = np.array(rows, dtype=float).reshape(-1, 3).T
    return start, lowers, uppers
