"""`compare`: two studies side by side, with their elements matched by name. It solves nothing."""

from __future__ import annotations

import math
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

from pyomo_imbd.common.text import counted
from pyomo_imbd.errors import InputError
from pyomo_imbd.network import physics
from pyomo_imbd.options import Reporting
from pyomo_imbd.results.blocks import BlockResults
from pyomo_imbd.results.comparison import Comparison, Row
from pyomo_imbd.results.loading import load_result
from pyomo_imbd.results.moves import KINDS
from pyomo_imbd.results.outages import OutageAnalysis, OutageResult
from pyomo_imbd.results.regulation import Regulating
from pyomo_imbd.results.result import Result
from pyomo_imbd.results.schedule import Schedule
from pyomo_imbd.results.storage import Place, StudyResult
from pyomo_imbd.results.sweep import Sweep
from pyomo_imbd.results.table import Table
from pyomo_imbd.results.violations import broken_limits, criteria_of

# In per unit, or in degrees. Two solves of one problem may differ by less.
_LEAST_CHANGE = 1e-4
_OUTPUT = "real output"
_CHANGES = "came", "went", "stayed"
# The value and the limit of each violation, by its kind and element.
_Broken = dict[tuple[str, str], list[Any]]


def compare(
    before: Place | StudyResult, after: Place | StudyResult, *, out: Place | None = None
) -> Comparison:
    """Cost, losses, violations and settings of two studies, each a saved folder or a result.

    They may be of different kinds and networks. A sweep stands for its best run. Periods and
    blocks are matched by name, and a single result is set beside each of them.
    """
    if (out := Reporting(out=out).out) is not None:
        Comparison.check_folder(out)
    first, second = _Study(before, "first"), _Study(after, "second")
    pairs = _pairs(first, second)

    def gathered(rows_of: Callable[[_Case, _Case], list[Row] | None]) -> list[Row] | None:
        found = [(where, rows) for where, *two in pairs if (rows := rows_of(*two)) is not None]
        return [{"where": at, **row} for at, rows in found for row in rows] if found else None

    rows = {
        "figures": _figures(first, second),
        "violations": _by_change(gathered(_violations)),
        "contingencies": gathered(_statuses),
        "outage_violations": _by_change(gathered(_outage_violations)),
        "settings": gathered(_settings),
        "unshared": _unshared(first, second),
    }
    notices = [*first.notices, *second.notices, *_cautions(first, second, pairs)]
    comparison = Comparison([first.facts, second.facts], rows, list(dict.fromkeys(notices)))
    if out is not None:
        comparison.save(out)
    return comparison


class _Setting(NamedTuple):
    value: float
    unit: str
    per_unit: float = 1.0


class _Case:
    """One verified operating point: a single result, a block or a period."""

    def __init__(self, result: Result) -> None:
        assert result.state is not None
        self.result, self.network, self.state = result, result.network, result.state
        self.solution = result.solution
        self.checks_bands = self.solution.bands or self.solution.is_power_flow

    @cached_property
    def tables(self) -> dict[str, Table]:
        return self.result.tables()

    @cached_property
    def violations(self) -> dict[tuple[str, str], Any]:
        return {(each.kind, each.element): each for each in broken_limits(self.solution)}

    @cached_property
    def statuses(self) -> dict[str, str]:
        return dict(_rows(self.tables.get("contingencies"), "contingency", "status"))

    @cached_property
    def after_outages(self) -> dict[str, _Broken]:
        """For each outage with a power flow and all its violations in the table."""
        found: dict[str, _Broken] = defaultdict(dict)
        listed: Counter[str] = Counter()
        columns = "contingency", "kind", "element", "after", "limit"
        for outage, kind, element, *numbers in _rows(
            self.tables.get("outage_violations"), *columns
        ):
            found[outage][kind, element] = numbers
            listed[outage] += 1
        return {o.label: found[o.label] for o in self._solved_outages if listed[o.label] >= o.count}

    @cached_property
    def named_after_outages(self) -> dict[str, _Broken]:
        """The same with no values. Older releases saved only this, and only the worst few."""
        return {
            outage.label: {(each.kind, each.element): [None, None] for each in outage.violations}
            for outage in self._solved_outages
            if len(outage.violations) == outage.count
        }

    @property
    def _solved_outages(self) -> list[OutageResult]:
        analysis = self.solution.part(OutageAnalysis)
        outages = analysis.outages if analysis else ()
        return [outage for outage in outages if outage.status in ("secure", "insecure", "remedied")]

    @cached_property
    def settings(self) -> dict[tuple[str, str], _Setting]:
        network, base = self.network, self.network.base_mva
        devices = _rows(self.tables["devices"], "kind", "device", "final", "unit")
        found = {
            (KINDS[kind], label): _Setting(value, unit, base if unit == "Mvar" else 1.0)
            for kind, label, value, unit in devices
        }
        for unit, p in zip(network.generators, self.state.pg.tolist(), strict=True):
            found[_OUTPUT, unit.label] = _Setting(base * p, "MW", base)
            if unit.voltage_set_point is not None:
                vm = float(self.state.vm[network.bus_index[unit.bus]])
                found[KINDS["voltage"], f"plant at bus {unit.bus}"] = _Setting(vm, "p.u.")
        return found


