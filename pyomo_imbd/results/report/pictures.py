"""A result's pictures as PNG data. One that cannot be drawn becomes a sentence."""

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
    png_base64: str


def draw(result: Any, names: Sequence[str], is_wanted: bool) -> tuple[list[Picture], list[str]]:
    """The pictures, and why any are missing. `names` are functions of `imbd.plot`."""
    if not names:
        return [], []
    if not is_wanted:
        return [], ["There are no pictures, because drawing them was interrupted."]
    if os.environ.get(SWITCH) == "0":
        return [], [f"There are no pictures, because {SWITCH} was set to 0."]
    try:
        import_module("matplotlib")
    except ImportError:
        return [], ["There are no pictures, because matplotlib is not installed."]
    drawn, undrawn = [], []
    for name in names:
        try:
            drawn.append(_picture(result, name))
        except Exception as error:  # The study is worth more than any picture of it.
            undrawn.append(f"The picture '{name}' could not be drawn: {error}")
    return drawn, undrawn


def _picture(result: Any, name: str) -> Picture:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    png = io.BytesIO()
    with offscreen(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Such as a letter of a name that the font lacks.
        figure = getattr(import_module("pyomo_imbd.plot"), name)(result)
        figure.set_dpi(_DOTS_PER_INCH)
        # `savefig` would go through the figure twice.
        FigureCanvasAgg(figure).print_png(png, metadata={"Software": None})
    title = figure.get_suptitle().replace(r"\$", "$")
    return Picture(title or name, base64.b64encode(png.getvalue()).decode())
