"""A case's tables with a solution in them.

They follow the network, which may have been edited. Limits and costs are written only where they
were changed, so that the case keeps its own spelling of the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from pyomo_imbd.formats.edits import Edits, warn_of_unwritten
from pyomo_imbd.formats.matpower.case import (
    ISOLATED,
    PIECEWISE,
    POLYNOMIAL,
    REFERENCE,
    REGULATED,
    Case,
    Matrix,
)
from pyomo_imbd.network import (
    Branch,
    Bus,
    Cost,
    Generator,
    Load,
    Network,
    Piecewise,
    Polynomial,
    State,
)
from pyomo_imbd.network.elements import FREE
from pyomo_imbd.network.physics import demand, flows
from pyomo_imbd.network.settings import Floats

# The columns that hold an element's limits, in MW or Mvar.
_LIMITS = {
    "gen": {"PMIN": "pmin", "PMAX": "pmax", "QMIN": "qmin", "QMAX": "qmax"},
    "dcline": {
        "PMIN": "pmin",
        "PMAX": "pmax",
        "QMINF": "q_from_min",
        "QMAXF": "q_from_max",
        "QMINT": "q_to_min",
        "QMAXT": "q_to_max",
    },
}
_LACKING = {
    Bus: {"emergency_vmin", "emergency_vmax", "owner"},
    Load: {"p_current", "q_current", "p_admittance", "q_admittance"},
    Generator: {
        "regulated_bus",
        "reactive_share",
        "participation",
        "slack_weight",
        "q_per_p",
        "capability",
        "storage",
    },
    Branch: {"current_limited", "rating_factors", "from_shunt", "to_shunt"},
}


def same(a: Floats, b: Floats) -> Any:
    """Where numbers differ by no more than a change of units leaves behind."""
    return np.isclose(a, b, rtol=1e-13, atol=0, equal_nan=True)


def solved_tables(
    case: Case, edits: Edits, state: State, rating: str, keeps_set_points: bool
) -> dict[str, Floats]:
    network, tables, base = edits.network, case.tables, case.base_mva
    bus = _Rows(tables["bus"], edits, network.buses)
    storage, network, state = _storage(tables["storage"], edits, state)
    gen = _Rows(tables["gen"], edits, network.generators, network.idle_generators)
    branch = _Rows(tables["branch"], edits, network.branches, network.open_branches)
    dc = _Rows(tables["dcline"], edits, network.dc_lines)
    _buses(bus, network, state)
    _bus_types(bus, gen)
    _generators(gen, network, state, keeps_set_points)
    _branches(branch, network, state, rating)
    _dc_lines(dc, network, state, keeps_set_points)

    live = list(network.bus_index)
    bus.switch_off_others("BUS_TYPE", ISOLATED)
    gen.put_status("GEN_STATUS", live, "GEN_BUS")
    for rows in branch, dc:
        rows.put_status("BR_STATUS", live, "F_BUS", "T_BUS")
    for rows in gen, dc:
        for column, name in _LIMITS[rows.table.name].items():
            rows.put(rows.edited(name), **{column: rows.field(name) * base})
    _negative_dc_limits(dc, base)

    unwritten = edits.unwritten(_LACKING)
    if not branch.table.has("ANGMAX"):
        unwritten |= edits.unwritten({Branch: {"angle_min", "angle_max"}})
    warn_of_unwritten("The written MATPOWER case", unwritten)
    return {
        **{rows.table.name: rows.values for rows in (bus, gen, branch, dc, storage)},
        "gencost": _costs(tables["gencost"], gen, Polynomial((0.0, base)), base),
        "dclinecost": _costs(tables["dclinecost"], dc, FREE, base),
    }


class _Rows:
    """A table with a row for each element, in service or `out`: its own, or a new one."""

    def __init__(
        self, table: Matrix, edits: Edits, in_service: Sequence[Any], out: Sequence[Any] = ()
    ) -> None:
        self.table, self.edits = table, edits
        self.elements = elements = [*in_service, *out]
        self.in_service = np.arange(len(elements)) < len(in_service)
        self._changed = [edits.changed(element) for element in elements]
        self.new: list[Any] = []
        unclaimed = {(table.name, row): row for row in range(len(table))}
        rows = []
        for element in elements:
            row = unclaimed.pop(element.origin, None) if isinstance(element.origin, tuple) else None
            rows.append(len(table) + len(self.new) if row is None else row)
            if row is None:
                self.new.append(element)
        self.rows, self.others = np.array(rows, int), np.array(list(unclaimed.values()), int)
        self.values = np.vstack([table.values, np.zeros((len(self.new), table.values.shape[1]))])
        self.is_new = self.rows >= len(table)
        self._is_whole = self.is_new | np.array([not edits.original(e) for e in elements], bool)
        # Multipliers of an earlier solution would be taken for this one's.
        self.put(**{name: 0.0 for name in table.columns if name.startswith(("MU_", "LAM_"))})

    def column(self, name: str) -> Floats:
        return self.values[:, self.table.columns.index(name)]

    def put(self, where: Any = True, /, **columns: Any) -> None:
        for name, values in columns.items():
            if self.table.has(name):
                old = self.column(name)[self.rows]
                self.column(name)[self.rows] = np.where(where & ~same(values, old), values, old)

    def field(self, name: str, solved: Floats | None = None) -> Floats:
        """Of every element, with NaN for None. Those in service may have `solved` values."""
        values = np.array([getattr(element, name) for element in self.elements], float)
        if solved is not None:
            values[self.in_service] = solved
        return values

    def edited(self, *names: str) -> Any:
        """Which elements are new, or differ from the case in one of these fields."""
        return self._is_whole | np.array([not c.isdisjoint(names) for c in self._changed], bool)

    def put_status(self, status: str, live: Sequence[int], *ends: str) -> None:
        is_on = self.column(status)[self.rows] > 0
        self.put(is_on != self.in_service, **{status: 1.0 * self.in_service})
        self.switch_off_others(status, 0, live, *ends)

    def switch_off_others(
        self, status: str, off: int, live: Sequence[int] = (), *ends: str
    ) -> None:
        """Mark rows that have no element as out, unless they are so through a dead bus."""
        rows = self.others[self.column(status)[self.others] >= 0]
        for end in ends:
            rows = rows[np.isin(self.column(end)[rows], live)]
        self.column(status)[rows] = off


def _buses(bus: _Rows, network: Network, state: State) -> None:
    column, base = network.column, network.base_mva
    load = demand(network, state.vm) * base
    shunt = np.zeros(len(load), complex)
    fixed = column("fixed_shunts", "g") + 1j * column("fixed_shunts", "b")
    np.add.at(shunt, network.places("fixed_shunts"), fixed)
    switched = (column("switched_shunts", "g_per_b") + 1j) * state.shunt
    np.add.at(shunt, network.places("switched_shunts"), switched)
    for end in "from", "to":
        at_end = column("branches", f"{end}_shunt", complex)
        np.add.at(shunt, network.places("branches", f"{end}_bus"), at_end)
    bus.put(BUS_I=bus.field("number"), VM=state.vm, VA=np.degrees(state.va))
    bus.put(PD=load.real, QD=load.imag, GS=shunt.real * base, BS=shunt.imag * base)
    bus.put(bus.edited("vmin", "vmax"), VMIN=bus.field("vmin"), VMAX=bus.field("vmax"))
    for name, heading in ("area", "BUS_AREA"), ("zone", "ZONE"), ("base_kv", "BASE_KV"):
        bus.put(bus.edited(name), **{heading: np.nan_to_num(bus.field(name), nan=1)})


def _bus_types(bus: _Rows, gen: _Rows) -> None:
    """A unit regulates only at a bus whose type says so."""
    at, numbers = gen.field("bus"), bus.field("number")
    regulated = np.isin(numbers, at[gen.in_service & (gen.field("voltage_set_point") > 0)])
    types = np.where(bus.field("reference"), REFERENCE, np.where(regulated, REGULATED, 1))
    edited = bus.edited("reference") | np.isin(numbers, at[gen.edited("voltage_set_point")])
    bus.put(edited, BUS_TYPE=types)


def _set_points(rows: _Rows, column: str, name: str, vm: Floats, are_kept: bool) -> None:
    """The solved voltages, or after a power flow the set points with which it was solved."""
    own, solved = rows.field(name), rows.field(name, vm)
    if are_kept:
        solved = np.where(np.isnan(own), solved, own)
    where = rows.edited(name) | (rows.in_service & (not are_kept))
    rows.put(where, **{column: np.nan_to_num(solved, nan=1)})


def _storage(table: Matrix, edits: Edits, state: State) -> tuple[_Rows, Network, State]:
    """The rows of the units that came from this table, and the network and state without them."""
    network, origins = edits.network, {("storage", row) for row in range(len(table))}
    is_own = np.array([unit.origin in origins for unit in network.generators], bool)
    rows = _Rows(table, edits, list(compress(network.generators, is_own)))
    rows.put(PS=-network.base_mva * state.pg[is_own], QS=-network.base_mva * state.qg[is_own])
    rows.put_status("STATUS", list(network.bus_index), "STORAGE_BUS")
    if is_own.any():
        network = network.replace(generators=list(compress(network.generators, ~is_own)))
    return rows, network, replace(state, pg=state.pg[~is_own], qg=state.qg[~is_own])


def _generators(gen: _Rows, network: Network, state: State, keeps_set_points: bool) -> None:
    base, vm = network.base_mva, state.vm[network.places("generators")]
    gen.put(GEN_BUS=gen.field("bus"))
    gen.put(PG=gen.field("p", state.pg) * base, QG=gen.field("q", state.qg) * base)
    _set_points(gen, "VG", "voltage_set_point", vm, keeps_set_points)
    gen.put(gen.is_new, MBASE=base)


def _branches(branch: _Rows, network: Network, state: State, rating: str) -> None:
    field, base = branch.field, network.base_mva
    tap, shift = field("ratio", state.tap), field("shift", state.shift)
    settings = zip(branch.elements, tap, shift, strict=True)
    factor = [b.correction.factor(*at) if b.correction else 1.0 for b, *at in settings]
    branch.put(F_BUS=field("from_bus"), T_BUS=field("to_bus"), SHIFT=np.degrees(shift))
    branch.put(BR_R=field("r") * factor, BR_X=field("x") * factor, BR_B=field("charging"))
    has_ratio = (tap != 1) | (branch.column("TAP")[branch.rows] != 0)
    branch.put(has_ratio | (branch.is_new & (field("is_transformer") != 0)), TAP=tap)
    if branch.table.has("PF"):
        sent, received = np.zeros((2, len(tap)), complex)
        sent[branch.in_service], received[branch.in_service], *_ = flows(network, state)
        branch.put(PF=sent.real * base, QF=sent.imag * base)
        branch.put(PT=received.real * base, QT=received.imag * base)
    after = np.nan_to_num(field("emergency_rating") * base, posinf=np.inf)
    branch.put(branch.edited("emergency_rating"), RATE_C=after)
    normal = np.nan_to_num(field("rating") * base, posinf=0)
    branch.put(branch.edited("rating"), **{f"RATE_{rating}": normal})
    low, high = (np.degrees(field(name)).clip(-360, 360) for name in ("angle_min", "angle_max"))
    branch.put(branch.edited("angle_min", "angle_max"), ANGMIN=low, ANGMAX=high)


def _dc_lines(dc: _Rows, network: Network, state: State, keeps_set_points: bool) -> None:
    field, base = dc.field, network.base_mva
    delivered = state.dc_p * (1 - field("loss_share")) - field("loss_fixed")
    dc.put(F_BUS=field("from_bus"), T_BUS=field("to_bus"))
    dc.put(LOSS0=field("loss_fixed") * base, LOSS1=field("loss_share"))
    dc.put(PF=state.dc_p * base, QF=state.dc_q_from * base)
    dc.put(PT=delivered * base, QT=state.dc_q_to * base)
    for end, column in ("from", "VF"), ("to", "VT"):
        vm = state.vm[network.places("dc_lines", f"{end}_bus")]
        _set_points(dc, column, f"{end}_set_point", vm, keeps_set_points)


def _negative_dc_limits(dc: _Rows, base_mva: float) -> None:
    """MATPOWER applies them at the to end."""
    for column, name in ("PMIN", "pmin"), ("PMAX", "pmax"):
        limit = dc.field(name)
        at_to_end = (limit * (1 - dc.field("loss_share")) - dc.field("loss_fixed")) * base_mva
        edited = dc.edited(name, "loss_share", "loss_fixed")
        dc.put(edited & (limit < 0), **{column: at_to_end})


def _costs(costs: Matrix, priced: _Rows, stand_in: Cost, base_mva: float) -> Floats:
    """The table of costs, with a second block of rows if reactive power has a price."""
    count, table = len(priced.table), []
    if not len(costs) and all(e.cost == stand_in and not _reactive(e) for e in priced.elements):
        return costs.values
    if not priced.edited("cost", "reactive_cost").any():
        return costs.values
    blocks = [("cost", stand_in)]
    if len(costs) > count > 0 or any(map(_reactive, priced.elements)):
        blocks.append(("reactive_cost", FREE))
    for k, (name, default) in enumerate(blocks):
        rows = costs.values[k * count : (k + 1) * count].tolist()
        rows += [_cost_row(default, base_mva)] * (len(priced.values) - len(rows))
        for place in np.flatnonzero(priced.edited(name)).tolist():
            model, _, _, *curve = _cost_row(getattr(priced.elements[place], name), base_mva)
            row = priced.rows[place]
            rows[row] = [model, *rows[row][1:3], *curve]  # The costs of starting and stopping stay.
        table += rows
    width = max(costs.values.shape[1], *map(len, table))
    return np.array([row + [0.0] * (width - len(row)) for row in table], float)


def _reactive(source: Any) -> bool:
    return bool(getattr(source, "reactive_cost", FREE) != FREE)


def _cost_row(cost: Cost, base_mva: float) -> list[float]:
    if isinstance(cost, Piecewise):
        points = np.multiply(cost.points, (base_mva, 1))
        return [PIECEWISE, 0, 0, len(points), *points.ravel().tolist()]
    per_mw = [c / base_mva**k for k, c in enumerate(cost.coefficients)] or [0.0]
    return [POLYNOMIAL, 0, 0, len(per_mw), *per_mw[::-1]]
