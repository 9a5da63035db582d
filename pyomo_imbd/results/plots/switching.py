"""The network, with the branches that a study has opened and closed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_imbd.errors import InputError
from pyomo_imbd.network import Branch
from pyomo_imbd.network.switching import every_branch
from pyomo_imbd.results.decisions import Switched
from pyomo_imbd.results.plots.canvas import BLUE, RED, canvas, heading, legend, require_solution
from pyomo_imbd.results.plots.network import bus_positions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pyomo_imbd.results.result import Result

# Beyond this many, bus numbers hide the branches.
_MOST_NUMBERED = 80


def switching(result: Result) -> Figure:
    """The branches that `reconfigure`, or a solve with `switchable`, has opened and closed."""
    require_solution(result)
    if (switched := result.solution.part(Switched)) is None:
        raise InputError("there is no switching to draw: it takes reconfigure, or switchable")
    network, opened, closed = result.network, switched.opened, switched.closed
    title = heading(result, f"{len(closed):,} closed and {len(opened):,} opened")
    figure, (panel,) = canvas(title, size=(9, 7))
    from matplotlib.collections import LineCollection

    points = bus_positions(network.replace(branches=every_branch(network), open_branches=()))
    panel.set_axis_off()
    panel.set_aspect("equal", adjustable="datalim")

    def draw(branches: Sequence[Branch], label: str, **style: Any) -> None:
        if lines := [points[[network.bus_index[bus] for bus in b.key[:2]]] for b in branches]:
            panel.add_collection(LineCollection(lines, label=label, **style))

    changed = {branch.key for branch in opened}
    still_open = [branch for branch in network.open_branches if branch.key not in changed]
    draw(network.branches, "In service", colors="0.6", linewidths=1.2)
    draw(still_open, "Stays open", colors="0.6", linewidths=1.2, linestyles=":")
    draw(closed, "Closed", colors=BLUE, linewidths=3)
    draw(opened, "Opened", colors=RED, linewidths=3, linestyles=(0, (1, 1)))
    panel.scatter(*points.T, float(np.clip(3000 / len(points), 1, 25)), "0.3", lw=0, zorder=3)
    sources = points[[network.bus_index[bus] for bus in network.references]]
    panel.scatter(*sources.T, 110, "0.1", marker="s", zorder=4, label="Reference bus")
    ends = {bus for branch in (*opened, *closed) for bus in branch.key[:2]}
    numbered = set(network.bus_index) if len(points) <= _MOST_NUMBERED else ends
    for bus in sorted(numbered) if len(numbered) <= _MOST_NUMBERED else ():
        at = points[network.bus_index[bus]]
        panel.annotate(str(bus), at, (5, 5), textcoords="offset points", fontsize=8)
    legend(figure)
    return figure
