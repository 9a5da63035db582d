"""A `.mon` file: the branches and voltages that are watched."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from math import inf

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.contingencies.statements import Statement, block, number, statements
from pyomo_imbd.formats.contingencies.sub_file import Buses, Subsystems
from pyomo_imbd.formats.files import TextFile
from pyomo_imbd.network import Branch
from pyomo_imbd.network.criteria import BranchKey, VoltageRule
from pyomo_imbd.network.outages.contingency import Change

_KNOWN = (
    "the statements are MONITOR BRANCHES, TIES, VOLTAGE RANGE, VOLTAGE LIMIT and VOLTAGE DEVIATION"
)
# In per unit. A larger number is in kV or in percent.
HIGHEST_VOLTAGE, _LARGEST_CHANGE = 10.0, 1.0


@dataclass
class Monitored:
    """`buses` are those whose voltage limits are watched."""

    buses: set[int] = field(default_factory=set)
    branches: set[BranchKey] = field(default_factory=set)
    voltages: list[VoltageRule] = field(default_factory=list)
    changes: list[VoltageRule] = field(default_factory=list)

    def add(self, elements: Iterable[Change]) -> None:
        self.branches.update(each.key for each in elements if isinstance(each, Branch))


def read(file: TextFile, subsystems: Subsystems) -> Monitored:
    found, rest = Monitored(), statements(file)
    for statement in rest:
        plain = statement.plain
        if plain in (["MONITOR", "BRANCH"], ["BRANCH"]):
            for each in block(statement, rest):
                with subsystems.applying(each):
                    found.add(subsystems.index.listed_branch(each.plain))
        elif plain[:2] == ["MONITOR", "INTERFACE"]:
            block(statement, rest)
            with subsystems.applying(statement):
                raise InputError("the flow across an interface is not watched")
        elif not statement.is_end:
            with subsystems.applying(statement):
                _monitor(statement, subsystems, found)
    return found


def _monitor(statement: Statement, subsystems: Subsystems, found: Monitored) -> None:
    match statement.plain:
        case ["MONITOR", "ALL", "BRANCH"]:
            found.add([*subsystems.network.branches, *subsystems.network.open_branches])
        case ["MONITOR", "BRANCH", "FROM", "BUS", *words] if "TO" in words:
            found.add(subsystems.index.listed_branch(words))
        case ["MONITOR", "BRANCH" | "TIE" as what, "IN" | "FROM", *words]:
            buses, far = subsystems.take(words), None
            if what == "TIE" and words[:1] == ["TO"]:
                del words[0]
                far = subsystems.take(words)
            if words not in ([], ["3WLOWVOLTAGE"]):
                raise statement.unknown(_KNOWN)
            open_ones = [(branch,) for branch in subsystems.network.open_branches]
            for legs in (*(each.elements for each in subsystems.branches), *open_ones):
                if what == "BRANCH":
                    is_in = subsystems.has_branch(buses, legs, by_lowest=bool(words))
                else:
                    reaches = far is None or not far.isdisjoint(subsystems.terminals(legs))
                    is_in = reaches and subsystems.has_tie(buses, legs)
                found.add(legs * is_in)
        case ["MONITOR", "VOLTAGE", "RANGE" | "LIMIT" | "DEVIATION" as what, *words]:
            words = words[words[:1] == ["IN"] :]
            _monitor_voltages(what, subsystems.take(words), words, found)
        case _:
            raise statement.unknown(_KNOWN)


def _monitor_voltages(what: str, buses: Buses, words: list[str], found: Monitored) -> None:
    """A limit that is left out is none."""
    if what == "LIMIT":
        if words not in ([], ["EMERGENCY"]):
            raise InputError("VOLTAGE LIMIT watches the emergency limits, and takes nothing more")
        found.buses |= buses
        return
    if len(words) not in (1, 2):
        raise InputError(f"VOLTAGE {what} needs one or two limits in per unit")
    limits = [number(word) for word in words]
    rule = VoltageRule(limits[0], [*limits, inf][1], tuple(sorted(buses)))
    if what == "DEVIATION":
        if not all(0 <= limit <= _LARGEST_CHANGE for limit in limits):
            raise InputError("the largest drop and rise are in per unit, from 0 to 1")
        found.changes.append(rule)
    elif not (0 <= rule.low <= rule.high and max(limits) < HIGHEST_VOLTAGE):
        raise InputError("a range of voltages is in per unit, from low to high, as in 0.95 1.05")
    else:
        found.buses |= buses
        found.voltages.append(rule)
