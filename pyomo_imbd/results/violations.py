"""The limits that are broken, by element: with their values, and where in the grid they are."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyomo_imbd.common.text import SummaryRow
from pyomo_imbd.network import Branch, Bus, DcLine, Network
from pyomo_imbd.network.criteria import DEFAULT_CRITERIA, Criteria, VoltageRule
from pyomo_imbd.network.elements import Element
from pyomo_imbd.network.faults import Finding
from pyomo_imbd.network.violations import Gauge, Violation, ranked
from pyomo_imbd.results.before_after import BeforeAfter
from pyomo_imbd.results.solution import Part, Solution
from pyomo_imbd.results.table import Table


@dataclass(frozen=True)
class Assessed(Part):
    """The criteria of a study that was given any."""

    key = "assessed"
    records = (Criteria, VoltageRule)
    criteria: Criteria

    def figures(self, solution: Solution) -> dict[str, Any]:
        return {"criteria": list(self.criteria.stated)}

    def rows(self, solution: Solution) -> Iterator[SummaryRow]:
        for k, text in enumerate(self.criteria.stated):
            yield "" if k else "Criteria", text


def criteria_of(solution: Solution) -> Criteria:
    assessed = solution.part(Assessed)
    return assessed.criteria if assessed else DEFAULT_CRITERIA


def with_criteria(solution: Solution, criteria: Criteria) -> Solution:
    return solution.with_parts(Assessed(criteria)) if criteria.stated else solution


class Location(NamedTuple):
    element: str
    name: str
    base_kv: float
    area: int | None


class Locator:
    """A branch has the voltage level of its higher end, and the area of an end that is watched."""

    def __init__(self, solution: Solution) -> None:
        self._network, self._criteria = solution.network, criteria_of(solution)

    def of(self, element: Element) -> Location:
        buses = self._buses(element)
        first = max(buses, key=lambda bus: (self._criteria.watches(bus), bus.base_kv))
        own = element.name if isinstance(element, Branch) else ""
        name = own.strip() or " - ".join(filter(None, (bus.name.strip() for bus in buses)))
        return Location(element.label, name, max(bus.base_kv for bus in buses), first.area)

    def columns(self, elements: Sequence[Element], picks: Any = slice(None)) -> dict[str, Any]:
        """Of a table whose rows are these `picks` among the elements."""
        found = [self.of(element) for element in elements]
        return {
            name: np.array([each[k] for each in found], float if name == "base_kv" else object)[
                picks
            ]
            for k, name in enumerate(Location._fields)
        }

    def _buses(self, element: Element) -> list[Bus]:
        """A star point stands for the buses of its transformer."""
        network = self._network
        if isinstance(element, Branch | DcLine):
            numbers = [element.from_bus, element.to_bus]
        else:
            numbers = [element.number if isinstance(element, Bus) else element.bus]
        numbers = [each for number in numbers for each in self._windings.get(number, [number])]
        return [network.buses[network.bus_index[number]] for number in dict.fromkeys(numbers)]

    @cached_property
    def _windings(self) -> dict[int, list[int]]:
        stars, found = {bus.number for bus in self._network.buses if bus.star}, defaultdict(list)
        for branch in self._network.branches if stars else ():
            for near, far in (branch.key[:2], branch.key[1::-1]):
                if near in stars:
                    found[near].append(far)
        return found


def broken(solution: Solution) -> list[Violation]:
    """Worst first. There are none without a solution, or where it is not the network's.

    A power flow leaves out what it does not watch. An optimum answers for every limit.
    """
    state, is_flow = solution.verified_state, solution.is_power_flow
    if state is None or solution.difference:
        return []
    found = ranked(solution.network, state, bands=solution.bands or is_flow)
    criteria = criteria_of(solution) if is_flow else DEFAULT_CRITERIA
    return [each for each in found if criteria.watches(each.element)]


def broken_limits(solution: Solution) -> list[Finding]:
    return [each.finding(solution.network.base_mva) for each in broken(solution)]


def table(solution: Solution) -> Table:
    """`before` is the power flow that the study began with, where it has one."""
    found, network, state = broken(solution), solution.network, solution.verified_state
    findings = [each.finding(network.base_mva) for each in found]
    after = limit = before = np.full(len(found), np.nan)
    is_new = np.zeros(len(found), bool)
    if found and state is not None:
        after, limit = np.array(list(map(Gauge(network, state).read, found))).T
        if (part := solution.part(BeforeAfter)) is not None:
            before, is_new = _as_before(found, part.network or network, part.before)
        elif solution.is_power_flow:
            before = after
    with np.errstate(divide="ignore", invalid="ignore"):
        percent = np.where(limit != 0, 100 * after / limit, np.nan)
    location = Locator(solution).columns([each.element for each in found])
    columns = {
        "kind": np.array([finding.kind for finding in findings], object),
        "element": location.pop("element"),
        "amount": np.array([finding.amount for finding in findings], float),
        "unit": np.array([finding.unit for finding in findings], object),
        **location,
        "before": before,
        "after": after,
        "limit": limit,
        "percent": percent,
        "new": is_new,
    }
    return Table(columns, keys=0, counts=("area",))


def _as_before(found: list[Violation], network: Network, state: Any) -> tuple[Any, Any]:
    """The values in an earlier state, and whether it kept those limits."""
    gauge = Gauge(network, state)
    earlier = {(each.limit, each.element.key) for each in ranked(network, state, bands=True)}
    values = [gauge.read(each)[0] for each in found]
    return np.array(values), np.array([(v.limit, v.element.key) not in earlier for v in found])


def is_worse(row: dict[str, Any], criteria: Criteria) -> bool:
    """Whether a study added more than the margin to a violation in the table."""
    added = abs(row["after"] - row["limit"]) - abs(row["before"] - row["limit"])
    is_voltage = row["unit"] == "p.u."
    margin = criteria.voltage_margin if is_voltage else criteria.loading_margin * abs(row["limit"])
    return bool(added > margin)
