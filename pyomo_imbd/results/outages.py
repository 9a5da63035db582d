"""What became of the grid after each outage."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from pyomo_imbd.common.text import SummaryRow, counted
from pyomo_imbd.network.criteria import Criteria
from pyomo_imbd.network.faults import Finding
from pyomo_imbd.network.outages.contingency import Skipped
from pyomo_imbd.network.outages.outage import KINDS
from pyomo_imbd.network.outages.violations import NEW, NO_VIOLATIONS, WORSE, LimitViolations
from pyomo_imbd.results.solution import Part, Solution
from pyomo_imbd.results.table import Table
from pyomo_imbd.results.violations import Locator, with_criteria

_MOST_NAMED = 5
NOT_ANALYSED = "not analysed"
# What the tables call each kind of limit.
KIND_WORDS = dict(
    zip(KINDS, ("low voltage", "high voltage", "overload", *["voltage change"] * 2), strict=True)
)


@dataclass(frozen=True)
class OutageResult:
    """`violations` are the worst few of `count`. `new` of them all hold in the intact grid,
    and `worst_new` is the worst of those, with its `new_severity`. `worse` others are made worse
    than in the intact grid. `listed` has their values, which older releases did not save.
    Where devices regulate, `moved` has their places and new settings, and `hunting` their labels.

    `worst` and `total` are excesses in per unit, of voltages and flows alike. `message` says why
    an outage is unsolved. The power that is lost is that of what was named or cut off.
    """

    label: str
    status: Literal["secure", "remedied", "insecure", "unsolved"]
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
    worse: int = 0
    worst_worse: Finding | None = None
    moved: Sequence[tuple[int, float]] = ()
    hunting: Sequence[str] = ()
    listed: LimitViolations = field(default=NO_VIOLATIONS, compare=False, repr=False)

    @property
    def rank(self) -> tuple[int, float]:
        """For sorting: first by a new violation, or else by one made worse, or else by any."""
        effect = NEW if self.new else WORSE if self.worse else 0
        severities = self.listed.severity[self.listed.effect == effect]
        unlisted = self.new_severity if self.new < self.count else self.worst
        return -effect, -float(severities.max() if len(severities) else unlisted)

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
    """The part of a solution whose contingencies were studied, but for the `skipped` ones."""

    key = "outages"
    records = (OutageResult, LimitViolations)
    pictures = ("contingencies",)
    outages: Sequence[OutageResult]
    skipped: Sequence[Skipped] = ()

    @property
    def security(self) -> dict[str, Any]:
        labels = [each.label for each in self.skipped]
        return security(self.outages) | ({"skipped": labels} if labels else {})

    def figures(self, solution: Solution) -> dict[str, Any]:
        return {"security": self.security}

    def rows(self, solution: Solution) -> Iterator[SummaryRow]:
        yield from _summary_rows(self.outages, solution, len(self.skipped))
        if self.skipped:
            yield "Skipped", f"{len(self.skipped):,} that cannot be applied"
            lines = [f"{each.label}: {each.cause}" for each in self.skipped[:_MOST_NAMED]]
            yield from _first_few(lines, "", len(self.skipped))

    def tables(self, solution: Solution) -> dict[str, Table]:
        found = {"contingencies": table(self.outages)}
        if self.has_values:
            found["outage_violations"] = violations_table(self.outages, solution)
        if self.skipped:
            found["skipped_contingencies"] = skipped_table(self.skipped)
        return found

    @property
    def has_values(self) -> bool:
        """False for the violations of an older release."""
        return all(len(outage.listed) >= outage.new for outage in self.outages)

    def stored(self) -> dict[str, Any]:
        return {self.key: self.outages} | ({"skipped": self.skipped} if self.skipped else {})

    @classmethod
    def restored(cls, entries: dict[str, Any]) -> Part | None:
        outages = entries.pop(cls.key, None)
        skipped = tuple(Skipped(*each) for each in entries.pop("skipped", ()))
        return None if outages is None else cls(outages, skipped)


def concluded(solution: Solution, criteria: Criteria, skipped: Sequence[Skipped]) -> Solution:
    """With the criteria of its study, the entries that were skipped, and notices on the outages."""
    solution = with_criteria(solution, criteria)
    if (analysis := solution.part(OutageAnalysis)) is None:
        return solution
    notices = [*solution.notices, *_notices(analysis.outages, criteria.new_only)]
    if skipped:
        notices.append(
            f"Contingencies that cannot be applied, and are not known to be secure: "
            f"{len(skipped):,}, such as {skipped[0].label}. skipped_contingencies lists them."
        )
    return replace(solution, notices=notices).with_parts(replace(analysis, skipped=skipped))


def skipped_table(skipped: Sequence[Skipped]) -> Table:
    names = "contingency", "line", "cause"
    columns = {
        name: np.array([each[k] for each in skipped], object) for k, name in enumerate(names)
    }
    return Table(columns, keys=0, counts=("line",))


def _notices(outages: Sequence[OutageResult], new_only: bool) -> Iterator[str]:
    if not new_only and any(outage.new < outage.count for outage in outages):
        yield (
            "The intact grid already breaks emergency limits, and so does nearly every outage; "
            "the column new_violations counts what an outage adds, and --new-only judges by that."
        )
    if unlisted := sum(outage.count - len(outage.listed) for outage in outages):
        yield (
            f"The table outage_violations leaves out {unlisted:,} rows, for violations of the "
            "intact grid that an outage makes no worse."
        )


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


def violations_table(outages: Sequence[OutageResult], solution: Solution) -> Table:
    """The new ones first and then those made worse, each by severity."""
    found = LimitViolations.joined([outage.listed for outage in outages])
    labels = np.array([outage.label for outage in outages], object)
    labels = np.repeat(labels, [len(outage.listed) for outage in outages])
    order = np.lexsort((-found.severity, -found.effect))
    found, network = found[order], solution.network
    scale = np.where(found.is_thermal, network.base_mva, 1.0)
    elements = _elements(solution)
    places, picks = np.unique(_places(found, solution), return_inverse=True)
    with np.errstate(divide="ignore"):
        percent = 100 * found.value / found.limit
    columns = {
        "contingency": labels[order],
        "kind": np.array(list(KIND_WORDS.values()), object)[found.kind],
        **Locator(solution).columns([elements[k] for k in places.tolist()], picks),
        **{name: scale * getattr(found, name) for name in ("before", "after", "limit")},
        "percent": percent,
        "new": found.effect == NEW,
    }
    return Table(columns, keys=0, counts=("area",))


def _elements(solution: Solution) -> list[Any]:
    return [*solution.network.buses, *solution.network.branches, *solution.network.open_branches]


def _places(found: LimitViolations, solution: Solution) -> Any:
    """Among the `_elements`."""
    return found.place + found.is_thermal * len(solution.network.buses)


def security(outages: Sequence[OutageResult]) -> dict[str, Any]:
    return {
        "contingencies": len(outages),
        "splitting": sum(outage.splitting for outage in outages),
        "insecure": [outage.label for outage in outages if outage.status == "insecure"],
        "unsolved": [outage.label for outage in outages if outage.status == "unsolved"],
    }


def worst_first(outages: Sequence[OutageResult]) -> list[OutageResult]:
    """Those that are neither secure nor remedied."""
    failing = (outage for outage in outages if outage.status in ("insecure", "unsolved"))
    return sorted(failing, key=lambda outage: (outage.status != "unsolved", -outage.worst))


def _summary_rows(
    outages: Sequence[OutageResult], solution: Solution, left_out: int
) -> Iterator[SummaryRow]:
    found = security(outages)
    skipped = sum(outage.message == NOT_ANALYSED for outage in outages)
    insecure, unsolved = len(found["insecure"]), len(found["unsolved"]) - skipped
    verdict = (
        f"{insecure:,} insecure, {unsolved:,} unsolved"
        + f", {skipped:,} {NOT_ANALYSED}" * bool(skipped)
        + f"; {left_out:,} more skipped" * bool(left_out)
    )
    if remedied := sum(outage.status == "remedied" for outage in outages):
        verdict = f"{remedied:,} remedied, {verdict}"
    is_secure = not (insecure or unsolved or skipped or left_out or remedied)
    yield "Security", f"{counted(len(outages), 'outage')}: {'secure' if is_secure else verdict}"
    failing = [outage for outage in worst_first(outages) if outage.message != NOT_ANALYSED]
    yield from _first_few([str(outage) for outage in failing[:unsolved]], "unsolved", unsolved)
    ranked = sorted(failing[unsolved:], key=lambda outage: outage.rank)
    if all(outage.new == outage.count for outage in outages):
        yield from _worst_of_each(ranked, NEW, solution, "insecure")
    else:  # What the intact grid breaks would fill every line.
        adding = [outage for outage in ranked if outage.new]
        yield (
            "Newly",
            f"a limit that the intact grid keeps breaks in {counted(len(adding), 'outage')}",
        )
        yield from _worst_of_each(adding, NEW, solution)
        if worse := [outage for outage in ranked if outage.worse]:
            worse.sort(key=lambda one: -one.listed.severity[one.listed.effect == WORSE].max())
            count = counted(len(worse), "outage")
            yield "Worse", f"a violation that the intact grid has grows in {count}"
            yield from _worst_of_each(worse, WORSE, solution)
    if splitting := [outage for outage in outages if outage.splitting]:
        most = max(splitting, key=lambda outage: outage.load_lost_mw)
        load = f"up to {most.load_lost_mw:,.1f} MW of load ({most.label})"
        cut = load if most.load_lost_mw > 0 else "no load"
        yield "Splitting", f"{counted(len(splitting), 'outage')}, cutting off {cut}"


def _worst_of_each(
    outages: Sequence[OutageResult], effect: int, solution: Solution, of: str = ""
) -> Iterator[SummaryRow]:
    lines = [f"{one.label}: {_described(one, effect, solution)}" for one in outages[:_MOST_NAMED]]
    return _first_few(lines, of, len(outages))


def _described(outage: OutageResult, effect: int, solution: Solution) -> str:
    """The worst of its violations with this effect."""
    if not len(found := outage.listed[outage.listed.effect == effect]):
        return _in_words(outage.worst_new or next(iter(outage.violations), None), outage.new)
    k = int(found.severity.argmax())
    place = Locator(solution).of(_elements(solution)[_places(found, solution)[k]])
    before, after, limit = found.before[k], found.after[k], found.limit[k]
    if found.is_thermal[k]:
        rating = f"{limit * solution.network.base_mva:,.4g} MVA"
        values = f"{100 * before / limit:,.0f} to {100 * after / limit:,.0f} % of {rating}"
    else:
        values = f"{before:.3f} to {after:.3f} p.u."
    where = place.element + f" ({place.name})" * bool(place.name)
    more = f", and {len(found) - 1:,} more" * (len(found) > 1)
    return f"{KIND_WORDS[KINDS[found.kind[k]]]} at {where}, from {values}{more}"


def _first_few(lines: list[str], of: str, count: int) -> Iterator[SummaryRow]:
    yield from (("", line) for line in lines[:_MOST_NAMED])
    if count > _MOST_NAMED:
        yield "", f"and {count - _MOST_NAMED:,} more {of}".rstrip()
