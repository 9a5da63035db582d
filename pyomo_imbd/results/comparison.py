"""What `compare` returns."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyomo_imbd.common.text import Summary, SummaryRow, counted
from pyomo_imbd.errors import InputError
from pyomo_imbd.results import storage
from pyomo_imbd.results.manifest import manifest_of
from pyomo_imbd.results.storage import Place
from pyomo_imbd.results.table import Table

if TYPE_CHECKING:
    from pandas import DataFrame

FORMAT_VERSION = 1
Row = dict[str, Any]
# `where` names a period or a block, and is empty for single results.
COLUMNS = {
    "figures": ("figure", "before", "after", "change", "unit"),
    "violations": ("change", "where", "kind", "element", "before", "after", "unit"),
    "contingencies": ("where", "contingency", "before", "after"),
    "outage_violations": (
        *("change", "where", "contingency", "kind", "element"),
        *("before", "after", "limit"),
    ),
    "settings": ("where", "kind", "element", "before", "after", "change", "unit"),
    "unshared": ("element", "only_in"),
}
_MOST_NAMED = 5


class Comparison(storage.StudyResult):
    """Two studies side by side. In every table, `before` is the first and `after` the second.

    `studies` says what they were. A table that they gave no ground for has no rows, and is None
    in `to_dict`.
    """

    kind, figures_file = "comparison", "comparison.json"

    def __init__(
        self, studies: Sequence[Row], rows: Mapping[str, list[Row] | None], notices: Sequence[str]
    ) -> None:
        self.studies, self.notices = list(studies), list(notices)
        self._rows = {name: rows.get(name) for name in COLUMNS}

    @cached_property
    def figures(self) -> DataFrame:
        """Cost, losses, load, voltages and counts of violations, by `figure`."""
        return self._table("figures").frame()

    @cached_property
    def violations(self) -> DataFrame:
        """The excesses of the intact grid that `came`, `went` or `stayed`."""
        return self._table("violations").frame()

    @cached_property
    def contingencies(self) -> DataFrame:
        """The outages whose status differs."""
        return self._table("contingencies").frame()

    @cached_property
    def outage_violations(self) -> DataFrame:
        """The violations after an outage that `came` or `went`."""
        return self._table("outage_violations").frame()

    @cached_property
    def settings(self) -> DataFrame:
        """The taps, shifts, shunts, plant voltages and real outputs that differ."""
        return self._table("settings").frame()

    @cached_property
    def unshared(self) -> DataFrame:
        """The elements that are in service in only one of the two."""
        return self._table("unshared").frame()

    def to_dict(self) -> dict[str, Any]:
        """The object that `imbd compare --json` prints."""
        return deepcopy(self._content)

    def question(self) -> list[SummaryRow]:
        rows = []
        for label, study in zip(("Before", "After"), self.studies, strict=True):
            texts = filter(None, (study[key] for key in ("folder", "title", "asked")))
            rows += [("" if k else label, text) for k, text in enumerate(texts)]
        return rows

    def summary(self) -> Summary:
        names = [study["folder"] or study["title"] for study in self.studies]
        short = [Path(study["folder"] or "").name for study in self.studies]
        first, second = short if all(short) and len(set(short)) == 2 else names
        rows = [*self._figure_rows(), *self._violation_rows(), *self._setting_rows()]
        return Summary(f"Comparison of {first} (before) and {second} (after)", rows, self.notices)

    def tables(self) -> dict[str, Table]:
        return {name: self._table(name) for name, rows in self._rows.items() if rows is not None}

    def records(self) -> dict[str, bytes]:
        record = {"format_version": FORMAT_VERSION, **self._content}
        return {self.figures_file: storage.indented_json(record)}

    @classmethod
    def load(cls, folder: Path) -> Comparison:
        storage.require(folder, cls.figures_file)
        with storage.reading(folder / cls.figures_file, FORMAT_VERSION) as record:
            loaded = cls(record["studies"], record, record["notices"])
            loaded.tables(), loaded.summary(), loaded.question()  # Any damage shows here.
        return loaded

    @classmethod
    def check_folder(cls, folder: Place) -> None:
        """Saving replaces whatever result is there, which could be one of the two."""
        storage.check_folder(folder)
        if manifest_of(Path(folder)).kind not in ("", cls.kind):
            cause = "saving the comparison would replace the study here; choose another folder"
            raise InputError(cause, folder)

    def save(self, folder: Place) -> None:
        self.check_folder(folder)
        super().save(folder)

    def __repr__(self) -> str:
        return f"<{self.summary().title}>"

    @property
    def _content(self) -> dict[str, Any]:
        return {"studies": self.studies, **self._rows, "notices": self.notices}

    def _table(self, name: str) -> Table:
        rows = self._rows[name] or []
        columns = {column: [row[column] for row in rows] for column in COLUMNS[name]}
        return Table(columns, keys=int(name == "figures"))

    def _figure_rows(self) -> Iterator[SummaryRow]:
        lines: list[tuple[str, ...]] = [("", "before", "after", "change")]
        lines.append(("Status", *(study["status"] for study in self.studies), "-"))
        for row in self._rows["figures"] or ():
            label = ", ".join(filter(None, [row["figure"].replace("_", " "), row["unit"]]))
            lines.append((label[0].upper() + label[1:], *_in_figures(row)))
        width = max(len(cell) for _, *cells in lines for cell in cells)
        for label, *cells in lines:
            yield label, "  ".join(cell.rjust(width) for cell in cells)

    def _violation_rows(self) -> Iterator[SummaryRow]:
        for name, label in (("violations", "Intact grid"), ("outage_violations", "After outages")):
            if (rows := self._rows[name]) is None:
                continue
            counts = Counter(row["change"] for row in rows)
            stayed = f", {counts['stayed']:,} stayed" if counts["stayed"] else ""
            came = counted(counts["came"], "violation")
            yield label, f"{came} came, {counts['went']:,} went{stayed}"
            for change in ("came", "went"):
                some = [row for row in rows if row["change"] == change]
                yield from _first_few(some, "{change}: {kind} at {element}")
        if (rows := self._rows["contingencies"]) is not None:
            yield "Outages", f"{len(rows):,} with another status"
            yield from _first_few(rows, "{before} to {after}")

    def _setting_rows(self) -> Iterator[SummaryRow]:
        if (rows := self._rows["settings"]) is not None:
            kinds = Counter(row["kind"] for row in rows)
            counts = ", ".join(counted(count, kind) for kind, count in kinds.items())
            yield "Settings", f"these differ: {counts}" if rows else "none differs"
            yield from _first_few(rows, "{element}: {before:,.5g} to {after:,.5g} {unit}")
        if rows := self._rows["unshared"]:
            yield "In only one", counted(len(rows), "element")
            yield from _first_few(rows, "{element}, only {only_in}")


def _in_figures(row: Row) -> tuple[str, str, str]:
    """Before, after and the change, to the same decimals."""
    numbers = [row["before"], row["after"], row["change"]]
    largest = max(abs(number or 0) for number in numbers) or 1
    is_count = not any(isinstance(number, float) for number in numbers)
    digits = 0 if is_count else min(max(4 - math.floor(math.log10(largest)), 2), 6)
    before, after, change = (
        "-" if number is None else f"{round(number, digits) + 0.0:{sign},.{digits}f}"
        for number, sign in zip(numbers, ("", "", "+"), strict=True)
    )
    return before, after, change


def _first_few(rows: Sequence[Row], wording: str) -> Iterator[SummaryRow]:
    for row in rows[:_MOST_NAMED]:
        parts = row.get("where"), row.get("contingency"), wording.format_map(row)
        yield "", ": ".join(filter(None, parts))
    if len(rows) > _MOST_NAMED:
        yield "", f"and {len(rows) - _MOST_NAMED:,} more"
