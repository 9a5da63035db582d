"""The statements inside one contingency of a `.con` file."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from typing import Any

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.contingencies.statements import BUS, ENDS, NAME, Statement, number
from pyomo_imbd.formats.contingencies.sub_file import Subsystems
from pyomo_imbd.network import Branch, Generator, Load
from pyomo_imbd.network.elements import Element
from pyomo_imbd.network.outages.contingency import Added, Change, Dispatch
from pyomo_imbd.network.powerflow.balance import UNLIMITED

Shares = dict[tuple[int, str], float]

_NOUNS = {"UNIT": "generator", "LOAD": "load", "SHUNT": "fixed shunt", "SWSHUNT": "switched shunt"}
_LINKS = {
    "TWOTERMDC": "two-terminal DC",
    "DCLINE": "two-terminal DC",
    "VSCDC": "VSC DC",
    "FACTS": "FACTS",
}
_AMOUNT, _LOAD = r"\t([^\t%]+)\t?(MW|MVAR|PERCENT|%)", r"(?:\t(ACTIVE|REACTIVE))?\tLOAD"
_PERCENT = "PERCENT", "%"
_REAL, _REACTIVE = ("p", "p_current", "p_admittance"), ("q", "q_current", "q_admittance")
# In per unit. A load that is printed with few digits may be this much short of what is moved.
_ROUNDING = 1e-4

_KNOWN = (
    "the statements are OPEN or CLOSE BRANCH FROM BUS i TO BUS j CIRCUIT c, DISCONNECT BUS i, "
    "REMOVE UNIT, LOAD, SHUNT or SWSHUNT id FROM BUS i, BLOCK TWOTERMDC or VSCDC name, SET BUS i "
    "LOAD TO x MW, and MOVE x MW LOAD FROM BUS i TO BUS j"
)
_NOT_SUPPORTED = {
    **dict.fromkeys(["BUSDOUBLE", "PARALLEL"], "outages by subsystem are SINGLE or DOUBLE"),
    **dict.fromkeys(["BUSNAMES", "BRANCHNAMES"], "buses must be given by number"),
    "ADD": "only a branch can be put in service, with CLOSE",
}


class Actions:
    """Each statement applies to the grid as those before it left it.

    `is_moot` says that one of them found its element as it was to be.
    """

    def __init__(self, subsystems: Subsystems) -> None:
        self._index, self._base = subsystems.index, subsystems.network.base_mva
        self._lost: dict[Any, Element] = {}
        self._added: dict[Any, Branch | Load] = {}
        self._shares: Shares = defaultdict(float)
        self._last_power = 0.0
        self.is_moot = False

    def changes(self, default: tuple[Dispatch, ...]) -> tuple[Change, ...]:
        found = (*self._lost.values(), *map(Added, self._added.values()))
        own = (Dispatch(tuple(self._shares.items())),) if self._shares else default
        return (*found, *own) if found else ()

    def apply(self, statement: Statement) -> None:
        index, self._last_power = self._index, 0.0
        if match := statement.match(rf"(OPEN|CLOSE)\t(BRANCH|THREEWINDING)\tFROM{ENDS}"):
            buses = tuple(int(bus) for bus in match.groups()[2:5] if bus and int(bus))
            if len(buses) == 3 or (len(buses) == 2 and match[2] == "BRANCH"):
                self._switch(match[1], match[2], buses, match[6] or "1")
                return
        if match := statement.match(rf"OPEN\t({'|'.join(_NOUNS)})(?:{NAME})?\tFROM{BUS}"):
            self._take_out(index.find(_NOUNS[match[1]], (int(match[3]),), match[2] or None))
        elif match := statement.match(r"OPEN\tBUS\t(\d{1,15})"):
            self._take_out(index.find("bus", (int(match[1]),), None))
        elif match := statement.match(rf"(?:BLOCK|OPEN)\t({'|'.join(_LINKS)}){NAME}"):
            self._take_out(index.link(_LINKS[match[1]], match[2]))
        elif match := statement.match(rf"(SET){BUS}{_LOAD}\tTO{_AMOUNT}") or statement.match(
            rf"(INCREASE|DECREASE){BUS}{_LOAD}\tBY{_AMOUNT}"
        ):
            self._change_load(match[1], int(match[2]), match[3], number(match[4]), match[5])
        elif match := statement.match(rf"MOVE{_AMOUNT}{_LOAD}\tFROM{BUS}\tTO{BUS}"):
            self._move_load(number(match[1]), match[2], match[3], int(match[4]), int(match[5]))
        else:
            raise statement.unknown(_NOT_SUPPORTED.get(statement.words[0].upper(), _KNOWN))

    def dispatch(self, shares: Shares) -> None:
        """For the last statement. Several blocks count by the power of their statements."""
        for unit, share in shares.items():
            self._shares[unit] += share * max(abs(self._last_power), _ROUNDING)

    def _switch(self, verb: str, noun: str, buses: tuple[int, ...], circuit: str) -> None:
        closed, opened = self._index.circuit(buses, circuit)
        if noun == "THREEWINDING":  # It is only the winding at its first bus.
            closed, opened = _starting_at(buses[0], closed), _starting_at(buses[0], opened)
        if verb == "OPEN":
            self._take_out(closed)
            for branch in opened:
                self._added.pop((Branch, branch.key), None)
        elif not (closed or opened):
            raise InputError("this branch cannot be closed, since one of its buses is out")
        else:
            self.is_moot |= not opened
            self._added |= {(Branch, each.key): each for each in opened if isinstance(each, Branch)}
            for each in closed:
                self._lost.pop((type(each), each.key), None)

    def _take_out(self, elements: list[Element]) -> None:
        self.is_moot |= not elements
        self._lost |= {(type(each), each.key): each for each in elements}
        self._last_power = sum(each.p for each in elements if isinstance(each, Generator | Load))

    def _change_load(self, verb: str, bus: int, part: str | None, amount: float, unit: str) -> None:
        names, loads = _parts(part, unit), self._loads_at(bus)
        total, size = self._sizes(loads, names, amount, unit)
        wanted = {"SET": size, "INCREASE": total + size, "DECREASE": total - size}[verb]
        if verb != "SET" and wanted < -_ROUNDING < total:
            raise InputError(f"bus {bus} has a load of only {total * self._base:g} MW or Mvar")
        if total or unit in _PERCENT:
            by_percent = {"SET": amount, "INCREASE": 100 + amount, "DECREASE": 100 - amount}[verb]
            factor = by_percent / 100 if unit in _PERCENT else wanted / total
            self._put(*(_scaled(load, names, factor) for load in loads))
        elif wanted and self._index.find("bus", (bus,), None):
            power: dict[str, Any] = {names[0]: wanted}
            self._put(replace(self._new_load(bus), **power))
        self.is_moot |= not (loads or wanted)
        self._last_power = wanted - total

    def _move_load(self, amount: float, unit: str, part: str | None, start: int, end: int) -> None:
        names, loads = _parts(part, unit), self._loads_at(start)
        total, size = self._sizes(loads, names, amount, unit)
        if not self._index.find("bus", (end,), None):
            raise InputError(f"load cannot be moved to bus {end}, which is out of service")
        share = amount / 100 if unit in _PERCENT else size / total if total else None
        if share is None or share < 0 or (share - 1) * abs(total) > _ROUNDING:
            raise InputError(f"bus {start} has a load of {total * self._base:g} MW or Mvar to move")
        moved: Any = {name: share * sum(getattr(load, name) for load in loads) for name in names}
        self._put(*(_scaled(load, names, 1 - share) for load in loads))
        self._put(*[replace(self._new_load(end), **moved)] * bool(loads))
        self.is_moot |= not loads

    def _sizes(
        self, loads: list[Load], names: tuple[str, ...], amount: float, unit: str
    ) -> tuple[float, float]:
        """The load at 1 p.u. of voltage, and the amount, both in per unit."""
        total = sum(getattr(load, name) for load in loads for name in names[:3])
        return total, amount * total / 100 if unit in _PERCENT else amount / self._base

    def _loads_at(self, bus: int) -> list[Load]:
        self._index.find("bus", (bus,), None)
        found = {(Load, load.key): load for load in self._index.loads_at(bus)} | self._added
        return [
            load
            for key, load in found.items()
            if isinstance(load, Load) and load.bus == bus and key not in self._lost
        ]

    def _new_load(self, bus: int) -> Load:
        return Load(bus, id=f"added {len(self._added) + 1}")

    def _put(self, *loads: Load) -> None:
        self._added |= {(Load, load.key): load for load in loads}


def _starting_at(bus: int, legs: list[Element]) -> list[Element]:
    return [leg for leg in legs if isinstance(leg, Branch) and leg.from_bus == bus]


def _parts(part: str | None, unit: str) -> tuple[str, ...]:
    """The fields that change, first those that the amount is of. By default all do, alike."""
    if (part, unit) in (("ACTIVE", "MVAR"), ("REACTIVE", "MW")):
        raise InputError(f"{part} LOAD is not in {unit}")
    if part == "REACTIVE" or unit == "MVAR":
        return _REACTIVE
    return _REAL if part else _REAL + _REACTIVE


def _scaled(load: Load, names: tuple[str, ...], factor: float) -> Load:
    names += ("embedded",) * ("p" in names)
    return replace(load, **{name: factor * getattr(load, name) for name in names})


def shares_in(lines: list[Statement], subsystems: Subsystems) -> Shares:
    """Each unit's share by a DISPATCH block. Those of one line share by their largest outputs."""
    shares: Shares = defaultdict(float)
    for statement in lines:
        if (words := statement.plain) == ["PARTICIPATING", "MACHINES"]:
            continue
        with statement.blamed():
            is_bus, buses = words[:1] == ["BUS"], subsystems.take(words)
            if len(words) > 1 or (words and number(words[0]) < 0):
                raise InputError("a line of a DISPATCH block is BUS i and its share, 0 or more")
            if is_bus and buses:  # It raises where the file has no generator there.
                subsystems.index.find("generator", tuple(buses), None)
        units = [unit for unit in subsystems.network.generators if unit.bus in buses]
        sizes = {unit.key: min(unit.pmax, UNLIMITED) for unit in units if unit.pmax > 0}
        scale = number(words[0]) / (sum(sizes.values()) or 1) if words else 1.0
        for key, size in sizes.items():
            shares[key] += scale * size
    if not (total := sum(shares.values())):
        raise InputError("the DISPATCH block gives no share to a generator in service")
    return {key: share / total for key, share in shares.items()}
