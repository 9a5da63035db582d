"""A pandapower net with a solution's set points and settings."""

from __future__ import annotations

import warnings
from collections import Counter
from copy import deepcopy
from dataclasses import dataclass, field
from math import degrees
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_imbd.formats.pandapower.injections import SIGNS
from pyomo_imbd.formats.pandapower.records import Net
from pyomo_imbd.formats.pandapower.transformers import Origin
from pyomo_imbd.network import Branch, Network, State
from pyomo_imbd.network.grid import PowerFlowRules

_VOLTAGE_AGREEMENT = 1e-4


@dataclass(frozen=True, eq=False)
class PandapowerSource:
    net: Any = field(repr=False)
    format: str = "pandapower net"
    paths: tuple[Path, ...] = ()
    rules = PowerFlowRules(fixes_source_voltages=True)

    def solved_files(self, network: Network, state: State) -> dict[str, bytes]:
        """pandapower's own power flow fills in the result tables, and must find our voltages."""
        import pandapower

        net, solved = deepcopy(self.net), state.store_in(network)
        _set_injections(net, solved)
        _set_shunts(net, solved)
        for branch in solved.branches:
            if isinstance(branch.origin, Origin):
                _set_transformer(net, branch, branch.origin)
        hanging = _set_switches(net, solved)
        for table, index in hanging:
            net[table].loc[index, "in_service"] = False
        if not (fault := _why_not_reproduced(net, solved)):
            if hanging:
                _leave_energised(net, hanging)
            return {"solved.json": pandapower.to_json(net).encode()}
        warnings.warn(f"solved.json is not written, since {fault}.", stacklevel=2)
        return {}


def _put(net: Any, origin: tuple[str, int], **cells: float) -> None:
    table, index = origin
    for column, value in cells.items():
        if column in net[table]:
            if value != round(value) and net[table][column].dtype != float:
                net[table][column] = net[table][column].astype(float)
            net[table].loc[index, column] = value


def _set_switches(net: Any, solved: Network) -> list[tuple[str, int]]:
    """Open and close branches. Returns the rows that were opened, and have no switch at one end."""
    import pandapower

    rows, hanging = Net(net), []
    states = (solved.branches, True), (solved.open_branches, False)
    for branch, closed in ((b, closed) for group, closed in states for b in group if b.origin):
        table, index = branch.origin[:2]
        if table == "switch":
            net.switch.loc[index, "closed"] = closed
            continue
        switches = rows.switches(table, index, branch.key[:2])
        if closed == (net[table].in_service[index] and all(s.is_closed for s in switches)):
            continue
        net.switch.loc[[switch.index for switch in switches], "closed"] = closed
        if table == "trafo3w":
            if not switches:
                bus = next(bus for bus in branch.key[:2] if bus in rows.buses)
                pandapower.create_switch(net, bus, index, "t3", closed=False)
        elif closed or not switches:
            net[table].loc[index, "in_service"] = closed
        elif len({switch.cells["bus"] for switch in switches}) == 1:
            hanging.append((table, index))
    for unit in solved.idle_generators:
        if unit.origin is not None:
            net[unit.origin[0]].loc[unit.origin[1], "in_service"] = False
    return hanging


def _leave_energised(net: Any, hanging: list[tuple[str, int]]) -> None:
    """A study takes an opened branch to be dead, which one switch does not make it."""
    import pandapower

    ours = net.res_bus.vm_pu.copy()
    for table, index in hanging:
        net[table].loc[index, "in_service"] = True
    pandapower.runpp(net, calculate_voltage_angles=True, max_iteration=50, numba=False)
    if (change := (net.res_bus.vm_pu - ours).abs().max()) > 1e-6:
        names = ", ".join(f"{table}{index}" for table, index in hanging)
        warnings.warn(
            f"In solved.json the voltages differ by up to {change:.1e} p.u., since these opened "
            f"branches have a switch at one end only, and still charge from the other: {names}.",
            stacklevel=3,
        )