class _Study:
    """`cases` are its operating points by name, and are none where it has no solution."""

    def __init__(self, given: Place | StudyResult, place: str) -> None:
        folder = os.fspath(given) if isinstance(given, str | os.PathLike) else None
        study = whole = given if folder is None else load_result(folder)
        self.notices: list[str] = []
        if isinstance(study, Sweep):
            run = study.best or study.runs[0]
            study = run.result
            self.notices += [f"The {place} study is a sweep, and stands for its run {run.label}."]
        if isinstance(study, Schedule):
            results = {f"period {k}": result for k, result in enumerate(study.results)}
        elif isinstance(study, BlockResults):
            results = {f"block {name}": result for name, result in study.items()}
        elif isinstance(study, Result):
            results = {"": study}
        else:
            what = getattr(study, "kind", type(study).__name__)
            raise InputError(f"only a study can be compared, and the {place} is a {what}", folder)
        assert isinstance(whole, StudyResult)
        self.place, self.is_schedule = place, isinstance(study, Schedule)
        self.cases = {name: _Case(r) for name, r in results.items() if r.objective is not None}
        if not self.cases:
            self.notices += [f"The {place} study has no solution, so there is nothing to compare."]
        if study.stopped:
            self.notices += [f"The {place} study was stopped: {study.stopped}."]
        self.facts = {
            "folder": folder,
            "kind": whole.kind,
            "title": whole.summary().title,
            "status": study.status,
            "asked": whole.asked,
        }

    def figures(self) -> dict[tuple[str, str], float]:
        """By name and unit. Powers are added up over blocks, and averaged over a schedule."""
        if not (cases := list(self.cases.values())):
            return {}
        hours = [case.network.interval_hours for case in cases]
        weights = [each / sum(hours) if self.is_schedule else 1.0 for each in hours]

        def total(figure: Callable[[_Case], Any]) -> float:
            return math.fsum(w * figure(case) for w, case in zip(weights, cases, strict=True))

        found: dict[tuple[str, str], float] = {}
        if not any(case.network.has_stand_in_costs for case in cases):
            found["cost", "per hour"] = total(lambda case: physics.cost(case.network, case.state))
        found["losses", "MW"] = total(lambda case: case.result.losses_mw)
        found["load", "MW"] = total(lambda case: case.tables["buses"]["load_mw"].sum())
        if self.is_schedule:
            found["horizon", "h"] = math.fsum(hours)
            if ("cost", "per hour") in found:
                found["cost_of_horizon", ""] = found["cost", "per hour"] * sum(hours)
            found["losses_of_horizon", "MWh"] = found["losses", "MW"] * sum(hours)
        voltages = [case.tables["buses"]["vm"] for case in cases]
        found["lowest_voltage", "p.u."] = float(min(vm.min() for vm in voltages))
        found["highest_voltage", "p.u."] = float(max(vm.max() for vm in voltages))
        if all(case.result.matches_network for case in cases):
            found["violations", ""] = sum(len(case.violations) for case in cases)
        if statuses := Counter(status for case in cases for status in case.statuses.values()):
            found["outages", ""] = statuses.total()
            found |= {(f"{name}_outages", ""): statuses[name] for name in ("insecure", "unsolved")}
        return found

    @cached_property
    def elements(self) -> dict[str, None]:
        networks = (case.network for case in self.cases.values())
        kinds = "buses", "branches", "generators", "dc_lines", "switched_shunts"
        return {each.label: None for n in networks for kind in kinds for each in getattr(n, kind)}


_Pair = tuple[str, _Case, _Case]


def _pairs(first: _Study, second: _Study) -> list[_Pair]:
    old, new = first.cases, second.cases
    if "" in old:
        return [(where, old[""], case) for where, case in new.items()]
    if "" in new:
        return [(where, case, new[""]) for where, case in old.items()]
    return [(where, case, new[where]) for where, case in old.items() if where in new]


def _figures(first: _Study, second: _Study) -> list[Row]:
    old, new = first.figures(), second.figures()
    rows = []
    for name, unit in old | new:
        before, after = _finite(old.get((name, unit))), _finite(new.get((name, unit)))
        change = None if before is None or after is None else after - before
        rows.append(
            {"figure": name, "before": before, "after": after, "change": change, "unit": unit}
        )
    return rows


def _violations(old: _Case, new: _Case) -> list[Row] | None:
    if not (old.result.matches_network and new.result.matches_network):
        return None
    return [
        {
            "change": _change(key in old.violations, key in new.violations),
            "kind": finding.kind,
            "element": finding.element,
            "before": _finite(old.violations[key].amount) if key in old.violations else None,
            "after": _finite(new.violations[key].amount) if key in new.violations else None,
            "unit": finding.unit,
        }
        for key, finding in (new.violations | old.violations).items()
        if old.checks_bands == new.checks_bands or not finding.kind.endswith("out of band")
    ]


