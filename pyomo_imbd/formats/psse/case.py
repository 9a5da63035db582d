"""What the readers of all sections share: the dialect, buses, control bands and notices."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from math import inf, radians
from typing import Any

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.psse.records import DataLine
from pyomo_imbd.formats.psse.sections import RawFile
from pyomo_imbd.network import Band, Bus

_LOAD_BUS, _REFERENCE, _ISOLATED = 1, 3, 4
_EXAMPLES = 3
_ONLY_CHANGES = "this file only holds changes to another case; save the whole"

VOLTAGE, REACTIVE_FLOW, REAL_FLOW, DC_QUANTITY, ASYMMETRIC = 1, 2, 3, 4, 5
SHUNT_HOLDS_VOLTAGE = 1, 2

# What exporters write where nobody set a band, and PSS/E's default, which suits a voltage only.
NOT_SET, _DEFAULT = (0.51, 1.5), (0.9, 1.1)
# A band that lies outside these is not one of voltages in per unit.
_VOLTAGES = 0.5, 1.5


class RawCase:
    """`buses` holds those in service. An element's `origin` is the number of its line."""

    def __init__(self, raw: RawFile, dialect: str, rating: str) -> None:
        self.raw, self.dialect = raw, dialect
        self.is_go = dialect != "psse"
        self.base = raw.header.number("SBASE", 100.0)
        self.buses: dict[int, Bus] = {}
        self.base_kv: dict[int, float] = {}
        self.load_buses: set[int] = set()
        self.is_change_case = raw.header.integer("IC", 0) == 1
        self._rating = f"RATE{rating}"
        self._lines: dict[Hashable, int] = {}
        self._branch_keys: set[tuple[int, int, str]] = set()
        self._repeats: Counter[Hashable] = Counter()
        self._notes: dict[str, list[str]] = defaultdict(list)
        for row in raw.rows("bus"):
            self._add_bus(row)
        if self.is_change_case and not any(bus.reference for bus in self.buses.values()):
            raise raw.header.error("IC", _ONLY_CHANGES)

    def _add_bus(self, row: DataLine) -> None:
        number, name = row.integer("I"), row.text("NAME")
        if number <= 0:
            raise row.error("I", "a bus number must be above 0")
        self.claim(row, "I", "bus", number)
        self.base_kv[number] = base_kv = row.number("BASKV", 0.0)
        kind = row.code("IDE", 1, (1, 2, 3, 4)) if self.dialect != "go2" else row.integer("IDE", 1)
        if kind == _ISOLATED and self.dialect != "go2":
            self.note("Isolated buses (type 4) are left out, with all on them", str(number))
            return
        if kind == _LOAD_BUS:
            self.load_buses.add(number)
        low, high = row.number("NVLO", 0.9), row.number("NVHI", 1.1)
        if high == 0:
            self.note("Voltage limits of 0 are taken as 0.9 to 1.1", f"bus {number}")
            low, high = 0.9, 1.1
        vm, va = row.number("VM", 1.0), radians(row.number("VA", 0.0))
        emergency_high = row.number("EVHI", 0.0) or None
        emergency_low = row.number("EVLO", low) if emergency_high else None
        self.buses[number] = Bus(
            *(number, low, high, kind == _REFERENCE, vm, va, base_kv, name),
            origin=row.line,
            emergency_vmin=emergency_low,
            emergency_vmax=emergency_high,
            area=int(row.number("AREA", 1)),
            zone=int(row.number("ZONE", 1)),
            owner=int(row.number("OWNER", 1)),
        )

    def bus(self, row: DataLine, name: str = "I") -> int:
        """The bus in a field. A minus sign only marks the metered end."""
        number = abs(row.integer(name))
        if number not in self.base_kv:
            hint = f"; by its IC of 1, {_ONLY_CHANGES}" if self.is_change_case else ""
            raise row.error(name, f"there is no bus {number} in the bus data{hint}")
        return number

    def leave_out(self, row: DataLine, *names: str) -> None:
        """A record that is out of service may name buses that the case no longer has."""
        if any(abs(row.integer(name)) not in self.base_kv for name in names):
            self.note("Records out of service that name an unknown bus", f"line {row.line}")

    @contextmanager
    def out_of_service(self) -> Iterator[None]:
        """Such a record has no part in the answer: it gets no notice, and is skipped if faulty."""
        notes, self._notes = self._notes, defaultdict(list)
        with suppress(InputError):
            yield
        self._notes = notes

    def regulated(self, row: DataLine, name: str) -> int | None:
        """The remote bus in a field, if it is in service."""
        number = abs(int(row.number(name, 0)))
        return number if number in self.buses else None

    def claim(self, row: DataLine, name: str, noun: str, *key: Any) -> None:
        """Refuse a second record of the same element."""
        first = self._lines.setdefault((noun, *key), row.line)
        if first != row.line:
            label = ", ".join(map(str, key))
            raise row.error(name, f"duplicate {noun} {label}: it is on line {first} already")

    def own_id(self, noun: str, place: Hashable, name: str, row: DataLine | None = None) -> str:
        """The id of an element in service. A second with the id `1` at one place gets `1#2`."""
        self._repeats[noun, place, name] = count = self._repeats.get((noun, place, name), 0) + 1
        if count == 1:
            return name
        if row is not None:
            label = "-".join(map(str, place)) if isinstance(place, tuple) else f"at bus {place}"
            if self.is_go:
                field = next(f for f in ("ID", "CKT", "NAME", "I") if f in row.layout.places)
                raise row.error(field, f"duplicate {noun} {name} {label}; GO rules need unique ids")
            what = "Records that repeat an id are all kept, and numbered with #"
            self.note(what, f"{noun} {label}, id {name}#{count}, line {row.line}")
        return self.own_id(noun, place, f"{name}#{count}")

    def circuit(self, start: int, end: int, circuit: str, mark: str) -> str:
        """`circuit`, with `mark` appended while another branch between these buses has that id."""
        while (start, end, circuit) in self._branch_keys:
            circuit += mark
        if start != end and (end, start, circuit) in self._branch_keys:
            self.note("Circuits given in both directions are taken as two", f"{start}-{end}")
        self._branch_keys.add((start, end, circuit))
        return circuit

    def rating(self, row: DataLine) -> float:
        value = row.limit(self._rating, 0.0)
        return value / self.base if value > 0 else inf

    def emergency_rating(self, row: DataLine) -> float | None:
        """A rating C of 0 is no limit by the GO rules. Elsewhere it was not filled in."""
        value = row.limit("RATEC", 0.0)
        return value / self.base if value > 0 else inf if self.is_go else None

    def limits_current(self, flag: str) -> bool:
        """Whether the ratings that the header's XFRRAT or NXFRAT describes are currents."""
        return flag == "NXFRAT" if self.is_go else self.raw.header.number(flag, 0.0) > 0

    def note(self, what: str, where: str) -> None:
        self._notes[what].append(where)

    def notices(self) -> list[str]:
        """One for each kind of note, with a count and the first few places."""
        return [
            f"{what}: {len(places):,} ({'; '.join(places[:_EXAMPLES])}"
            f"{'; ...' if len(places) > _EXAMPLES else ''})."
            for what, places in self._notes.items()
        ]


