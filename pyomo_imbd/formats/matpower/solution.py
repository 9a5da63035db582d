"""A case's tables with a solution in them.

Limits and costs stay the case's own. Whatever else the power flow depends on follows the
network, which may have been edited, so that the written case balances.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_imbd.formats.matpower.case import (
    ISOLATED,
    PIECEWISE,
    POLYNOMIAL,
    REFERENCE,
    Case,
    Matrix,
)
from pyomo_imbd.network import Cost, Network, Piecewise, State
from pyomo_imbd.network.physics import demand, flows
from pyomo_imbd.network.settings import Floats

# For elements that the case does not have: the columns that hold their fields, in MW or Mvar.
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


def same(a: Floats, b: Floats) -> Any:
    """Where numbers differ by no more than a change of units leaves behind."""
    return np.isclose(a, b, rtol=1e-13, atol=0, equal_nan=True)


def solved_tables(case: Case, network: Network, state: State) -> dict[str, Floats]:
    tables, base = case.tables, case.base_mva
    bus = _Rows(tables["bus"], network.buses)
    gen = _Rows(tables["gen"], network.generators)
    branch = _Rows(tables["branch"], network.branches)
    dc = _Rows(tables["dcline"], network.dc_lines)
    _buses(bus, network, state)
    _generators(gen, network, state)
    _branches(branch, network, state)
    _dc_lines(dc, network, state)

    branch.put(branch.column("BR_STATUS")[branch.rows] <= 0, BR_STATUS=1)
    live = list(network.bus_index)
    bus.switch_off_others("BUS_TYPE", ISOLATED)
    gen.switch_off_others("GEN_STATUS", 0, live, "GEN_BUS")
    for rows in branch, dc:
        rows.switch_off_others("BR_STATUS", 0, live, "F_BUS", "T_BUS")
    for rows, table in (gen, "generators"), (dc, "dc_lines"):
        limits = _LIMITS[rows.table.name].items()
        rows.describe_new(**{column: network.column(table, f) * base for column, f in limits})
    return {
        **{rows.table.name: rows.values for rows in (bus, gen, branch, dc)},
        "gencost": _with_new_costs(tables["gencost"], gen, base),
        "dclinecost": _with_new_costs(tables["dclinecost"], dc, base),
    }


class _Rows:
    """A table with a row for each of `elements`: the one that it came from, or a new one."""

    def __init__(self, table: Matrix, elements: Sequence[Any]) -> None:
        self.table = table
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
        # Multipliers of an earlier solution would be taken for this one's.
        self.put(**{name: 0.0 for name in table.columns if name.startswith(("MU_", "LAM_"))})

    def column(self, name: str) -> Floats:
        return self.values[:, self.table.columns.index(name)]

    def put(self, where: Any = True, /, **columns: Any) -> None:
        for name, values in columns.items():
            if self.table.has(name):
                old = self.column(name)[self.rows]
                self.column(name)[self.rows] = np.where(where & ~same(values, old), values, old)

    def describe_new(self, **columns: Any) -> None:
        self.put(self.rows >= len(self.table), **columns)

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
    np.add.at(shunt, network.places("switched_shunts"), 1j * state.shunt)
    for end in "from", "to":
        at_end = column("branches", f"{end}_shunt", complex)
        np.add.at(shunt, network.places("branches", f"{end}_bus"), at_end)
    bus.put(BUS_I=column("buses", "number"), VM=state.vm, VA=np.degrees(state.va))
    bus.put(PD=load.real, QD=load.imag, GS=shunt.real * base, BS=shunt.imag * base)
    bus.describe_new(
        BUS_TYPE=np.where(column("buses", "reference", bool), REFERENCE, 1),
        BUS_AREA=1,
        ZONE=1,
        BASE_KV=column("buses", "base_kv"),
        VMAX=column("buses", "vmax"),
        VMIN=column("buses", "vmin"),
    )


def _generators(gen: _Rows, network: Network, state: State) -> None:
    base = network.base_mva
    gen.put(GEN_BUS=network.column("generators", "bus"), PG=state.pg * base, QG=state.qg * base)
    gen.put(VG=state.vm[network.places("generators")])
    gen.describe_new(MBASE=base, GEN_STATUS=1)


def _branches(branch: _Rows, network: Network, state: State) -> None:
    def column(name: str) -> Floats:
        return network.column("branches", name)

    base = network.base_mva
    settings = zip(network.branches, state.tap, state.shift, strict=True)
    factor = [
        b.correction.factor(tap, shift) if b.correction else 1.0 for b, tap, shift in settings
    ]
    branch.put(F_BUS=column("from_bus"), T_BUS=column("to_bus"), SHIFT=np.degrees(state.shift))
    branch.put(BR_R=column("r") * factor, BR_X=column("x") * factor, BR_B=column("charging"))
    branch.put((state.tap != 1) | (branch.column("TAP")[branch.rows] != 0), TAP=state.tap)
    if branch.table.has("PF"):
        sent, received, *_ = flows(network, state)
        branch.put(PF=sent.real * base, QF=sent.imag * base)
        branch.put(PT=received.real * base, QT=received.imag * base)
    branch.describe_new(
        RATE_A=np.nan_to_num(column("rating") * base, posinf=0),
        TAP=np.where((column("is_transformer") != 0) | (state.tap != 1), state.tap, 0),
        ANGMIN=np.degrees(column("angle_min")).clip(-360, 360),
        ANGMAX=np.degrees(column("angle_max")).clip(-360, 360),
    )


def _dc_lines(dc: _Rows, network: Network, state: State) -> None:
    def column(name: str) -> Floats:
        return network.column("dc_lines", name)

    base = network.base_mva
    delivered = state.dc_p * (1 - column("loss_share")) - column("loss_fixed")
    dc.put(F_BUS=column("from_bus"), T_BUS=column("to_bus"))
    dc.put(LOSS0=column("loss_fixed") * base, LOSS1=column("loss_share"))
    dc.put(PF=state.dc_p * base, QF=state.dc_q_from * base)
    dc.put(PT=delivered * base, QT=state.dc_q_to * base)
    dc.put(VF=state.vm[network.places("dc_lines", "from_bus")])
    dc.put(VT=state.vm[network.places("dc_lines", "to_bus")])
    dc.describe_new(BR_STATUS=1)


def _with_new_costs(costs: Matrix, priced: _Rows, base_mva: float) -> Floats:
    if not priced.new or (len(priced.table) and not len(costs)):
        return costs.values

    def rows(curves: list[Cost]) -> list[list[float]]:
        return [_cost_row(curve, base_mva) for curve in curves]

    count = len(priced.table)
    table = costs.values[:count].tolist() + rows([element.cost for element in priced.new])
    if count and len(costs) > count:
        table += costs.values[count:].tolist() + rows([unit.reactive_cost for unit in priced.new])
    width = max(map(len, table))
    return np.array([row + [0.0] * (width - len(row)) for row in table], float)


def _cost_row(cost: Cost, base_mva: float) -> list[float]:
    if isinstance(cost, Piecewise):
        points = np.multiply(cost.points, (base_mva, 1))
        return [PIECEWISE, 0, 0, len(points), *points.ravel().tolist()]
    per_mw = [c / base_mva**k for k, c in enumerate(cost.coefficients)] or [0.0]
    return [POLYNOMIAL, 0, 0, len(per_mw), *per_mw[::-1]]
