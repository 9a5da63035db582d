"""The immutable `Network`, the `Source` that it was read from, and its operating `State`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pyomo_imbd.errors import InputError
from pyomo_imbd.network.costs import Polynomial
from pyomo_imbd.network.devices import Device, find_devices, find_gangs
from pyomo_imbd.network.elements import (
    FREE,
    Branch,
    Bus,
    DcLine,
    E,
    Element,
    FixedShunt,
    Generator,
    Load,
    SwitchedShunt,
    replaced,
)
from pyomo_imbd.network.settings import Floats

# Each array of a state, and the table and field where a network stores it.
_STORED = {
    "vm": ("buses", "vm"),
    "va": ("buses", "va"),
    "pg": ("generators", "p"),
    "qg": ("generators", "q"),
    "tap": ("branches", "ratio"),
    "shift": ("branches", "shift"),
    "shunt": ("switched_shunts", "b"),
    "dc_p": ("dc_lines", "p"),
    "dc_q_from": ("dc_lines", "q_from"),
    "dc_q_to": ("dc_lines", "q_to"),
}

_TABLES: dict[type, str] = {
    Bus: "buses",
    Branch: "branches",
    Generator: "generators",
    Load: "loads",
    FixedShunt: "fixed_shunts",
    SwitchedShunt: "switched_shunts",
    DcLine: "dc_lines",
}
TABLES = tuple(_TABLES.values())
# For each table, the fields that name buses, where that is not just `bus`.
_ENDS = {"buses": (), **dict.fromkeys(("branches", "dc_lines"), ("from_bus", "to_bus"))}
# Where the elements of a table are kept while they are out of service.
OUT_OF_SERVICE = {"branches": "open_branches", "generators": "idle_generators"}


class PowerFlowRules(NamedTuple):
    """Where the tools behind the formats differ on what a case means."""

    # After an outage a unit regulates to its set point, and not to the voltage that it had.
    keeps_set_points: bool = True
    # Equal voltage limits at a generator's bus are its set point, which new limits leave alone.
    fixes_source_voltages: bool = False
    # Only the units in the areas of what an outage takes out make up for it.
    responds_by_area: bool = False


class Source(Protocol):
    """What a reader keeps of a case, so that a solution can be written back in its format."""

    @property
    def format(self) -> str: ...

    @property
    def paths(self) -> tuple[Path, ...]:
        """The files that were read, which no output may replace."""

    @property
    def rules(self) -> PowerFlowRules: ...

    def solved_files(self, network: Network, state: State) -> dict[str, bytes]:
        """The case with `state` in it, by file name."""


class Kept(NamedTuple):
    """What a written case leaves as it is, where it would else be moved to the solution."""

    bands: bool = False
    set_points: bool = False


@runtime_checkable
class MovesSetPoints(Protocol):
    """A `Source` that can be told not to."""

    def keeping(self, kept: Kept) -> Source: ...


@dataclass(frozen=True, repr=False)
class Network:
    """The in-service part of a grid, in per unit on `base_mva`.

    `notices` say what a reader assumed or left out. `source` is the reader's record of the file,
    from which a solved case is written back. `open_branches` are out of service between buses that
    are in it, and a study may close them. `idle_generators` are those that a study has shut down.
    Adding one of either puts it back in service.
    """

    buses: Sequence[Bus]
    branches: Sequence[Branch] = ()
    generators: Sequence[Generator] = ()
    loads: Sequence[Load] = ()
    fixed_shunts: Sequence[FixedShunt] = ()
    switched_shunts: Sequence[SwitchedShunt] = ()
    dc_lines: Sequence[DcLine] = ()
    base_mva: float = 100.0
    interval_hours: float = 1.0
    name: str = field(default="network", compare=False)
    notices: Sequence[str] = field(default=(), compare=False)
    source: Source | None = field(default=None, compare=False)
    open_branches: Sequence[Branch] = field(default=(), compare=False)
    idle_generators: Sequence[Generator] = field(default=(), compare=False)

    def __post_init__(self) -> None:
        for name in (*TABLES, "notices"):
            object.__setattr__(self, name, tuple(getattr(self, name)))
        if not self.buses:
            raise InputError("a network needs at least one bus in service")
        keys = {table: self._checked_keys(table) for table in TABLES}
        for table, name in OUT_OF_SERVICE.items():
            kept = (
                element
                for element in getattr(self, name)
                if element.key not in keys[table] and keys["buses"].issuperset(_buses(element))
            )
            object.__setattr__(self, name, tuple(kept))

    def _checked_keys(self, table: str) -> set[Any]:
        elements = getattr(self, table)
        keys = {element.key for element in elements}
        ends = (map(attrgetter(end), elements) for end in _ENDS.get(table, ("bus",)))
        if len(keys) < len(elements) or set().union(*ends).difference(self.bus_index):
            self._refuse_first_fault(table)
        return keys

    def _refuse_first_fault(self, table: str) -> None:
        seen = set()
        for element in getattr(self, table):
            key = element.key
            if key in seen:
                raise InputError(f"{element.label} is there twice; give each its own id")
            seen.add(key)
            for bus in () if table == "buses" else key[:-1]:
                if bus not in self.bus_index:
                    raise InputError(f"{element.label}: there is no bus {bus}")

    def replace(self, **changes: Any) -> Network:
        """A copy with whole tables, or other fields, replaced."""
        if not changes.keys() <= {"name", "notices", "source"}:
            return replace(self, **changes)
        # The same grid needs no check, and keeps what has been worked out of it.
        other = copy(self)
        vars(other).update(changes, notices=tuple(changes.get("notices", self.notices)))
        return other

    def find(self, kind: type[E], *buses: int, id: str | None = None) -> E:
        """The one element of a class at a bus, or between two: `find(Branch, 4, 7)`."""
        found: list[Any] = [
            element
            for element in getattr(self, _table(kind))
            if sorted(_buses(element)) == sorted(buses) and (id is None or element.id == str(id))
        ]
        if len(found) == 1:
            return found[0]
        where = f"{kind.__name__} at {'-'.join(map(str, buses))}"
        if found:
            ids = [element.id for element in found]
            raise InputError(f"there is more than one {where}: give an id of {ids}")
        raise InputError(f"there is no {where}{'' if id is None else f' with id {id}'} in service")

    def add(self, *elements: Element) -> Network:
        """A copy with more elements."""
        added = _by_table(elements).items()
        return self.replace(**{table: (*getattr(self, table), *new) for table, new in added})

    def change(self, element: Element, /, **changes: Any) -> Network:
        """A copy in which some fields of one element are changed."""
        table = _table(type(element))
        elements = list(getattr(self, table))
        (place,) = _places(elements, [element])
        elements[place] = replace(elements[place], **changes)
        return self.replace(**{table: elements})

    def remove(self, *elements: Element) -> Network:
        """A copy without these elements. A bus takes with it all that touches it."""
        by_table, kept = _by_table(elements), {}
        dead = {bus.key for bus in by_table["buses"]}
        for table in TABLES:
            gone = set(_places(getattr(self, table), by_table[table]))
            kept[table] = [
                element
                for place, element in enumerate(getattr(self, table))
                if place not in gone and dead.isdisjoint(_buses(element))
            ]
        return self.replace(**kept)

    @cached_property
    def has_stand_in_costs(self) -> bool:
        """Whether all power that has a price costs 1 per MWh, as in a case without costs."""
        priced = [unit.cost for unit in self.generators if unit.cost != FREE]
        return bool(priced) and priced.count(Polynomial((0.0, self.base_mva))) == len(priced)

    @cached_property
    def bus_index(self) -> dict[int, int]:
        """Each bus number's place in `buses`."""
        return {bus.number: index for index, bus in enumerate(self.buses)}

    @cached_property
    def _columns(self) -> dict[tuple[str, str, Any], NDArray[Any]]:
        return {}

    def column(self, table: str, name: str, dtype: Any = float) -> NDArray[Any]:
        """One field of every element in a table."""
        key = table, name, dtype
        if key not in self._columns:
            self._columns[key] = np.array(list(map(attrgetter(name), getattr(self, table))), dtype)
        return self._columns[key].copy()

    def places(self, table: str, name: str = "bus") -> NDArray[np.intp]:
        """Where in `buses` each element of a table is connected."""
        key = table, name, "places"
        if key not in self._columns:
            buses = map(attrgetter(name), getattr(self, table))
            self._columns[key] = np.array([self.bus_index[bus] for bus in buses], np.intp)
        return self._columns[key].copy()

    @cached_property
    def devices(self) -> tuple[Device, ...]:
        """The devices that are free to move."""
        found = find_devices(self.branches, self.switched_shunts)
        return tuple(device for device in found if not device.settings.locked)

    @cached_property
    def gangs(self) -> dict[str, list[Device]]:
        return find_gangs(self.devices)

    @cached_property
    def islands(self) -> list[list[int]]:
        """Bus numbers joined by AC branches, in the order of `buses`."""
        ends = (self.places("branches", end) for end in ("from_bus", "to_bus"))
        island_of = connected_components(len(self.buses), *ends).tolist()
        islands: list[list[int]] = [[] for _ in range(max(island_of) + 1)]
        for number, island in zip(self.bus_index, island_of, strict=True):
            islands[island].append(number)
        return islands

    @cached_property
    def references(self) -> list[int]:
        """Each island's angle reference: a marked bus if it has one, with the most generation."""
        capacity: dict[int, float] = {}
        for generator in self.generators:
            capacity[generator.bus] = capacity.get(generator.bus, 0.0) + generator.pmax

        def merit(number: int) -> tuple[bool, float]:
            return self.buses[self.bus_index[number]].reference, capacity.get(number, -np.inf)

        return [max(island, key=merit) for island in self.islands]

    def __repr__(self) -> str:
        return (
            f"<Network {self.name}: {len(self.buses):,} buses, {len(self.branches):,} branches, "
            f"{len(self.generators):,} generators, {len(self.devices):,} free devices>"
        )


