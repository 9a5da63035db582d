"""The immutable `Network`."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from pyomo_imbd.errors import InputError
from pyomo_imbd.network import tables
from pyomo_imbd.network.costs import Polynomial
from pyomo_imbd.network.devices import Device, find_devices, find_gangs
from pyomo_imbd.network.elements import (
    FREE,
    Branch,
    Bus,
    DcLine,
    Element,
    FixedShunt,
    Generator,
    Load,
    SwitchedShunt,
)

TABLES = ("buses", "branches", "generators", "loads", "fixed_shunts", "switched_shunts", "dc_lines")
E = TypeVar("E", bound=Element)


@dataclass(frozen=True, repr=False)
class Network:
    """The in-service part of a grid, in per unit on `base_mva`.

    `notices` say what a reader assumed or left out. `source` is the reader's record of the file,
    from which a solved case is written back.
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
    source: Any = field(default=None, compare=False)

    def __post_init__(self) -> None:
        for name in (*TABLES, "notices"):
            object.__setattr__(self, name, tuple(getattr(self, name)))
        if not self.buses:
            raise InputError("a network needs at least one bus in service")
        for table in TABLES:
            self._check_keys(table)

    def _check_keys(self, table: str) -> None:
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
        return dataclasses.replace(self, **changes)

    def find(self, kind: type[E], *buses: int, id: str | None = None) -> E:
        """The one element of a class at a bus, or between two: `find(Branch, 4, 7)`."""
        return tables.find(self._tables, kind, buses, id)

    def add(self, *elements: Element) -> Network:
        """A copy with more elements."""
        return self.replace(**tables.add(self._tables, elements))

    def change(self, element: Element, /, **changes: Any) -> Network:
        """A copy in which some fields of one element are changed."""
        return self.replace(**tables.change(self._tables, element, changes))

    def remove(self, *elements: Element) -> Network:
        """A copy without these elements. A bus takes with it all that touches it."""
        return self.replace(**tables.remove(self._tables, elements))

    @property
    def _tables(self) -> tables.Tables:
        return {name: getattr(self, name) for name in TABLES}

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
        # Importing a graph library takes longer than solving a small case.
        neighbours: dict[int, list[int]] = {number: [] for number in self.bus_index}
        for branch in self.branches:
            neighbours[branch.from_bus].append(branch.to_bus)
            neighbours[branch.to_bus].append(branch.from_bus)
        islands = []
        for number in self.bus_index:
            island, reached = [], [number]
            while reached:
                if (bus := reached.pop()) in neighbours:
                    island.append(bus)
                    reached += neighbours.pop(bus)
            if island:
                islands.append(sorted(island, key=self.bus_index.__getitem__))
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
