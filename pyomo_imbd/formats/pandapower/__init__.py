"""pandapower nets. Buses keep their index, and every other element has an id such as `trafo3`."""

from __future__ import annotations

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace
from itertools import count
from math import radians
from typing import Any

import numpy as np

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import unpriced
from pyomo_imbd.formats.pandapower import branches, injections, options, transformers
from pyomo_imbd.formats.pandapower.records import Net, NetRow
from pyomo_imbd.formats.pandapower.solution import PandapowerSource
from pyomo_imbd.network import Band, Bus, Load, Network
from pyomo_imbd.network.grid import connected_components

_REFUSED = {
    "svc": "static var compensators",
    "ssc": "static synchronous compensators",
    "tcsc": "thyristor-controlled series capacitors",
    **dict.fromkeys(("vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc"), "voltage source converters"),
    **dict.fromkeys(("bus_dc", "line_dc"), "DC grids"),
}


def read(pandapower_net: Any) -> Network:
    net = Net(pandapower_net)
    _refuse_what_is_not_modelled(net)
    net.bands = _controller_bands(net)
    costs = injections.Costs(net)
    inner_numbers = count(int(max(pandapower_net["bus"].index, default=0)) + 1)
    stars = [*transformers.three_winding(net, inner_numbers), *injections.wards(net, inner_numbers)]
    buses = list(_buses(net))
    parts: list[Any] = [
        *branches.each_row(net, "line", branches.line),
        *branches.each_row(net, "trafo", transformers.two_winding),
        *branches.each_row(net, "impedance", branches.impedance),
        *branches.bus_switches(net),
        *injections.sources_and_loads(net, costs),
        *injections.shunts(net),
        *injections.dc_lines(net, costs),
        *stars,
    ]
    opened = [part.branch for part in parts if isinstance(part, branches.Open)]
    network = Network(buses, base_mva=net.base_mva).add(
        *(part for part in parts if not isinstance(part, branches.Open))
    )
    network, notices = _supplied_part(network.replace(open_branches=opened))
    if net.options.distributed_slack:
        network = _with_one_reference(network)
    notices += options.notices(pandapower_net) + _mixed_loads(network)
    notices += [f"{what}: {number:,}." for what, number in net.counts.items() if number]
    if not costs.are_given:
        notices.append(unpriced.PANDAPOWER)
    name = str(pandapower_net.get("name") or "network")
    source = PandapowerSource(deepcopy(pandapower_net), network)
    return network.replace(name=name, notices=notices, source=source)


def _refuse_what_is_not_modelled(net: Net) -> None:
    for table, noun in _REFUSED.items():
        for record in net.records(table):
            raise record.error("in_service", f"{noun} are not modelled")


def _buses(net: Net) -> Iterator[Bus]:
    sources: dict[int, list[NetRow]] = {}
    for number, unit in (*net.at_live_buses("ext_grid"), *net.at_live_buses("gen")):
        sources.setdefault(number, []).append(unit)
    has_reference = False
    for number, bus in net.buses.items():
        units = sources.get(number, [])
        # pandapower fills in 0 and 2 where no limit is given.
        low = max(record.number("min_vm_pu", 0) for record in (bus, *units))
        high = min(record.number("max_vm_pu", 2) for record in (bus, *units))
        held = [unit.positive("vm_pu") for unit in units if not injections.is_controllable(unit)]
        if held:
            low = high = held[0]
        net.counts["Buses with no voltage limits, which get 0.9 to 1.1"] += low == 0 or high == 2
        stored = (units[0].cells if units else {}) | bus.results
        slack = next(filter(injections.is_slack, units), None)
        degrees = stored.get("va_degree", 0.0)
        if slack is not None and not (net.options.distributed_slack and has_reference):
            degrees = slack.number("va_degree", 0) * net.options.calculate_voltage_angles
            has_reference = True
        low_after, high_after = (
            bus.number(column) if column in bus.cells else None
            for column in ("min_vm_nminus1_pu", "max_vm_nminus1_pu")
        )
        yield Bus(
            number,
            vmin=low or 0.9,
            vmax=1.1 if high == 2 else high,
            reference=slack is not None,
            vm=float(stored.get("vm_pu", 1.0)),
            va=radians(degrees),
            base_kv=net.kv(number),
            name=bus.name,
            origin=("bus", number),
            emergency_vmin=low_after,
            emergency_vmax=high_after,
            area=bus.label("area"),
            zone=bus.label("zone"),
        )


