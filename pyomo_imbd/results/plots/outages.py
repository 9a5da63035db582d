"""The outages that are not secure."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pyomo_imbd.common.text import counted
from pyomo_imbd.errors import InputError
from pyomo_imbd.results.outages import OutageAnalysis, worst_first
from pyomo_imbd.results.plots.canvas import (
    BLUE,
    MOST_LABELS,
    ORANGE,
    RED,
    canvas,
    heading,
    legend,
    name_ticks,
    require_solution,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pyomo_imbd.results.result import Result

_LONGEST_LABEL = 28


def contingencies(result: Result) -> Figure:
    """The worst overload and voltage violation after each outage that is not secure."""
    require_solution(result)
    if (analysis := result.solution.part(OutageAnalysis)) is None:
        raise InputError("there are no outages to draw; give the study some contingencies")
    failing = worst_first(analysis.outages)
    subject = f"{len(failing):,} of {counted(len(analysis.outages), 'outage')} not secure"
    figure, panels = canvas(heading(result, subject), 2, (8, 5.5), sharex=True)
    places, many = np.arange(len(failing)), len(failing) > MOST_LABELS
    unsolved = sum(outage.status == "unsolved" for outage in failing)
    for panel, unit, colour, name in (
        (panels[0], "MVA", ORANGE, "Overload"),
        (panels[1], "p.u.", BLUE, "Voltage violation"),
    ):
        amounts = np.nan_to_num([outage.worst_in(unit).amount for outage in failing])
        if many:  # Thousands of bars are slow to draw, and thinner than a pixel.
            panel.stairs(amounts, np.arange(len(failing) + 1) - 0.5, color=colour, fill=True)
        else:
            panel.bar(places, amounts, color=colour)
        if unsolved:
            label = f"No power flow ({unsolved:,})"
            panel.axvspan(-0.5, unsolved - 0.5, color=RED, alpha=0.25, lw=0, label=label)
        panel.set(ylabel=f"{name}\n({unit})", ylim=(0, None))
    name_ticks(panels[1], [outage.label[:_LONGEST_LABEL] for outage in failing])
    panels[1].set_xlabel("Outages, worst first")
    legend(figure)
    return figure
