"""FACTS devices, reduced to the ordinary elements that act as they do."""

from __future__ import annotations

from collections.abc import Iterator

from pyomo_imbd.formats.psse.dc_lines import scheduled_link
from pyomo_imbd.formats.psse.machines import regulation
from pyomo_imbd.formats.psse.reading import Reading
from pyomo_imbd.network import Branch, DcLine, Generator

_OUT, _HOLDS_FLOW, _BYPASSED, _HOLDS_IMPEDANCE = 0, 1, 2, 3
MODELLED_MODES = range(4)


def facts_devices(case: Reading) -> Iterator[Branch | DcLine | Generator]:
    """The shunt part is a reactive source, and the series part a scheduled link or a branch."""
    for row in case.raw.rows("FACTS"):
        name, mode = row.text("NAME"), row.code("MODE", 1, range(9))
        if mode == _OUT:
            continue
        start, end = case.bus(row), row.integer("J", 0) and case.bus(row, "J")
        if start not in case.buses or (end and end not in case.buses):
            continue
        case.note("FACTS devices are reduced to reactive sources and scheduled flows", name)
        if reach := abs(row.number("SHMX", 9999.0)) / case.base:
            own_id = case.own_id("generator", start, f"FACTS {name}", row)
            holds = regulation(case, row, start, "VSET", "REMOT")
            yield Generator(start, 0.0, 0.0, -reach, reach, id=own_id, origin=row.line, **holds)
        if not end:
            continue
        if mode == _HOLDS_FLOW:
            p, q = row.number("PDES", 0.0), row.number("QDES", 0.0)
            yield scheduled_link(case, row, (start, end), (-p, p), [(-q, -q), (q, q)])
        elif mode in (_BYPASSED, _HOLDS_IMPEDANCE):
            r, x = (row.number(f"SET{k}", 0.0) if mode != _BYPASSED else 0.0 for k in (1, 2))
            yield Branch(start, end, r, x, id=case.circuit(start, end, name, "F"), origin=row.line)
