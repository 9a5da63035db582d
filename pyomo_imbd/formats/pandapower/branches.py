"""Lines, impedances and bus switches, and what switches make of a branch."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from math import inf, pi, sqrt
from typing import NamedTuple

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.pandapower.records import Net, NetRow
from pyomo_imbd.network import Branch, FixedShunt

# pandapower's defaults: a line's resistance is that at 20 °C, and rises by this share per kelvin.
_RATED_CELSIUS, _ALPHA = 20.0, 0.004
UNLIMITED = "Lines and transformers with no max_loading_percent, which are never overloaded"


class Open(NamedTuple):
    branch: Branch


Part = Branch | Open | FixedShunt


def each_row(net: Net, table: str, read: Callable[[Net, NetRow], Iterator[Part]]) -> Iterator[Part]:
    """A row that is out of service causes no error and no notice."""
    for row in net.records(table):
        yield from read(net, row)
    counts = net.counts.copy()
    for row in net.records(table, in_service=False):
        with suppress(InputError):
            yield from read(net, row)
    net.counts = counts


def connected(net: Net, row: NetRow, branch: Branch, star: int | None = None) -> Iterator[Part]:
    """The branch as its status, buses and switches leave it.

    Where it hangs from one end it is a shunt there. The open branch then has the opposite of that
    shunt at that end, so that closing it gives the equations of the closed branch alone.
    """
    in_service = bool(row.cells.get("in_service", True))
    switches = net.switches(row.table, row.index, branch.key[:2])
    for switch in net.switches(row.table, row.index) if star is None else ():
        if not (switch.is_closed or switch in switches):
            raise switch.error("bus", f"this is not an end of {branch.id}")
    cut = {switch.cells["bus"] for switch in switches if not switch.is_closed}
    ends = [bus for bus in branch.key[:2] if (bus in net.buses or bus == star) and bus not in cut]
    if net.has_switches and not (switches and in_service):
        branch = replace(branch, switchable=False)
    if in_service and len(ends) == 2:
        yield branch
        return
    if in_service and ends and not (cut and net.options.neglect_open_switch_branches):
        y = _admittance_when_open(branch, ends[0])
        origin = (row.table, row.index) if star is None else None
        yield FixedShunt(ends[0], y.real, y.imag, id=branch.id, origin=origin)
        if ends[0] == branch.from_bus:
            branch = replace(branch, from_shunt=branch.from_shunt - y)
        else:
            branch = replace(branch, to_shunt=branch.to_shunt - y)
    if branch.from_bus != branch.to_bus:
        yield Open(branch)


def _admittance_when_open(branch: Branch, live_end: int) -> complex:
    half, squared = 0.5j * branch.charging, branch.ratio**2
    near, far = half + branch.from_shunt * squared, half + branch.to_shunt
    if live_end != branch.from_bus:
        near, far, squared = far, near, 1.0
    return (near + far / (1 + far * complex(branch.r, branch.x))) / squared


def line(net: Net, row: NetRow) -> Iterator[Part]:
    start, end = net.bus(row, "from_bus"), net.bus(row, "to_bus")
    ohms, parallel = net.kv(start) ** 2 / net.base_mva, row.positive("parallel", 1)
    length = row.number("length_km")
    series, across = length / parallel / ohms, length * parallel * ohms
    leakage = complex(row.number("g_us_per_km", 0) * 1e-6 * across / 2)
    full = inf
    if row.max_loading < inf or row.outage_rating(1.0) is not None:
        ka = row.number("max_i_ka", inf) * row.number("df", 1) * parallel
        full = ka * sqrt(3) * net.kv(start) / net.base_mva or inf
    net.counts[UNLIMITED] += "max_loading_percent" not in row.cells
    warming = 1.0
    if net.options.consider_line_temperature:
        alpha = row.number("alpha", 0.0 if "alpha" in net.net["line"] else _ALPHA)
        warming += alpha * (row.number("temperature_degree_celsius") - _RATED_CELSIUS)
    branch = Branch(
        start,
        end,
        r=row.number("r_ohm_per_km") * series * warming,
        x=row.number("x_ohm_per_km") * series,
        charging=2 * pi * net.net["f_hz"] * row.number("c_nf_per_km") * 1e-9 * across,
        from_shunt=leakage,
        to_shunt=leakage,
        rating=full * row.max_loading,
        emergency_rating=row.outage_rating(full),
        rating_factors=(1.0, net.kv(end) / net.kv(start)),
        current_limited=True,
        name=row.name,
        **row.identity,
    )
    return connected(net, row, branch)


def impedance(net: Net, row: NetRow) -> Iterator[Part]:
    start, end = net.bus(row, "from_bus"), net.bus(row, "to_bus")
    if start not in net.buses or end not in net.buses:
        return
    for part in "rx":
        if row.number(f"{part}tf_pu") != row.number(f"{part}ft_pu"):
            raise row.error(f"{part}tf_pu", "an asymmetric impedance is not modelled")
    size = row.positive("sn_mva") / net.base_mva
    branch = Branch(
        start,
        end,
        r=row.number("rft_pu") / size,
        x=row.number("xft_pu") / size,
        from_shunt=complex(row.number("gf_pu", 0), row.number("bf_pu", 0)) * size,
        to_shunt=complex(row.number("gt_pu", 0), row.number("bt_pu", 0)) * size,
        rating=size,
        current_limited=True,
        name=row.name,
        **row.identity,
    )
    yield from connected(net, row, branch)


def bus_switches(net: Net) -> Iterator[Part]:
    for switch in net.records("switch"):
        net.counts["Switches whose in_ka is not taken as a limit"] += "in_ka" in switch.cells
        if switch.cells.get("et") != "b":
            continue
        if switch.is_closed:
            yield from _bus_switch(net, switch)
        else:
            with suppress(InputError):
                yield from map(Open, _bus_switch(net, switch))


def _bus_switch(net: Net, switch: NetRow) -> Iterator[Branch]:
    start, end = net.bus(switch), net.bus(switch, "element")
    if start in net.buses and end in net.buses and start != end:
        z = max(switch.number("z_ohm", 0), 0) * net.base_mva / net.kv(start) ** 2
        x = z / sqrt(1 + net.options.switch_rx_ratio**2)
        yield Branch(
            start, end, x * net.options.switch_rx_ratio, x, name=switch.name, **switch.identity
        )
