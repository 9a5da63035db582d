"""A result's pictures as data for a page. One that cannot be drawn becomes a sentence."""

from __future__ import annotations

import base64
import io
import os
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NamedTuple

from pyomo_imbd.results.offscreen import offscreen

SWITCH = "IMBD_REPORT_PICTURES"
# Sharp across a printed page. Unlike a drawing's, a bitmap's size does not grow with the grid.
_DOTS_PER_INCH = 130


class Picture(NamedTuple):
    description: str
    media_type: str
    content: bytes

    @property
    def address(self) -> str:
        return f"data:{self.media_type};base64,{base64.b64encode(self.content).decode()}"


def draw(result: Any, names: Sequence[str], is_wanted: bool) -> tuple[list[Picture], list[str]]:
    """The pictures, and why any are missing. `names` are functions of `imbd.plot`."""
    if not names:
        return [], []
    if not is_wanted:
        return [], ["There are no pictures, because drawing them was interrupted."]
    if os.environ.get(SWITCH) == "0":
        return [], [f"There are no pictures, because {SWITCH} was set to 0."]
    # Where one picture needs matplotlib it draws them all, so that they look alike.
    picture = _as_svg if _plots("charts").CHARTS.keys() >= set(names) else _as_png
    if picture is _as_png:
        try:
            import_module("matplotlib")
        except ImportError:
            return [], ["There are no pictures, because matplotlib is not installed."]
    drawn, undrawn = [], []
    for name in names:
        try:
            drawn.append(picture(result, name))
        except Exception as error:  # The study is worth more than any picture of it.
            undrawn.append(f"The picture '{name}' could not be drawn: {error}")
    return drawn, undrawn


def _plots(module: str) -> Any:
    """By name, since the plots import the results, and those import the report."""
    return import_module(f"pyomo_imbd.results.plots.{module}")


def _as_svg(result: Any, name: str) -> Picture:
    chart = _plots("charts").CHARTS[name](result)
    return Picture(chart.title, "image/svg+xml", _plots("svg").drawing(chart))


def _as_png(result: Any, name: str) -> Picture:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    png = io.BytesIO()
    with offscreen(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Such as a letter of a name that the font lacks.
        figure = getattr(import_module("pyomo_imbd.plot"), name)(result)
        figure.set_dpi(_DOTS_PER_INCH)
        # `savefig` would go through the figure twice.
        FigureCanvasAgg(figure).print_png(png, metadata={"Software": None})
    title = figure.get_suptitle().replace(r"\$", "$")
    return Picture(title or name, "image/png", png.getvalue())
