"""Stata's files, with periods as Stata shows them and value labels beside the codes."""

import io
import re
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from .number_text import as_label, tidy

_PERIODS: dict[str, Callable[[pd.Timestamp], int | str]] = {
    "y": lambda day: day.year,
    "h": lambda day: f"{day.year}h{(day.month + 5) // 6}",
    "q": lambda day: f"{day.year}q{(day.month + 2) // 3}",
    "m": lambda day: f"{day.year}m{day.month}",
    "w": lambda day: f"{day.year}w{(day.timetuple().tm_yday + 6) // 7}",
}


def read_stata(file: Path | io.BytesIO) -> tuple[pd.DataFrame, dict[str, dict[str, str]]]:
    """The data and, by column, another name for each label: its value label, or the first day of its period."""
    with pd.read_stata(file, convert_categoricals=False, iterator=True) as reader:
        frame, sets = reader.read(), reader.value_labels()
        # pandas has no public way to tell a column's format, or which set of labels is its own.
        columns = list(zip(frame.columns, reader._fmtlist, reader._lbllist, strict=True))
    aliases = {}
    for name, form, labelled in columns:
        if period := re.match(r"%-?t?([yhqmw])", form):
            days = [day for day in frame[name].dropna().unique() if hasattr(day, "year")]
            if shown := {day: _PERIODS[period[1]](day) for day in days}:
                frame[name] = frame[name].map(shown)
                aliases[tidy(name)] = {str(label): as_label(day) for day, label in shown.items()}
        elif labelled in sets:
            aliases[tidy(name)] = {as_label(code): as_label(text) for code, text in sets[labelled].items() if text}
    return frame, aliases
