"""Several estimates side by side, as text, Markdown, LaTeX, CSV or HTML. Labels stay text in each."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..errors import InputError, suggestion
from . import html
from .record import Record
from .text import number, printable, text_table
from .writing import csv_text

_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    def line(cells: Sequence[str]) -> str:
        return "| " + " | ".join(re.sub(r"[\\`*_\[\]<>|&$~]", r"\\\g<0>", printable(cell)) for cell in cells) + " |"

    return "\n".join([line(header), "|:--" + "|--:" * (len(header) - 1) + "|", *map(line, rows)])


def latex_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    def cell(text: str) -> str:
        return f"${text}$" if re.fullmatch(r"-[0-9.]+", text) else printable(text).translate(str.maketrans(_LATEX))

    top, *body = (" & ".join(map(cell, cells)) + r" \\" for cells in (header, *rows))
    rule = r"\hline"
    return "\n".join(
        [rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}", rule, top, rule, *body, rule, r"\end{tabular}"]
    )


_WRITERS = {"text": text_table, "markdown": markdown_table, "latex": latex_table, "html": html.table}
FORMATS = (*_WRITERS, "csv")


def side_by_side(records: Mapping[str, Record], style: str, digits: int) -> str:
    if style not in FORMATS:
        raise InputError(f"There is no table format '{style}'. {suggestion(style, FORMATS)}")
    names = list(dict.fromkeys(name for record in records.values() for name in record.parameters.index))
    columns = {}
    for title, record in records.items():
        table = record.parameters.assign(se=np.sqrt(np.diag(record.covariance)))
        table["fixed"] = table["lower"] == table["upper"]
        columns[title] = table.assign(se=table["se"].mask(table["fixed"])).reindex(names)
    if style == "csv":
        wide = {"parameter": [*names, "objective", "converged"]}
        for (title, table), record in zip(columns.items(), records.values(), strict=True):
            wide[title] = [*table["estimate"], record.objective, record.convergence.converged]
            wide[f"{title} se"] = [*table["se"], None, None]
        return csv_text(pd.DataFrame(wide))
    rows = []
    for name in names:
        own = [table.loc[name] for table in columns.values()]
        rows.append([name, *(number(each["estimate"], digits) for each in own)])
        errors = [
            "fixed" if each["fixed"] is True or each["fixed"] is np.True_ else number(each["se"], digits)
            for each in own
        ]
        rows.append(["", *(f"({text})" if text else "" for text in errors)])
    rows.append(["Objective", *(number(record.objective, digits + 2) for record in records.values())])
    rows.append(["Products", *(f"{record.counts['products']:,}" for record in records.values())])
    rows.append(["Converged", *("yes" if record.convergence.converged else "NO" for record in records.values())])
    return _WRITERS[style](["", *records], rows)
