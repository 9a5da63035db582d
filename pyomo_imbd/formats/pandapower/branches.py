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

# pandapower's default for the resistance of a switch over its reactance.
_SWITCH_R_OVER_X = 2.0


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
    cut = {switch.cells["bus"] for switch in switches if not switch.is_closed}
    ends = [bus for bus in branch.key[:2] if (bus in net.buses or bus == star) and bus not in cut]
    if net.has_switches and not (switches and in_service):
        branch = replace(branch, switchable=False)
    if in_service and len(ends) == 2:
        yield branch
        return
    if in_service and ends:
        y = _admittance_when_open(branch, ends[0])
        yield FixedShunt(ends[0], y.real, y.imag, id=branch.id)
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
    rating = row.max_loading
    if rating < inf:
        full = row.number("max_i_ka", inf) * row.number("df", 1) * parallel
        rating *= full * sqrt(3) * net.kv(start) / net.base_mva
    branch = Branch(
        start,
        end,
        r=row.number("r_ohm_per_km") * series,
        x=row.number("x_ohm_per_km") * series,
        charging=2 * pi * net.net["f_hz"] * row.number("c_nf_per_km") * 1e-9 * across,
        from_shunt=leakage,
        to_shunt=leakage,
        rating=rating or inf,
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
        z = switch.number("z_ohm", 0) * net.base_mva / net.kv(start) ** 2
        x = z / sqrt(1 + _SWITCH_R_OVER_X**2)
        yield Branch(start, end, x * _SWITCH_R_OVER_X, x, name=switch.name, **switch.identity)
