"""What `solve` returns."""

from __future__ import annotations

import os
from functools import cached_property
from typing import TYPE_CHECKING

from pyomo_imbd.results import storage, summaries, tables
from pyomo_imbd.results.figures import Figures
from pyomo_imbd.results.solution import Solution

if TYPE_CHECKING:
    from pandas import DataFrame


class Result(Figures):
    """The outcome of a solve: headline figures, and pandas tables in MW, Mvar and degrees.

    Where no solution was found, `objective` is None, the tables of elements have no rows, and
    `message` and `diagnosis` say why. `network` is the problem as it was posed. `state` is the
    operating point in per unit; after a failure it is the least violating one, or None.
    """

    @classmethod
    def from_solution(cls, solution: Solution) -> Result:
        return cls(solution)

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
    def violations(self) -> DataFrame:
        """Every limit that is broken, worst first."""
        return tables.violations(self._solution).frame()

    @cached_property
    def contingencies(self) -> DataFrame:
        """A row for each outage that was studied."""
        return tables.contingencies(self._solution).frame()

    @cached_property
    def binding_outages(self) -> DataFrame:
        """The limits that bind after an outage, with their prices."""
        return tables.binding_outages(self._solution).frame()

    @cached_property
    def moves(self) -> DataFrame:
        """The settings and plant voltages to change, from `before` or else from the case's own."""
        return tables.moves(self._solution).frame()

    @cached_property
    def before(self) -> Result | None:
        """The power flow that `voltvar` began with."""
        if (state := self._solution.before) is None:
            return None
        return Result(Solution("solved", "", self.network, state, power_flow=True))

    @cached_property
    def path(self) -> DataFrame:
        """Every sub-problem of the run, in order."""
        return tables.path(self._solution).frame()

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the summary, the tables and the solved case; `load_result` reads them back."""
        storage.save_result(self, folder)

    def __repr__(self) -> str:
        cost = "" if self.objective is None else f", {summaries.priced(self, self.objective)}"
        return f"<Result {self.network.name}: {summaries.verdict(self)}{cost}>"

    def __str__(self) -> str:
        return summaries.of_result(self).text()

    def _repr_html_(self) -> str:
        return summaries.of_result(self).html()


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Read back what `Result.save`, or `--out`, wrote."""
    return storage.load(folder, Result)
