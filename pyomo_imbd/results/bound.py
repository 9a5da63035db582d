"""A proved lower bound, alone or beside a solution."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_imbd.common.text import Summary, SummaryRow, money
from pyomo_imbd.results.solution import Part, Solution


def percent_at_most(share: float) -> str:
    """Rounded up, so that what is shown is proved too."""
    return f"{np.ceil(1e5 * share) / 1e3:.3f} %"


@dataclass(frozen=True)
class Bound(Part):
    """No solution has an objective below `value`, which is infinite where none exists.

    `relaxation` is the one that proved it: `cone`, or `semidefinite` on cliques of up to
    `largest_clique` buses. `notices` say which restrictions it leaves out.
    """

    key = "bound"
    value: float
    relaxation: str
    seconds: float
    largest_clique: int = 2
    unit: str = "per hour"
    notices: Sequence[str] = ()

    @property
    def proved_infeasible(self) -> bool:
        return self.value == math.inf

    def gap(self, objective: float | None) -> float | None:
        """How far a solution can be above the optimum, as a share of its own objective."""
        if objective is None or (objective == 0 and self.value != 0):
            return None
        return (objective - self.value) / abs(objective) if objective else 0.0

    def figures(self, solution: Solution) -> dict[str, Any]:
        figures = {"lower_bound": self.value, "certified_gap": self.gap(solution.objective)}
        finite = {k: v if v is not None and math.isfinite(v) else None for k, v in figures.items()}
        return finite | {"proved_infeasible": self.proved_infeasible}

    def rows(self, solution: Solution) -> Iterator[SummaryRow]:
        gap = self.gap(solution.objective)
        share = "" if gap is None else f", a gap of at most {percent_at_most(gap)}"
        yield "Lower bound", self._claim() + share
        yield "", f"proved by {self._method()} in {self.seconds:.1f} s"

    def _claim(self) -> str:
        return (
            "no solution exists" if self.proved_infeasible else f"{money(self.value)} {self.unit}"
        )

    def _method(self) -> str:
        cliques = f" on cliques of up to {self.largest_clique} buses" * (self.largest_clique > 2)
        return f"the {self.relaxation} relaxation{cliques}"

    def summary(self) -> Summary:
        rows = [("Proved by", self._method()), ("Effort", f"{self.seconds:.1f} s")]
        return Summary(f"Lower bound: {self._claim()}", rows, self.notices)

    def __str__(self) -> str:
        return self.summary().text()

    def _repr_html_(self) -> str:
        return self.summary().html()