def _supplied_part(network: Network) -> tuple[Network, list[str]]:
    """Without the islands that have no slack, as pandapower solves it."""
    slacks = {bus.number for bus in network.buses if bus.reference}
    if not slacks:
        raise InputError(
            "the net has no external grid or slack generator in service", "net.ext_grid"
        )
    dead = {bus for island in network.islands if slacks.isdisjoint(island) for bus in island}
    if not dead:
        return network, []
    lost = sum(load.p for load in network.loads if load.bus in dead) * network.base_mva
    notice = f"Buses with no path to a slack are left out: {len(dead):,}, with {lost:g} MW of load."
    return network.remove(*(bus for bus in network.buses if bus.number in dead)), [notice]


def _with_one_reference(network: Network) -> Network:
    """With a distributed slack, only the first slack bus of an island keeps its angle."""
    marked = {bus.number for bus in network.buses if bus.reference}
    freed = {bus for island in network.islands for bus in [b for b in island if b in marked][1:]}
    buses = [replace(bus, reference=False) if bus.number in freed else bus for bus in network.buses]
    return network.replace(buses=buses)


def _mixed_loads(network: Network) -> list[str]:
    """`runpp` gives all that is drawn at a bus the mean dependence on voltage of its loads."""
    loads = network.loads
    if not any(e.p_current or e.q_current or e.p_admittance or e.q_admittance for e in loads):
        return []
    ties = network.column("branches", "is_tie", bool)
    ends = (network.places("branches", end)[ties] for end in ("from_bus", "to_bus"))
    node = dict(
        zip(network.bus_index, connected_components(len(network.buses), *ends), strict=True)
    )
    constant: tuple[float, ...] = (0.0,) * 4
    kinds = {
        node[unit.bus]: {constant} for unit in network.generators if not unit.voltage_set_point
    }
    for load in loads:
        kinds.setdefault(node[load.bus], set()).add(
            _shares(load) if load.origin[0] == "load" else constant
        )
    if not (mixed := [bus for bus, at in node.items() if len(kinds.get(at, ())) > 1]):
        return []
    return [
        "Buses whose loads and sources depend on voltage in different ways, which runpp averages "
        f"and are kept apart here: {len(mixed):,}, such as bus {mixed[0]}."
    ]


def _shares(load: Load) -> tuple[float, ...]:
    parts = (load.p, load.p_current, load.p_admittance), (load.q, load.q_current, load.q_admittance)
    return tuple(round(part / (sum(of) or 1.0), 9) for of in parts for part in of[1:])


def _controller_bands(net: Net) -> dict[tuple[str, int], Band]:
    """Voltage bands of tap and shunt controllers, by the controlled element's table and index."""
    found: dict[tuple[str, int], Band] = {}
    for record in net.records("controller"):
        try:
            own = dict(_bands_of(net, record.cells.get("object")))
        except (InputError, KeyError, TypeError, ValueError):
            own = {}
        found |= {key: band for key, band in own.items() if band.bus in net.buses}
        net.counts["Controllers, which are not run"] += 1
        net.counts["Controllers whose voltage band is read"] += bool(own)
    return found


def _bands_of(net: Net, controller: Any) -> Iterator[tuple[tuple[str, int], Band]]:
    def each(*names: str) -> Iterator[tuple[Any, ...]]:
        """One controller may run several elements, with a value for each or one for all."""
        columns = (np.atleast_1d(getattr(controller, name)) for name in names)
        return zip(*(column.tolist() for column in np.broadcast_arrays(*columns)), strict=True)

    if all(hasattr(controller, name) for name in ("vm_lower_pu", "element_index", "side")):
        names = "element", "element_index", "side", "vm_lower_pu", "vm_upper_pu"
        for table, index, side, low, high in each(*names):
            bus = int(net.net[table].loc[index, f"{side}_bus"])
            yield (table, index), Band(low, high, "voltage", bus)
    elif all(hasattr(controller, name) for name in ("shunt_index", "controlled_bus", "vm_set_pu")):
        for index, bus, target, tol in each("shunt_index", "controlled_bus", "vm_set_pu", "tol"):
            yield ("shunt", index), Band(target - tol, target + tol, "voltage", int(bus))