def connected_components(size: int, start: ArrayLike, end: ArrayLike) -> NDArray[np.intp]:
    """For each node of a graph, the number of its component, in the order of their first nodes.

    By hooking and pointer jumping (Shiloach and Vishkin). Importing SciPy's or networkx's routine
    takes longer than solving a small case.
    """
    nodes, start, end = np.arange(size), np.asarray(start, np.intp), np.asarray(end, np.intp)
    root = nodes.copy()
    while len(start):
        np.minimum.at(root, np.maximum(start, end), np.minimum(start, end))
        while not np.array_equal(above := root[root], root):
            root = above
        start, end = root[start], root[end]
        apart = np.flatnonzero(start != end)
        start, end = start[apart], end[apart]
    return (np.cumsum(root == nodes, dtype=np.intp) - 1)[root]


def solved_files(network: Network, state: State, kept: Kept) -> dict[str, bytes]:
    source = network.source
    writer = source.keeping(kept) if isinstance(source, MovesSetPoints) else source
    return writer.solved_files(network, state) if writer else {}


def rules_of(network: Network) -> PowerFlowRules:
    return network.source.rules if network.source else PowerFlowRules()


@dataclass(frozen=True, eq=False)
class State:
    """Arrays in the order of the network's tables; `tap` and `shift` cover every branch.

    Voltages do not tell what a tie carries, so `tie_flow` does, for each tie in turn. Where it
    is None, the ties carry whatever balances their buses best.
    """

    vm: Floats
    va: Floats
    pg: Floats
    qg: Floats
    tap: Floats
    shift: Floats
    shunt: Floats
    dc_p: Floats
    dc_q_from: Floats
    dc_q_to: Floats
    tie_flow: NDArray[np.complex128] | None = None

    @staticmethod
    def stored_in(network: Network) -> State:
        arrays: dict[str, Any] = {name: network.column(*at) for name, at in _STORED.items()}
        return State(**arrays)

    @staticmethod
    def tables() -> dict[str, str]:
        """The network's table that each array follows."""
        return {name: table for name, (table, _) in _STORED.items()}

    def setting(self, device: Device) -> float:
        return float(getattr(self, device.kind)[device.index])

    def store_in(self, network: Network) -> Network:
        """A copy of `network` whose elements hold this state."""
        tables = {}
        for table in {table for table, _ in _STORED.values()}:
            fields = {field: name for name, (owner, field) in _STORED.items() if owner == table}
            new = np.array([getattr(self, name) for name in fields.values()]).T
            old = np.array([network.column(table, field) for field in fields]).T
            moved = np.flatnonzero(((new != old) | (np.signbit(new) != np.signbit(old))).any(1))
            tables[table] = elements = list(getattr(network, table))
            for k, values in zip(moved.tolist(), new[moved].tolist(), strict=True):
                elements[k] = replaced(elements[k], **dict(zip(fields, values, strict=True)))
        return network.replace(**tables)


def _table(kind: type) -> str:
    if kind not in _TABLES:
        names = ", ".join(element.__name__ for element in _TABLES)
        raise InputError(f"a network's elements are {names}, not {kind!r}")
    return _TABLES[kind]


def _buses(element: Element) -> tuple[Any, ...]:
    return (element.number,) if isinstance(element, Bus) else element.key[:-1]


def _by_table(elements: Iterable[Element]) -> dict[str, list[Element]]:
    tables: dict[str, list[Element]] = {table: [] for table in TABLES}
    for element in elements:
        tables[_table(type(element))].append(element)
    return tables


def _places(table: Sequence[Element], elements: list[Element]) -> list[int]:
    places = {element.key: place for place, element in enumerate(table)}
    for element in elements:
        if element.key not in places:
            raise InputError(f"{element.label} is not in this network")
    return [places[element.key] for element in elements]
