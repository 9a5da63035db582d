"""The corrective dispatch: the cheapest from which every outage is secure or has a remedy.

Most outages have one at any good dispatch. The few that do not go to the cutting planes of the
secure dispatch, with each limit eased by what actions can take off it.
"""

from __future__ import annotations

import time
from dataclasses import replace
from functools import partial
from math import inf
from typing import Any, NamedTuple

from pyomo_imbd.engine import Outcome
from pyomo_imbd.network.remedies.aftermath import Aftermath
from pyomo_imbd.recipe.request import Request
from pyomo_imbd.results.outages import OutageAnalysis, OutageResult, worst_first
from pyomo_imbd.results.remedies import Remedies
from pyomo_imbd.results.security import Securing
from pyomo_imbd.results.solution import VERIFIED, Solution
from pyomo_imbd.studies.remedy.outages import Remedying, analysed_and_remedied, reporter
from pyomo_imbd.studies.remedy.relief import Relieving
from pyomo_imbd.studies.security import verdict
from pyomo_imbd.studies.security.dispatch import Study, secured

# Each takes a remedy for every outage that fails. The second seldom finds another hard one.
_MOST_PASSES = 4


class _Judged(NamedTuple):
    """A dispatch with the outages of the whole list, and their remedies."""

    solution: Solution
    rows: tuple[OutageResult, ...]
    remedies: Remedies
    stopped: str | None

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
    listed = study.outages.contingencies
    if plain.stopped == "interrupt":
        return verdict.not_analysed(plain, listed)
    judge = partial(_judged, study=study, request=request, ramp=ramp)
    best = first = last = judge(plain)
    path, hard, stopped = list(plain.path), set[str](), first.stopped

    def attempt(part: Study, bar: _Judged | None = None) -> _Judged | None:
        """None where it found no point, or none that could beat the `bar`."""
        nonlocal stopped
        outcome.load()
        found = secured(m, plain, outcome, part, request)
        path.extend(found.path[len(plain.path) :])
        stopped = found.stopped
        if found.status not in VERIFIED or stopped == "interrupt":
            return None
        if bar and (found.objective or 0.0) >= bar.rank[1]:
            own = found.part(OutageAnalysis)
            if own is None or len(worst_first(own.outages)) >= len(bar.failing):
                return None
        judged = judge(found)
        stopped = judged.stopped or stopped
        return judged

    for _ in range(_MOST_PASSES):
        if stopped or last.failing <= hard:
            break
        hard |= last.failing
        outages = study.outages._replace(contingencies=[c for c in listed if c.label in hard])
        eased = study._replace(outages=outages, relieving=partial(Relieving, ramp=ramp))
        last = attempt(eased) or last
        best = min(best, last, key=lambda each: each.rank)
    # The search is local, so the preventive dispatch could be the better one.
    if first.failing and not stopped and (preventive := attempt(study, best)):
        best = min(best, preventive, key=lambda each: each.rank)
    return _concluded(best, first, path, stopped)


def _judged(found: Solution, study: Study, request: Request, ramp: float | None) -> _Judged:
    assert found.state is not None
    network, (_, listed, criteria, _) = study.studied(), study.outages
    left = request.stopper().seconds_left
    deadline = inf if left is None else time.time() + left
    aftermath = Aftermath(network, found.state, False, criteria, ramp)
    remedying = Remedying(aftermath, may_shed=False, deadline=deadline)
    say = reporter(request.reporting.progress)
    rows, remedies, stopped = analysed_and_remedied(remedying, listed, study.workers, say)
    remedies = replace(remedies, network=None if network == found.network else network)
    return _Judged(found, rows, remedies, stopped)


def _concluded(best: _Judged, first: _Judged, path: list[Any], stopped: str | None) -> Solution:
    found, plain = best.solution, first.solution
    rounds = sum(step.stage == "security" for step in path)
    securing = found.part(Securing) or Securing(0.0, first.rank[1], 0, 0)
    securing = replace(securing, failing_before=len(first.failing), rounds=rounds)
    status = verdict.unsecured(found) if best.failing else found.status
    if not best.failing and status == "violating" and plain.status == "solved":
        status = "solved"  # The last search for remedies found one that the dispatch's had not.
    message = verdict.remarks(best.rows, stopped)
    found = replace(found, status=status, message=message, stopped=stopped, path=path)
    return found.with_parts(OutageAnalysis(best.rows), best.remedies, securing)
