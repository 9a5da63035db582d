"""The steps of a schedule: relax every period, search for paths, and verify."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pyomo_imbd.formats.profiles import Periods
from pyomo_imbd.network.faults import obvious_faults
from pyomo_imbd.nlp.problem import Point
from pyomo_imbd.options import Switching
from pyomo_imbd.results.schedule_tables import Plan
from pyomo_imbd.results.solution import VERIFIED
from pyomo_imbd.rounding.paths.programme import Ladders
from pyomo_imbd.studies import recipe
from pyomo_imbd.studies.request import Request
from pyomo_imbd.studies.schedule import blame
from pyomo_imbd.studies.schedule.models import SharedModel
from pyomo_imbd.studies.schedule.movers import cap_of, find_movers
from pyomo_imbd.studies.schedule.period import Period, Sample
from pyomo_imbd.studies.schedule.search import Search
from pyomo_imbd.subproblems.failure import Unsolved
from pyomo_imbd.subproblems.stopping import Stopped, Stopper

# What every operation is charged, as a share of a device's part in one period's cost: more than
# the solver's noise, so that nothing moves without a reason.
_TIE_BREAK = 1e-6
_BEST_SO_FAR = "this is the best verified schedule so far"


class Horizon:
    def __init__(self, given: Periods, switching: Switching, request: Request) -> None:
        self._given, self._switching, self._request = given, switching, request
        self._stopper = Stopper(request.method.time_limit, request.began)
        self._movers = find_movers(given.networks[0], switching)
        self._periods: list[Period] = []
        self._search: Search | None = None

    def plan(self) -> Plan:
        networks = self._given.networks
        for mover in self._movers:
            if not mover.ladder.can_start:
                return self._ending(**blame.gang_apart(mover))
        for period, network in enumerate(networks):
            if obvious_faults(network):
                return self._without_schedule([period])
        try:
            with self._running():
                self._find_paths()
        except Unsolved:
            return self._without_schedule([len(self._periods)])
        except (Stopped, KeyboardInterrupt) as stop:
            self._stopper.interrupted |= isinstance(stop, KeyboardInterrupt)
            self._stopper.cut_short = True
        search = self._search
        if search is not None and search.best is not None and search.best.is_feasible:
            with self._running():
                return self._verified(search.samples())
        if search is None or self._stopper.cut_short:
            return self._ending(status="failed", message=self._cause, stopped=self._stop)
        return self._without_schedule([k for k, s in enumerate(search.samples()) if not s.solved])

    def _find_paths(self) -> None:
        rungs = [mover.ladder for mover in self._movers]
        relaxed = list(self._relaxed(Ladders(rungs, 0.0)))
        part = np.mean([period.size for period in self._periods]) / max(len(rungs), 1)
        ladders = Ladders(rungs, self._switching.move_cost + _TIE_BREAK * float(part))
        gap = self._request.method.gap
        self._search = Search(self._periods, relaxed, ladders, gap, self._stopper)
        self._search.run()

    def _relaxed(self, ladders: Ladders) -> Iterator[Sample]:
        """Each period starts from the last one that has the same model."""
        networks, starts = self._given.networks, dict[SharedModel, Point]()
        for network, lowest, highest in zip(networks, *ladders.reach(len(networks)), strict=True):
            self._stopper.check()
            if model := next((each for each in reversed(starts) if each.fits(network)), None):
                model.path = model.new_path()
            else:
                model = SharedModel(network, self._movers, self._request, self._stopper)
                starts[model] = model.first_point()
            period = Period(network, model, lowest, highest)
            yield period.relaxed(starts[model])
            starts[model] = period.point
            self._periods.append(period)

    def _verified(self, samples: list[Sample]) -> Plan:
        """Each period in its network's own equations, and the operations from its settings."""
        solutions = []
        for number, (period, sample) in enumerate(zip(self._periods, samples, strict=True)):
            outcome, m = period.outcome(sample), period.model.m
            solution = recipe.verified(m, period.network, outcome, period.path.steps, self._request)
            if solution.status not in VERIFIED:
                where = blame.period_name(number, self._given.times)
                return self._ending(status="failed", message=f"in {where}, {solution.message}")
            solutions.append(solution)
        is_violating = any(solution.status == "violating" for solution in solutions)
        plan = self._ending(status="violating" if is_violating else "solved", solutions=solutions)
        for device, counts in zip(plan.devices, plan.operations.values(), strict=True):
            if counts.sum() > cap_of(device, self._switching):
                return self._ending(status="failed", message=f"{device.label} breaks its cap")
        if self._stopper.cut_short or self._stopper.interrupted:
            return replace(plan, message=f"{self._cause}; {_BEST_SO_FAR}", stopped=self._stop)
        return plan

    def _without_schedule(self, suspects: list[int]) -> Plan:
        return self._ending(**blame.blamed(self._given, suspects, self._switching, self._request))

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

    @contextmanager
    def _running(self) -> Iterator[None]:
        with self._stopper.listening(), threadpool_limits(1), np.errstate(all="ignore"):
            yield
