"""A counterfactual as text and as HTML."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import tomli_w

from . import html
from .charts import histogram
from .text import number, paragraph, text_table

Tables = Mapping[str, pd.DataFrame]
MOST_ROWS = 30
_TOTALS = {
    "Prices, percent": (None, "price_change_percent"),
    "Inside share": ("share", None),
    "Consumer surplus": ("surplus", "surplus_change"),
    "Profit": ("profit", "profit_change"),
    "Fixed costs": (None, "fixed_cost_change"),
    "Tax revenue": (None, "tax_revenue"),
    "Total welfare": (None, "welfare_change"),
}
UNITS = "Money is per unit of market size, averaged over markets. Prices are those of the basket bought before."


def _verdict(about: Mapping[str, Any], tables: Tables) -> str:
    unsure = "THE ESTIMATE DID NOT CONVERGE, so these figures cannot be relied on. "
    return unsure * about["estimate_unconverged"] + _equilibria(about, tables)


def _equilibria(about: Mapping[str, Any], tables: Tables) -> str:
    counts = tables["markets"]["status"].value_counts()
    if about["converged"]:
        return (
            f"Equilibrium in {'the market' if counts.sum() == 1 else f'all {counts.sum():,} markets'}: the first- "
            "and second-order conditions hold."
        )
    return (
        "NOT CONVERGED. Markets by status: "
        + ", ".join(f"{status} {count:,}" for status, count in counts.items())
        + "."
    )


def _interval(row: pd.Series, column: str | None) -> str:
    return (
        f"{number(row[f'{column}_lower'], 4)} to {number(row[f'{column}_upper'], 4)}"
        if f"{column}_lower" in row
        else ""
    )


def _figures(total: pd.Series) -> dict[str, tuple[str | None, str | None]]:
    """Those of `_TOTALS` that there are, and the mean of each characteristic that was chosen again."""
    means = {f"Mean {name[5:-1]}": (name, None) for name in total.index if name.startswith("mean[") and name[-1] == "]"}
    return {name: pair for name, pair in _TOTALS.items() if pair[1] is None or pair[1] in total} | means


def _change(total: pd.Series, level: str | None, change: str | None) -> float:
    return float(total[change] if change else total[level] - total[f"{level}_before"])


def _sensitivity(table: pd.DataFrame) -> tuple[list[str], list[list[str]]]:
    cases = [row for _, row in table.iterrows()]
    rows = [[name, *(number(_change(case, *pair), 4) for case in cases)] for name, pair in _figures(cases[0]).items()]
    verified = ["Verified equilibrium", *("yes" if case["converged"] else "NO" for case in cases)]
    return ["change, at convexity", *table["convexity"]], [*rows, verified]


def _totals(about: Mapping[str, Any], tables: Tables) -> tuple[list[str], list[list[str]]]:
    total, rows = tables["totals"].iloc[0], []
    for name, (level, change) in _figures(total).items():
        levels = ["", ""] if level is None else [number(total[f"{level}_before"]), number(total[level])]
        size = _change(total, level, change)
        rows.append([name, *levels, number(size), *([_interval(total, change)] if about["bootstrap"] else [])])
    return ["", "before", "after", "change", *_interval_header(about)], rows


def _interval_header(about: Mapping[str, Any]) -> list[str]:
    return [f"{100 * about['bootstrap']['level']:g}% interval"] if about["bootstrap"] else []


def _largest(
    about: Mapping[str, Any], table: pd.DataFrame, labels: int, columns: dict[str, str], most: int
) -> tuple[list[str], list[list[str]]]:
    """The rows with the largest changes in the first of `columns`. The table begins with `labels` columns of labels."""
    first, *others = columns
    rows = []
    for position in table[first].abs().fillna(float("inf")).nlargest(most).index:
        row = table.iloc[[position]].astype(object).iloc[0]
        change = [number(row[first], 4), *([_interval(row, first)] if about["bootstrap"] else [])]
        rows.append([*map(str, row.iloc[:labels]), *change, *(number(row[name], 4) for name in others)])
    return [*table.columns[:labels], columns[first], *_interval_header(about), *map(columns.__getitem__, others)], rows


def _firms(about: Mapping[str, Any], tables: Tables, most: int) -> tuple[list[str], list[list[str]]]:
    columns = {"price_change_percent": "price change, %", "profit_before": "profit before", "profit": "profit after"}
    return _largest(about, tables["firms"], 1, columns, most)


def counterfactual_text(about: Mapping[str, Any], tables: Tables) -> str:
    parts = [paragraph(_verdict(about, tables)), text_table(*_totals(about, tables)), paragraph(UNITS)]
    parts += [text_table(*_sensitivity(tables["sensitivity"]))] if "sensitivity" in tables else []
    parts.append(text_table(*_firms(about, tables, 8)))
    return "\n\n".join([*parts, *(paragraph(warning, "Warning: ") for warning in about["warnings"])])


def headline_html(about: Mapping[str, Any], tables: Tables) -> str:
    sound = about["converged"] and not about["estimate_unconverged"]
    parts = [html.banner(_verdict(about, tables), sound), html.table(*_totals(about, tables))]
    parts += ["<br>", html.table(*_sensitivity(tables["sensitivity"]))] if "sensitivity" in tables else []
    return "\n".join([*parts, html.paragraph(UNITS), html.bullets(about["warnings"])])


def counterfactual_page(about: Mapping[str, Any], tables: Tables) -> str:
    products = tables["products"]
    percent = (100 * products["price_change"] / products["price_before"]).to_numpy()
    by_product = {"price_change": "price change", "price_before": "price before", "price": "price after"}
    by_product |= {"share_before": "share before", "share": "share after"}
    by_market = {"price_change_percent": "price change, %", "surplus_change": "surplus change"}
    by_market |= {
        "profit_change": "profit change",
        "hhi_before": "HHI before",
        "hhi": "HHI after",
        "foc_error": "error",
    }
    shown = html.paragraph(
        f"Tables show up to {MOST_ROWS} rows with the largest price changes. The CSV files have all."
    )
    return html.page(
        "Counterfactual",
        [
            headline_html(about, tables),
            html.section("Scenario", html.code(tomli_w.dumps(about["scenario"]) or "# no change")),
            html.section("Price changes", histogram(percent, "Change in each product's price", "percent"), shown),
            html.section("Firms", html.table(*_firms(about, tables, MOST_ROWS))),
            html.section("Products", html.table(*_largest(about, products, 3, by_product, MOST_ROWS), left=3)),
            html.section("Markets", html.table(*_largest(about, tables["markets"], 2, by_market, MOST_ROWS), left=2)),
        ],
    )
