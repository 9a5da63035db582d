"""Step through the lines of a PSS/E data file, whose sections each end with a 0."""

from __future__ import annotations

from collections.abc import Iterator

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.files import TextFile
from pyomo_imbd.formats.records.fields import Layout, Row, ends_section, is_data, split

_QUIT = {"Q", "q", "'Q'", '"Q"'}


class Cursor:
    """`line` is the number of the last line taken. A `Q` ends the data: the rest is empty."""

    def __init__(self, text: TextFile, line: int = 0) -> None:
        self.text, self.line = text, line
        self.quit = False

    def peek(self) -> list[str] | None:
        """The fields of the next line with data, or None at the end of the file."""
        lines = self.text.lines
        while self.line < len(lines):
            if is_data(lines[self.line]):
                return split(lines[self.line])
            self.line += 1
        return None

    def take(self, layout: Layout, section: str) -> Row:
        fields = self.peek()
        if fields is None:
            cause = f"the file ends in the {section} data, so it seems to be cut short"
            raise InputError(cause, self.text.path, self.line)
        self.line += 1
        return Row(fields, self.line, layout)

    def section(self, layout: Layout, name: str) -> Iterator[Row]:
        """The first line of each record. The caller takes a record's other lines."""
        while not self.quit:
            row = self.take(layout, name)
            first = row.fields[0]
            self.quit = first in _QUIT and not any(row.fields[1:])
            if first == "0" and name == "bus" and any(row.fields[1:]):
                raise row.error("I", "a bus number must be above 0")
            if self.quit or ends_section(row.fields):
                return
            yield row
