"""What `solve`, `power_flow` and `voltvar` return."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyomo_imbd.common.text import Summary, counted
from pyomo_imbd.errors import InputError
from pyomo_imbd.network import Network, State, physics
from pyomo_imbd.network.faults import Finding
from pyomo_imbd.network.grid import Kept, solved_files
from pyomo_imbd.results import moves, outages, security, storage, summaries, tables, violations
from pyomo_imbd.results.before_after import BeforeAfter
from pyomo_imbd.results.bound import Bound
from pyomo_imbd.results.decisions import Committed, Switched
from pyomo_imbd.results.encoding import check_lengths, decode, encode
from pyomo_imbd.results.manifest import RECORD, SUMMARY, solved_names
from pyomo_imbd.results.redispatch import Redispatched
from pyomo_imbd.results.regulation import Regulating, outage_moves
from pyomo_imbd.results.remedies import INTACT, Remedies
from pyomo_imbd.results.solution import OTHER_EQUATIONS, PowerFlow, Solution
from pyomo_imbd.results.storage import Place, StudyResult
from pyomo_imbd.results.table import Table

if TYPE_CHECKING:
    from pandas import DataFrame

FORMAT_VERSION = 2
# A larger grid's map is a blur on a page, and takes seconds to lay out.
_MOST_BUSES_MAPPED = 3000
FIGURES = (
    "objective",
    "relaxed_objective",
    "interval_hours",
    "losses_mw",
    "adjusted",
    "percent_adjusted",
    "max_violation",
    "optimality_error",
    "matches_network",
    "model_objective",
    "iterations",
    "seconds",
)


class Result(StudyResult):
    """The outcome of a solve: headline figures, and pandas tables in MW, Mvar and degrees.

    Where no solution was found, `objective` is None, the tables of elements have no rows, and
    `message` and `diagnosis` say why. `network` is the problem as it was posed. `state` is the
    operating point in per unit; after a failure it is the least violating one, or None.
    """

    kind = "result"
    keep_bands = False

    def __init__(self, solution: Solution, solved_files: dict[str, bytes] | None = None) -> None:
        self.solution, self._solved_files = solution, solved_files
        self.status, self.message, self.stopped = (
            solution.status,
            solution.message,
            solution.stopped,
        )
        self.network, self.state = solution.network, solution.state
        self.objective, self.relaxed_objective = solution.objective, solution.relaxed_objective
        self.model_objective = solution.model_objective
        self.matches_network = solution.matches_network
        self.optimality_error = solution.optimality_error
        self.interval_hours = solution.network.interval_hours
        self.iterations, self.seconds = solution.iterations, solution.seconds
        self.diagnosis = list(solution.diagnosis)
        self.notices = list(dict.fromkeys((*solution.network.notices, *solution.notices)))
        securing = solution.part(security.Securing)
        self.cost_of_security = securing.cost if securing else None
        bound = solution.part(Bound)
        self.lower_bound = bound.value if bound else None
        self.certified_gap = bound.gap(self.objective) if bound else None
        self.proved_infeasible = bound.proved_infeasible if bound else None

    @classmethod
    def from_solution(cls, solution: Solution) -> Result:
        return cls(solution)

    @cached_property
    def losses_mw(self) -> float | None:
        """Generation less the load that is served."""
        state = self.solution.verified_state
        if state is None:
            return None
        return self.network.base_mva * physics.losses(self.network, state)

    @property
    def security(self) -> dict[str, Any] | None:
        """The outages in brief, or None where none were studied."""
        if remedies := self.solution.part(Remedies):
            return remedies.security(self.solution)
        analysis = self.solution.part(outages.OutageAnalysis)
        return analysis.security if analysis else None

    @cached_property
    def adjusted(self) -> int | None:
        """How many devices end away from the available setting nearest their prior."""
        state = self.solution.verified_state
        if state is None:
            return None
        return sum(tables.has_moved(device, state) for device in self.network.devices)

    @property
    def percent_adjusted(self) -> float | None:
        """`adjusted` as a share of the devices that were free to move."""
        if self.adjusted is None:
            return None
        return 100 * self.adjusted / max(len(self.network.devices), 1)

    @property
    def max_violation(self) -> float | None:
        """The worst violation in per unit, recomputed from the network's own equations."""
        return self.solution.max_violation

    @cached_property
    def buses(self) -> DataFrame:
        """Voltages, loads and nodal prices, by bus number."""
        return tables.buses(self.solution).frame()

    @cached_property
    def generators(self) -> DataFrame:
        """Output and cost, by bus and id."""
        return tables.generators(self.solution).frame()

    @cached_property
    def branches(self) -> DataFrame:
        """Flows, losses and loading of lines and transformers, by their two buses and id."""
        return tables.branches(self.solution).frame()

    @cached_property
    def devices(self) -> DataFrame:
        """Prior, relaxed and final settings of tap changers, phase shifters and shunts."""
        return tables.devices(self.solution).frame()

    @cached_property
    def dc_lines(self) -> DataFrame:
        """Power into each DC line at its two ends."""
        return tables.dc_lines(self.solution).frame()

    @cached_property
    def violations(self) -> DataFrame:
        """Every limit that is broken, worst first."""
        return violations.table(self.solution).frame()

    @cached_property
    def contingencies(self) -> DataFrame:
        """A row for each outage that was studied."""
        analysis = self.solution.part(outages.OutageAnalysis)
        return outages.table(analysis.outages if analysis else ()).frame()

    @cached_property
    def outage_violations(self) -> DataFrame:
        """A row for each outage and limit that it breaks, the new ones first."""
        analysis = self.solution.part(outages.OutageAnalysis)
        return outages.violations_table(analysis.outages if analysis else (), self.solution).frame()

    @cached_property
    def outage_moves(self) -> DataFrame:
        """The settings that change after each outage, in a power flow that regulates."""
        return outage_moves(self.solution).frame()

    @cached_property
    def hunting(self) -> DataFrame:
        """The devices that were stopped while they regulated, and after which outage."""
        return (self.solution.part(Regulating) or Regulating()).hunted(self.solution).frame()

    @cached_property
    def skipped_contingencies(self) -> DataFrame:
        """The entries that `skip_unknown` left out, with their lines and causes."""
        analysis = self.solution.part(outages.OutageAnalysis)
        return outages.skipped_table(analysis.skipped if analysis else ()).frame()

    @cached_property
    def actions(self) -> DataFrame:
        """What to move after each outage, or in the intact grid."""
        return (self.solution.part(Remedies) or Remedies(())).actions().frame()

    @cached_property
    def remedies(self) -> DataFrame:
        """A row for each outage that needed actions, with what they leave."""
        return (self.solution.part(Remedies) or Remedies(())).table().frame()

    def after(self, label: str = INTACT) -> Network:
        """The grid after this outage and its actions, with its emergency limits as its own."""
        if (remedies := self.solution.part(Remedies)) is None:
            raise InputError("this result has no remedies; they come from remedy, or corrective")
        return remedies.after(self.solution, label)

    @cached_property
    def binding_outages(self) -> DataFrame:
        """The limits that bind after an outage, with their prices."""
        securing = self.solution.part(security.Securing)
        return security.table(securing.binding if securing else ()).frame()

    @cached_property
    def moves(self) -> DataFrame:
        """The outputs, settings and voltages to change, from `before` or else the case's own."""
        part = (
            self.solution.part(BeforeAfter)
            or self.solution.part(Redispatched)
            or self.solution.part(Regulating)
        )
        return moves.table(
            (part or BeforeAfter(State.stored_in(self.network))).moves(self.solution)
        ).frame()

    @property
    def redispatch_mw(self) -> float | None:
        """The sum of the sizes of the changes in real output, from where `moves` counts."""
        if (state := self.solution.verified_state) is None:
            return None
        if (remedies := self.solution.part(Remedies)) and remedies.listed is None:
            return remedies.remedies[0].megawatts("redispatch")
        part = self.solution.part(BeforeAfter)
        before = part.before.pg if part else self.network.column("generators", "p")
        return self.network.base_mva * float(abs(state.pg - before).sum())

    @cached_property
    def switching(self) -> DataFrame:
        """The branches to close and to open, from the case's own state."""
        return (self.solution.part(Switched) or Switched()).table().frame()

    @cached_property
    def commitment(self) -> DataFrame:
        """The units to start and to shut down, from the case's own state."""
        return (self.solution.part(Committed) or Committed()).table().frame()

    @property
    def opened(self) -> list[str]:
        """The labels of the branches that were opened."""
        return [branch.label for branch in (self.solution.part(Switched) or Switched()).opened]

    @property
    def closed(self) -> list[str]:
        """The labels of the branches that were closed."""
        return [branch.label for branch in (self.solution.part(Switched) or Switched()).closed]

    @cached_property
    def before(self) -> Result | None:
        """The power flow that `voltvar` or `reconfigure` began with."""
        if (part := self.solution.part(BeforeAfter)) is None:
            return None
        network = part.network or self.network
        return Result(Solution("solved", "", network, part.before, parts=(PowerFlow(),)))

    @cached_property
    def path(self) -> DataFrame:
        """Every sub-problem of the run, in order."""
        return tables.path(self.solution).frame()

    def to_dict(self) -> dict[str, Any]:
        """The object that `imbd solve --json` prints. What is not a finite number is None."""
        return {
            "status": self.status,
            **{name: _finite(getattr(self, name)) for name in FIGURES},
            "violations": _listed(violations.broken_limits(self.solution)),
            **{k: v for p in self.solution.parts for k, v in p.figures(self.solution).items()},
            "diagnosis": _listed(self.diagnosis),
            "stopped": self.stopped,
            "message": self.message,
            "notices": list(self.notices),
        }

    def summary(self) -> Summary:
        return summaries.of_solution(self.solution, self.notices)

    def tables(self) -> dict[str, Table]:
        found = tables.of(self.solution)
        return (
            found | {"violations": violations.table(self.solution)}
            if self.objective is not None
            else found
        )

    def pictures(self) -> list[str]:
        if self.objective is None:
            return ["path"] if self.solution.path else []
        own = [name for part in self.solution.parts for name in part.pictures]
        has_map = len(self.network.buses) <= _MOST_BUSES_MAPPED
        has_moves = bool(self.adjusted) and not self.solution.is_power_flow
        own = [name for name in own if has_map or name != "switching"]
        return [*own, "voltages", *["network"] * has_map, *["settings"] * has_moves]

    def case_in_brief(self) -> str:
        network = self.network
        counts = {
            "bus": sum(not bus.star for bus in network.buses),
            "branch": len(network.branches),
            "generator": len(network.generators),
        }
        return f"{network.name}: {', '.join(counted(n, noun) for noun, n in counts.items())}"

    def input_files(self) -> list[Place]:
        return storage.input_files(self.network)

    def records(self) -> dict[str, bytes]:
        solved = self._solved_case()
        record = {
            "format_version": FORMAT_VERSION,
            "tag": self.fingerprint,
            "solved_files": list(solved),
            "solution": encode(self.solution),
        }
        return {RECORD: storage.compact_json(record), **solved}

    @classmethod
    def load(cls, folder: Path) -> Result:
        storage.require(folder, RECORD, SUMMARY)
        with storage.reading(folder / RECORD, FORMAT_VERSION) as record:
            names = [name for name in solved_names(record) if (folder / name).is_file()]
            solution = decode(record["solution"])
            check_lengths(solution)
            if record["format_version"] == 1:
                solution = _from_format_1(solution)
            result = cls(solution, {name: (folder / name).read_bytes() for name in names})
            result.fingerprint = record.get("tag", "")
        return result

    def _solved_case(self) -> dict[str, bytes]:
        if self._solved_files is not None:
            return self._solved_files
        if self.objective is None or self.state is None:
            return {}
        is_flow = self.solution.is_power_flow
        try:
            return solved_files(self.network, self.state, Kept(is_flow or self.keep_bands, is_flow))
        except Exception as error:  # Whatever is wrong with it, the tables are still of use.
            warnings.warn(f"the solved case is not written, since {error}", stacklevel=7)
            return {}

    def __repr__(self) -> str:
        cost = "" if self.objective is None else f", {self.solution.with_unit(self.objective)}"
        return f"<Result {self.network.name}: {self.solution.verdict}{cost}>"


def _from_format_1(solution: Solution) -> Solution:
    """It has only a notice to say that a model's equations were not its network's."""
    for notice in solution.notices:
        if notice.startswith(OTHER_EQUATIONS):
            return replace(solution, difference=notice.removeprefix(OTHER_EQUATIONS))
    return solution


def _listed(findings: list[Finding]) -> list[dict[str, Any]]:
    return [finding._asdict() | {"amount": _finite(finding.amount)} for finding in findings]


def _finite(number: float | None) -> float | None:
    if number is None or isinstance(number, int):
        return number
    return float(number) if math.isfinite(number) else None