def winding_band(case: RawCase, row: DataLine, label: str) -> Band | None:
    code = abs(row.integer("COD", 0))
    ends = row.number("VMI", _DEFAULT[0]), row.number("VMA", _DEFAULT[1])
    if code == VOLTAGE:
        bus = abs(row.integer("CONT", 0))
        return _voltage_band(case, ends, bus, label) if bus else None
    if ends in (NOT_SET, _DEFAULT) or ends == (0, 0):
        return None
    low, high = sorted(end / case.base for end in ends)
    return Band(low, high, "real power" if code == REAL_FLOW else "reactive power")


def shunt_band(case: RawCase, row: DataLine, bus: int) -> Band | None:
    """In its other modes a shunt follows a share of some other device's range."""
    if row.number("MODSW", 1) not in SHUNT_HOLDS_VOLTAGE or not row.token("VSWHI"):
        return None
    ends = row.number("VSWLO", 1.0), row.number("VSWHI", 1.0)
    return _voltage_band(case, ends, case.regulated(row, "SWREM") or bus, f"shunt at bus {bus}")


def _voltage_band(case: RawCase, ends: tuple[float, float], bus: int, label: str) -> Band | None:
    if ends == NOT_SET:
        return None
    low, high = ends
    if low <= high and high > _VOLTAGES[0] and low < _VOLTAGES[1] and bus in case.buses:
        return Band(low, high, "voltage", bus)
    if not case.is_go:
        case.note("Bands left out, as their limits are unusable or their bus is out", label)
    return None
