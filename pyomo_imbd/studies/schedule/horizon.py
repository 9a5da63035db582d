"""The steps of a schedule: relax every period, search, and verify or diagnose."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import takewhile
from math import inf
from typing import Any, NamedTuple, cast

import numpy as np

from pyomo_imbd import recipe
from pyomo_imbd.engine import Solved, Stopped, Stopper, Unsolved
from pyomo_imbd.formats.profiles import Periods
from pyomo_imbd.network import Network
from pyomo_imbd.network.links import Links, outputs_of
from pyomo_imbd.network.storage import ENERGY_NOT_KEPT
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.options import Linking, Switching, Workers
from pyomo_imbd.recipe.request import Request
from pyomo_imbd.results.schedule_tables import Plan
from pyomo_imbd.results.solution import VERIFIED, Solution
from pyomo_imbd.rounding.trajectories.dynamic_programming import TIE_BREAK, TrajectorySpace
from pyomo_imbd.rounding.trajectories.oracle import CostOracle, CostSample
from pyomo_imbd.studies.schedule import diagnosis
from pyomo_imbd.studies.schedule.evaluation import TrajectoryEvaluator
from pyomo_imbd.studies.schedule.linked_search import LinkedSearch
from pyomo_imbd.studies.schedule.periods import (
    DeviceGroup,
    PeriodProblem,
    SharedModel,
    cap_of,
    device_groups,
)
from pyomo_imbd.studies.schedule.search import ScheduleSearch
from pyomo_imbd.studies.schedule.workers import PeriodSolver

# A period is compared with this many of the latest models, so that time is linear in the periods.
_RECENT_MODELS = 8


class Task(NamedTuple):
    """`networks` are those of the `given` periods: all of them, unless the run is out of time."""

    networks: Sequence[Network]
    given: Periods
    switching: Switching
    linking: Linking
    workers: Workers


def best_plan(task: Task, request: Request, stopper: Stopper) -> Plan:
    horizon = Horizon(task, request, stopper)
    found = horizon.search()
    if isinstance(found, list):
        times = task.given.times
        return horizon.ending(
            **diagnosis.cap_or_grid(task.networks, times, found, task.switching, request)
        )
    if found.status != "violating" or found.stopped:
        return found
    # Breaking a limit has a price, which may be less than that of keeping it.
    request = replace(request, posing=replace(request.posing, soft=False))
    strict = Horizon(task, request, stopper).search()
    if isinstance(strict, list):
        return found
    if strict.status != "solved" and strict.stopped:
        return replace(found, message=_cut_short(stopper), stopped=strict.stopped)
    return strict if strict.status == "solved" else found


class Horizon:
    """A search ends with a plan, or else with the periods that got no feasible settings."""

    def __init__(self, task: Task, request: Request, stopper: Stopper) -> None:
        self._networks, self._given, self._switching, linking, self._workers = task
        self._request, self._stopper = request, stopper
        self._links = Links(self._networks, linking.ramp, linking.free_end)
        self._groups: list[DeviceGroup] = []
        self._periods: list[PeriodProblem] = []
        self._search: TrajectoryEvaluator | LinkedSearch | None = None

    def search(self) -> Plan | list[int]:
        """It is a local search, and may miss a schedule that it finds under a lower cap."""
        found = lower = self._search_within(inf)
        most = max((cap_of(d, self._switching) for d in self._networks[0].devices), default=0)
        while not _is_final(lower) and self._has_relaxation and most > 0:
            most = most // 2 if most < inf else 0
            lower = self._search_within(most)
        return lower if _is_final(lower) else found

    @property
    def _has_relaxation(self) -> bool:
        search = self._search
        return search.is_relaxed if isinstance(search, LinkedSearch) else search is not None

    def _search_within(self, most_operations: float) -> Plan | list[int]:
        networks, stopper = self._networks, self._stopper
        self._groups = device_groups(networks[0], self._switching, most_operations)
        self._periods, self._search = [], None
        for group in self._groups:
            if not group.graph.can_start:
                return self.ending(**diagnosis.gang_apart(group))
        with ExitStack() as stack:
            solver = PeriodSolver(networks, self._workers, self._request, stopper, stack)
            try:
                with stopper.running():
                    obstacle = self._find_schedule(solver)
            except Stopped:
                stopper.cut_short = True
            try:
                with stopper.running():
                    if optima := self._optima(solver):
                        return self._verified(optima)
            except Stopped:
                stopper.cut_short = True
        if stopper.cut_short:
            message = f"{_cause(stopper)}, before any schedule was found"
            return self.ending(status="failed", message=message, stopped=self._stop)
        return obstacle

    def _find_schedule(self, solver: PeriodSolver) -> Plan | list[int]:
        """Leaves the best in `_search`. Returns what stands in the way, if there is none."""
        for period, network in enumerate(self._networks):
            self._stopper.check()
            if recipe.ruled_out(network, self._request):
                return [period]
        graphs, periods = [group.graph for group in self._groups], self._periods
        try:
            self._pose_periods(TrajectorySpace(graphs, 0.0).reach(len(self._networks)))
        except Unsolved:
            return [len(periods)]
        if len(relaxed := self._relaxed(solver)) < len(periods):
            return [len(relaxed)]
        part = np.mean([period.size for period in periods]) / max(len(graphs), 1)
        space = TrajectorySpace(graphs, self._switching.move_cost + TIE_BREAK * float(part))
        if self._links.units:
            return self._find_linked_schedule(space, solver)
        self._search = evaluator = TrajectoryEvaluator(periods, relaxed, space, solver)
        ScheduleSearch(evaluator, self._request.method.gap, self._stopper).run()
        return evaluator.infeasible_periods()

    def _find_linked_schedule(
        self, space: TrajectorySpace, solver: PeriodSolver
    ) -> Plan | list[int]:
        periods, gap = self._periods, self._request.method.gap

        def new_evaluator() -> TrajectoryEvaluator | None:
            if len(relaxed := self._relaxed(solver)) < len(periods):
                return None
            return TrajectoryEvaluator(periods, relaxed, space, solver)

        self._search = search = LinkedSearch(periods, self._links, space, gap, self._stopper)
        message = (
            "the periods have solutions on their own, but the solver found none that links them"
        )
        try:
            search.run(new_evaluator)
        except Unsolved as unsolved:
            message += f": {unsolved.message}"
        if search.shortfalls:
            is_sure = not search.is_relaxed
            return self.ending(
                **diagnosis.broken_links(search.shortfalls, self._given.times, is_sure)
            )
        return search.suspects or self.ending(status="failed", message=message)

    def _relaxed(self, solver: PeriodSolver) -> list[CostSample]:
        """Up to the first period that has no solution with continuous settings."""
        samples = solver.samples(self._periods, [CostOracle.solve_relaxed] * len(self._periods))
        return cast(list[CostSample], list(takewhile(lambda each: each is not None, samples)))

    def _optima(self, solver: PeriodSolver) -> list[Solved]:
        """Each period's, in the best feasible schedule, if there is one."""
        search = self._search
        if isinstance(search, LinkedSearch):
            return search.solutions() if search.best else []
        if not (search and search.best and search.best.is_feasible):
            return []
        samples = search.samples(search.best.trajectories)
        calls = [partial(CostOracle.solve_to_optimum, sample=sample) for sample in samples]
        return [
            each.solved for each in solver.samples(self._periods, calls) if each and each.solved
        ]

    def _pose_periods(self, reach: Floats) -> None:
        models: deque[SharedModel] = deque(maxlen=_RECENT_MODELS)
        for network, ends in zip(self._networks, reach.swapaxes(0, 1), strict=True):
            self._stopper.check()
            known = next((each for each in models if each.fits(network)), None)
            model = known or SharedModel(network, self._groups, self._request, self._stopper)
            path = model.engine.new_path()
            if known is None:
                models.appendleft(model)
                with model.engine.recording(path.record):
                    model.relax()
            self._periods.append(PeriodProblem(network, model, ends, path))

    def _verified(self, optima: Sequence[Solved]) -> Plan:
        """Check each period against its network's equations, and then what links the periods."""
        solutions = []
        for number, (period, solved) in enumerate(zip(self._periods, optima, strict=True)):
            outcome, m = period.outcome(solved), period.model.m
            solution = recipe.verified(m, period.network, outcome, period.path.steps, self._request)
            if solution.status not in VERIFIED:
                where = diagnosis.period_name(number, self._given.times)
                return self.ending(status="failed", message=f"in {where}, {solution.message}")
            notices = [notice for notice in solution.notices if notice != ENERGY_NOT_KEPT]
            solutions.append(replace(solution, notices=notices))
        is_violating = any(solution.status == "violating" for solution in solutions)
        plan = self.ending(status="violating" if is_violating else "solved", solutions=solutions)
        plan = replace(plan, notices=[*plan.notices, *_first_notices(solutions)])
        for device, counts in zip(plan.devices, plan.operations.values(), strict=True):
            if counts.sum() > cap_of(device, self._switching):
                return self.ending(status="failed", message=f"{device.label} breaks its cap")
        for limit, unit, at, _ in self._links.breaches(outputs_of(self._links.units, plan.states)):
            where = diagnosis.period_name(at, self._given.times)
            return self.ending(
                status="failed", message=f"in {where}, {unit.label} breaks its {limit} limit"
            )
        if self._stopper.cut_short or self._stopper.interrupted:
            return replace(plan, message=_cut_short(self._stopper), stopped=self._stop)
        return plan

    def ending(self, message: str = "", **findings: Any) -> Plan:
        networks, given = self._networks, self._given
        return Plan(
            message=message,
            name=networks[0].name,
            hours=[*map(float, given.hours)],
            times=given.times,
            curtailable=given.curtailable,
            move_cost=float(self._switching.move_cost),
            notices=[*dict.fromkeys(n for each in networks for n in each.notices), *given.notices],
            **findings,
        )

    @property
    def _stop(self) -> str:
        return "interrupt" if self._stopper.interrupted else "time limit"


def _is_final(found: Plan | list[int]) -> bool:
    return isinstance(found, Plan) and bool(found.solutions or found.stopped)


def _cause(stopper: Stopper) -> str:
    return "interrupted" if stopper.interrupted else "the time limit cut the search short"


def _cut_short(stopper: Stopper) -> str:
    return f"{_cause(stopper)}; this is the best verified schedule so far"


def _first_notices(solutions: Sequence[Solution]) -> Iterable[str]:
    """Of each kind, that of the first period to have one."""
    first: dict[str, str] = {}
    for period, solution in enumerate(solutions):
        for notice in solution.notices:
            first.setdefault(notice.partition(":")[0], f"Period {period}: {notice}")
    return first.values()
