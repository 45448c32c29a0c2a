"""The tables and keys of a scenario file."""

import os
import warnings
from collections.abc import Callable, Mapping
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, FiniteFloat, PlainSerializer, WrapValidator, model_validator

from ..errors import InputError
from .files import TypedNumber, read_toml
from .model import assign
from .schema import ConductName, Label, Section, WeightsSetting, checked


def _several(given: Any) -> Any:
    if isinstance(given, dict | str | int | float | date | np.generic):
        return [given]
    return given.tolist() if hasattr(given, "tolist") else given


def _as_cell(given: Any, check: Callable[[Any], Any]) -> Any:
    """A number keeps its text, and a whole one its digits, in case the column holds codes."""
    given = given.item() if isinstance(given, np.generic) else given
    if isinstance(given, date):
        return str(given).removesuffix(" 00:00:00")
    if isinstance(given, int) and abs(given) > 2**53:
        return str(given)
    return given if isinstance(given, TypedNumber) and np.isfinite(given) else check(given)


def _plain_cell(cell: float | str) -> Any:
    return cell if isinstance(cell, str) else float(cell)


Cell = Annotated[FiniteFloat | str, WrapValidator(_as_cell), PlainSerializer(_plain_cell)]
_Cost = Annotated[FiniteFloat, Field(ge=0)]
Convexity = _Cost | dict[str, _Cost]
Labels = Annotated[tuple[Label, ...], BeforeValidator(_several)]


class Selection(Section):
    """The products that meet every condition given. With none, all of them."""

    products: Labels | None = None
    firms: Labels | None = None
    markets: Labels | None = None
    where: str | None = None


class Divestiture(Selection):
    to: Label


class Change(Selection):
    """Of cost, or of a column: a new value, or a factor and then an amount to add."""

    value: FiniteFloat | None = None
    multiply: FiniteFloat = 1.0
    add: FiniteFloat = 0.0

    @model_validator(mode="after")
    def _check(self) -> "Change":
        given = {"value", "multiply", "add"} & self.model_fields_set
        if not given or ("value" in given and len(given) > 1):
            raise ValueError("give either value, or one or both of multiply and add.")
        return self


class ColumnChange(Change):
    column: str
    value: Cell | None = None  # type: ignore[assignment]


class Tariff(Selection):
    """Each amount is a number, or a formula in the products' columns."""

    unit: FiniteFloat | str = 0.0
    rate: FiniteFloat | str = 0.0

    @model_validator(mode="after")
    def _check(self) -> "Tariff":
        if not {"unit", "rate"} & self.model_fields_set:
            raise ValueError("give an amount per unit, a rate (0.1 for 10%), or both.")
        if not isinstance(self.rate, str) and self.rate <= -1:
            raise ValueError(f"rate should be greater than -1, not {self.rate:g}.")
        return self


class Tax(Tariff):
    consumers: str | None = None


class Entrant(Section):
    firm: Label
    product: Label | None = None
    like: Label | None = None
    markets: Labels | None = None
    values: dict[str, Cell] = Field(default_factory=dict)
    xi: FiniteFloat | None = None
    cost: FiniteFloat | None = None
    price: FiniteFloat | None = None


class Scenario(Section):
    markets: Labels | None = None
    merge: tuple[Annotated[tuple[Label, ...], Field(min_length=2)], ...] = ()
    conduct: ConductName | None = None
    profit_weights: WeightsSetting | None = None
    conduct_before: ConductName | None = None
    divest: Annotated[tuple[Divestiture, ...], BeforeValidator(_several)] = ()
    remove: Annotated[tuple[Selection, ...], BeforeValidator(_several)] = ()
    enter: Annotated[tuple[Entrant, ...], BeforeValidator(_several)] = ()
    change: Annotated[tuple[ColumnChange, ...], BeforeValidator(_several)] = ()
    costs: Annotated[tuple[Change, ...], BeforeValidator(_several)] = ()
    tariff: Annotated[tuple[Tariff, ...], BeforeValidator(_several)] = ()
    tax: Annotated[tuple[Tax, ...], BeforeValidator(_several)] = ()
    subsidy: Annotated[tuple[Tax, ...], BeforeValidator(_several)] = ()
    hold: Annotated[tuple[Selection, ...], BeforeValidator(_several)] = ()
    rechoose: bool = False
    residuals: Literal["keep", "zero"] = "keep"
    convexity: Annotated[tuple[Convexity, ...], BeforeValidator(_several), Field(min_length=1, max_length=20)] = (0.0,)

    @model_validator(mode="after")
    def _check(self) -> "Scenario":
        if "convexity" in self.model_fields_set and not self.rechoose:
            raise ValueError(
                "convexity is a cost of choosing characteristics again. Set rechoose = true, or remove it."
            )
        if len({each.consumers for each in self.tax + self.subsidy} - {None}) > 4:
            raise ValueError("taxes and subsidies can name at most 4 groups of consumers. Combine some.")
        return self

    def selections(self) -> list[Selection]:
        parts = (self.divest, self.remove, self.change, self.costs, self.tariff, self.tax, self.subsidy, self.hold)
        return [each for part in parts for each in part]


def read_scenario(given: Mapping[str, Any] | str | os.PathLike[str] | None, settings: Mapping[str, Any]) -> Scenario:
    if isinstance(given, str | os.PathLike):
        tables, source = read_toml(Path(given)), os.fspath(given)
        if not tables and not settings:
            warnings.warn(f"{source} is empty, so the scenario changes nothing.", stacklevel=3)
    elif given is None or isinstance(given, Mapping):
        tables, source = {}, "scenario"
        settings = {**(given or {}), **settings}
    else:
        raise InputError(f"A scenario is a path or a dictionary, not a {type(given).__name__}.")
    for key, value in settings.items():
        assign(tables, key, value)
    return checked(Scenario, tables, source)
