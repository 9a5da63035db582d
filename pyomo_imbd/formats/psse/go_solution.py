"""The Challenge 2 solution file, `solution_BASECASE.txt`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from pyomo_imbd.network import Bank, Branch, Network

if TYPE_CHECKING:
    from pyomo_imbd.formats.psse.records import DataLine
    from pyomo_imbd.formats.psse.sections import RawFile

_Rows = Iterator[tuple[Any, ...]]
_BLOCKS = 8
_ON_SETTING = 1e-8


class _Inexpressible(Exception):
    """The file has no way to state this solution."""


def text(raw: RawFile, as_read: Network, solved: Network) -> str | None:
    """None where a setting is not one of the case's own, since the file holds positions."""
    steps = ", ".join(f"xst{k + 1}" for k in range(_BLOCKS))
    sections: dict[tuple[str, str], Iterable[tuple[Any, ...]]] = {
        ("bus", "i, v, theta"): ((bus.number, bus.vm, bus.va) for bus in solved.buses),
        ("load", "i, id, t"): ((load.bus, load.id, 1.0) for load in solved.loads),
        ("generator", "i, id, p, q, x"): _generators(raw, solved),
        ("line", "iorig, idest, id, x"): _lines(raw, solved),
        ("transformer", "iorig, idest, id, x, xst"): _transformers(raw, as_read, solved),
        ("switched shunt", f"i, {steps}"): _shunts(as_read, solved),
    }
    lines = []
    try:
        for (title, header), rows in sections.items():
            lines += [f"--{title} section", header, *(", ".join(map(str, row)) for row in rows)]
    except _Inexpressible:
        return None
    return "\n".join(lines) + "\n"


def _by_origin(elements: Iterable[Any]) -> dict[int, Any]:
    return {element.origin: element for element in elements}


def _circuit(row: DataLine) -> tuple[int, int, str]:
    return abs(row.integer("I")), abs(row.integer("J")), row.text("CKT", "1")


def _generators(raw: RawFile, solved: Network) -> _Rows:
    units = _by_origin(solved.generators)
    for row in raw.rows("generator"):
        unit = units.get(row.line)
        yield row.integer("I"), row.text("ID", "1"), *((unit.p, unit.q, 1) if unit else (0, 0, 0))


def _lines(raw: RawFile, solved: Network) -> _Rows:
    branches = _by_origin(solved.branches)
    for row in raw.rows("branch"):
        yield *_circuit(row), int(row.line in branches)


def _transformers(raw: RawFile, as_read: Network, solved: Network) -> _Rows:
    before = _by_origin([*as_read.branches, *as_read.open_branches])
    after = _by_origin(solved.branches)
    for first, _, winding, *others in raw.records["transformer"]:
        if len(others) > 1:
            raise _Inexpressible
        line = winding.line
        state = (1, _position(before[line], after[line])) if line in after else (0, 0)
        yield *_circuit(first), *state


def _position(before: Branch, after: Branch) -> int:
    """The position of a tap or shift, counted from the middle of its range."""
    position = 0
    for control, old, new in (
        (before.tap_changer, before.ratio, after.ratio),
        (before.phase_shifter, before.shift, after.shift),
    ):
        _require_equal(new, control.nearest(new) if control else old)
        if control:
            position = control.position(new) - len(control.values) // 2
            _require_equal(len(control.values) % 2, 1)
    return position


def _shunts(as_read: Network, solved: Network) -> _Rows:
    after = _by_origin(solved.switched_shunts)
    for shunt in as_read.switched_shunts:
        bank: Bank = shunt.bank
        total = after[shunt.origin].b if shunt.origin in after else 0.0
        _require_equal(total, bank.nearest(total))
        yield shunt.bus, *bank.steps(total), *[0] * (_BLOCKS - len(bank.blocks))


def _require_equal(value: float, available: float) -> None:
    if not abs(value - available) <= _ON_SETTING:
        raise _Inexpressible
