"""The corrective dispatch: the cheapest from which every outage is secure or has a remedy.

Most outages have one at any good dispatch. The few `hard` ones go to the cutting planes of the
secure dispatch, with the Benders cuts of `cuts.py`.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import ceil, inf
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from pyomo_imbd.common.steps import Step
from pyomo_imbd.engine import Outcome
from pyomo_imbd.network.remedies.aftermath import Aftermath
from pyomo_imbd.recipe.request import Request
from pyomo_imbd.results.outages import OutageAnalysis, OutageResult, worst_first
from pyomo_imbd.results.remedies import Remedies
from pyomo_imbd.results.security import Securing
from pyomo_imbd.results.solution import VERIFIED, Solution
from pyomo_imbd.rounding.tuning import GOOD_GAP
from pyomo_imbd.studies.remedy.cuts import CorrectiveScreening, Memory
from pyomo_imbd.studies.remedy.outages import Remedying, analysed, remedied, reporter
from pyomo_imbd.studies.security import verdict
from pyomo_imbd.studies.security.cuts import Screening
from pyomo_imbd.studies.security.dispatch import Study, secured

# Dispatches, each for more hard outages than the last. The second is seldom needed.
_MOST_DISPATCHES = 4
# The hard outages are nearly always among the worst, so this share of a longer list is tried
# before all get a remedy that a new dispatch would make useless.
_SUSPECTED, _LONG_LIST = 0.1, 30
# The preventive search is given up once two rounds running pay this many times as much for
# security. Its cost climbs as it secures outages, and falls back by a few tenths at most.
_FAR_DEARER = 2.0


class _FarDearer(Exception):
    """The preventive search has no prospect of beating the corrective dispatch."""


class _Judged(NamedTuple):
    """A dispatch with the outages of the whole list, and their remedies."""

    solution: Solution
    rows: tuple[OutageResult, ...]
    remedies: Remedies

    @property
    def failing(self) -> set[str]:
        return {row.label for row in worst_first(self.rows)}

    @property
    def rank(self) -> tuple[int, float]:
        return len(self.failing), self.solution.objective or 0.0


def corrected(
    m: Any, plain: Solution, outcome: Outcome, study: Study, request: Request, ramp: float | None
) -> Solution:
    """As `secured`, from the `plain` optimum that the model holds."""
    if plain.stopped == "interrupt":
        return verdict.not_analysed(plain, study.outages.contingencies)
    with threadpool_limits(1):
        return _CorrectiveSearch(m, plain, outcome, study, request, ramp).run()


class _CorrectiveSearch:
    def __init__(
        self,
        m: Any,
        plain: Solution,
        outcome: Outcome,
        study: Study,
        request: Request,
        ramp: float | None,
    ) -> None:
        self._m, self._plain, self._outcome, self._study = m, plain, outcome, study
        self._request, self._ramp, self._memory = request, ramp, Memory()
        self._listed, self._criteria = study.outages.contingencies, study.outages.criteria
        self._screening = partial(
            CorrectiveScreening, criteria=self._criteria, ramp=ramp, memory=self._memory
        )
        self._say = reporter(request.reporting.progress)
        self._path, self._judging_seconds = list(plain.path), 0.0
        self._stopped: str | None = None

    def run(self) -> Solution:
        best = here = first = self._analysed(self._plain)
        hard = set[str]()
        for left in reversed(range(_MOST_DISPATCHES + 1)):
            found = self._suspects_that_fail(here, hard) if left else set()
            if not found:
                here = self._remedied(here)
                best, found = min(here, best, key=lambda each: each.rank), here.failing - hard
            if self._stopped or not (found and left):
                break
            hard |= found
            if (dispatch := self._dispatch_for(hard)) is None:
                best = min(best, self._remedied(here), key=lambda each: each.rank)
                break
            here = self._analysed(dispatch)
        # The search is local, so the preventive dispatch could be the better one.
        if hard and not self._stopped and (preventive := self._preventive_against(best)):
            own = preventive.part(OutageAnalysis)
            failing = len(worst_first(own.outages)) if own else inf
            if failing < len(best.failing) or (preventive.objective or 0.0) < best.rank[1]:
                judged = self._remedied(self._analysed(preventive))
                best = min(best, judged, key=lambda each: each.rank)
        return self._concluded(best, first)

    def _remedying(self, found: Solution) -> Remedying:
        assert found.state is not None
        left = self._request.stopper().seconds_left
        aftermath = Aftermath(self._study.studied(), found.state, False, self._criteria, self._ramp)
        deadline = inf if left is None else time.time() + left
        return Remedying(aftermath, None, deadline, self._memory.nearest(found.state))

    def _analysed(self, found: Solution) -> _Judged:
        remedying = self._remedying(found)
        rows, stopped = analysed(remedying.aftermath, self._listed, self._study.workers, self._say)
        self._stopped = stopped or self._stopped
        return _Judged(found, rows, remedying.part([], self._listed))

    def _suspects_that_fail(self, here: _Judged, hard: set[str]) -> set[str]:
        """Under a time limit none are tried, since the remedies of the others then come first."""
        failing = sorted(worst_first(here.rows), key=lambda row: -row.worst)
        if len(failing) <= _LONG_LIST or self._request.method.time_limit or self._stopped:
            return set()
        labels = {row.label for row in failing[: ceil(_SUSPECTED * len(failing))]} - hard
        suspects = [each for each in self._listed if each.label in labels]
        assert here.solution.state is not None
        screening = self._screening(
            self._study.studied(), here.solution.state, suspects, lambda: None
        )
        self._say(f"Looking for remedies of the {len(suspects):,} worst outages")
        try:
            screening.analyse(range(len(suspects)))
        except KeyboardInterrupt:
            self._stopped = "interrupt"
        return {row.label for row in screening.rows.values() if row.status != "secure"}

    def _remedied(self, here: _Judged) -> _Judged:
        if self._stopped == "interrupt" or here.remedies.remedies:
            return here
        began, remedying = time.perf_counter(), self._remedying(here.solution)
        rows, remedies, stopped = remedied(
            remedying, self._listed, here.rows, self._study.workers, self._say
        )
        for each in remedies.remedies:
            if each.holds:
                self._memory.add(each.contingency, remedying.aftermath.state, each.actions)
        self._stopped, self._judging_seconds = stopped or self._stopped, time.perf_counter() - began
        return _Judged(here.solution, rows, remedies)

    def _dispatch_for(self, hard: set[str]) -> Solution | None:
        listed = [each for each in self._listed if each.label in hard]
        outages = self._study.outages._replace(contingencies=listed)
        return self._secured(self._study._replace(outages=outages), self._request, self._screening)

    def _preventive_against(self, rival: _Judged) -> Solution | None:
        if rival.failing:
            return self._secured(self._study, self._request)
        own = self._request.method
        # A search's last step is the point that it returns.
        plain, cost = self._outcome.objective or 0.0, rival.solution.path[-1].objective
        cutoff = plain + _FAR_DEARER * max(cost - plain, GOOD_GAP * abs(plain))
        steps: list[Step] = []

        def watch(step: Step) -> None:
            if own.callback is not None:
                own.callback(step)
            steps.append(step)
            if len(steps) > 1 and min(each.objective for each in steps[-2:]) > cutoff:
                raise _FarDearer

        try:
            watched = replace(self._request, method=replace(own, callback=watch))
            return self._secured(self._study, watched)
        except _FarDearer:
            self._path.extend(steps)
            return None

    def _secured(
        self, study: Study, request: Request, screening: Callable[..., Screening] | None = None
    ) -> Solution | None:
        """It leaves the time to find remedies again. None where it has no point to judge."""
        if (limit := request.method.time_limit) is not None:
            limit = max(limit - self._judging_seconds, request.seconds)
            request = replace(request, method=replace(request.method, time_limit=limit))
        self._outcome.load()
        found = secured(self._m, self._plain, self._outcome, study, request, screening)
        self._path.extend(found.path[len(self._plain.path) :])
        self._stopped = found.stopped
        return found if found.status in VERIFIED and found.stopped != "interrupt" else None

    def _concluded(self, best: _Judged, first: _Judged) -> Solution:
        found, network = best.solution, self._study.studied()
        rounds = sum(step.stage == "security" for step in self._path)
        securing = found.part(Securing) or Securing(0.0, first.rank[1], 0, 0)
        securing = replace(securing, failing_before=len(first.failing), rounds=rounds)
        status = verdict.unsecured(found) if best.failing else found.status
        if not best.failing and status == "violating" and self._plain.status == "solved":
            status = "solved"  # The last search for remedies found one that the dispatch's had not.
        message, stopped = verdict.remarks(best.rows, self._stopped), self._stopped
        found = replace(found, status=status, message=message, stopped=stopped, path=self._path)
        remedies = replace(best.remedies, network=None if network == found.network else network)
        return found.with_parts(OutageAnalysis(best.rows), remedies, securing)
