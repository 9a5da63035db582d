"""Lines and system switching devices."""

from __future__ import annotations

from collections.abc import Iterator

from pyomo_imbd.formats.psse.reading import Reading
from pyomo_imbd.network import Branch

_OPEN = 0


def lines(case: Reading) -> Iterator[Branch]:
    by_current = case.limits_current("NXFRAT")
    for section in ("branch", "switching device"):
        is_switch = section != "branch"
        for row in case.raw.rows(section):
            start, end, circuit = case.bus(row), case.bus(row, "J"), row.text("CKT", "1")
            case.claim(row, "CKT", section, start, end, circuit)
            # A switch with status 2 is stuck closed.
            closed = row.code("STAT", 1, range(3)) != _OPEN if is_switch else row.is_on()
            if not closed or start not in case.buses or end not in case.buses:
                continue
            from_shunt = complex(row.number("GI", 0.0), row.number("BI", 0.0))
            to_shunt = complex(row.number("GJ", 0.0), row.number("BJ", 0.0))
            if case.is_go and (from_shunt or to_shunt):
                case.note("GO rules leave out the shunts at the ends of lines", f"{start}-{end}")
                from_shunt = to_shunt = 0j
            if start == end:
                case.note("Lines from a bus to itself, which carry only charging", f"bus {start}")
            yield Branch(
                start,
                end,
                row.number("R", 0.0),
                row.number("X", 1e-4 if is_switch else None),
                row.number("B", 0.0),
                case.rating(row),
                case.circuit(start, end, circuit, "S"),
                from_shunt=from_shunt,
                to_shunt=to_shunt,
                current_limited=by_current,
                name=row.text("NAME"),
                origin=row.line,
                emergency_rating=case.emergency_rating(row),
            )
