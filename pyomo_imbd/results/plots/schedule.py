"""A schedule over time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_imbd.errors import InputError
from pyomo_imbd.network.links import storage_units
from pyomo_imbd.network.summary import NOUNS
from pyomo_imbd.results.moves import UNITS, scales
from pyomo_imbd.results.plots.canvas import BLUE, GREY, canvas, literal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pyomo_imbd.network import Device
    from pyomo_imbd.results.schedule import Schedule

# More lines than this in one panel cannot be told apart.
_MOST_DEVICES = 6


def schedule(plan: Schedule) -> Figure:
    """The load, the voltages in their limits, the busiest devices' settings, and the charge."""
    if not plan.results:
        raise InputError(f"there is no schedule to draw, because the status is {plan.status}")
    network, periods = plan.results[0].network, plan.periods
    edges = np.r_[0, periods["hours"].cumsum()]
    busiest = sorted(network.devices, key=lambda device: -plan.operations[device.label])
    kinds = {kind: some for kind in NOUNS if (some := [d for d in busiest if d.kind == kind])}
    count = len(kinds) + ("stored_mwh" in periods)
    size = 8, 3.6 + 1.6 * count
    title = f"{network.name}: schedule"
    figure, (load, voltage, *panels) = canvas(title, 2 + count, size, sharex=True)
    load.stairs(periods["load_mw"], edges, baseline=None, color=GREY, linewidth=1.5)
    load.set_ylabel("Load (MW)")
    if "curtailed_mwh" in periods:
        load.patches[0].set_label("Load")
        unused = periods["curtailed_mwh"] / periods["hours"]
        load.stairs(unused, edges, baseline=None, color=BLUE, linewidth=1.5, label="Curtailed")
        load.set_ylabel("Power (MW)")
        _legend(load)
    _draw_voltages(voltage, plan, edges)
    if "stored_mwh" in periods:
        _draw_charge(panels.pop(), plan, edges)
    for panel, (kind, devices) in zip(panels, kinds.items(), strict=True):
        _draw_settings(panel, plan, devices, edges)
        panel.set_ylabel(f"{NOUNS[kind].capitalize()}s\n({UNITS[kind]})")
    start = periods["time"].iloc[0]
    figure.axes[-1].set_xlabel(literal(f"Hours from {start or 'the start'}"))
    return figure


def _draw_voltages(panel: Any, plan: Schedule, edges: Any) -> None:
    low, high = plan.periods["vm_low"].to_numpy(), plan.periods["vm_high"].to_numpy()
    # A limit that is far away, or infinite, must not flatten the band.
    floor = np.maximum([result.buses["vmin"].min() for result in plan.results], low.min() - 0.15)
    ceiling = np.minimum([result.buses["vmax"].max() for result in plan.results], high.max() + 0.15)
    panel.stairs(ceiling, edges, baseline=floor, fill=True, color="#e3f0f8", label="Allowed")
    panel.stairs(high, edges, baseline=low, fill=True, color=BLUE, alpha=0.6, label="All buses")
    panel.set_ylabel("Voltage (p.u.)")
    _legend(panel)


def _draw_settings(panel: Any, plan: Schedule, devices: list[Device], edges: Any) -> None:
    """Each line begins just before the first period, at the case's own setting."""
    network, edges = plan.results[0].network, np.r_[-0.02 * edges[-1], edges]
    for rank, device in enumerate(devices[:_MOST_DEVICES]):
        path = np.r_[device.prior * scales(network)[device.kind], plan.settings[device.label]]
        name = device.label.removeprefix(NOUNS[device.kind]).strip()
        label = literal(f"{name} ({plan.operations[device.label]})")
        # Ganged units lie on top of each other, so each line is thinner than the one below it.
        panel.stairs(path, edges, baseline=None, linewidth=2.6 - 0.35 * rank, label=label)
    shown = f", {_MOST_DEVICES} of {len(devices):,}" if len(devices) > _MOST_DEVICES else ""
    _legend(panel, title=f"Operations in brackets{shown}", title_fontsize=7, alignment="left")


def _draw_charge(panel: Any, plan: Schedule, edges: Any) -> None:
    """Each unit's, or the sum of many. Each line begins at the starting charge."""
    networks = [result.network for result in plan.results]
    lines = {
        unit.label.removeprefix("generator "): np.r_[
            networks[0].base_mva * unit.storage.energy, plan.energy[unit.label]
        ]
        for unit in storage_units(networks)
        if unit.storage
    }
    if len(lines) > _MOST_DEVICES:
        lines = {f"All {len(lines):,} units": sum(lines.values())}
    for name, held in lines.items():
        panel.plot(edges, held, linewidth=1.8, label=literal(name))
    panel.set_ylabel("Charge (MWh)")
    panel.update_datalim([(0, 0)])
    _legend(panel)


def _legend(panel: Any, **details: Any) -> None:
    panel.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8, **details)
