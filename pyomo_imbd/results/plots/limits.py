"""Voltages, loadings, device settings and outages against their limits."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_imbd.common.text import counted
from pyomo_imbd.errors import InputError
from pyomo_imbd.network.verification import TOLERANCE
from pyomo_imbd.results.outages import OutageAnalysis, OutageResult, worst_first
from pyomo_imbd.results.plots import charts
from pyomo_imbd.results.plots.canvas import (
    BAND,
    BLUE,
    GREY,
    ORANGE,
    RED,
    SKY,
    canvas,
    dot_size,
    heading,
    legend,
    literal,
    name_ticks,
    require_solution,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pyomo_imbd.results.result import Result


_MOST_BRANCHES = _MOST_OUTAGES = 20
_LONGEST_LABEL = 30


def voltages(result: Result) -> Figure:
    """Every bus's voltage, within its limits."""
    return _figure_of(charts.voltages(result))


def settings(result: Result) -> Figure:
    """Each free device's prior, relaxed and final setting, one panel a kind."""
    return _figure_of(charts.settings(result))


def _figure_of(chart: charts.Chart) -> Figure:
    figure, panels = canvas(chart.title, len(chart.panels), chart.size)
    for panel, content in zip(panels, chart.panels, strict=True):
        _draw_band(panel, content.low, content.high, content.band_label)
        if content.stems:
            panel.vlines(range(len(content.low)), *content.stems, GREY, linewidth=0.8, zorder=1)
        for label, values, size, colour, outline in content.dots:
            shown = np.flatnonzero(~np.isnan(values))
            paint = {"facecolors": "none", "edgecolors": colour} if outline else {"c": colour}
            panel.scatter(shown, values[shown], size, lw=outline, label=label, **paint)
        if content.names:
            name_ticks(panel, content.names)
        panel.set_title(content.title, loc="left", fontsize=10)
        panel.set(xlabel=content.x_label, ylabel=content.y_label)
    legend(figure)
    return figure


def before_after(result: Result) -> Figure:
    """Every bus's voltage, and the fullest branches' loadings, before and after a study."""
    require_solution(result)
    if (before := result.before) is None:
        raise InputError(
            "there is no before to draw: it takes a voltvar or a reconfigure whose case has a flow"
        )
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
    _draw_band(panel, *charts.limits_in_reach(buses, buses[["old", "vm"]].to_numpy()), "Allowed")
    excess = np.maximum(buses["vmin"] - buses["vm"], buses["vm"] - buses["vmax"])
    _draw_pairs(panel, buses["old"], buses["vm"], excess > TOLERANCE)
    name_ticks(panel, list(buses.index))
    panel.set(xlabel="Buses, by limits and voltage before", ylabel="Voltage (p.u.)")


def _draw_loadings(panel: Any, before: Result, after: Result) -> None:
    old, new = (each.branches["loading_percent"].dropna() for each in (before, after))
    old, new = old.align(new, fill_value=0.0)  # An open branch carries nothing.
    fullest = np.maximum(old, new).nlargest(_MOST_BRANCHES).index
    old, new = old[fullest], new[fullest]
    _draw_band(panel, 0 * old, 0 * old + 100, "Allowed")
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


def _draw_band(panel: Any, low: Any, high: Any, label: str) -> None:
    edges = np.arange(len(low) + 1) - 0.5
    low, high = (np.r_[limit, np.asarray(limit)[-1]] for limit in (low, high))
    panel.fill_between(edges, low, high, step="post", color=BAND, zorder=0, label=label)


def contingencies(result: Result) -> Figure:
    """The worst overload and voltage violation after the worst outages, with their elements.

    Outages that add a violation come first, and then those that make one worse.
    """
    require_solution(result)
    if (analysis := result.solution.part(OutageAnalysis)) is None:
        raise InputError("there are no outages to draw; give the study some contingencies")
    failing = worst_first(analysis.outages)
    subject = f"{len(failing):,} of {counted(len(analysis.outages), 'outage')} not secure"
    figure, panels = canvas(heading(result, subject), 2, (8, 6), sharex=True)
    unsolved = [outage for outage in failing if outage.status == "unsolved"]
    solved = [outage for outage in failing if outage.status != "unsolved"]
    solved.sort(key=lambda outage: outage.rank)
    # However many are unsolved, they leave most of the room to those that have bars.
    blank = min(len(unsolved), max(_MOST_OUTAGES - len(solved), _MOST_OUTAGES // 4))
    shown = [*unsolved[:blank], *solved][:_MOST_OUTAGES]
    for panel, unit, colour, name in (
        (panels[0], "MVA", ORANGE, "Overload"),
        (panels[1], "p.u.", SKY, "Voltage violation"),
    ):
        _draw_outages(panel, shown, unit, colour)
        if blank:
            label = f"No power flow ({len(unsolved):,})"
            panel.axvspan(-0.5, blank - 0.5, color=RED, alpha=0.25, lw=0, label=label)
        panel.set(ylabel=f"{name}\n({unit})", ylim=(0, None))
    names = [_short(outage.label) for outage in shown]
    slant = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
    panels[1].set_xticks(range(len(shown)), names, fontsize=8, **slant)
    first = f"The first {len(shown)} outages" if len(shown) < len(failing) else "Outages"
    panels[1].set_xlabel(f"{first}, the worst new violation first")
    legend(figure)
    return figure


def _short(label: str) -> str:
    """The circuit stays, since it tells parallel branches apart."""
    short = label.replace(" circuit ", " #") if len(label) > _LONGEST_LABEL else label
    return literal(short[:_LONGEST_LABEL])


def _draw_outages(panel: Any, outages: list[OutageResult], unit: str, colour: str) -> None:
    """What is new has a colour, and what is made worse a hatching. Grey is an outage's worst."""
    worst = [outage.worst_in(unit) for outage in outages]
    heights = np.nan_to_num([finding.amount for finding in worst])
    panel.bar(range(len(outages)), heights, color="0.85")
    for place, (outage, named) in enumerate(zip(outages, worst, strict=True)):
        new = named if outage.new == outage.count else outage.worst_new
        if new is not None and new.unit == unit and new.amount > 0:
            named = new
            panel.bar(place, new.amount, color=colour, label=f"New, in {unit}")
        elif (worse := outage.worst_worse) is not None and worse.unit == unit:
            named = new = worse
            hatched = {"color": "white", "edgecolor": colour, "hatch": "//"}
            panel.bar(place, worse.amount, label=f"Made worse, in {unit}", **hatched)
        if named.amount < heights[place] or (named is not new and named.amount > 0):
            panel.bar(place, 0, color="0.85", label="Worst of all, new or not")
        text = f" {_short(named.element)}"
        panel.text(place, 0, text, rotation=90, ha="center", va="bottom", fontsize=7, clip_on=True)
    if not heights.any():
        panel.set_yticks([])
        panel.text(0.5, 0.5, "None", color=GREY, ha="center", transform=panel.transAxes)
