"""A survey's own records: each respondent's market, demographics and choice."""

import string
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import InputError
from ..inputs.schema import Specification, Survey
from ..inputs.table import Groups, Table, folded
from .agents import Agents
from .long_pairs import in_market, positions, product_rows
from .model_tables import read_beside
from .pair_terms import words_about_consumers
from .preparing import places

INDICES = "choice_indices"
"""PyBLP's column of choices, by their place in the market."""


@dataclass(frozen=True)
class Records:
    table: Table
    markets: Groups
    choices: Array
    """The row of each respondent's product, or −1 for the outside good."""
    weights: Array
    """Of each market's consumers, so that the model has as large a part of the respondents there as the survey does."""


def read_records(
    spec: Specification, given: Sequence[Any], products: Table, markets: Groups, shares: Array, agents: Agents
) -> dict[int, Records]:
    """By the survey's position."""
    surveys = {index: survey for index, survey in enumerate(spec.micro) if survey.records}
    if given and len(given) != len(surveys) and not isinstance(given[0], Table):
        raise InputError(
            f"The records are {len(given)} table{'s' * (len(given) > 1)}, but {len(surveys)} of the model's surveys "
            "take them. Set records = true in each [[micro]] that does."
        )
    found, totals = {}, agents.markets.total(agents.weights)
    for number, (index, survey) in enumerate(surveys.items()):
        if (source := given[number] if given else survey.records) is True:
            raise InputError(f"Survey {index + 1} has records = true. Pass them as records=, or give their path there.")
        table = read_beside(source, "records", spec, products, [spec.columns.product], products.notes)
        codes = _markets(spec, table, markets)
        if table.find(spec.columns.weight):
            products.notes.append(
                f"Every respondent in {table.source} counts once: '{spec.columns.weight}' is not used."
            )
        if survey.population == "everyone" and np.abs(totals - 1).max() > 0.05:
            raise InputError(
                f"Survey {index + 1} counts consumers who buy nothing, so the agents must stand for the whole "
                'population, but their weights do not sum to 1. Set population = "buyers", or use other agents.'
            )
        weights = np.bincount(codes, minlength=len(markets)) / (
            markets.total(shares) if survey.population == "buyers" else totals
        )
        choices = _choices(spec, survey, table, products, markets, codes)
        table = _with_pairs(spec, table, codes, agents)
        found[index] = Records(table, Groups(codes, markets.labels), choices, weights / weights.max())
    return found


def _markets(spec: Specification, table: Table, markets: Groups) -> Array:
    if table.find(spec.columns.market) is None and len(markets) == 1:
        return np.zeros(len(table), dtype=int)
    codes = positions(table.groups(table.require(spec.columns.market, "which gives each respondent's market")), markets)
    if (codes < 0).any():
        raise InputError(
            f"In {table.rows(codes < 0)} of {table.source}, the market has no products. Spell markets the same way in "
            "both tables, or remove those respondents."
        )
    return codes


def _with_pairs(spec: Specification, table: Table, codes: Array, agents: Agents) -> Table:
    """A respondent who is named as one of the agents, such as a postcode, has that agent's distances and the like."""
    words, name = words_about_consumers(spec), spec.columns.agent
    stems = {own: folded(own.rstrip(string.digits)) for own in agents.table.names if own[-1:].isdigit()}
    lacking = [own for own, stem in stems.items() if stem in words and not table.find(own)]
    if not lacking or (column := agents.table.find(name)) is None:
        return table
    people, why = agents.table.groups(column), f"by which to find each respondent's '{stems[lacking[0]]}'"
    keys, first = np.unique(agents.markets.codes * len(people) + people.codes, return_index=True)
    theirs = positions(table.groups(table.require(name, why)), people)
    who = in_market(pd.Index(keys), people, codes, theirs)
    if (who < 0).any():
        raise InputError(
            f"In {table.rows(who < 0)} of {table.source}, '{name}' is no agent of the respondent's market. Spell it as "
            f"in {agents.table.source}, or remove those respondents."
        )
    return table.changed({own: agents.table.floats(own)[first[who]] for own in lacking})


def _choices(
    spec: Specification, survey: Survey, table: Table, products: Table, markets: Groups, codes: Array
) -> Array:
    # A label that is neither a product nor the outside good is refused, so there is nothing to doubt.
    everyone, table = survey.population == "everyone", table.reporting_to([])
    if table.find(spec.columns.product) is None and (column := table.find(INDICES)):
        place = table.numbers(column) - everyone
        rows = dict(zip(zip(markets.codes, places(products, markets), strict=True), range(len(products)), strict=True))
        found = np.array([rows.get(pair, -1) for pair in zip(codes, place, strict=True)])
        outside = (place == -1) & everyone
    else:
        found = product_rows(spec, products, markets, table, codes)
        labels = table.groups(table.require(spec.columns.product, ""))
        outside = labels.by_row == labels.find(survey.outside, "product", "micro.outside")
    if (both := outside & (found >= 0)).any():
        raise InputError(
            f"In {table.rows(both)} of {table.source}, '{survey.outside}' is a product too. Set micro.outside."
        )
    if (unknown := (found < 0) & ~outside).any():
        raise InputError(
            f"In {table.rows(unknown)} of {table.source}, the choice is no product of the respondent's market. Correct "
            f"those rows. For those who bought nothing write '{survey.outside}', or set micro.outside to your label."
        )
    if outside.any() and not everyone:
        raise InputError(
            f'{table.source} has respondents who bought nothing, in {table.rows(outside)}. Set population = "everyone".'
        )
    if everyone and not outside.any() and "population" not in survey.model_fields_set:
        raise InputError(
            f'Every respondent in {table.source} bought something. Set population = "buyers" if only buyers were '
            'asked, or "everyone" if not.'
        )
    return found
