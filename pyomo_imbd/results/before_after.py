"""A study's result beside the power flow that it began with."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_imbd.common.text import SummaryRow, counted
from pyomo_imbd.network import Network, State, physics
from pyomo_imbd.network.violations import violations
from pyomo_imbd.results import moves as moving
from pyomo_imbd.results.moves import KINDS, DeviceMove
from pyomo_imbd.results.solution import Part, Solution
from pyomo_imbd.results.table import Table

_MOST_OF_A_KIND = 8
_DIGITS = {"p.u.": 4, "degrees": 2, "Mvar": 1, "MW": 1}


@dataclass(frozen=True)
class BeforeAfter(Part):
    """`before` is the state of that power flow, and `network` its own where branches were switched.

    A study that switches them holds the devices, and so has no moves.
    """

    key = "before"
    pictures = ("before_after",)
    before: State
    network: Network | None = None

    def moves(self, solution: Solution) -> list[DeviceMove]:
        if self.network is not None:
            return []
        return moving.moves(solution.network, self.before, solution.verified_state)

    def figures(self, solution: Solution) -> dict[str, Any]:
        after = solution.verified_state
        return {
            "before": _figures(self._as_it_was(solution), self.before),
            "after": None if after is None else _figures(solution, after),
            "moves": [move._asdict() for move in self.moves(solution)],
        }

    def overview(self, solution: Solution) -> Iterator[SummaryRow]:
        assert solution.state is not None
        old = _figures(self._as_it_was(solution), self.before)
        yield from _side_by_side(old, _figures(solution, solution.state))
        if self.network is None:
            yield from move_rows(self.moves(solution))

    def _as_it_was(self, solution: Solution) -> Solution:
        return replace(solution, network=self.network or solution.network)

    def tables(self, solution: Solution) -> dict[str, Table]:
        return {} if self.network else {"moves": moving.table(self.moves(solution))}

    def stored(self) -> dict[str, Any]:
        return {self.key: self.before} | ({"before_network": self.network} if self.network else {})

    @classmethod
    def restored(cls, entries: dict[str, Any]) -> Part | None:
        before = entries.pop(cls.key, None)
        return None if before is None else cls(before, entries.pop("before_network", None))


def _figures(solution: Solution, state: State) -> dict[str, Any]:
    network = solution.network
    base, vm = network.base_mva, state.vm[~network.column("buses", "star", bool)]
    up, down = (
        float(base * room[np.isfinite(room)].clip(0).sum())
        for room in (
            network.column("generators", "qmax") - state.qg,
            state.qg - network.column("generators", "qmin"),
        )
    )
    return {
        "losses_mw": base * physics.losses(network, state),
        "load_mw": float(base * physics.demand(network, state.vm).real.sum()),
        "violations": [f._asdict() for f in violations(network, state, bands=solution.bands)],
        "lowest_voltage": float(vm.min()),
        "highest_voltage": float(vm.max()),
        "reserve_up_mvar": up,
        "reserve_down_mvar": down,
    }


def _side_by_side(old: dict[str, Any], new: dict[str, Any]) -> Iterator[SummaryRow]:
    def line(label: str, key: str, digits: int) -> tuple[str, str, str, str]:
        change = round(new[key] - old[key], digits) + 0.0
        return label, f"{old[key]:,.{digits}f}", f"{new[key]:,.{digits}f}", f"{change:+,.{digits}f}"

    for side in (old, new):
        kinds = Counter(each["kind"] for each in side["violations"])
        side.update(kinds, count=kinds.total())
    kinds = Counter(each["kind"] for side in (old, new) for each in side["violations"])
    old, new = (dict.fromkeys(kinds, 0) | side for side in (old, new))
    # Four significant digits of the losses, be they of a village or of a continent.
    digits = int(np.clip(3 - np.floor(np.log10(abs(old["losses_mw"]) or 1)), 1, 6))
    lines = [
        ("", "before", "after", "change"),
        line("Losses, MW", "losses_mw", digits),
        line("Load served, MW", "load_mw", digits),
        line("Violations", "count", 0),
        *(line(f"  {kind}", kind, 0) for kind in kinds),
        line("Lowest voltage, p.u.", "lowest_voltage", 4),
        line("Highest voltage, p.u.", "highest_voltage", 4),
        line("Reserve up, Mvar", "reserve_up_mvar", min(digits, 3)),
        line("Reserve down, Mvar", "reserve_down_mvar", min(digits, 3)),
    ]
    width = max(len(cell) for _, *cells in lines for cell in cells)
    for label, *cells in lines:
        yield label, "  ".join(cell.rjust(width) for cell in cells)


def move_rows(moves: Sequence[DeviceMove]) -> Iterator[SummaryRow]:
    """The largest few of each kind."""
    by_kind = {kind: own for kind in KINDS if (own := [m for m in moves if m.kind == kind])}
    yield "Moves", ", ".join(counted(len(own), KINDS[k]) for k, own in by_kind.items()) or "none"
    for own in by_kind.values():
        for element, kind, before, after, unit, steps in own[:_MOST_OF_A_KIND]:
            digits = _DIGITS[unit] + 2 * (abs(after - before) < 1 and unit in ("Mvar", "MW"))
            way = "" if kind == "shunt" else " up" if after > before else " down"
            count = f", {counted(abs(steps), 'step')}{way}" if steps else ""
            yield "", f"{element}: {before:,.{digits}f} to {after:,.{digits}f} {unit}{count}"
        if len(own) > _MOST_OF_A_KIND:
            yield "", f"and {len(own) - _MOST_OF_A_KIND:,} more"
