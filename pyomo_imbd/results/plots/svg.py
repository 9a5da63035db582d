"""A `Chart` as SVG for the report, which then need not import matplotlib. Lengths are in points."""

from __future__ import annotations

import html
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pyomo_imbd.common.text import printable
from pyomo_imbd.network.settings import Floats
from pyomo_imbd.results.plots.canvas import BAND, GREY, are_crowded
from pyomo_imbd.results.plots.charts import Chart, Dots, Panel

_POINTS_PER_INCH = 72
_LINE, _LEFT_MARGIN, _RIGHT_MARGIN, _TICK = 16, 56, 8, 3.5
_LETTER_OF_A_NAME = 4.8
_POINTS_PER_X_TICK, _POINTS_PER_Y_TICK = 55, 20


class _Axis(NamedTuple):
    """Values from `low` to `high` lie between `start` and `end` on the page."""

    low: float
    high: float
    start: float
    end: float

    @staticmethod
    def spanning(values: Floats, start: float, end: float) -> _Axis:
        known = values[np.isfinite(values)]
        low, high = (known.min(), known.max()) if len(known) else (0.0, 0.0)
        margin = 0.05 * (high - low if high - low > 1e-9 else max(abs(high), 1))
        return _Axis(low - margin, high + margin, start, end)

    def place(self, values: Any) -> Any:
        """To half a point, so that a drawing's size does not grow with the grid."""
        share = (values - self.low) / (self.high - self.low)
        return np.round(2 * (self.start + share * (self.end - self.start))) / 2

    def ticks(self, spacing: float) -> list[tuple[float, str]]:
        """Round values that are at least `spacing` points apart, with their labels."""
        least = (self.high - self.low) * spacing / max(abs(self.end - self.start), 2 * spacing)
        decade = 10.0 ** math.floor(math.log10(least))
        step = next(times * decade for times in (1, 2, 5, 10) if times * decade >= least)
        decimals = max(-math.floor(math.log10(step) + 1e-9), 0)
        steps = range(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        return [(k * step, f"{k * step:.{decimals}f}") for k in steps]


def drawing(chart: Chart) -> bytes:
    width, height = (round(_POINTS_PER_INCH * inches) for inches in chart.size)
    title = chart.title.split("\n")
    parts = [_text(width / 2, _LINE * (k + 1), line, size=12) for k, line in enumerate(title)]
    top = _LINE * (len(title) + 0.5)
    room = (height - top - 1.5 * _LINE) / len(chart.panels)
    for k, panel in enumerate(chart.panels):
        parts += _panel(panel, k, width, top + k * room, top + (k + 1) * room)
    parts.append(_legend(chart, width / 2, height - _LINE / 2))
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" '
        f'width="{width}pt" height="{height}pt" font-family="sans-serif" font-size="10" '
        f'text-anchor="middle" style="background:white">{"".join(parts)}</svg>'
    ).encode()


def _panel(panel: Panel, number: int, width: float, top: float, bottom: float) -> Iterator[str]:
    left, right = _LEFT_MARGIN, width - _RIGHT_MARGIN
    if panel.title:
        yield _text(left, top + 11, panel.title, anchor="start")
        top += _LINE
    if panel.x_label:
        yield _text((left + right) / 2, bottom - 4, panel.x_label)
        bottom -= _LINE
    is_upright = are_crowded(panel.names)
    bottom -= 8 + (_LETTER_OF_A_NAME * max(map(len, panel.names)) if is_upright else 12)
    x = _Axis.spanning(np.array([-0.5, len(panel.low) - 0.5]), left, right)
    values = np.concatenate([panel.low, panel.high, *(dots.values for dots in panel.dots)])
    y = _Axis.spanning(values, bottom, top)
    yield _band(panel, x, y)
    yield from _axes(panel, x, y, is_upright)
    if panel.stems:
        stems = zip(x.place(np.arange(len(panel.low))), *map(y.place, panel.stems), strict=True)
        yield _lines("".join(f"M{at:g} {a:g}V{b:g}" for at, a, b in stems), GREY)
    for k, dots in enumerate(panel.dots):
        yield _dots(dots, f"dot{number}-{k}", x, y)