def _set_injections(net: Any, solved: Network) -> None:
    base = solved.base_mva
    voltage = {bus.number: bus for bus in solved.buses}
    for unit in solved.generators:
        if unit.origin is not None:
            bus, mva = voltage[unit.bus], SIGNS[unit.origin[0]] * base
            _put(net, unit.origin, p_mw=unit.p * mva, q_mvar=unit.q * mva, scaling=1.0)
            _put(net, unit.origin, vm_pu=bus.vm, va_degree=degrees(bus.va))
    for link in solved.dc_lines:
        if link.origin is not None:
            start, end = net.dcline.loc[link.origin[1], ["from_bus", "to_bus"]]
            mw = link.p * base * (1 if start == link.from_bus else -1)
            _put(net, link.origin, p_mw=mw, vm_from_pu=voltage[start].vm, vm_to_pu=voltage[end].vm)


def _set_shunts(net: Any, solved: Network) -> None:
    import pandapower

    for shunt in solved.switched_shunts:
        mvar = -shunt.b * solved.base_mva
        if shunt.origin is None:
            pandapower.create_shunt(net, shunt.bus, q_mvar=mvar, name=shunt.id)
            continue
        row = net.shunt.loc[shunt.origin[1]]
        kv = net.bus.vn_kv[shunt.bus]
        step = row.q_mvar * (1.0 if np.isnan(row.vn_kv) else (kv / row.vn_kv) ** 2)
        _put(net, shunt.origin, step=round(mvar / step, 9))


def _set_transformer(net: Any, branch: Branch, origin: Origin) -> None:
    """Move its own changers. What a declared control adds goes into its rated voltage and shift."""
    row, reached = (origin.table, origin.row), dict(origin.as_read)
    for kind, setting in ("tap", branch.ratio), ("shift", branch.shift):
        if changer := origin.changers.get(kind):
            nearest = int(np.abs(np.subtract(changer.settings, setting)).argmin())
            _put(net, row, **{changer.column: changer.positions[nearest]})
            for column, value in changer.filled.items():
                if column != changer.column:
                    table = net[origin.table]
                    if isinstance(value, str):
                        table[column] = table[column].astype(object) if column in table else None
                    table.loc[origin.row, column] = value
            reached[kind] = changer.settings[nearest]
    cells, side = net[origin.table].loc[origin.row], origin.side
    if side != "star" and abs(branch.ratio - reached["tap"]) > 1e-12:
        _put(net, row, **{f"vn_{side}_kv": cells[f"vn_{side}_kv"] * branch.ratio / reached["tap"]})
    column = "shift_degree" if origin.table == "trafo" else f"shift_{side}_degree"
    if column in cells and abs(branch.shift - reached["shift"]) > 1e-12:
        lag = degrees(branch.shift - reached["shift"]) * (1 if side == "hv" else -1)
        _put(net, row, **{column: cells[column] + lag})


def _why_not_reproduced(net: Any, solved: Network) -> str | None:
    import pandapower

    buses = [bus for bus in solved.buses if not bus.star]
    try:
        pandapower.runpp(net, calculate_voltage_angles=True, max_iteration=50, numba=False)
    except Exception as error:  # On a net that it cannot handle, pandapower may raise anything.
        return f"pandapower's power flow fails on it ({type(error).__name__}: {error})"
    found = net.res_bus.vm_pu.reindex([bus.number for bus in buses])
    if np.allclose(found, [bus.vm for bus in buses], rtol=0, atol=_VOLTAGE_AGREEMENT):
        return None
    cause = "Change the net itself rather than the Network read from it"
    at_bus = Counter(element.bus for element in (*solved.loads, *solved.generators))
    for load in solved.loads:
        by_voltage = load.p_current or load.q_current or load.p_admittance or load.q_admittance
        if by_voltage and at_bus[load.bus] > 1 and load.id.startswith("load"):
            cause = (
                f"The voltage-dependent {load.id} shares bus {load.bus} with other loads or "
                "sources, and runpp scales the bus's net load rather than that load alone"
            )
    return f"pandapower's power flow does not find the solved voltages in it. {cause}"
