"""The rows of a pandapower net's tables."""

from __future__ import annotations

from collections import Counter
from collections.abc import Container, Iterator
from dataclasses import dataclass, field
from math import inf, isfinite
from typing import Any

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.pandapower.options import options_of
from pyomo_imbd.network import Band

_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}


@dataclass(frozen=True)
class NetRow:
    """`cells` lacks whatever is missing in the row; `results` are of the last power flow."""

    table: str
    index: int
    cells: dict[str, Any]
    results: dict[str, Any] = field(default_factory=dict)

    @property
    def identity(self) -> dict[str, Any]:
        return {"id": f"{self.table}{self.index}", "origin": (self.table, self.index)}

    @property
    def name(self) -> str:
        return str(self.cells.get("name", ""))

    @property
    def is_closed(self) -> bool:
        return bool(self.cells.get("closed"))

    def label(self, column: str) -> int | None:
        """A whole number that no equation uses, or None for anything else."""
        try:
            value = self.number(column)
        except InputError:
            return None
        return int(value) if value.is_integer() else None

    @property
    def max_loading(self) -> float:
        """As a share of the rating. To `runopp`, 0 is no limit."""
        column = "max_loading_percent"
        return self.positive(column, inf) / 100 if self.number(column, inf) else inf

    def outage_rating(self, size: float) -> float | None:
        """The limit after an outage, which pandapower's own modules spell in two ways."""
        for column in "max_loading_percent_nminus1", "max_loading_nminus1_percent":
            if column in self.cells:
                return size * self.positive(column, inf) / 100 if self.number(column, inf) else inf
        return None

    def error(self, column: str, cause: str) -> InputError:
        return InputError(cause, f"net.{self.table}, index {self.index}", field=column)

    def number(self, column: str, default: float | None = None) -> float:
        value: Any = self.cells.get(column, default)
        try:
            if isfinite(float(value)) or float(value) == default:
                return float(value)
        except (TypeError, ValueError):
            pass
        raise self.error(column, f"a number belongs here, not {'NaN' if value is None else value}")

    def positive(self, column: str, default: float | None = None) -> float:
        if (value := self.number(column, default)) <= 0:
            raise self.error(column, f"this must be above 0, not {value:g}")
        return value


class Net:
    """A pandapower net, with `counts` of the elements that each notice is about."""

    def __init__(self, net: Any) -> None:
        self.net = net
        self.base_mva = NetRow("sn_mva", 0, dict(net)).positive("sn_mva")
        self.options = options_of(net)
        self.counts: Counter[str] = Counter()
        self.bands: dict[tuple[str, int], Band] = {}
        self.buses = {bus.index: bus for bus in self.records("bus")}
        self._switches: dict[tuple[Any, Any], list[NetRow]] = {}
        for switch in self.records("switch"):
            if not switch.is_closed:
                switch.number("element"), switch.number("bus")
            element = _SWITCHED.get(switch.cells.get("et", "")), switch.cells.get("element")
            self._switches.setdefault(element, []).append(switch)

    def records(self, table: str, in_service: bool = True) -> Iterator[NetRow]:
        frame = self.net.get(table)
        if frame is not None and not frame.index.is_unique:
            raise InputError("an index is there twice", f"net.{table}")
        results = dict(_rows(self.net.get(f"res_{table}")))
        for index, cells in _rows(frame):
            if bool(cells.get("in_service", True)) == in_service:
                yield NetRow(table, int(index), cells, results.get(index, {}))

    def bus(self, record: NetRow, column: str = "bus") -> int:
        """A bus that exists, in service or not."""
        number = record.number(column)
        if number not in self.buses and number not in self.net["bus"].index:
            raise record.error(column, f"there is no bus {number:g}")
        return int(number)

    def at_live_buses(self, table: str) -> Iterator[tuple[int, NetRow]]:
        located = ((self.bus(record), record) for record in self.records(table))
        return ((bus, record) for bus, record in located if bus in self.buses)

    def kv(self, bus: int) -> float:
        record = self.buses.get(bus) or NetRow("bus", bus, self.net["bus"].loc[bus].to_dict())
        return record.positive("vn_kv")

    def switches(self, table: str, index: int, buses: Container[int] | None = None) -> list[NetRow]:
        """Those of a line or transformer, at any of `buses` or else at all."""
        found = self._switches.get((table, index), [])
        return [switch for switch in found if buses is None or switch.cells.get("bus") in buses]

    @property
    def has_switches(self) -> bool:
        return bool(self._switches)

    def characteristic(self, record: NetRow, table: str, step: str) -> dict[str, Any]:
        """The row of a characteristic table for an element's present step."""
        curve, frame = record.number("id_characteristic_table"), self.net.get(table)
        if frame is not None:
            here = (frame["id_characteristic"] == curve) & (frame["step"] == record.number(step))
            for _, cells in _rows(frame[here]):
                return {k: v for k, v in cells.items() if k not in ("step", "id_characteristic")}
        raise record.error(step, f"net.{table} has no row for this step")


def _rows(frame: Any) -> Iterator[tuple[Any, dict[str, Any]]]:
    if frame is not None and len(frame):
        values, present = frame.to_numpy(object).tolist(), frame.notna().to_numpy().tolist()
        columns = list(frame.columns)
        for index, row, known in zip(frame.index, values, present, strict=True):
            yield index, {c: v for c, v, has in zip(columns, row, known, strict=True) if has}
