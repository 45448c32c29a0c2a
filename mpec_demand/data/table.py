"""`Table`: a user's data, with access to its columns that refuses bad values by name and row."""

import fnmatch
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import InputError, counted, listing, suggestion
from .numbers import as_label, decimal_marks, parse_number, tidy


@dataclass(frozen=True)
class Groups:
    """Rows sorted into groups. Labels are in sorted order, so nothing depends on the order of the rows."""

    codes: Array
    labels: list[str]

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.codes, minlength=len(self))

    @cached_property
    def members(self) -> list[Array]:
        """Each group's rows."""
        return np.split(np.argsort(self.codes, kind="stable"), np.cumsum(self.sizes)[:-1])

    def take(self, rows: Array | slice) -> "Groups":
        return Groups(self.codes[rows], self.labels)

    def total(self, values: Array) -> Array:
        return np.bincount(self.codes, values, len(self))

    def named(self, chosen: Array) -> list[str]:
        """The labels of the groups that a mask selects."""
        return [self.labels[index] for index in np.flatnonzero(chosen)]


def folded(name: str) -> str:
    return "_".join(tidy(name).casefold().split())


def natural_order(label: str) -> tuple[list[str | int], str]:
    """A sort key under which "market 9" comes before "market 10"."""
    parts = re.split(r"([0-9]{1,30})", label)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], label


def typed_labels(labels: pd.Series) -> pd.Series:
    """Labels as whole numbers if every one is exactly that, and otherwise as text."""
    codes, distinct = pd.factorize(labels)
    texts = distinct.tolist()
    if all(map(re.compile(r"0|-?[1-9][0-9]{0,17}").fullmatch, texts)):
        return pd.Series(np.array(list(map(int, texts)), dtype=np.int64)[codes], labels.index, name=labels.name)
    return labels.astype(str)


class Table:
    """A data frame with the name that messages call it by. Rows are counted from 1, under the header."""

    def __init__(self, frame: pd.DataFrame, source: str, decimal: str | None = None) -> None:
        self.source, self.decimal = source, decimal
        self.index = frame.index
        self.names = [tidy(str(name)) for name in frame.columns]
        self.frame = frame.set_axis(self.names, axis=1).reset_index(drop=True)
        self._numbers: dict[str, Array] = {}
        self._groups: dict[str, Groups] = {}
        if repeated := self.frame.columns[self.frame.columns.duplicated()].unique().tolist():
            raise InputError(f"{source} repeats the {counted('column name', repeated)}. Give each column its own name.")
        if not len(frame):
            raise InputError(f"{source} has no rows of data. Check that it is the right file.")

    def __len__(self) -> int:
        return len(self.frame)

    def about(self) -> dict[str, Any]:
        """What is stored beside the frame, as JSON: `Table(frame, **about)` is this table again."""
        return {"source": self.source, "decimal": self.decimal}

    def changed(self, columns: Mapping[str, Array], rows: Array | None = None) -> "Table":
        """A copy of some rows, or of all, with new values for some columns."""
        frame = self.frame if rows is None else self.frame.iloc[rows]
        return Table(frame.assign(**columns), self.source, self.decimal)

    def find(self, name: str) -> str | None:
        """The column of that name, allowing for letter case and spacing unless that is ambiguous."""
        if name in self.frame.columns:
            return name
        alike = [column for column in self.names if folded(column) == folded(name)]
        if len(alike) > 1:
            raise InputError(f"'{name}' could be any of {listing(alike)} in {self.source}. Use the exact name.")
        return alike[0] if alike else None

    def require(self, name: str, purpose: str) -> str:
        if (found := self.find(name)) is None:
            raise InputError(f"{self.source} has no column '{name}', {purpose}. {suggestion(name, self.names)}")
        return found

    def matching(self, pattern: str) -> list[str]:
        """The columns that match a pattern with * or ?."""
        return [name for name in self.names if fnmatch.fnmatchcase(folded(name), folded(pattern))]

    def rows(self, chosen: Array) -> str:
        """For example "rows 3, 7", for a mask."""
        return counted("row", (np.flatnonzero(chosen) + 1).tolist())

    def numbers(self, name: str) -> Array:
        """A column as finite floats."""
        if name not in self._numbers:
            column = self.frame[name]
            if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
                values = column.to_numpy(dtype=float, na_value=np.nan)
            else:
                values = self._parse(name)
            self._refuse_missing(name, np.isnan(values))
            if np.isinf(values).any():
                raise InputError(
                    f"Column '{name}' of {self.source} is infinite in {self.rows(np.isinf(values))}. "
                    "Look for a division by zero or the log of zero, and correct those values."
                )
            self._numbers[name] = values
        return self._numbers[name]

    def groups(self, name: str) -> Groups:
        """A column as identifiers."""
        if name not in self._groups:
            codes, values = pd.factorize(self.frame[name])
            texts = [as_label(value) for value in values]
            self._refuse_missing(name, np.array([not text for text in texts] + [True])[codes])
            labels = sorted(set(texts), key=natural_order)
            self._groups[name] = Groups(pd.Index(labels).get_indexer(texts)[codes], labels)
        return self._groups[name]

    def identifiers(self, name: str) -> pd.Series:
        """A column of labels for output. Text that is exactly a whole number becomes one."""
        column = self.frame[name]
        if pd.api.types.is_numeric_dtype(column) or pd.api.types.is_datetime64_any_dtype(column):
            return column
        groups = self.groups(name)
        return pd.Series(typed_labels(pd.Series(groups.labels)).to_numpy()[groups.codes], name=name)

    def _parse(self, name: str) -> Array:
        codes, values = pd.factorize(self.frame[name])
        texts = [value for value in values if isinstance(value, str)]
        decimal = self.decimal or self._decimal_mark(name, texts)
        parsed = [
            float(value) if isinstance(value, int | float | np.number) else self._cell(value, decimal)
            for value in values
        ]
        wrong = np.array([value is None for value in parsed] + [False])[codes]
        if wrong.any():
            raise InputError(
                f"Column '{name}' of {self.source} should hold numbers, but has '{values[codes[wrong][0]]!s:.40}' in "
                f"{self.rows(wrong)}. Correct those cells (remove any unit, % or currency sign) or, if the column "
                f"holds categories, write C({name}) in the formula."
            )
        return np.array([*parsed, np.nan], dtype=float)[codes]

    @staticmethod
    def _cell(value: object, decimal: str) -> float | None:
        return parse_number(value, decimal) if isinstance(value, str) else parse_number(str(value), ".")

    def _decimal_mark(self, name: str, texts: Iterable[str]) -> str:
        with_comma = [text for text in texts if "," in text and parse_number(text, ",") is not None]
        if not with_comma:
            return "."
        proven = decimal_marks(texts)
        if len(proven) == 1:
            return proven.pop()
        raise InputError(
            f"In column '{name}' of {self.source}, the comma in '{with_comma[0]}' could mark decimals or thousands. "
            'Set decimal = "," or decimal = "." under [data].'
        )

    def _refuse_missing(self, name: str, missing: Array) -> None:
        if missing.any():
            raise InputError(
                f"Column '{name}' of {self.source} has no value in {self.rows(missing)} (counting from the first row "
                "under the header): perhaps a failed merge, or a row of totals or units. Fill those cells in, or "
                "remove the rows."
            )
