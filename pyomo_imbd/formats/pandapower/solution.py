"""A pandapower net with a solution's set points and settings."""

from __future__ import annotations

import warnings
from collections import Counter
from copy import deepcopy
from dataclasses import dataclass, field, replace
from math import degrees
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_imbd.formats.edits import Edits, warn_of_unwritten
from pyomo_imbd.formats.pandapower.editing import Editor, put
from pyomo_imbd.formats.pandapower.options import options_of
from pyomo_imbd.formats.pandapower.records import Net
from pyomo_imbd.formats.pandapower.transformers import Origin
from pyomo_imbd.network import Branch, Network, State
from pyomo_imbd.network.grid import Kept, PowerFlowRules

_VOLTAGE_AGREEMENT, _SET_POINT_MET = 1e-4, 1e-7


@dataclass(frozen=True, eq=False)
class PandapowerSource:
    net: Any = field(repr=False)
    as_read: Network = field(repr=False)
    format: str = "pandapower net"
    paths: tuple[Path, ...] = ()
    is_of_a_power_flow: bool = False
    rules = PowerFlowRules(fixes_source_voltages=True)

    def keeping(self, kept: Kept) -> PandapowerSource:
        return replace(self, is_of_a_power_flow=kept.set_points)

    def solved_files(self, network: Network, state: State) -> dict[str, bytes]:
        """pandapower's own power flow fills in the result tables, and must find our voltages."""
        import pandapower

        net, edits = deepcopy(self.net), Edits(network, self.as_read)
        solved, is_flow = state.store_in(edits.network), self.is_of_a_power_flow
        editor = Editor(net, edits, solved)
        editor.write()
        _set_injections(editor, solved, is_flow)
        _set_shunts(editor, solved)
        for branch in solved.branches:
            if isinstance(branch.origin, Origin) and editor.keeps_its_row(branch):
                _set_transformer(net, branch, branch.origin)
        hanging = _set_switches(editor, solved)
        for row in hanging:
            put(net, row, in_service=False)
        if fault := _why_not_reproduced(net, solved):
            warnings.warn(f"solved.json is not written, since {fault}.", stacklevel=2)
            return {}
        if hanging:
            _leave_energised(net, hanging)
        if is_flow:
            _restore_set_points(editor, solved)
        warn_of_unwritten("solved.json", editor.unwritten)
        return {"solved.json": pandapower.to_json(net).encode()}


def _set_switches(editor: Editor, solved: Network) -> list[tuple[str, int]]:
    """Open and close branches. Returns the rows that were opened, and have no switch at one end."""
    import pandapower

    net, rows, hanging = editor.net, Net(editor.net), []
    states = (solved.branches, True), (solved.open_branches, False)
    for branch, closed in ((b, closed) for group, closed in states for b in group):
        if not editor.has_row(branch):
            continue
        table, index = editor.row(branch)
        if table == "switch":
            if net.switch.closed[index] != closed:
                put(net, (table, index), closed=closed)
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
    for unit in filter(editor.has_row, solved.idle_generators):
        put(net, editor.row(unit), in_service=False)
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


def _set_injections(editor: Editor, solved: Network, is_flow: bool) -> None:
    net, base = editor.net, solved.base_mva
    voltage = {bus.number: bus for bus in solved.buses}
    is_distributed = options_of(net).distributed_slack
    if is_distributed and not is_flow:
        net.user_pf_options["distributed_slack"] = False
        warnings.warn(
            "In solved.json distributed_slack is off, since it would change the solved dispatch.",
            stacklevel=3,
        )
    for unit, scheduled in zip(solved.generators, editor.edits.network.generators, strict=True):
        if not editor.has_row(unit):
            continue
        row, bus, mva = editor.row(unit), voltage[unit.bus], editor.sign(unit) * base
        p = scheduled.p if is_distributed and is_flow else unit.p
        if row[0] == "ext_grid":
            put(net, row, vm_pu=bus.vm, va_degree=degrees(bus.va))
        elif row[0] == "gen":
            put(net, row, p_mw=p * mva, vm_pu=bus.vm, scaling=1.0)
        else:
            put(net, row, p_mw=p * mva, q_mvar=unit.q * mva, scaling=1.0)
    for link in solved.dc_lines:
        row = editor.row(link)
        start, end = (voltage[bus].vm for bus in link.key[:2][:: editor.sign(link)])
        put(net, row, p_mw=link.p * base * editor.sign(link), vm_from_pu=start, vm_to_pu=end)


