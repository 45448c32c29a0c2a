"""Small SVG charts. They are drawn here because importing a plotting library would take longer than most fits."""

import math
from collections.abc import Callable, Mapping, Sequence
from html import escape

import numpy as np

from ..arrays import Array

WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM = 520, 280, 62, 18, 34, 44
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")


class _Axis:
    def __init__(self, low: float, high: float, pixels: tuple[float, float], log: bool = False) -> None:
        if log:
            low, high = math.floor(math.log10(low)), math.ceil(math.log10(high) + 1e-9)
            step = float(math.ceil((high - low) / 6))
        else:
            margin = 0.0 if high - low > 1e-9 * abs(high) else abs(high) / 10 or 1.0
            low, high = low - margin, high + margin
            power = 10 ** math.floor(math.log10((high - low) / 5))
            step = next(power * k for k in (1, 2, 5, 10) if power * k >= (high - low) / 6)
        self.log, self.pixels = log, pixels
        self.ticks = step * np.arange(math.floor(low / step + 1e-9), math.ceil(high / step - 1e-9) + 1)

    def place(self, values: Array | float) -> Array:
        return np.asarray(np.interp(np.log10(values) if self.log else values, self.ticks[[0, -1]], self.pixels))

    def labelled(self) -> list[tuple[float, str]]:
        values = 10.0**self.ticks if self.log else self.ticks
        return [(float(self.place(value)), f"{value + 0.0:.6g}") for value in values]


def _figure(title: str, x_label: str, y_label: str, x: _Axis, y: _Axis, marks: Sequence[str], extra: int = 0) -> str:
    parts = [f'<text x="{LEFT}" y="18" font-weight="600" font-size="13">{escape(title)}</text>']
    for at, label in y.labelled():
        parts.append(f'<path d="M{LEFT} {at:.1f}H{WIDTH - RIGHT}" stroke="#e3e3e3"/>')
        parts.append(f'<text x="{LEFT - 6}" y="{at + 4:.1f}" text-anchor="end">{label}</text>')
    parts += [
        f'<text x="{at:.1f}" y="{HEIGHT - BOTTOM + 16}" text-anchor="middle">{label}</text>'
        for at, label in x.labelled()
    ]
    parts.append(
        f'<text x="{(LEFT + WIDTH - RIGHT) / 2}" y="{HEIGHT - 8}" text-anchor="middle">{escape(x_label)}</text>'
    )
    parts.append(
        f'<text transform="translate(12 {HEIGHT / 2 - 5}) rotate(-90)" text-anchor="middle">{escape(y_label)}</text>'
    )
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT + extra}" width="{WIDTH}" role="img" '
        f'aria-label="{escape(title)}" font-family="sans-serif" font-size="11" fill="#222">'
        f'<rect width="100%" height="100%" fill="white"/>{"".join([*parts, *marks])}</svg>'
    )


def line_chart(
    series: Mapping[str, tuple[Array, Array]],
    title: str,
    x_label: str,
    y_label: str,
    log_x: bool = False,
    joined: bool = True,
) -> str:
    """Values on a log scale. Those that are not positive and finite are left out."""
    usable: Callable[[Array, Array], Array] = lambda x, y: np.isfinite(y) & (y > 0) & ((x > 0) | (not log_x))  # noqa: E731
    series = {name: (x[usable(x, y)], y[usable(x, y)]) for name, (x, y) in series.items() if usable(x, y).any()}
    if not series:
        return ""
    xs, ys = (np.concatenate(side) for side in zip(*series.values(), strict=True))
    across = _Axis(xs.min() if log_x else 0, xs.max(), (LEFT, WIDTH - RIGHT), log_x)
    up = _Axis(ys.min(), ys.max(), (HEIGHT - BOTTOM, TOP), log=True)
    marks = []
    for index, (name, (x, y)) in enumerate(series.items()):
        colour, points = (
            COLOURS[index % len(COLOURS)],
            list(zip(across.place(x).round(1), up.place(y).round(1), strict=True)),
        )
        if joined:
            marks.append(
                f'<polyline points="{" ".join(f"{a},{b}" for a, b in points)}" fill="none" stroke="{colour}" '
                'stroke-width="1.6"/>'
            )
        marks += [f'<circle cx="{a}" cy="{b}" r="{2.2 if joined else 4}" fill="{colour}"/>' for a, b in points[:200]]
        left, top = LEFT + index % 2 * 225, HEIGHT + 10 + index // 2 * 16
        marks.append(
            f'<circle cx="{left}" cy="{top - 4}" r="4" fill="{colour}"/><text x="{left + 9}" '
            f'y="{top}">{escape(name)}</text>'
        )
    return _figure(title, x_label, y_label, across, up, marks, 16 * ((len(series) + 1) // 2) + 2)


def histogram(values: Array, title: str, x_label: str) -> str:
    """The far tails go in the end bins, and the label then says so."""
    values = values[np.isfinite(values)]
    if not len(values):
        return ""
    low, high = np.quantile(values, [0.002, 0.998])
    far = high > low and np.ptp(values) > 2 * (high - low)
    values = np.clip(values, low, high) if far else values
    across = _Axis(values.min(), values.max(), (LEFT, WIDTH - RIGHT))
    counts, edges = np.histogram(
        np.clip(values, *across.ticks[[0, -1]]), np.linspace(across.ticks[0], across.ticks[-1], 41)
    )
    up = _Axis(0, max(5, counts.max()), (HEIGHT - BOTTOM, TOP))
    bars = [
        f'<rect x="{left:.1f}" y="{top:.1f}" width="{right - left - 1:.1f}" '
        f'height="{HEIGHT - BOTTOM - top:.1f}" fill="{COLOURS[0]}"/>'
        for left, right, top in zip(across.place(edges[:-1]), across.place(edges[1:]), up.place(counts), strict=True)
    ]
    return _figure(title, x_label + " (outliers are in the end bins)" * bool(far), "products", across, up, bars)