def _band(panel: Panel, x: _Axis, y: _Axis) -> str:
    """A rectangle for each run of items with the same range."""
    edges, firsts = np.unique(x.place(np.arange(len(panel.low) + 1) - 0.5), return_index=True)
    low, high = (y.place(limit[firsts[1:] - 1]) for limit in (panel.low, panel.high))
    starts = np.flatnonzero(np.r_[True, (low[1:] != low[:-1]) | (high[1:] != high[:-1])])
    runs = np.c_[edges[starts], edges[np.r_[starts[1:], -1]], low[starts], high[starts]]
    known = runs[np.isfinite(runs).all(axis=1)].tolist()
    path = "".join(f"M{a:g} {below:g}H{b:g}V{above:g}H{a:g}z" for a, b, below, above in known)
    return f'<path d="{path}" fill="{BAND}"/>'


def _axes(panel: Panel, x: _Axis, y: _Axis, is_upright: bool) -> Iterator[str]:
    left, bottom = x.start, y.start
    frame = f"M{left:g} {y.end:g}V{bottom:g}H{x.end:g}"
    for value, label in y.ticks(_POINTS_PER_Y_TICK):
        at = y.place(value)
        frame += f"M{left:g} {at:g}h{-_TICK}"
        yield _lines(f"M{left:g} {at:g}H{x.end:g}", "#e6e6e6")
        yield _text(left - 2 * _TICK, at + 3.5, label, anchor="end")
    for value, label in list(enumerate(panel.names)) or x.ticks(_POINTS_PER_X_TICK):
        at, size = x.place(value), 8 if panel.names else 10
        frame += f"M{at:g} {bottom:g}v{_TICK}"
        if is_upright:
            yield _text(at + 3, bottom + 6, label, size, anchor="end", turn=-90)
        else:
            yield _text(at, bottom + 5 + size, label, size)
    yield _lines(frame, "black")
    yield _text(12, (bottom + y.end) / 2, panel.y_label, turn=-90)


def _dots(dots: Dots, name: str, x: _Axis, y: _Axis) -> str:
    """As the markers of an unseen line, which takes the fewest bytes for each."""
    shown = np.flatnonzero(np.isfinite(dots.values))
    places = zip(x.place(shown).tolist(), y.place(dots.values[shown]).tolist(), strict=True)
    points = [f"{across:g},{down:g}" for across, down in dict.fromkeys(places)]
    hollow = f'fill="none" stroke="{dots.colour}" stroke-width="{dots.outline:g}"'
    paint = hollow if dots.outline else f'fill="{dots.colour}"'
    return (
        f'<marker id="{name}" overflow="visible"><circle r="{dots.size**0.5 / 2:.2f}" {paint}/>'
        f'</marker><polyline points="{" ".join(points + points[:1])}" fill="none" '
        f'marker-start="url(#{name})" marker-mid="url(#{name})"/>'
    )


def _legend(chart: Chart, x: float, y: float) -> str:
    """One line of text, so that the browser spaces it."""
    keys = {}
    for panel in chart.panels:
        keys[panel.band_label] = "██", BAND
        keys |= {dots.label: ("○" if dots.outline else "●", dots.colour) for dots in panel.dots}
    entries = (
        f'<tspan dx="{18 if k else 0}" fill="{colour}">{mark}</tspan> {html.escape(label)}'
        for k, (label, (mark, colour)) in enumerate(keys.items())
    )
    return f'<text x="{x:g}" y="{y:g}">{"".join(entries)}</text>'


def _lines(path: str, colour: str) -> str:
    return f'<path d="{path}" fill="none" stroke="{colour}" stroke-width="0.8"/>'


def _text(
    x: float, y: float, text: str, size: int = 10, anchor: str = "middle", turn: int = 0
) -> str:
    return (
        f'<text transform="translate({x:g} {y:g}) rotate({turn})" font-size="{size}" '
        f'text-anchor="{anchor}">{html.escape(printable(text))}</text>'
    )
