"""The actions that mend each outage, or the intact grid, and what they leave."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np

from pyomo_imbd.common.text import SummaryRow, counted
from pyomo_imbd.errors import InputError
from pyomo_imbd.network import Network
from pyomo_imbd.network.detached import RulesOnly
from pyomo_imbd.network.faults import Finding
from pyomo_imbd.network.grid import TABLES, PowerFlowRules
from pyomo_imbd.network.outages import Contingency
from pyomo_imbd.network.outages.contingency import Added, Dispatch
from pyomo_imbd.network.remedies.aftermath import Aftermath
from pyomo_imbd.network.remedies.controls import Action
from pyomo_imbd.results.outages import OutageAnalysis
from pyomo_imbd.results.solution import Part, Solution
from pyomo_imbd.results.table import Table
from pyomo_imbd.results.violations import criteria_of

INTACT = "intact"
_MOST_NAMED, _MOST_LISTED = 5, 20
_DIGITS = {"p.u.": 4, "degrees": 2}
_SHOWN = "kind", "element", "before", "after", "unit"


@dataclass(frozen=True)
class Remedy:
    """It `holds` where a power flow with its actions does. Otherwise the `remaining` violations
    are the worst of those that are `left`, and a `message` says where there is no power flow.
    """

    contingency: str
    holds: bool = False
    actions: Sequence[Action] = ()
    remaining: Sequence[Finding] = ()
    left: int = 0
    message: str = ""

    def megawatts(self, kind: str) -> float:
        return sum((abs(a.after - a.before) for a in self.actions if a.kind == kind), 0.0)

    @property
    def outcome(self) -> str:
        """What remains, in words."""
        if self.message or not self.remaining:
            return self.message
        kind, element, amount, unit = self.remaining[0]
        size = f"{amount:,.1f}" if amount >= 100 else f"{amount:.3g}"
        return f"{kind} at {element}, {size} {unit}" + f", and {self.left - 1:,} more" * (
            self.left > 1
        )


@dataclass(frozen=True)
class Remedies(Part):
    """With what it takes to build the grid after any outage again.

    `listed` has each contingency's label and elements, as from `by_name`, and is None where the
    intact grid was mended. `network` is the one that was analysed, if that is not the solution's.
    """

    key = "remedies"
    records = (Remedy, Action, Added, Dispatch)
    remedies: Sequence[Remedy]
    listed: Sequence[Any] | None = None
    scheduled: bool = False
    by_area: bool = False
    ramp: float | None = None
    switchable: Sequence[Any] = ()
    network: Network | None = None

    def security(self, solution: Solution) -> dict[str, Any] | None:
        if (analysis := solution.part(OutageAnalysis)) is None:
            return None
        remedied = [each.contingency for each in self.remedies if each.holds]
        return analysis.security | {"remedied": remedied}

    def figures(self, solution: Solution) -> dict[str, Any]:
        actions = [
            {"contingency": each.contingency} | {name: asdict(action)[name] for name in _SHOWN}
            for each in self.remedies
            for action in each.actions
        ]
        if self.listed is None:
            return {"actions": actions, "redispatch_mw": self.remedies[0].megawatts("redispatch")}
        return {"security": self.security(solution), "actions": actions}

    def tables(self, solution: Solution) -> dict[str, Table]:
        if self.listed is None:
            return {"actions": self.actions()}
        return {"remedies": self.table(), "actions": self.actions(), "needed": self.needed()}

    def actions(self) -> Table:
        pairs = [(each.contingency, action) for each in self.remedies for action in each.actions]
        columns = {"contingency": np.array([label for label, _ in pairs], object)}
        for name in _SHOWN:
            kind = float if name in ("before", "after") else object
            columns[name] = np.array([getattr(action, name) for _, action in pairs], kind)
        return Table(columns, keys=0)

    def table(self) -> Table:
        each = self.remedies
        return Table(
            {
                "contingency": np.array([one.contingency for one in each], object),
                "remedied": np.array([one.holds for one in each], bool),
                "actions": np.array([len(one.actions) for one in each], int),
                "redispatch_mw": np.array([one.megawatts("redispatch") for one in each], float),
                "shed_mw": np.array([one.megawatts("shed") for one in each], float),
                "violations_left": np.array([one.left for one in each], int),
                "remaining": np.array([one.outcome for one in each], object),
            }
        )

    def needed(self) -> Table:
        """The controls, with those that the most outages need first."""
        counts = Counter((a.element, a.kind) for each in self.remedies for a in each.actions)
        largest: dict[tuple[str, str], tuple[float, str]] = defaultdict(lambda: (0.0, ""))
        for action in (action for each in self.remedies for action in each.actions):
            key = action.element, action.kind
            largest[key] = max(largest[key], (abs(action.after - action.before), action.unit))
        keys = [key for key, _ in counts.most_common()]
        return Table(
            {
                "element": np.array([element for element, _ in keys], object),
                "kind": np.array([kind for _, kind in keys], object),
                "outages": np.array([counts[key] for key in keys], int),
                "largest_change": np.array([largest[key][0] for key in keys], float),
                "unit": np.array([largest[key][1] for key in keys], object),
            }
        )

    def rows(self, solution: Solution) -> Iterator[SummaryRow]:
        if self.listed is None:
            actions = self.remedies[0].actions
            yield "Actions", f"{len(actions):,}" if actions else "none"
            yield from _first([_in_words(action) for action in actions], _MOST_LISTED)
            return
        if held := [each for each in self.remedies if each.holds]:
            counts = sorted(len(each.actions) for each in held)
            spread = f"{counts[0]} to " * (counts[0] < counts[-1]) + counted(counts[-1], "action")
            yield (
                "Remedied",
                f"{counted(len(held), 'outage')}, by {spread}{' each' * (len(held) > 1)}",
            )
        if shedding := [each for each in held if each.megawatts("shed")]:
            most = max(shedding, key=lambda each: each.megawatts("shed"))
            amount = f"up to {most.megawatts('shed'):,.1f} MW ({most.contingency})"
            yield "Shedding", f"after {counted(len(shedding), 'outage')}, {amount}"
        if len(needed := self.needed()):
            yield "Needed most", counted(len(needed), "control") + " in all"
            cells = zip(needed["element"], needed["kind"], needed["outages"].tolist(), strict=True)
            lines = [f"{element} ({kind}): {counted(n, 'outage')}" for element, kind, n in cells]
            yield from _first(lines, _MOST_NAMED)
        if eased := [each for each in self.remedies if each.actions and not each.holds]:
            yield "Only eased", counted(len(eased), "outage")
            lines = [
                f"{each.contingency}: after {counted(len(each.actions), 'action')}, {each.outcome}"
                for each in eased
            ]
            yield from _first(lines, _MOST_NAMED)

    def after(self, solution: Solution, label: str) -> Network:
        listed = {INTACT: ()} if self.listed is None else dict(self.listed)
        if label not in listed:
            close = get_close_matches(str(label), listed, n=1)
            hint = f"; did you mean {close[0]!r}?" if close else ""
            raise InputError(f"there is no contingency {label!r} in this result{hint}")
        if self.listed is None:
            return solution.network
        network, state = self.network or solution.network, solution.state
        assert state is not None
        if network.source is None:
            network = network.replace(
                source=RulesOnly(PowerFlowRules(responds_by_area=self.by_area))
            )
        criteria = criteria_of(solution)
        aftermath = Aftermath(network, state, self.scheduled, criteria, self.ramp, self.switchable)
        outage = aftermath.analysis.after(Contingency(label, _elements(network, listed[label])))
        if (grid := aftermath.grid_after(outage)) is None:
            raise InputError(f"no generator is left in the main island after {label}")
        actions = [a for each in self.remedies if each.contingency == label for a in each.actions]
        flow = grid.flow(grid.values_of(actions))
        return grid.given if flow is None else grid.network_at(flow)


def by_name(contingencies: Sequence[Contingency]) -> tuple[Any, ...]:
    """Each label with the class and key of its elements, which is far less to store than they."""

    def name(change: Any) -> Any:
        return (
            change if isinstance(change, Added | Dispatch) else (type(change).__name__, change.key)
        )

    return tuple((label, tuple(map(name, elements))) for label, elements in contingencies)


def _elements(network: Network, names: Sequence[Any]) -> tuple[Any, ...]:
    index = {(type(e).__name__, e.key): e for table in TABLES for e in getattr(network, table)}
    return tuple(index[name] if isinstance(name, tuple) else name for name in names)


def _in_words(action: Action) -> str:
    if action.kind == "switch":
        return f"{action.element}: {'close' if action.after else 'open'}"
    digits = _DIGITS.get(action.unit, 1 + 2 * (abs(action.after - action.before) < 1))
    change = f"{action.before:,.{digits}f} to {action.after:,.{digits}f} {action.unit}"
    return f"{action.element}: {'shed, ' * (action.kind == 'shed')}{change}"


def _first(lines: list[str], most: int) -> Iterator[SummaryRow]:
    yield from (("", line) for line in lines[:most])
    if len(lines) > most:
        yield "", f"and {len(lines) - most:,} more"
