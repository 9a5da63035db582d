"""What became of the grid after each outage."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from pyomo_imbd.common.text import SummaryRow, counted
from pyomo_imbd.network.faults import Finding
from pyomo_imbd.results.solution import Part, Solution
from pyomo_imbd.results.table import Table

_MOST_NAMED = 5
NOT_ANALYSED = "not analysed"


@dataclass(frozen=True)
class OutageResult:
    """`violations` are the worst few of `count`. `new` of them all hold in the intact grid,
    and `worst_new` is the worst of those, with its `new_severity`.

    `worst` and `total` are excesses in per unit, of voltages and flows alike. `message` says why
    an outage is unsolved. The power that is lost is that of what was named or cut off.
    """

    label: str
    status: Literal["secure", "insecure", "unsolved"]
    splitting: bool = False
    violations: Sequence[Finding] = ()
    count: int = 0
    new: int = 0
    worst: float = 0.0
    total: float = 0.0
    buses_cut_off: int = 0
    load_lost_mw: float = 0.0
    generation_lost_mw: float = 0.0
    message: str = ""
    worst_new: Finding | None = None
    new_severity: float = 0.0

    def worst_in(self, unit: str) -> Finding:
        """The worst violation in this unit, or one of nothing."""
        nothing = Finding("", "", np.nan if self.status == "unsolved" else 0.0, unit)
        return next((each for each in self.violations if each.unit == unit), nothing)

    def __str__(self) -> str:
        if self.message or not self.violations:
            return f"{self.label}: {self.message or self.status}"
        return f"{self.label}: {_in_words(self.violations[0], self.count)}"


@dataclass(frozen=True)
class OutageAnalysis(Part):
    """The part of a solution whose contingencies were studied."""

    key = "outages"
    records = (OutageResult,)
    pictures = ("contingencies",)
    outages: Sequence[OutageResult]

    def figures(self, solution: Solution) -> dict[str, Any]:
        return {"security": security(self.outages)}

    def rows(self, solution: Solution) -> Iterator[SummaryRow]:
        return _summary_rows(self.outages)

    def tables(self, solution: Solution) -> dict[str, Table]:
        return {"contingencies": table(self.outages)}

    def stored(self) -> dict[str, Any]:
        return {self.key: self.outages}

    @classmethod
    def restored(cls, entries: dict[str, Any]) -> Part | None:
        outages = entries.pop(cls.key, None)
        return None if outages is None else cls(outages)


def _in_words(finding: Finding | None, among: int = 1) -> str:
    if finding is None:
        return ""
    kind, element, amount, unit = finding
    size = f"{amount:,.1f}" if amount >= 100 else f"{amount:.3g}"
    return f"{kind} at {element}, {size} {unit}" + f", and {among - 1:,} more" * (among > 1)


def table(outages: Sequence[OutageResult]) -> Table:
    def column(name: str, kind: type, of: Sequence[Any] = outages) -> Any:
        return np.array([getattr(each, name) for each in of], kind)

    unsolved = column("status", object) == "unsolved"
    voltages, flows = ([each.worst_in(unit) for each in outages] for unit in ("p.u.", "MVA"))
    columns = {
        "contingency": column("label", object),
        "status": column("status", object),
        "worst_violation": np.where(unsolved, np.nan, column("worst", float)),
        "total_violation": np.where(unsolved, np.nan, column("total", float)),
        "violations": column("count", int),
        "new_violations": column("new", int),
        "worst_new_violation": np.array([_in_words(each.worst_new) for each in outages], object),
        "overload_mva": column("amount", float, flows),
        "overloaded_branch": column("element", object, flows),
        "voltage_violation": column("amount", float, voltages),
        "voltage_kind": column("kind", object, voltages),
        "voltage_bus": column("element", object, voltages),
        "splitting": column("splitting", bool),
        "buses_cut_off": column("buses_cut_off", int),
        "load_lost_mw": column("load_lost_mw", float),
        "generation_lost_mw": column("generation_lost_mw", float),
        "message": column("message", object),
    }
    return Table(columns)


def security(outages: Sequence[OutageResult]) -> dict[str, Any]:
    return {
        "contingencies": len(outages),
        "splitting": sum(outage.splitting for outage in outages),
        "insecure": [outage.label for outage in outages if outage.status == "insecure"],
        "unsolved": [outage.label for outage in outages if outage.status == "unsolved"],
    }


def worst_first(outages: Sequence[OutageResult]) -> list[OutageResult]:
    """Those that are not secure."""
    failing = (outage for outage in outages if outage.status != "secure")
    return sorted(failing, key=lambda outage: (outage.status != "unsolved", -outage.worst))


def _summary_rows(outages: Sequence[OutageResult]) -> Iterator[SummaryRow]:
    found = security(outages)
    skipped = sum(outage.message == NOT_ANALYSED for outage in outages)
    insecure, unsolved = len(found["insecure"]), len(found["unsolved"]) - skipped
    verdict = (
        f"{insecure:,} insecure, {unsolved:,} unsolved"
        + f", {skipped:,} {NOT_ANALYSED}" * bool(skipped)
    )
    is_secure = not (insecure or unsolved or skipped)
    yield "Security", f"{counted(len(outages), 'outage')}: {'secure' if is_secure else verdict}"
    failing = [outage for outage in worst_first(outages) if outage.message != NOT_ANALYSED]
    yield from _first_few([str(outage) for outage in failing[:unsolved]], "unsolved")
    if all(outage.new == outage.count for outage in outages):
        yield from _first_few([str(outage) for outage in failing[unsolved:]], "insecure")
    else:  # What the intact grid breaks would fill every line.
        adding = sorted((one for one in outages if one.new), key=lambda one: -one.new_severity)
        yield (
            "Newly",
            f"a limit that the intact grid keeps breaks in {counted(len(adding), 'outage')}",
        )
        yield from _first_few([f"{o.label}: {_in_words(o.worst_new, o.new)}" for o in adding], "")
    if splitting := [outage for outage in outages if outage.splitting]:
        most = max(splitting, key=lambda outage: outage.load_lost_mw)
        load = f"up to {most.load_lost_mw:,.1f} MW of load ({most.label})"
        cut = load if most.load_lost_mw > 0 else "no load"
        yield "Splitting", f"{counted(len(splitting), 'outage')}, cutting off {cut}"


def _first_few(lines: list[str], of: str) -> Iterator[SummaryRow]:
    yield from (("", line) for line in lines[:_MOST_NAMED])
    if len(lines) > _MOST_NAMED:
        yield "", f"and {len(lines) - _MOST_NAMED:,} more {of}".rstrip()
