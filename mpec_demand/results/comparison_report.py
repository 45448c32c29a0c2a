"""A comparison of MPEC and NFP, as text and as HTML."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from . import html
from .charts import line_chart
from .text import number, paragraph, text_table

AGREE = 1e-6
_MEASURES = {
    "objective": ("objective", 10),
    "gap": ("gap to MPEC's estimates", 2),
    "reduced_gradient": ("reduced gradient", 2),
    "share_error": ("share error at the last iterate", 2),
    "iterations": ("iterations", 9),
    "inner_iterations": ("inner iterations per market", 5),
    "seconds": ("seconds", 3),
    "memory_mib": ("memory, MiB", 4),
}


def findings(table: pd.DataFrame) -> list[str]:
    """Who won, in words. The first two rows are MPEC and NFP at the model's own tolerance."""
    mpec, nfp, found = table.iloc[0], table.iloc[1], []
    if not (mpec["converged"] and nfp["converged"]):
        found.append(
            f"Only {'MPEC' if mpec['converged'] else 'NFP'} converged."
            if mpec["converged"] or nfp["converged"]
            else "Neither method converged."
        )
    elif nfp["gap"] < 100 * AGREE:
        found.append(f"MPEC and NFP reach the same minimum: the estimates agree to {max(nfp['gap'], 1e-16):.0e}.")
    else:
        found.append(
            "The methods reach different minima, and "
            f"{'MPEC' if mpec['objective'] <= nfp['objective'] else 'NFP'}'s objective is lower. Try more starts."
        )
    ratio = nfp["seconds"] / mpec["seconds"]
    if 1 / 1.1 < ratio < 1.1:
        found.append("They take about the same time.")
    else:
        found.append(f"{'MPEC' if ratio > 1 else 'NFP'} is {max(ratio, 1 / ratio):.1f} times faster.")
    for name, row in table.iloc[2:].iterrows():
        verdict = "still converges" if row["converged"] else "does not reach a minimum"
        found.append(f"{name} {verdict}, and its estimates differ from MPEC's by up to {row['gap']:.2g}, relative.")
    return found


def _measures(table: pd.DataFrame) -> tuple[list[str], list[list[str]]]:
    rows = [["converged", *("yes" if value else "NO" for value in table["converged"])]]
    rows += [[title, *(number(value, digits) for value in table[name])] for name, (title, digits) in _MEASURES.items()]
    return ["", *table.index], rows


def _estimates(params: pd.DataFrame) -> tuple[list[str], list[list[str]]]:
    return ["parameter", *params.columns], [
        [name, *(number(v, 8) for v in values)] for name, *values in params.itertuples()
    ]


def comparison_text(table: pd.DataFrame, params: pd.DataFrame) -> str:
    return "\n\n".join(
        [paragraph(" ".join(findings(table))), text_table(*_measures(table)), text_table(*_estimates(params))]
    )


def convergence_plot(histories: Mapping[str, pd.DataFrame]) -> str:
    """Each iterate's distance from where MPEC's same GMM step ended."""
    ends = next(iter(histories.values())).groupby("step")["objective"].last()
    series = {}
    for name, history in histories.items():
        gap = (history["objective"] - history["step"].map(ends)).abs().to_numpy()
        series[name] = history["seconds"].to_numpy(), np.maximum(gap, 1e-12)
    return line_chart(series, "Distance from MPEC's final objective", "seconds", "absolute difference")


def comparison_page(table: pd.DataFrame, params: pd.DataFrame, histories: Mapping[str, pd.DataFrame]) -> str:
    first, *others = findings(table)
    errors = {name: (each["seconds"].to_numpy(), each["violation"].to_numpy()) for name, each in histories.items()}
    note = (
        "Each run starts from the same values, alone in a fresh process. Memory is its peak, less that before it began."
    )
    return html.page(
        "MPEC and the nested fixed point",
        [
            html.banner(first, bool(table["converged"].iloc[:2].all())),
            html.bullets(others),
            html.table(*_measures(table)),
            html.paragraph(note),
            html.section(
                "Convergence",
                convergence_plot(histories),
                line_chart(errors, "Error in the equations", "seconds", "largest residual"),
            ),
            html.section("Estimates", html.table(*_estimates(params))),
        ],
    )
