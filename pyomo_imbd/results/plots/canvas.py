"""What all the pictures share: the figure, the colours and the labels."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

from pyomo_imbd.common.text import NOT_THE_NETWORK
from pyomo_imbd.errors import InputError
from pyomo_imbd.network.objectives import IN_MEGAWATTS
from pyomo_imbd.results.offscreen import is_offscreen

if TYPE_CHECKING:
    from pyomo_imbd.results.result import Result

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, GREEN, RED = "#0072b2", "#e69f00", "#009e73", "#d55e00"
PURPLE, SKY, GREY = "#cc79a7", "#56b4e9", "#8c8c8c"
BAND = "#e3f0f8"
MOST_LABELS = 40


def canvas(
    title: str, rows: int = 1, size: tuple[float, float] = (8, 4.2), **layout: Any
) -> tuple[Any, list[Any]]:
    """A figure, and its panels from top to bottom."""
    try:
        import matplotlib.figure
    except ImportError:
        raise ImportError(
            'Pictures need the "plot" extra: run pip install matplotlib, or pip install ".[plot]" '
            "in the project's folder"
        ) from None
    if is_offscreen.get():
        figure = matplotlib.figure.Figure(figsize=size, layout="constrained")
    else:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=size, layout="constrained", FigureClass=_figure_class())
    figure.suptitle(literal(title))
    panels = list(figure.subplots(rows, squeeze=False, **layout)[:, 0])
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(axis="y", color="0.9")
        panel.set_axisbelow(True)
    return figure, panels


def heading(result: Result, subject: str) -> str:
    caution = f"\n({NOT_THE_NETWORK})" if result.matches_network is False else ""
    return f"{result.network.name}: {subject}{caution}"


def legend(figure: Any, columns: int = 5) -> None:
    """One legend under the panels, where it hides nothing."""
    entries: dict[str, Any] = {}
    for panel in figure.axes:
        handles, labels = panel.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        key = figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False
        )
        for handle in key.legend_handles:
            if hasattr(handle, "set_sizes"):
                handle.set_sizes([36])


def name_ticks(panel: Any, names: Sequence[Any]) -> None:
    """Name the items at 0, 1, 2... along the bottom, where there is room."""
    if len(names) <= MOST_LABELS:
        texts = [literal(str(name)) for name in names]
        panel.set_xticks(range(len(texts)), texts, fontsize=8, rotation=90 * are_crowded(texts))


def are_crowded(names: Sequence[str]) -> bool:
    """Whether they must stand upright to fit along the bottom."""
    return len(names) * (max(map(len, names), default=0) + 1) > 100


def cost_axis(panel: Any, minimised: str) -> None:
    """Costs in full, with as many decimals as their spread needs."""
    low, high = panel.get_ylim()
    if high - low < 1e-4 * abs(high):  # Do not blow the solver's tolerance up into a slope.
        panel.set_ylim(low - 5e-5 * abs(high), high + 5e-5 * abs(high))
    panel.yaxis.set_major_formatter("{x:,.9g}")
    panel.set_ylabel(f"{minimised.title()} (MW)" if minimised in IN_MEGAWATTS else "Cost per hour")


def dot_size(count: int) -> float:
    return min(max(6000 / max(count, 1), 4), 36)


def literal(text: str) -> str:
    """matplotlib reads text between dollar signs as mathematics."""
    return text.replace("$", r"\$")


def require_solution(result: Result) -> None:
    if result.objective is None:
        raise InputError(
            f"there is no solution to draw, because the status is {result.status}; "
            "see result.diagnosis and plot.path"
        )


@cache
def _figure_class() -> Any:
    from matplotlib import get_backend, pyplot
    from matplotlib.figure import Figure

    class Picture(Figure):
        def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
            """A notebook would show it twice: as the cell's value, and as an open figure."""
            if "inline" in get_backend():
                pyplot.close(self)
            return {}

    return Picture