def _restore_set_points(editor: Editor, solved: Network) -> None:
    """Of the units that are on a reactive limit, which `runpp` must then enforce."""
    vm = {bus.number: bus.vm for bus in solved.buses}
    held = [
        (editor.row(u), "vm_pu", u.bus, u.voltage_set_point)
        for u in solved.generators
        if u.voltage_set_point and editor.has_row(u)
    ]
    for link in solved.dc_lines:
        columns = ("vm_from_pu", "vm_to_pu")[:: editor.sign(link)]
        ends = zip(columns, link.key[:2], (link.from_set_point, link.to_set_point), strict=True)
        held += [(editor.row(link), column, bus, target) for column, bus, target in ends if target]
    for row, column, bus, target in held:
        put(editor.net, row, **{column: target})
        if abs(vm[bus] - target) > _SET_POINT_MET:
            editor.net.setdefault("user_pf_options", {})["enforce_q_lims"] = True


def _set_shunts(editor: Editor, solved: Network) -> None:
    net = editor.net
    for shunt in solved.switched_shunts:
        row = editor.row(shunt)
        cells, kv = net.shunt.loc[row[1]], net.bus.vn_kv[shunt.bus]
        step = cells.q_mvar * (1.0 if np.isnan(cells.vn_kv) else (kv / cells.vn_kv) ** 2)
        put(net, row, step=round(-shunt.b * solved.base_mva / step, 9))


def _set_transformer(net: Any, branch: Branch, origin: Origin) -> None:
    """Move its own changers. What a declared control adds goes into its rated voltage and shift."""
    row, reached = (origin.table, origin.row), dict(origin.as_read)
    for kind, setting in ("tap", branch.ratio), ("shift", branch.shift):
        if changer := origin.changers.get(kind):
            nearest = int(np.abs(np.subtract(changer.settings, setting)).argmin())
            put(net, row, **{changer.column: changer.positions[nearest]})
            for column, value in changer.filled.items():
                if column != changer.column:
                    put(net, row, **{column: value})
            reached[kind] = changer.settings[nearest]
    cells, side = net[origin.table].loc[origin.row], origin.side
    if side != "star" and abs(branch.ratio - reached["tap"]) > 1e-12:
        put(net, row, **{f"vn_{side}_kv": cells[f"vn_{side}_kv"] * branch.ratio / reached["tap"]})
    column = "shift_degree" if origin.table == "trafo" else f"shift_{side}_degree"
    if column in cells and abs(branch.shift - reached["shift"]) > 1e-12:
        lag = degrees(branch.shift - reached["shift"]) * (1 if side == "hv" else -1)
        put(net, row, **{column: cells[column] + lag})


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
    cause = "The net cannot hold all that was changed in the Network, or that the study freed"
    at_bus = Counter(element.bus for element in (*solved.loads, *solved.generators))
    for load in solved.loads:
        by_voltage = load.p_current or load.q_current or load.p_admittance or load.q_admittance
        if by_voltage and at_bus[load.bus] > 1 and load.id.startswith("load"):
            cause = (
                f"The voltage-dependent {load.id} shares bus {load.bus} with other loads or "
                "sources, and runpp scales the bus's net load rather than that load alone"
            )
    return f"pandapower's power flow does not find the solved voltages in it. {cause}"
