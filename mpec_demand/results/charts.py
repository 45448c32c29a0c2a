"""Charts as SVG text. Matplotlib takes longer to import than most fits take, so it is loaded for the first one."""

import io
import threading
from collections.abc import Callable, Mapping
from html import escape
from typing import Any

import numpy as np

from ..arrays import Array

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
_STYLE = {
    "font.size": 9,
    "svg.fonttype": "none",
    "text.parse_math": False,  # A label with dollar signs stays text.
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "grid.color": "#e3e3e3",
}
_DRAWING = threading.Lock()
"""Matplotlib's settings are shared by all threads."""


def _chart(title: str, x_label: str, y_label: str, draw: Callable[[Any], None]) -> str:
    """It leaves the user's own Matplotlib settings and figures alone, and comes out the same each time."""
    from matplotlib import figure, style

    with _DRAWING, style.context(["default", _STYLE | {"svg.hashsalt": title}]):
        page, text = figure.Figure(figsize=(5.4, 3.0)), io.StringIO()
        axes = page.add_axes((0.13, 0.16, 0.84, 0.73), title=title, xlabel=x_label, ylabel=y_label)
        draw(axes)
        page.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return f'<svg role="img" aria-label="{escape(title)}"' + text.getvalue().split("<svg", 1)[1]


def line_chart(
    series: Mapping[str, tuple[Array, Array]],
    title: str,
    x_label: str,
    y_label: str,
    log_x: bool = False,
    joined: bool = True,
) -> str:
    """Values on a log scale. Those that are not positive and finite are left out."""
    usable = {name: np.isfinite(y) & (y > 0) & ((x > 0) | (not log_x)) for name, (x, y) in series.items()}

    def draw(axes: Any) -> None:
        axes.set_prop_cycle(color=COLOURS)
        for name, (x, y) in series.items():
            axes.plot(x[usable[name]], y[usable[name]], ".-" if joined else "o", label=name)
        axes.set(xscale="log" if log_x else "linear", yscale="log")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter("{x:g}")
        axes.minorticks_off()
        axes.legend(frameon=False)

    return _chart(title, x_label, y_label, draw) if any(mask.any() for mask in usable.values()) else ""


def histogram(values: Array, title: str, x_label: str) -> str:
    """The far tails go in the end bins, and the label then says so."""
    values = values[np.isfinite(values)]
    if not len(values):
        return ""
    low, high = np.quantile(values, [0.002, 0.998])
    far = high > low and np.ptp(values) > 2 * (high - low)
    values = np.clip(values, low, high) if far else values
    margin = 0.0 if np.ptp(values) > 1e-9 * np.abs(values).max() else abs(values[0]) / 10 or 1.0
    counts, edges = np.histogram(values, 40, (values.min() - margin, values.max() + margin))
    label = x_label + " (outliers are in the end bins)" * bool(far)
    return _chart(title, label, "products", lambda axes: axes.stairs(counts, edges, fill=True, color=COLOURS[0]))


def profile_chart(values: Array, objective: Array, verified: Array, lines: Mapping[str, float], name: str) -> str:
    """A profile with its critical values. Hollow points are upper bounds."""

    def draw(axes: Any) -> None:
        axes.plot(values, objective, "-", color=COLOURS[0])
        for kept, face in ((verified, COLOURS[0]), (~verified, "white")):
            axes.plot(values[kept], objective[kept], "o", color=COLOURS[0], markerfacecolor=face, markersize=4)
        for (label, height), colour in zip(lines.items(), COLOURS[1:], strict=False):
            axes.axhline(height, color=colour, linestyle="--", linewidth=1, label=label)
        low, high = min(objective.min(), *lines.values()), max(lines.values())
        axes.set_ylim(low - 0.1 * (high - low), min(2.5 * high - 1.5 * low, 1.05 * max(high, objective.max())))
        if np.ptp(values) > 20 * (middle := np.median(np.abs(values))) > 0:
            axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(middle)))
            axes.xaxis.set_major_formatter("{x:g}")
        axes.legend(frameon=False)

    return _chart(f"Profile of {name}", name, "continuously updated objective", draw)
