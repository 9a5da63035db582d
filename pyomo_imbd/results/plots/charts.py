"""Pictures of dots within a band of limits, as data that matplotlib or the report can draw."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pyomo_imbd.errors import InputError
from pyomo_imbd.network.settings import Floats
from pyomo_imbd.network.summary import NOUNS
from pyomo_imbd.network.verification import TOLERANCE
from pyomo_imbd.results import tables
from pyomo_imbd.results.plots.canvas import (
    BLUE,
    GREY,
    MOST_LABELS,
    ORANGE,
    RED,
    dot_size,
    heading,
    require_solution,
)
from pyomo_imbd.results.table import Table

if TYPE_CHECKING:
    from pyomo_imbd.results.result import Result


class Dots(NamedTuple):
    """A value for each item, or NaN. `size` is the square of a dot's diameter, in points.

    With an `outline` of some width, they are hollow.
    """

    label: str
    values: Floats
    size: float
    colour: str
    outline: float = 0.0


class Panel(NamedTuple):
    """Items at 0, 1, 2..., each with its range from `low` to `high`.

    A few items have `names`, and may have `stems`, which join two of their values.
    """

    band_label: str
    low: Floats
    high: Floats
    dots: list[Dots]
    y_label: str
    x_label: str = ""
    title: str = ""
    names: Sequence[str] = ()
    stems: tuple[Floats, Floats] | None = None


class Chart(NamedTuple):
    """`panels` go from top to bottom, and `size` is in inches."""

    title: str
    panels: list[Panel]
    size: tuple[float, float] = (8, 4.2)


def voltages(result: Result) -> Chart:
    require_solution(result)
    buses = tables.buses(result.solution)
    many = len(buses) > MOST_LABELS
    if many:  # Buses with the same limits go together, or the band would be a comb.
        buses = buses.rows(np.lexsort([buses["vm"], buses["vmin"], buses["vmax"]]))
    vm, binding, size = buses["vm"], buses["at_limit"], dot_size(len(buses))
    dots = [Dots("Voltage", np.where(binding, np.nan, vm), size, BLUE)]
    if binding.any():
        excess = np.maximum(buses["vmin"] - vm, vm - buses["vmax"])
        label = f"At {'or beyond ' * bool(excess.max() > TOLERANCE)}a limit ({binding.sum():,})"
        dots.append(Dots(label, np.where(binding, vm, np.nan), 1.5 * size, RED))
    panel = Panel(
        "Allowed",
        *limits_in_reach(buses, vm),
        dots,
        y_label="Voltage (p.u.)",
        x_label="Buses, by limits and voltage" if many else "Bus",
        names=() if many else list(map(str, buses["bus"])),
    )
    return Chart(heading(result, "voltage profile"), [panel])


def limits_in_reach(buses: Any, shown: Any) -> tuple[Any, Any]:
    """A limit that is far from the voltages `shown`, or infinite, must not flatten the profile."""
    reach = shown.min() - 0.15, shown.max() + 0.15
    return buses["vmin"].clip(*reach), buses["vmax"].clip(*reach)


def settings(result: Result) -> Chart:
    require_solution(result)
    devices = tables.devices(result.solution)
    free = devices.rows(~devices["locked"])
    kinds = [kind for kind in NOUNS if (free["kind"] == kind).any()]
    if not kinds:
        raise InputError("there are no settings to draw, because no device is free to move")
    panels = [_settings_panel(free.rows(free["kind"] == kind), NOUNS[kind]) for kind in kinds]
    return Chart(heading(result, "device settings"), panels, (8, 1.2 + 2.1 * len(kinds)))


def _settings_panel(devices: Table, noun: str) -> Panel:
    unit, order = devices["unit"][0], ""
    values = np.array([devices[name] for name in ("low", "high", "prior", "relaxed", "final")])
    many = len(devices) > MOST_LABELS
    if many:
        if np.ptp(devices["low"]) or np.ptp(devices["high"]):
            # Ranges differ by orders of magnitude, which would hide the small devices.
            span = devices["high"] - devices["low"]
            values = 100 * ((values - devices["low"]) / np.where(span == 0, np.nan, span))
            unit = "% of range"
        values = values.round(6)
        values, order = values[:, np.lexsort(values[-2:])], ", by final setting"
    low, high, prior, relaxed, final = values
    size = dot_size(4 * len(devices))
    dots = [
        Dots("Prior", prior, 2 * size, GREY, outline=0.5 if many else 1),
        Dots("Final", final, 1.6 * size, BLUE),
    ]
    if not np.isnan(relaxed).all():
        dots.append(Dots("Relaxed", relaxed, 0.5 * size, ORANGE))
    moved = f"{devices['moved'].sum():,} of {len(devices):,} moved"
    panel = Panel("Range", low, high, dots, unit, title=f"{noun.capitalize()}s{order}: {moved}")
    return panel if many else panel._replace(names=_device_names(devices), stems=(prior, final))


def _device_names(devices: Table) -> list[str]:
    ends = zip(devices["bus"], devices["to_bus"], strict=True)
    names = [f"{bus}-{other}" if other else f"{bus}" for bus, other in ends]
    twins = zip(names, devices["id"], strict=True)
    return [f"{name} ({own})" if names.count(name) > 1 else name for name, own in twins]


# By the functions of `imbd.plot` that show them.
CHARTS = {"voltages": voltages, "settings": settings}
