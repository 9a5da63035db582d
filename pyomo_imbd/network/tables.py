"""Find, add, change and remove elements. An edit returns the tables that it replaces."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from pyomo_imbd.errors import InputError
from pyomo_imbd.network.elements import (
    Branch,
    Bus,
    DcLine,
    Element,
    FixedShunt,
    Generator,
    Load,
    SwitchedShunt,
)

Tables = Mapping[str, Sequence[Any]]
_TABLES: dict[type, str] = {
    Bus: "buses",
    Branch: "branches",
    Generator: "generators",
    Load: "loads",
    FixedShunt: "fixed_shunts",
    SwitchedShunt: "switched_shunts",
    DcLine: "dc_lines",
}


def find(tables: Tables, kind: type, buses: tuple[int, ...], id: str | None) -> Any:
    found = [
        element
        for element in tables[_table(kind)]
        if sorted(_buses(element)) == sorted(buses) and (id is None or element.id == str(id))
    ]
    if len(found) == 1:
        return found[0]
    where = f"{kind.__name__} at {'-'.join(map(str, buses))}"
    if found:
        raise InputError(f"there is more than one {where}: give an id of {[e.id for e in found]}")
    raise InputError(f"there is no {where}{'' if id is None else f' with id {id}'} in service")


def add(tables: Tables, elements: Iterable[Element]) -> Tables:
    return {table: (*tables[table], *new) for table, new in _by_table(elements).items()}


def change(tables: Tables, element: Element, changes: dict[str, Any]) -> Tables:
    table = _table(type(element))
    elements = list(tables[table])
    (place,) = _places(elements, [element])
    elements[place] = replace(elements[place], **changes)
    return {table: elements}


def remove(tables: Tables, elements: Iterable[Element]) -> Tables:
    by_table = _by_table(elements)
    gone = {table: set(_places(tables[table], by_table[table])) for table in tables}
    dead = {bus.key for bus in by_table["buses"]}
    return {
        table: [
            element
            for place, element in enumerate(tables[table])
            if place not in gone[table] and dead.isdisjoint(_buses(element))
        ]
        for table in tables
    }


def _table(kind: type) -> str:
    if kind not in _TABLES:
        names = ", ".join(element.__name__ for element in _TABLES)
        raise InputError(f"a network's elements are {names}, not {kind!r}")
    return _TABLES[kind]


def _buses(element: Element) -> tuple[Any, ...]:
    return (element.number,) if isinstance(element, Bus) else element.key[:-1]


def _by_table(elements: Iterable[Element]) -> dict[str, list[Element]]:
    tables: dict[str, list[Element]] = {table: [] for table in _TABLES.values()}
    for element in elements:
        tables[_table(type(element))].append(element)
    return tables


def _places(table: Sequence[Element], elements: list[Element]) -> list[int]:
    places = {element.key: place for place, element in enumerate(table)}
    for element in elements:
        if element.key not in places:
            raise InputError(f"{element.label} is not in this network")
    return [places[element.key] for element in elements]
