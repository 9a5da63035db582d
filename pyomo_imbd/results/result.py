"""What `solve` returns."""

from __future__ import annotations

import math
import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

from pyomo_imbd.network import physics, verification
from pyomo_imbd.results import summaries, tables
from pyomo_imbd.results.solution import Solution
from pyomo_imbd.results.text import money

if TYPE_CHECKING:
    from pandas import DataFrame

FIGURES = (
    "objective",
    "relaxed_objective",
    "interval_hours",
    "adjusted",
    "percent_adjusted",
    "max_violation",
    "optimality_error",
    "matches_network",
    "model_objective",
    "iterations",
    "seconds",
)


class Result:
    """The outcome of a solve: headline figures, and pandas tables in MW, Mvar and degrees.

    Where no solution was found, `objective` is None, the tables of elements have no rows, and
    `message` and `diagnosis` say why. `network` is the problem as it was posed. `state` is the
    operating point in per unit; after a failure it is the least violating one, or None.
    """

    def __init__(self, solution: Solution, solved_files: dict[str, bytes] | None = None) -> None:
        self._solution = solution
        self._solved_files = solved_files
        self.status = solution.status
        self.message = solution.message
        self.network = solution.network
        self.state = solution.state
        self.diagnosis = list(solution.diagnosis)
        self.notices = list(dict.fromkeys((*solution.network.notices, *solution.notices)))
        self.interval_hours = solution.network.interval_hours
        self.iterations = sum(int(step.iterations) for step in solution.path)
        self.seconds = solution.seconds
        self.optimality_error = solution.optimality_error
        self.stopped = solution.stopped
        self.model_objective = solution.model_objective

    @classmethod
    def from_solution(cls, solution: Solution) -> Result:
        return cls(solution)

    @cached_property
    def objective(self) -> float | None:
        """Cost per hour."""
        state = tables.verified_state(self._solution)
        return None if state is None else physics.cost(self.network, state)

    @cached_property
    def relaxed_objective(self) -> float | None:
        """Cost per hour after Stage I, with every setting continuous."""
        state = self._solution.relaxed_state
        if state is None:
            return self.objective if self.status == "relaxed" else None
        return physics.cost(self.network, state)

    @cached_property
    def adjusted(self) -> int | None:
        """How many devices end away from the available setting nearest their prior."""
        state = tables.verified_state(self._solution)
        if state is None:
            return None
        return sum(tables.has_moved(device, state) for device in self.network.devices)

    @property
    def percent_adjusted(self) -> float | None:
        """`adjusted` as a share of the devices that were free to move."""
        if self.adjusted is None:
            return None
        return 100 * self.adjusted / max(len(self.network.devices), 1)

    @cached_property
    def max_violation(self) -> float | None:
        """The worst violation in per unit, recomputed from the network's own equations."""
        return None if self.state is None else verification.max_violation(self.network, self.state)

    @property
    def matches_network(self) -> bool | None:
        """False where a custom model's solution is not one of its network."""
        return None if self.objective is None else not self._solution.difference

    @cached_property
    def buses(self) -> DataFrame:
        """Voltages, loads and nodal prices, by bus number."""
        return tables.buses(self._solution).frame()

    @cached_property
    def generators(self) -> DataFrame:
        """Output and cost, by bus and id."""
        return tables.generators(self._solution).frame()

    @cached_property
    def branches(self) -> DataFrame:
        """Flows, losses and loading of lines and transformers, by their two buses and id."""
        return tables.branches(self._solution).frame()

    @cached_property
    def devices(self) -> DataFrame:
        """Prior, relaxed and final settings of tap changers, phase shifters and shunts."""
        return tables.devices(self._solution).frame()

    @cached_property
    def dc_lines(self) -> DataFrame:
        """Power into each DC line at its two ends."""
        return tables.dc_lines(self._solution).frame()

    @cached_property
    def path(self) -> DataFrame:
        """Every sub-problem of the run, in order."""
        return tables.path(self._solution).frame()

    def to_dict(self) -> dict[str, Any]:
        """The object that `imbd solve --json` prints. What is not a finite number is None."""
        return {
            "status": self.status,
            **{name: _finite(getattr(self, name)) for name in FIGURES},
            "diagnosis": [
                finding._asdict() | {"amount": _finite(finding.amount)}
                for finding in self.diagnosis
            ],
            "stopped": self.stopped,
            "message": self.message,
            "notices": list(self.notices),
        }

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the summary, the tables and the solved case; `load_result` reads them back."""
        from pyomo_imbd.results.storage import save_result

        save_result(self, folder)

    def __repr__(self) -> str:
        cost = "" if self.objective is None else f", {money(self.objective)} per hour"
        return f"<Result {self.network.name}: {summaries.verdict(self)}{cost}>"

    def __str__(self) -> str:
        return summaries.of_result(self).text()

    def _repr_html_(self) -> str:
        return summaries.of_result(self).html()


def _finite(number: float | None) -> float | None:
    if number is None or isinstance(number, int):
        return number
    return float(number) if math.isfinite(number) else None
