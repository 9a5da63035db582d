"""The steps of a schedule: relax every period, search, and verify or diagnose."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from math import inf
from typing import Any

import numpy as np

from pyomo_imbd import recipe
from pyomo_imbd.engine import Stopped, Stopper, Unsolved
from pyomo_imbd.formats.profiles import Periods
from pyomo_imbd.network import Network
from pyomo_imbd.network.devices import operations
from pyomo_imbd.network.faults import MOST_FINDINGS, Finding
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.options import Switching, Workers
from pyomo_imbd.recipe import solve_network
from pyomo_imbd.recipe.request import Request
from pyomo_imbd.results.schedule_tables import Plan
from pyomo_imbd.results.solution import VERIFIED, Solution
from pyomo_imbd.rounding.trajectories.dynamic_programming import TIE_BREAK, TrajectorySpace
from pyomo_imbd.rounding.trajectories.oracle import CostOracle, CostSample
from pyomo_imbd.studies.schedule.evaluation import TrajectoryEvaluator
from pyomo_imbd.studies.schedule.periods import (
    DeviceGroup,
    PeriodProblem,
    SharedModel,
    cap_of,
    device_groups,
)
from pyomo_imbd.studies.schedule.search import ScheduleSearch
from pyomo_imbd.studies.schedule.workers import PeriodSolver

_BEST_SO_FAR = "this is the best verified schedule so far"
# A period is compared with this many of the latest models, so that time is linear in the periods.
_RECENT_MODELS = 8
# Any settings will do to show that a period has some.
_ANY_GAP = 1.0


class Horizon:
    """`networks` are those of the `given` periods: all of them, unless the `stopper` is due."""

    def __init__(
        self,
        networks: Sequence[Network],
        given: Periods,
        switching: Switching,
        workers: Workers,
        request: Request,
        stopper: Stopper,
    ) -> None:
        self._given, self._switching, self._request = given, switching, request
        self._networks, self._workers, self._stopper = networks, workers, stopper
        self._groups: list[DeviceGroup] = []
        self._periods: list[PeriodProblem] = []
        self._evaluator: TrajectoryEvaluator | None = None

    def plan(self) -> Plan:
        found = self._search_within_any_cap()
        if isinstance(found, list):
            return self._ending(
                **_diagnosed(
                    self._networks, self._given.times, found, self._switching, self._request
                )
            )
        if found.status != "violating" or found.stopped:
            return found
        # Breaking a limit has a price, which may be less than that of keeping it.
        request = replace(self._request, posing=replace(self._request.posing, soft=False))
        strict = Horizon(
            self._networks, self._given, self._switching, self._workers, request, self._stopper
        )._search_within_any_cap()
        if isinstance(strict, list):
            return found
        if strict.status != "solved" and strict.stopped:
            return replace(
                found, message=f"{strict.message}; {_BEST_SO_FAR}", stopped=strict.stopped
            )
        return strict if strict.status == "solved" else found

    def _search_within_any_cap(self) -> Plan | list[int]:
        """The search is a local one, and may miss a schedule that it finds under a lower cap."""
        found = lower = self._search(inf)
        most = max((cap_of(d, self._switching) for d in self._networks[0].devices), default=0)
        while isinstance(lower, list) and self._evaluator is not None and most > 0:
            most = most // 2 if most < inf else 0
            lower = self._search(most)
        return lower if isinstance(lower, Plan) and (lower.solutions or lower.stopped) else found

    def _search(self, most_operations: float) -> Plan | list[int]:
        """A plan, or else the periods for which no feasible settings were found."""
        networks = self._networks
        self._groups = device_groups(networks[0], self._switching, most_operations)
        self._periods, self._evaluator = [], None
        for group in self._groups:
            if not group.graph.can_start:
                return self._ending(**_gang_apart(group))
        with ExitStack() as stack:
            solver = PeriodSolver(networks, self._workers, self._request, self._stopper, stack)
            try:
                with self._stopper.running():
                    suspects = self._find_trajectories(solver)
            except Stopped:
                self._stopper.cut_short = True
            if (evaluator := self._evaluator) and evaluator.best and evaluator.best.is_feasible:
                samples = evaluator.samples(evaluator.best.trajectories)
                calls = [partial(CostOracle.solve_to_optimum, sample=sample) for sample in samples]
                with suppress(Stopped), self._stopper.running():
                    return self._verified(solver.samples(self._periods, calls))
                self._stopper.cut_short = True
        if self._stopper.cut_short:
            message = f"{self._cause}, before any schedule was found"
            return self._ending(status="failed", message=message, stopped=self._stop)
        return suspects

    def _find_trajectories(self, solver: PeriodSolver) -> list[int]:
        """Returns the periods for which nothing feasible was found."""
        for period, network in enumerate(self._networks):
            self._stopper.check()
            if recipe.ruled_out(network, self._request):
                return [period]
        graphs, periods = [group.graph for group in self._groups], self._periods
        try:
            self._pose_periods(TrajectorySpace(graphs, 0.0).reach(len(self._networks)))
        except Unsolved:
            return [len(periods)]
        relaxed: list[CostSample] = []
        for sample in solver.samples(periods, [CostOracle.solve_relaxed] * len(periods)):
            if sample is None:
                return [len(relaxed)]
            relaxed.append(sample)
        part = np.mean([period.size for period in periods]) / max(len(graphs), 1)
        space = TrajectorySpace(graphs, self._switching.move_cost + TIE_BREAK * float(part))
        self._evaluator = evaluator = TrajectoryEvaluator(periods, relaxed, space, solver)
        ScheduleSearch(evaluator, self._request.method.gap, self._stopper).run()
        assert evaluator.best is not None
        samples = evaluator.samples(evaluator.best.trajectories)
        return [period for period, sample in enumerate(samples) if not sample.solved]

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

    def _verified(self, samples: Iterable[CostSample | None]) -> Plan:
        """Check each period against its network's equations, and count the operations afresh."""
        solutions = []
        for number, (period, sample) in enumerate(zip(self._periods, samples, strict=True)):
            assert sample is not None and sample.solved is not None
            outcome, m = period.outcome(sample.solved), period.model.m
            solution = recipe.verified(m, period.network, outcome, period.path.steps, self._request)
            if solution.status not in VERIFIED:
                where = _period_name(number, self._given.times)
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
        networks, (_, hours, times, notices) = self._networks, self._given
        return Plan(
            message=message,
            name=networks[0].name,
            hours=[*map(float, hours)],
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


def _period_name(period: int, times: Sequence[str]) -> str:
    return f"period {period} ({times[period]})" if times else f"period {period}"


def _gang_apart(group: DeviceGroup) -> dict[str, Any]:
    gang = group.units[0].settings.gang
    message = (
        f"the cap is to blame: the units of gang {gang} stand too far apart to share a position "
        "in period 0"
    )
    finding = Finding(f"units of gang {gang} that cannot meet", "period 0", len(group.units), "")
    return {"status": "infeasible", "message": message, "diagnosis": [finding]}


def _diagnosed(
    networks: Sequence[Network],
    times: Sequence[str],
    suspects: Sequence[int],
    switching: Switching,
    request: Request,
) -> dict[str, Any]:
    """The fields of a `Plan` that say why there is no schedule: the caps, or the grid.

    Each suspect period is solved on its own, with its devices free.
    """
    request = replace(request, method=replace(request.method, gap=_ANY_GAP))
    free = {}
    for period in suspects:
        free[period] = solve_network(networks[period], request).solution
        if free[period].status not in VERIFIED:
            return _unsolvable_period(_period_name(period, times), free[period])
    where, devices = _period_name(suspects[0], times), networks[0].devices
    if switching.max_step is None and all(cap_of(device, switching) == inf for device in devices):
        message = f"the search found no settings for {where}, though it has some on its own"
        return {"status": "failed", "message": message}
    findings = []
    for period, solution in free.items():
        assert solution.state is not None
        settings = ((device, solution.state.setting(device)) for device in solution.network.devices)
        count = max((int(operations(device, [at])[0]) for device, at in settings), default=0)
        kind = "the longest move of its own solution"
        findings.append(Finding(kind, _period_name(period, times), count, "operations"))
    limits = "operations" if switching.max_step is None else "operations, or longer steps"
    message = (
        f"the cap is to blame, not the grid: {where} has a solution on its own, but no schedule "
        f"within the cap was found that serves it too. Allow more {limits}"
    )
    return {"status": "infeasible", "message": message, "diagnosis": findings[:MOST_FINDINGS]}


def _unsolvable_period(where: str, solution: Solution) -> dict[str, Any]:
    is_sure = solution.status == "infeasible"
    verdict = f"the grid is to blame: {where} has no solution however the devices move"
    return {
        "status": solution.status,
        "message": f"{verdict}; {solution.message}"
        if is_sure
        else f"in {where}, {solution.message}",
        "diagnosis": [f._replace(element=f"{where}, {f.element}") for f in solution.diagnosis],
        "stopped": solution.stopped,
    }
