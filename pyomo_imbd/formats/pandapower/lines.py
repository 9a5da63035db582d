"""Lines, impedances and switches."""

from __future__ import annotations

from collections.abc import Iterator
from math import inf, pi, sqrt

from pyomo_imbd.formats.pandapower.records import Net
from pyomo_imbd.network import Branch, FixedShunt

# pandapower's default for the resistance of a switch over its reactance.
_SWITCH_R_OVER_X = 2.0


def lines(net: Net) -> Iterator[Branch | FixedShunt]:
    for line in net.records("line"):
        start, end = net.bus(line, "from_bus"), net.bus(line, "to_bus")
        ohms, parallel = net.kv(start) ** 2 / net.base_mva, line.positive("parallel", 1)
        length = line.number("length_km")
        series, across = length / parallel / ohms, length * parallel * ohms
        leakage = complex(line.number("g_us_per_km", 0) * 1e-6 * across / 2)
        rating = line.max_loading
        if rating < inf:
            full = line.number("max_i_ka", inf) * line.number("df", 1) * parallel
            rating *= full * sqrt(3) * net.kv(start) / net.base_mva
        branch = Branch(
            start,
            end,
            r=line.number("r_ohm_per_km") * series,
            x=line.number("x_ohm_per_km") * series,
            charging=2 * pi * net.net["f_hz"] * line.number("c_nf_per_km") * 1e-9 * across,
            from_shunt=leakage,
            to_shunt=leakage,
            rating=rating or inf,
            current_limited=True,
            name=line.name,
            **line.identity,
        )
        ends = [b for b in (start, end) if b in net.buses and not net.is_open("l", line, b)]
        yield from connected(branch, ends)


def impedances(net: Net) -> Iterator[Branch]:
    for item in net.records("impedance"):
        start, end = net.bus(item, "from_bus"), net.bus(item, "to_bus")
        if start not in net.buses or end not in net.buses:
            continue
        for part in "rx":
            if item.number(f"{part}tf_pu") != item.number(f"{part}ft_pu"):
                raise item.error(f"{part}tf_pu", "an asymmetric impedance is not modelled")
        size = item.positive("sn_mva") / net.base_mva
        yield Branch(
            start,
            end,
            r=item.number("rft_pu") / size,
            x=item.number("xft_pu") / size,
            from_shunt=complex(item.number("gf_pu", 0), item.number("bf_pu", 0)) * size,
            to_shunt=complex(item.number("gt_pu", 0), item.number("bt_pu", 0)) * size,
            rating=size,
            current_limited=True,
            name=item.name,
            **item.identity,
        )


def bus_switches(net: Net) -> Iterator[Branch]:
    for switch in net.records("switch"):
        if switch.cells.get("et") == "b" and switch.cells.get("closed"):
            start, end = net.bus(switch), net.bus(switch, "element")
            if start in net.buses and end in net.buses and start != end:
                z = switch.number("z_ohm", 0) * net.base_mva / net.kv(start) ** 2
                x = z / sqrt(1 + _SWITCH_R_OVER_X**2)
                r = x * _SWITCH_R_OVER_X
                yield Branch(start, end, r, x, name=switch.name, **switch.identity)


def connected(branch: Branch, ends: list[int]) -> Iterator[Branch | FixedShunt]:
    """The branch or, where it hangs from one end only, the admittance that it is there."""
    if len(ends) == 2:
        yield branch
    elif ends:
        half, squared = 0.5j * branch.charging, branch.ratio**2
        near, far = half + branch.from_shunt * squared, half + branch.to_shunt
        if ends[0] != branch.from_bus:
            near, far, squared = far, near, 1.0
        y = (near + far / (1 + far * complex(branch.r, branch.x))) / squared
        yield FixedShunt(ends[0], y.real, y.imag, id=branch.id)
