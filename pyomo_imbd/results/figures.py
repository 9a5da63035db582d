"""A solution's headline figures."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

from pyomo_imbd.network import physics, verification
from pyomo_imbd.network.faults import Finding
from pyomo_imbd.network.objectives import objective_at
from pyomo_imbd.results import before_after, outages, tables
from pyomo_imbd.results.security import figures as security_figures
from pyomo_imbd.results.solution import Solution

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


class Figures:
    """The part of a `Result` that its summary and its folder are made from."""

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
        self.iterations = solution.newton_steps + sum(int(s.iterations) for s in solution.path)
        self.seconds = solution.seconds
        self.optimality_error = solution.optimality_error
        self.stopped = solution.stopped
        self.model_objective = solution.model_objective
        self.cost_of_security = None if solution.securing is None else solution.securing.cost

    @cached_property
    def objective(self) -> float | None:
        """Cost per hour, or the losses in MW where they were minimised."""
        state = tables.verified_state(self._solution)
        if state is None:
            return None
        return objective_at(self.network, state, self._solution.minimised)

    @cached_property
    def relaxed_objective(self) -> float | None:
        """The same after Stage I, with every setting continuous."""
        state = self._solution.relaxed_state
        if state is None:
            return self.objective if self.status == "relaxed" else None
        return objective_at(self.network, state, self._solution.minimised)

    @cached_property
    def losses_mw(self) -> float | None:
        """Generation less the load that is served."""
        state = tables.verified_state(self._solution)
        if state is None:
            return None
        return self.network.base_mva * physics.losses(self.network, state)

    @property
    def security(self) -> dict[str, Any] | None:
        """The outages in brief, or None where none were studied."""
        studied = self._solution.outages
        return None if studied is None else outages.security(studied)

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

    def to_dict(self) -> dict[str, Any]:
        """The object that `imbd solve --json` prints. What is not a finite number is None."""
        return {
            "status": self.status,
            **{name: _finite(getattr(self, name)) for name in FIGURES},
            "violations": _listed(tables.broken_limits(self._solution)),
            **({} if self.security is None else {"security": self.security}),
            **security_figures(self._solution.securing),
            **before_after.figures(self._solution),
            "diagnosis": _listed(self.diagnosis),
            "stopped": self.stopped,
            "message": self.message,
            "notices": list(self.notices),
        }


def _listed(findings: list[Finding]) -> list[dict[str, Any]]:
    return [finding._asdict() | {"amount": _finite(finding.amount)} for finding in findings]


def _finite(number: float | None) -> float | None:
    if number is None or isinstance(number, int):
        return number
    return float(number) if math.isfinite(number) else None
