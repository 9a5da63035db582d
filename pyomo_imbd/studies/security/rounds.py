"""One round: a solve with the cuts of a point, and the AC analysis of where it ends."""

from __future__ import annotations

import gc
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_imbd.common.steps import Step
from pyomo_imbd.engine import Outcome, Stopped, Stopper
from pyomo_imbd.network import Network
from pyomo_imbd.network.outages import Contingency
from pyomo_imbd.network.outages.factors import quantities_of
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.opf.transfer import state_in
from pyomo_imbd.options import Options
from pyomo_imbd.results.outages import OutageResult
from pyomo_imbd.studies.security import tuning
from pyomo_imbd.studies.security.cuts import Cut, after_solve, foreseen, renewed, with_margins
from pyomo_imbd.studies.security.step import Plan, take_step
from pyomo_imbd.studies.security.survey import Survey, Watch

# The seconds of a round, beside which a full collection of garbage takes little time.
_WORTH_COLLECTING = 10.0


@dataclass(frozen=True, eq=False)
class Trial:
    """Where a solve ended. `foreseen` is each outage's severity by the `cuts` that it had."""

    outcome: Outcome
    network: Network
    foreseen: Floats
    cuts: Sequence[Cut] = ()
    multipliers: dict[Watch, float] = field(default_factory=dict)

    @property
    def objective(self) -> float:
        assert self.outcome.objective is not None
        return self.outcome.objective

    @property
    def settings(self) -> dict[str, float]:
        """The discrete ones, by name."""
        assert self.outcome.point is not None
        choices = self.outcome.program.choices
        pairs = zip(choices.items, choices.at(self.outcome.point).tolist(), strict=True)
        return {choice.name: setting for choice, setting in pairs if not choice.continuous}

    def load(self) -> None:
        assert self.outcome.point is not None
        self.outcome.program.model.load(self.outcome.point.x)


@dataclass(eq=False)
class Visit:
    """A trial after its analysis. The `cuts` are for a step from it.

    Unless it `is_complete`, the rows of outages that had no cuts are from an earlier point.
    """

    trial: Trial
    rows: Sequence[OutageResult]
    severity: Floats
    quantities: Floats
    cuts: Sequence[Cut]
    is_complete: bool

    @cached_property
    def failing(self) -> list[int]:
        return [k for k, row in enumerate(self.rows) if row.status != "secure"]

    @cached_property
    def covered(self) -> Floats:
        """The part of each outage's severity that the cuts see."""
        return foreseen(self.cuts, self.quantities, len(self.rows))

    def is_as_foreseen(self, last: Visit) -> bool:
        return _is_as_foreseen(self.trial, self.rows, last.rows)


class Rounds:
    """`studied()` gives the network as the model now has it.

    `steps` has one for each of the `count` rounds, of which the last took so many `seconds`.
    """

    def __init__(
        self,
        m: Any,
        studied: Callable[[], Network],
        contingencies: Sequence[Contingency],
        options: Options,
        stopper: Stopper,
    ) -> None:
        self._m, self._studied, self._contingencies = m, studied, contingencies
        self._options, self.stopper = options, stopper
        self.steps: list[Step] = []
        self.count, self.seconds = 0, 0.0
        self._began = self._analysis_seconds = 0.0
        self._iterations = 0

    def first(self, outcome: Outcome) -> Visit:
        """Of the point that the model holds. A result needs it, so no time limit cuts it short."""
        trial = Trial(outcome, self._studied(), np.zeros(len(self._contingencies)))
        visit = self._analysed(trial, None, lambda: None)
        self.seconds = time.perf_counter() - self.stopper.began
        return visit

    def solve(self, start: Visit, plan: Plan, with_margin: bool) -> Trial | None:
        """None where the solver fails."""
        # A study pauses the collector, and each solve leaves a compiled model.
        gc.collect(2 if self.seconds > _WORTH_COLLECTING else 0)
        self._began, left = time.perf_counter(), self.stopper.seconds_left
        if left is not None and (left := left - self._analysis_seconds) <= 0:
            raise Stopped
        start.trial.load()
        options = replace(self._options, time_limit=left, callback=None)
        cuts, network = start.cuts, start.trial.network
        cuts = with_margins(cuts, start.quantities, start.trial.foreseen) if with_margin else cuts
        outcome, iterations, multipliers = take_step(self._m, network, cuts, plan, options)
        self._iterations += iterations
        if outcome.stopped == "interrupt":
            raise KeyboardInterrupt
        self.stopper.cut_short |= outcome.stopped == "time limit"
        if not outcome.succeeded:
            return None
        by_watch: dict[Watch, float] = defaultdict(float)
        for cut, multiplier in zip(start.cuts, multipliers.tolist(), strict=True):
            by_watch[cut.watch] += multiplier
        network = self._studied()
        quantities = quantities_of(network, state_in(self._m, network))
        severity = foreseen(start.cuts, quantities, len(self._contingencies))
        return Trial(outcome, network, severity, after_solve(start.cuts, multipliers), by_watch)

    def visit(self, trial: Trial, start: Visit, in_full: bool) -> Visit:
        """Of the trial that the last solve gave, from `start`."""
        in_full |= self.count % tuning.FULL_EVERY == 0 or self.stopper.seconds is not None
        visit = self._analysed(trial, None if in_full else start, self.stopper.check)
        self.count, self.seconds = self.count + 1, time.perf_counter() - self._began
        self.record(visit)
        return visit

    def record(self, visit: Visit) -> None:
        """A step with the iterations since the last, and the worst violation after an outage."""
        worst = max((row.worst for row in visit.rows), default=0.0)
        figures = True, visit.trial.objective, worst, self._iterations
        self.steps.append(
            Step("security", 0.0, 0.0, *figures, time.perf_counter() - self.stopper.began)
        )
        self._iterations = 0
        if self._options.callback is not None:
            self._options.callback(self.steps[-1])

    def _analysed(self, trial: Trial, start: Visit | None, check: Callable[[], None]) -> Visit:
        """With a `start`, the others wait if the outages with cuts show that a step must follow."""
        began, network = time.perf_counter(), trial.network
        survey = Survey(network, state_in(self._m, network), self._contingencies, check)
        if start is not None:
            survey.analyse([*start.failing, *(cut.watch.outage for cut in trial.cuts)])
            rows = [survey.rows.get(k, row) for k, row in enumerate(start.rows)]
        if start is None or _is_as_foreseen(trial, rows, start.rows):
            survey.analyse(range(len(self._contingencies)))
            rows = [survey.rows[k] for k in range(len(self._contingencies))]
        is_answer = not self.seconds and all(row.status == "secure" for row in rows)
        cuts = [] if is_answer or self.stopper.due() else renewed(trial.cuts, survey)
        self._analysis_seconds = time.perf_counter() - began
        quantities, is_complete = survey.lineariser.quantities, len(survey.rows) == len(rows)
        return Visit(trial, rows, survey.severity, quantities, cuts, is_complete)


def _is_as_foreseen(
    trial: Trial, rows: Sequence[OutageResult], before: Sequence[OutageResult]
) -> bool:
    """Whether only those outages fail that the cuts gave up, or that still have no power flow."""
    return all(
        row.status == "secure" or expected > 0 or row.status == last.status == "unsolved"
        for row, last, expected in zip(rows, before, trial.foreseen, strict=True)
    )
