"""Lines and system switching devices."""

from __future__ import annotations

import re

from pyomo_imbd.formats.psse.case import RawCase
from pyomo_imbd.formats.psse.records import DataLine, Layout
from pyomo_imbd.network import Branch

_OPEN = 0
# PSS/E's default for THRSHZ, the reactance up to which a line with no resistance is a jumper.
_THRESHOLD = 1e-4
# Below the digits that PSS/E prints, and above the gap that a solver leaves across a tie.
_ONE_VOLTAGE = 1e-7
_STATED_THRESHOLD = re.compile(r"\s*GENERAL\b.*?THRSHZ\s*=\s*([^\s,/]+)", re.IGNORECASE)


class Lines:
    def __init__(self, case: RawCase) -> None:
        self.case = case
        self.by_current = case.limits_current("NXFRAT")
        self.threshold = 0.0 if case.is_go else _jumper_threshold(case)
        self.rating_sets = {row.text("NAME"): row for row in case.raw.rows("rating set")}
        self._open: list[tuple[DataLine, str]] = []

    def closed(self) -> list[Branch]:
        case, found = self.case, []
        for section in ("branch", "switching device"):
            for row in case.raw.rows(section):
                # A switch with status 2 is stuck closed.
                if row.is_on() if section == "branch" else row.code("STAT", 1, range(3)) != _OPEN:
                    found.append(self._branch(row, section, is_open=False))
                else:
                    case.leave_out(row, "I", "J")
                    self._open.append((row, section))
        return list(filter(None, found))

    def opened(self) -> list[Branch]:
        """After all that are closed, which have the first claim to an id."""
        found = []
        for row, section in self._open:
            with self.case.out_of_service():
                found.append(self._branch(row, section, is_open=True))
        return list(filter(None, found))

    def _branch(self, row: DataLine, section: str, *, is_open: bool) -> Branch | None:
        case, is_switch = self.case, section != "branch"
        start, end = case.bus(row), case.bus(row, "J")
        if start not in case.buses or end not in case.buses:
            return None
        circuit = case.own_id(section, (start, end), row.text("CKT", "1"), row)
        r, x = row.number("R", 0.0), row.number("X", _THRESHOLD if is_switch else None)
        charging = row.number("B", 0.0)
        is_short = not r and 0 < abs(x) <= self.threshold
        if is_short and (is_open or _at_one_voltage(case, start, end)):
            case.note("Jumpers, with X up to THRSHZ, tie their buses together", f"{start}-{end}")
            x = 0.0
        elif case.raw.revision >= 36 and _is_bypassed(row):
            case.note("Bypassed branches tie their buses together", f"{start}-{end}")
            r = x = charging = 0.0
        rated = _rating_set(row, self.rating_sets) if is_switch else row
        from_shunt = complex(row.number("GI", 0.0), row.number("BI", 0.0))
        to_shunt = complex(row.number("GJ", 0.0), row.number("BJ", 0.0))
        if case.is_go and (from_shunt or to_shunt):
            case.note("GO rules leave out the shunts at the ends of lines", f"{start}-{end}")
            from_shunt = to_shunt = 0j
        if start == end:
            case.note("Lines from a bus to itself, which carry only charging", f"bus {start}")
        return Branch(
            start,
            end,
            r,
            x,
            charging,
            case.rating(rated),
            case.circuit(start, end, circuit, "S"),
            from_shunt=from_shunt,
            to_shunt=to_shunt,
            current_limited=self.by_current,
            name=row.text("NAME"),
            origin=row.line,
            emergency_rating=case.emergency_rating(rated),
        )


def _jumper_threshold(case: RawCase) -> float:
    for number in range(case.raw.header.line, case.raw.ends.get("system-wide", 0)):
        if stated := _STATED_THRESHOLD.match(case.raw.text.lines[number]):
            return DataLine(
                [stated[1]], number + 1, Layout.of(case.raw.text.path, "THRSHZ")
            ).number("THRSHZ")
    return _THRESHOLD


def _at_one_voltage(case: RawCase, start: int, end: int) -> bool:
    """PSS/E stores one voltage at both ends of a jumper. With two, it was solved as a line."""
    one, other = case.buses[start], case.buses[end]
    return max(abs(one.vm - other.vm), abs(one.va - other.va)) < _ONE_VOLTAGE


def _is_bypassed(row: DataLine) -> bool:
    """An exporter that leaves BP out has the metered end there, and the length after it."""
    return row.token("BP") == "1" and row.token("MET") in ("1", "2")


def _rating_set(row: DataLine, sets: dict[str, DataLine]) -> DataLine:
    """The line with a switching device's ratings, which until revision 36 is its own."""
    name = row.text("RSETNAM")
    if name and name not in sets:
        raise row.error("RSETNAM", f"there is no rating set {name}")
    return sets[name] if name else row
