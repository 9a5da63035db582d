"""The steps of a schedule: relax every period, search for paths, and verify."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_imbd.engine import Stopped, Unsolved
from pyomo_imbd.formats.profiles import Periods
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.options import Switching, Workers
from pyomo_imbd.results.schedule_tables import Plan
from pyomo_imbd.results.solution import VERIFIED, Solution
from pyomo_imbd.rounding.paths.programme import TIE_BREAK, Ladders
from pyomo_imbd.rounding.paths.sampler import Sample, Sampler
from pyomo_imbd.studies import recipe
from pyomo_imbd.studies.request import Request
from pyomo_imbd.studies.schedule import blame
from pyomo_imbd.studies.schedule.crew import Crew
from pyomo_imbd.studies.schedule.models import SharedModel
from pyomo_imbd.studies.schedule.movers import cap_of, find_movers
from pyomo_imbd.studies.schedule.period import Period
from pyomo_imbd.studies.schedule.search import Search
from pyomo_imbd.studies.schedule.trials import Trials

_BEST_SO_FAR = "this is the best verified schedule so far"
# A period is compared with this many of the latest models, so that time follows the periods.
_RECENT_MODELS = 8


class Horizon:
    def __init__(
        self, given: Periods, switching: Switching, workers: Workers, request: Request
    ) -> None:
        self._given, self._switching, self._request = given, switching, request
        self._workers, self._stopper = workers, request.stopper()
        self._movers = find_movers(given.networks[0], switching)
        self._periods: list[Period] = []
        self._trials: Trials | None = None

    def plan(self) -> Plan:
        found = self._found()
        if isinstance(found, list):
            return self._ending(**blame.blamed(self._given, found, self._switching, self._request))
        if found.status != "violating" or found.stopped:
            return found
        # Breaking a limit has a price, which may be less than that of keeping it.
        request = replace(self._request, posing=replace(self._request.posing, soft=False))
        strict = Horizon(self._given, self._switching, self._workers, request)._found()
        if isinstance(strict, list):
            return found
        if strict.status != "solved" and strict.stopped:
            return replace(
                found, message=f"{strict.message}; {_BEST_SO_FAR}", stopped=strict.stopped
            )
        return strict if strict.status == "solved" else found

    def _found(self) -> Plan | list[int]:
        """Where there is no schedule, the periods that are in the way."""
        networks = self._given.networks
        for mover in self._movers:
            if not mover.ladder.can_start:
                return self._ending(**blame.gang_apart(mover))
        for period, network in enumerate(networks):
            if recipe.ruled_out(network, self._request):
                return [period]
        with ExitStack() as stack:
            crew = Crew(networks, self._workers, self._request, self._stopper, stack)
            try:
                with self._stopper.running():
                    suspects = self._find_paths(crew)
            except Stopped:
                self._stopper.cut_short = True
            if (trials := self._trials) and trials.best and trials.best.is_feasible:
                samples = trials.samples(trials.best.paths)
                calls = [partial(Sampler.finished, sample=sample) for sample in samples]
                with suppress(Stopped), self._stopper.running():
                    return self._verified(crew.samples(self._periods, calls))
                self._stopper.cut_short = True
        if self._stopper.cut_short:
            return self._ending(status="failed", message=self._cause, stopped=self._stop)
        return suspects

    def _find_paths(self, crew: Crew) -> list[int]:
        """Returns the periods for which nothing feasible was found."""
        rungs, periods = [mover.ladder for mover in self._movers], self._periods
        try:
            self._pose_periods(Ladders(rungs, 0.0).reach(len(self._given.networks)))
        except Unsolved:
            return [len(periods)]
        relaxed: list[Sample] = []
        for sample in crew.samples(periods, [Sampler.relaxed] * len(periods)):
            if sample is None:
                return [len(relaxed)]
            relaxed.append(sample)
        part = np.mean([period.size for period in periods]) / max(len(rungs), 1)
        ladders = Ladders(rungs, self._switching.move_cost + TIE_BREAK * float(part))
        self._trials = trials = Trials(periods, relaxed, ladders, crew)
        Search(trials, self._request.method.gap, self._stopper).run()
        assert trials.best is not None
        return [k for k, each in enumerate(trials.samples(trials.best.paths)) if not each.solved]

    def _pose_periods(self, reach: Floats) -> None:
        models: deque[SharedModel] = deque(maxlen=_RECENT_MODELS)
        for network, ends in zip(self._given.networks, reach.swapaxes(0, 1), strict=True):
            self._stopper.check()
            known = next((each for each in models if each.fits(network)), None)
            model = known or SharedModel(network, self._movers, self._request, self._stopper)
            path = model.engine.new_path()
            if known is None:
                models.appendleft(model)
                with model.engine.recording(path.record):
                    model.relax()
            self._periods.append(Period(network, model, ends, path))

    def _verified(self, samples: Iterable[Sample | None]) -> Plan:
        """Each period in its network's own equations, and the operations from its settings."""
        solutions = []
        for number, (period, sample) in enumerate(zip(self._periods, samples, strict=True)):
            assert sample is not None and sample.solved is not None
            outcome, m = period.outcome(sample.solved), period.model.m
            solution = recipe.verified(m, period.network, outcome, period.path.steps, self._request)
            if solution.status not in VERIFIED:
                where = blame.period_name(number, self._given.times)
                return self._ending(status="failed", message=f"in {where}, {solution.message}")
            solutions.append(solution)
        is_violating = any(solution.status == "violating" for solution in solutions)
        plan = self._ending(status="violating" if is_violating else "solved", solutions=solutions)
        plan = replace(plan, notices=[*plan.notices, *_first_notices(solutions)])
        for device, counts in zip(plan.devices, plan.operations.values(), strict=True):
            if counts.sum() > cap_of(device, self._switching):
                return self._ending(status="failed", message=f"{device.label} breaks its cap")
        if self._stopper.cut_short or self._stopper.interrupted:
            return replace(plan, message=f"{self._cause}; {_BEST_SO_FAR}", stopped=self._stop)
        return plan

    def _ending(self, message: str = "", **findings: Any) -> Plan:
        networks, times, notices = self._given
        return Plan(
            message=message,
            name=networks[0].name,
            hours=[float(network.interval_hours) for network in networks],
            times=times,
            move_cost=float(self._switching.move_cost),
            notices=[*dict.fromkeys(n for each in networks for n in each.notices), *notices],
            **findings,
        )

    @property
    def _stop(self) -> str:
        return "interrupt" if self._stopper.interrupted else "time limit"

    @property
    def _cause(self) -> str:
        return "interrupted" if self._stopper.interrupted else "the time limit cut the search short"


def _first_notices(solutions: Sequence[Solution]) -> Iterable[str]:
    """Of each kind, that of the first period to have one."""
    first: dict[str, str] = {}
    for period, solution in enumerate(solutions):
        for notice in solution.notices:
            first.setdefault(notice.partition(":")[0], f"Period {period}: {notice}")
    return first.values()
