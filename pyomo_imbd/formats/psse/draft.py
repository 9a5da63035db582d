"""A RAW file with some fields replaced and some records added."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping

from pyomo_imbd.formats.psse.sections import RawFile, Record
from pyomo_imbd.formats.records.fields import Row, Value, ends_section, replace, split


class Draft:
    """`found` gives the row on each line, with its section and the record that it is part of."""

    def __init__(self, raw: RawFile) -> None:
        self.raw = raw
        self.found: dict[int, tuple[Row, str, Record]] = {
            row.line: (row, section, record)
            for section, records in raw.records.items()
            for record in records
            for row in record
        }
        self.added: dict[str, list[str]] = defaultdict(list)
        self._changes: dict[int, dict[int, Value]] = defaultdict(dict)

    def set(self, row: Row, **values: Value) -> None:
        """Fields that this revision does not have are skipped."""
        self._changes[row.line].update(_placed(row.layout.places, values))

    def number(self, row: Row, name: str) -> float:
        """A field's value as it stands in the draft, 0 by default."""
        changes = self._changes.get(row.line, {})
        return float(changes.get(row.layout.places[name], row.number(name, 0.0)))

    def add(self, section: str, kind: str, values: Mapping[str, Value]) -> None:
        """Add one line of some `kind` at the end of a section."""
        self.added[section].append(replace("", _placed(self.raw.layout(kind).places, values)))

    def lines(self) -> list[str]:
        lines = list(self.raw.text.lines)
        for number, values in self._changes.items():
            lines[number - 1] = replace(lines[number - 1], values)
        if self.added:
            for section, end in reversed(self.raw.ends.items()):
                # After an early Q, the sections that it stood for must be spelled out.
                closed = ends_section(split(self.raw.text.lines[end - 1]))
                lines[end - 1 : end - 1] = self.added.get(section, []) + ([] if closed else ["0"])
        return lines


def _placed(places: Mapping[str, int], values: Mapping[str, Value]) -> dict[int, Value]:
    return {places[name]: value for name, value in values.items() if name in places}
