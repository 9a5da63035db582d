"""What the taps, shifters and shunts of a power flow that regulates have done."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_imbd.common.text import SummaryRow, counted
from pyomo_imbd.network import State
from pyomo_imbd.results import moves as moving
from pyomo_imbd.results.moves import KINDS, UNITS, DeviceMove
from pyomo_imbd.results.outages import OutageAnalysis, OutageResult
from pyomo_imbd.results.solution import Part, Solution
from pyomo_imbd.results.table import Table

_MOST_NAMED = 3
# In per unit or radians: a continuous device that moves less is not listed.
_LEAST_MOVE = 1e-4


@dataclass(frozen=True)
class Regulating(Part):
    """`hunting` are the labels of the devices that were stopped in the intact grid."""

    key = "regulating"
    hunting: Sequence[str] = ()

    def moves(self, solution: Solution) -> list[DeviceMove]:
        network = solution.network
        found = moving.moves(network, State.stored_in(network), solution.verified_state)
        return [move for move in found if move.kind in UNITS]

    def figures(self, solution: Solution) -> dict[str, Any]:
        moves = [move._asdict() for move in self.moves(solution)]
        return {"moves": moves, "hunting": list(self.hunting)}

    def rows(self, solution: Solution) -> Iterator[SummaryRow]:
        kinds = Counter(move.kind for move in self.moves(solution))
        moved = ", ".join(counted(count, KINDS[kind]) for kind, count in kinds.items())
        yield "Regulated", f"{moved or 'no device'} moved"
        if outages := _outages(solution):
            count = len(set(outage_moves(solution)["contingency"]))
            yield "", f"devices move after {counted(count, 'outage')}"
        if self.hunting:
            names = [*self.hunting[:_MOST_NAMED], *["..."] * (len(self.hunting) > _MOST_NAMED)]
            yield "Hunting", f"{counted(len(self.hunting), 'device')} stopped: {', '.join(names)}"
        if count := sum(bool(outage.hunting) for outage in outages):
            yield "" if self.hunting else "Hunting", f"stopped after {counted(count, 'outage')}"

    def tables(self, solution: Solution) -> dict[str, Table]:
        found = {"moves": moving.table(self.moves(solution)), "hunting": self.hunted(solution)}
        return found | ({"outage_moves": outage_moves(solution)} if _outages(solution) else {})

    def hunted(self, solution: Solution) -> Table:
        """The intact grid's rows have no contingency."""
        rows = [("", label) for label in self.hunting]
        rows += [(each.label, label) for each in _outages(solution) for label in each.hunting]
        names = "contingency", "element"
        return Table({n: np.array([r[k] for r in rows], object) for k, n in enumerate(names)}, 0)


def outage_moves(solution: Solution) -> Table:
    """From the settings of the intact grid's power flow."""
    network, state, labels, found = solution.network, solution.state, [], []
    for outage in _outages(solution):
        assert state is not None
        for place, setting in outage.moved:
            device = network.devices[place]
            old, scale = state.setting(device), moving.scales(network)[device.kind]
            steps = moving.steps_between(device, old, setting)
            if steps is None and abs(setting - old) < _LEAST_MOVE:
                continue
            labels.append(outage.label)
            values = scale * old, scale * setting, UNITS[device.kind], steps
            found.append(DeviceMove(device.label, device.kind, *values))
    table = moving.table(found)
    return Table({"contingency": np.array(labels, object), **table.columns}, 0, table.counts)


def _outages(solution: Solution) -> Sequence[OutageResult]:
    analysis = solution.part(OutageAnalysis)
    return analysis.outages if analysis else ()
