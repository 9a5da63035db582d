"""What `schedule` returns."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from pyomo_imbd.common.text import Summary, SummaryRow, counted, money
from pyomo_imbd.network import Network
from pyomo_imbd.results import schedule_tables, storage, summaries
from pyomo_imbd.results.encoding import check_lengths, decode, encode
from pyomo_imbd.results.manifest import RECORD, SUMMARY
from pyomo_imbd.results.result import FORMAT_VERSION, Result
from pyomo_imbd.results.schedule_tables import Plan
from pyomo_imbd.results.solution import Solution
from pyomo_imbd.results.storage import Place
from pyomo_imbd.results.table import Table

if TYPE_CHECKING:
    from pandas import DataFrame, Series

FIGURES = (
    "objective",
    "periods",
    "operations",
    "total_operations",
    "hours",
    "losses_mwh",
    "curtailed_mwh",
    "seconds",
)
_MOST_NAMED = 5
_NETWORK_FIELDS = [each.name for each in fields(Network) if each.name != "source"]


class Schedule(storage.StudyResult):
    """Every device's setting in every period, and in `results` a verified `Result` for each.

    Where no schedule was found, `objective` is None, there are no results, and `message` and
    `diagnosis` say why. Periods count from 0.
    """

    kind = "schedule"

    def __init__(self, plan: Plan, inputs: Sequence[Place] = ()) -> None:
        self._plan, self._inputs = plan, inputs
        self.status, self.message, self.stopped = plan.status, plan.message, plan.stopped
        self.results = [Result(solution) for solution in plan.solutions]
        self.diagnosis, self.seconds = list(plan.diagnosis), plan.seconds
        self.notices = list(dict.fromkeys(plan.notices))

    @cached_property
    def objective(self) -> float | None:
        """The cost of the whole horizon, or its losses in MWh, with the operations' price."""
        if not self.results:
            return None
        costs = ((result.objective or 0.0) * result.interval_hours for result in self.results)
        return math.fsum(costs) + self._plan.move_cost * sum(self._counts.values())

    @cached_property
    def losses_mwh(self) -> float | None:
        losses = [(result.losses_mw or 0.0) * result.interval_hours for result in self.results]
        return math.fsum(losses) if losses else None

    @cached_property
    def curtailed_mwh(self) -> float | None:
        """What was available from curtailable units, and not used."""
        return math.fsum(map(sum, self._plan.curtailment.values())) if self.results else None

    @cached_property
    def energy(self) -> DataFrame:
        """Periods by storage units: MWh at the end of each period."""
        return schedule_tables.energy(self._plan).frame()

    @cached_property
    def curtailment(self) -> DataFrame:
        """Periods by curtailable units: the MWh that were available and not used."""
        return schedule_tables.curtailment(self._plan).frame()

    @cached_property
    def settings(self) -> DataFrame:
        """Periods by devices: ratios in per unit, shifts in degrees and shunts in Mvar."""
        return schedule_tables.settings(self._plan).frame()

    @cached_property
    def operations(self) -> Series:
        """By device, over the horizon."""
        totals = schedule_tables.operations(self._plan).frame().sum().astype(int)
        return totals.rename("operations").rename_axis("device")

    @cached_property
    def periods(self) -> DataFrame:
        """Each period's time, duration, cost, load, losses, voltages and operations."""
        return schedule_tables.periods(self._plan).frame()

    def to_dict(self) -> dict[str, Any]:
        """The object that `imbd schedule --json` prints. `operations` is the most by one device."""
        counts = self._counts.values()
        figures = {
            "objective": self.objective,
            "periods": len(self._plan.hours),
            "operations": max(counts, default=0) if self.results else None,
            "total_operations": sum(counts) if self.results else None,
            "hours": math.fsum(self._plan.hours),
            "losses_mwh": self.losses_mwh,
            "curtailed_mwh": self.curtailed_mwh,
            "seconds": self.seconds,
        }
        return {
            "status": self.status,
            **figures,
            "violations": [
                {"period": period, **violation}
                for period, result in enumerate(self.results)
                if result.status == "violating"
                for violation in result.to_dict()["violations"]
            ],
            "diagnosis": [finding._asdict() for finding in self.diagnosis],
            "stopped": self.stopped,
            "message": self.message,
            "notices": self.notices,
        }

    def tables(self) -> dict[str, Table]:
        return schedule_tables.of(self._plan)

    def case_in_brief(self) -> str:
        return self.results[0].case_in_brief() if self.results else ""

    def pictures(self) -> list[str]:
        return ["schedule"] if self.results else []

    def input_files(self) -> list[Place]:
        return list(self._inputs)

    def records(self) -> dict[str, bytes]:
        plan, networks = self._plan, [result.network for result in self.results]
        own = [each.name for each in fields(Plan) if each.name != "solutions"]
        record = {
            "format_version": FORMAT_VERSION,
            "solved_files": [],
            "schedule": {name: encode(getattr(plan, name)) for name in own},
            "periods": list(map(_period, plan.solutions, [None, *networks])),
        }
        return {RECORD: storage.compact_json(record)}

    @classmethod
    def load(cls, folder: Path) -> Schedule:
        storage.require(folder, RECORD, SUMMARY)
        with storage.reading(folder / RECORD, FORMAT_VERSION) as record:
            solutions, network = [], dict[str, Any]()
            for period in record["periods"]:
                network |= {name: decode(content) for name, content in period["network"].items()}
                solutions.append(replace(decode(period["solution"]), network=Network(**network)))
                check_lengths(solutions[-1])
            own = {name: decode(content) for name, content in record["schedule"].items()}
            plan = Plan(**own, solutions=solutions)
            if len(plan.states) not in (0, len(plan.hours)):
                raise ValueError("a period is missing")
            return cls(plan)

    def __repr__(self) -> str:
        cost = "" if self.objective is None else f", {money(self.objective)}"
        cost += " MWh" if self._plan.minimises_losses else ""
        return f"<Schedule {self._plan.name}: {self.status}, {self._span}{cost}>"

    @cached_property
    def _counts(self) -> dict[str, int]:
        return {label: int(each.sum()) for label, each in self._plan.operations.items()}

    @property
    def _span(self) -> str:
        return f"{counted(len(self._plan.hours), 'period')} over {sum(self._plan.hours):g} h"

    @property
    def _lengths(self) -> str:
        hours, times = self._plan.hours, self._plan.times
        low, high = min(hours), max(hours)
        lengths = f"{low:g} h each" if low == high else f"{low:g} to {high:g} h long"
        return f"{lengths}, from {times[0]}" if times else lengths

    def summary(self) -> Summary:
        rows = summaries.outcome_rows(self.message, self.stopped)
        rows.append(("Periods", self._lengths))
        for k, (kind, element, amount, unit) in enumerate(self.diagnosis):
            rows.append(("" if k else "Diagnosis", f"{element}: {kind}, {amount:.4g} {unit}"))
        if self.objective is not None:
            rows += self._rows(self.objective)
        verdict = self.status if self.results else f"no schedule found ({self.status})"
        title = f"{self._plan.name}: {verdict}, {self._span}"
        return Summary(title, [*rows, ("Effort", f"{self.seconds:.1f} s")], self.notices)

    def _rows(self, cost: float) -> Iterator[SummaryRow]:
        total, periods = sum(self._counts.values()), schedule_tables.periods(self._plan)
        toll = self._plan.move_cost * total
        of_which = f", of which {money(toll)} for operations" if toll else ""
        if not self._plan.minimises_losses:
            yield "Cost", money(cost) + of_which
        elif toll:
            yield "Objective", f"{money(cost)} MWh{of_which}"
        yield "Losses", f"{money(self.losses_mwh or 0.0)} MWh"
        if stores := self._plan.stores:
            base, held = self.results[0].network.base_mva, periods["stored_mwh"]
            first = base * sum(unit.storage.energy for unit in stores if unit.storage)
            course = f"{money(first)} MWh at the start, {money(held[-1])} at the end"
            yield (
                "Storage",
                f"{counted(len(stores), 'unit')}: {course}, at most {money(max(first, *held))}",
            )
        if self._plan.curtailment:
            yield "Curtailed", f"{money(round(self.curtailed_mwh or 0.0, 4))} MWh"
        moved = sorted(filter(self._counts.get, self._counts), key=lambda d: -self._counts[d])
        yield (
            "Operations",
            f"{total:,}, by {len(moved):,} of {counted(len(self._counts), 'device')}",
        )
        yield from (("", f"{label}: {self._counts[label]}") for label in moved[:_MOST_NAMED])
        if len(moved) > _MOST_NAMED:
            yield "", f"and {len(moved) - _MOST_NAMED:,} more"
        yield "Voltage", f"{min(periods['vm_low']):.4f} to {max(periods['vm_high']):.4f} p.u."
        if broken := [str(k) for k, r in enumerate(self.results) if r.status == "violating"]:
            yield "Violating", f"limits are broken in these periods: {', '.join(broken)}"
        else:
            worst = max(result.max_violation or 0.0 for result in self.results)
            yield "Checked", f"worst violation {worst:.1e} p.u."


def _period(solution: Solution, before: Network | None) -> dict[str, Any]:
    """Of its network, only what differs from the period before."""
    network = solution.network
    changes = {
        name: encode(getattr(network, name))
        for name in _NETWORK_FIELDS
        if before is None or getattr(network, name) != getattr(before, name)
    }
    rest = replace(solution, network=cast(Network, None))
    return {"network": changes, "solution": encode(rest)}
