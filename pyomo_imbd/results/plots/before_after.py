"""A volt/var study's voltages and loadings, beside those of its power flow."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_imbd.errors import InputError
from pyomo_imbd.network.verification import TOLERANCE
from pyomo_imbd.results.plots.canvas import (
    BLUE,
    GREY,
    RED,
    canvas,
    dot_size,
    heading,
    legend,
    name_ticks,
    require_solution,
)
from pyomo_imbd.results.plots.profiles import draw_band, limits_in_reach

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pyomo_imbd.results.result import Result

_MOST_BRANCHES = 20


def before_after(result: Result) -> Figure:
    """Every bus's voltage, and the fullest branches' loadings, before and after `voltvar`."""
    require_solution(result)
    if (before := result.before) is None:
        raise InputError("there is no before to draw: it takes a voltvar whose case has a flow")
    is_rated = result.branches["loading_percent"].notna().any()
    title = heading(result, f"losses from {before.losses_mw:,.4g} to {result.losses_mw:,.4g} MW")
    figure, panels = canvas(title, 1 + is_rated, (8, 4.2 + 2.6 * is_rated))
    _draw_voltages(panels[0], before, result)
    if is_rated:
        _draw_loadings(panels[1], before, result)
    legend(figure)
    return figure


def _draw_voltages(panel: Any, before: Result, after: Result) -> None:
    buses = after.buses.assign(old=before.buses["vm"]).sort_values(["vmax", "vmin", "old"])
    draw_band(panel, *limits_in_reach(buses, buses[["old", "vm"]].to_numpy()), "Allowed")
    excess = np.maximum(buses["vmin"] - buses["vm"], buses["vm"] - buses["vmax"])
    _draw_pairs(panel, buses["old"], buses["vm"], excess > TOLERANCE)
    name_ticks(panel, list(buses.index))
    panel.set(xlabel="Buses, by limits and voltage before", ylabel="Voltage (p.u.)")


def _draw_loadings(panel: Any, before: Result, after: Result) -> None:
    old, new = (each.branches["loading_percent"].dropna() for each in (before, after))
    fullest = np.maximum(old, new).nlargest(_MOST_BRANCHES).index
    old, new = old[fullest], new[fullest]
    draw_band(panel, 0 * old, 0 * old + 100, "Allowed")
    _draw_pairs(panel, old, new, new > 100.01)
    name_ticks(panel, [f"{start}-{end} ({circuit})" for start, end, circuit in fullest])
    panel.set(xlabel="The fullest branches", ylabel="Loading (%)")
    panel.set_ylim(bottom=max(min(old.min(), new.min(), 100) - 10, 0))


def _draw_pairs(panel: Any, old: Any, new: Any, is_broken: Any) -> None:
    places, size = np.arange(len(old)), dot_size(len(old))
    panel.scatter(places, old, 1.8 * size, GREY, lw=0, alpha=0.7, label="Before")
    for shown, colour, label in ((~is_broken, BLUE, "After"), (is_broken, RED, "Still outside")):
        if shown.any():
            panel.scatter(places[shown.to_numpy()], new[shown], size, colour, lw=0, label=label)