def _statuses(old: _Case, new: _Case) -> list[Row] | None:
    if not old.statuses.keys() & new.statuses.keys():
        return None
    rows = [
        {"contingency": outage, "before": status, "after": new.statuses[outage]}
        for outage, status in old.statuses.items()
        if new.statuses.get(outage, status) != status
    ]
    return sorted(rows, key=lambda row: row["before"] != "secure")


def _shared_outages(old: _Case, new: _Case) -> dict[str, tuple[_Broken, _Broken]]:
    """Only those that both solved: one that was not has shown nothing to be gone."""
    return {
        outage: (before[outage], after[outage])
        for before, after in (
            (old.named_after_outages, new.named_after_outages),
            (old.after_outages, new.after_outages),
        )
        for outage in before
        if outage in after
    }


def _outage_violations(old: _Case, new: _Case) -> list[Row] | None:
    if not (shared := _shared_outages(old, new)):
        return None
    return [
        {
            "change": change,
            "contingency": outage,
            "kind": kind,
            "element": element,
            "before": _finite(value) if change == "went" else None,
            "after": _finite(value) if change == "came" else None,
            "limit": _finite(limit),
        }
        for outage, (before, after) in shared.items()
        for change, own, other in (("came", after, before), ("went", before, after))
        for (kind, element), (value, limit) in own.items()
        if (kind, element) not in other
    ]


def _settings(old: _Case, new: _Case) -> list[Row]:
    """By kind, and then the largest change first."""
    rows: list[Row] = []
    for (kind, element), (before, unit, per_unit) in old.settings.items():
        after = new.settings.get((kind, element), old.settings[kind, element]).value
        if abs(after - before) > _LEAST_CHANGE * per_unit:
            numbers = {"before": before, "after": after, "change": after - before}
            rows.append({"kind": kind, "element": element, **numbers, "unit": unit})
    order = [*KINDS.values(), _OUTPUT]
    return sorted(rows, key=lambda row: (order.index(row["kind"]), -abs(row["change"])))


def _unshared(first: _Study, second: _Study) -> list[Row] | None:
    if not (first.cases and second.cases):
        return None
    return [
        {"element": label, "only_in": side}
        for side, own, other in (("before", first, second), ("after", second, first))
        for label in own.elements
        if label not in other.elements
    ]


def _cautions(first: _Study, second: _Study, pairs: list[_Pair]) -> Iterator[str]:
    """What the comparison leaves out, or what would make it mislead."""
    if not (first.cases and second.cases):
        return
    if unshared := len(first.elements.keys() ^ second.elements.keys()):
        yield (
            f"The networks differ in {counted(unshared, 'element')}. The others are matched by "
            "bus number and id, and a violation may come or go with its element."
        )
    for study, other in ((first, second), (second, first)):
        if "" not in study.cases:
            yield f"Cost, losses and load of the {study.place} study are " + (
                "means over its periods." if study.is_schedule else "added up over its blocks."
            )
            if "" not in other.cases and (lone := len(study.cases.keys() - other.cases.keys())):
                parts = counted(lone, "period" if study.is_schedule else "block")
                yield f"The {study.place} study has {parts} with no match in the other."
    for _, old, new in pairs:
        if (was := criteria_of(old.solution)) != (now := criteria_of(new.solution)):
            words = ["; ".join(each.stated) or "the case's own" for each in (was, now)]
            yield (
                "The studies have different criteria, so a violation may come or go with them. "
                f"Before: ({words[0]}). After: ({words[1]})."
            )
        if bool(old.solution.part(Regulating)) != bool(new.solution.part(Regulating)):
            yield "Only in one study do the devices regulate."
        if old.checks_bands != new.checks_bands:
            yield "Only one study checks the devices' bands, so those neither come nor go here."
        if not (old.result.matches_network and new.result.matches_network):
            yield "A model's equations are not its network's, so violations are not compared."
        if lone := len(old.statuses.keys() ^ new.statuses.keys()):
            yield f"Not compared: {counted(lone, 'outage')} that only one of the two studied."
        shared = old.statuses.keys() & new.statuses.keys()
        if unlisted := len(shared - _shared_outages(old, new).keys()):
            yield (
                f"Compared only by status: {counted(unlisted, 'outage')} for which a study has no "
                "power flow, or was saved without every violation."
            )


def _change(was: bool, is_now: bool) -> str:
    return "stayed" if was and is_now else "went" if was else "came"


def _by_change(rows: list[Row] | None) -> list[Row] | None:
    return rows and sorted(rows, key=lambda row: _CHANGES.index(row["change"]))


def _rows(table: Table | None, *names: str) -> Iterator[tuple[Any, ...]]:
    columns = [] if table is None else [table[name] for name in names]
    return zip(
        *(each.tolist() if hasattr(each, "tolist") else each for each in columns), strict=True
    )


def _finite(number: float | None) -> float | None:
    return number if number is not None and math.isfinite(number) else None
