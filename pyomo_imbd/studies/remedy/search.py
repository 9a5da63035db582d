"""The search for few actions, by sequential mixed-integer linear programming. Start at `run`.

Each round linearises the limits at a power flow, selects actions, and runs the power flow with
them. Only a power flow can make a list the `best`.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf, log

import numpy as np

from pyomo_imbd.network.powerflow.circuit import Mask, Places
from pyomo_imbd.network.remedies.controls import Action
from pyomo_imbd.network.remedies.grid import Flow, OperatedGrid
from pyomo_imbd.network.settings import Floats
from pyomo_imbd.studies.remedy.least_violation import LeastViolation
from pyomo_imbd.studies.remedy.limits import Limits, Required
from pyomo_imbd.studies.remedy.linear_model import Cut, Levers, LinearModel
from pyomo_imbd.studies.remedy.selection import SIZE_PRICE, Prices, Selected, select

# The least violation that counts is worth several actions, and shedding far less than it cures.
_MENDING = Prices(action=1.0, violation=1e5)
_SHEDDING = Prices(action=1e-3, violation=1e5, shed=100.0)
# The share of the shed load, or of violations that cannot all be mended, that an action must save.
# Under a limit on the actions, smaller gains are wanted too.
_WORTH_AN_ACTION, _WORTH_A_SPARE_ACTION = 0.01, 0.001
# Levers of each kind and direction: in the linear program, and beside its own in the integer one.
_RELAXED_LEVERS, _INTEGER_LEVERS = 40, 4
# Levers in an integer program that cannot mend everything, or is short of actions.
_MOST_USED = 20
# Rounds in which limits that a selection would break are added, and how many in each.
_LAZY_ROUNDS, _LAZY_ROWS = 6, 15
_ROUNDS, _SHORT_ROUNDS = 12, 4
# Of the integer program's objective: one settles the number of actions, the other their size.
_COARSE_GAP, _FINE_GAP = 0.03, 1e-3
# A longer list is not tried with one action less, since that is a hard program for little gain.
_SHORT_LIST = 8
# Nor is one whose linear model leaves more than this share of the violations.
_NEARLY = 0.2
# In buses. Beyond this, a search for few actions takes five times as long as one for any.
_SMALL_GRID = 1_000


@dataclass(frozen=True)
class Trial:
    """`severity` is the sum of the excesses beyond their tolerances, `size` that of the moves."""

    flow: Flow
    severity: float
    is_harmless: bool
    count: int
    size: float
    shed: float

    @property
    def holds(self) -> bool:
        return self.severity == 0


@dataclass(frozen=True)
class _Task:
    """One descent's: the levers that it may move, and whether it ends unless all is mended.

    One that `repairs` ends as soon as its list breaks no new limit.
    """

    among: Mask
    budget: int | None
    rounds: int = _ROUNDS
    gap: float = _COARSE_GAP
    must_mend: bool = True
    prices: Prices = _MENDING
    repairs: bool = False


class ActionSearch:
    """`best` is None while no power flow is known. `deadline` is on the clock of `time.time`."""

    def __init__(
        self, grid: OperatedGrid, required: Required, budget: int | None, deadline: float = inf
    ) -> None:
        self.grid, self._budget, self._deadline = grid, budget, deadline
        self.required, first = required, grid.flow(grid.start)
        start = first or grid.unsolved(grid.start)
        self.limits = Limits(grid, required, start)
        self._levers = Levers(self.limits, start)
        self.least = LeastViolation(self.limits, self._levers, deadline)
        self._solved_start, self._severity = first, 0.0
        self._watched: list[int] = []
        self._switches: dict[int, Floats] | None = None
        self.best: Trial | None = None
        if first:
            self._severity = self.offer(first).severity

    @property
    def holds(self) -> bool:
        return self.best is not None and self.best.holds

    @cached_property
    def _first(self) -> Flow | None:
        return self._solved_start or self.grid.partial_flow(self.grid.start)

    def run(self) -> None:
        if self.holds or self._first is None or self._budget == 0:
            return
        self._take_few()
        if not self.holds:
            self.ease()
        if not self.holds and self._levers.are("shed").any():
            self._shed_least()
        self._shorten()

    def run_without_shedding(self, earlier: Sequence[Action]) -> None:
        """From the actions at another dispatch. A large grid's lists are shortened far less."""
        self.ease(earlier)
        if len(self.grid.network.buses) > _SMALL_GRID:
            self._drop_each()
        else:
            self._take_few()
            self._shorten()

    def ease(self, earlier: Sequence[Action] = ()) -> Flow | None:
        """The least violation by any number of actions, which are offered if they mend all."""
        if self.best and self.best.holds:
            return self.best.flow
        start = self.grid.flow(self._levers.repeating(earlier)) if earlier else None
        if (start := start or self._first) is None:
            return None
        if self.least.holds(flow := self.least.run(start)):
            self.offer(flow)
        return flow

    def _take_few(self) -> None:
        if self._first is not None and not (self.best and self.best.holds and self.best.count < 2):
            others = ~self._levers.are("shed")
            self._descend(self._first, _Task(others, self._budget, must_mend=False))

    def _shorten(self) -> None:
        """Look for fewer actions than the best list has, and then for smaller ones."""
        if self.best and self.best.holds and not self.best.shed:
            self._take_fewer(~self._levers.are("shed"))
        self._drop_each()
        if self.best and self.best.holds and self.best.count:
            moved = self.best.flow.values != self.grid.start
            prices = _SHEDDING if self.best.shed else _MENDING
            task = _Task(moved, self._budget, _SHORT_ROUNDS, _FINE_GAP, prices=prices)
            self._descend(self.best.flow, task)

    def _shed_least(self) -> None:
        assert self._first is not None
        every = np.ones(len(self.grid.levers), bool)
        task = _Task(every, self._budget, gap=_WORTH_AN_ACTION / 2, prices=_SHEDDING)
        self._descend(self.best.flow if self.best else self._first, task)
        shed = inf
        while self.best and self.best.holds and 0 < self.best.shed < (1 - _WORTH_AN_ACTION) * shed:
            shed = self.best.shed
            self._descend(self.best.flow, task)

    def _take_fewer(self, among: Mask) -> None:
        count = _SHORT_LIST + 1
        while self.best and 1 < self.best.count < count:
            count = self.best.count
            self._descend(self.best.flow, _Task(among, count - 1, _SHORT_ROUNDS))

    def _drop_each(self) -> None:
        """A redispatch is not dropped alone, since its partner would then be out of balance."""
        if self.best is None or self.best.count > 2 * _SHORT_LIST:
            return
        for k in self.grid.moved(self.best.flow.values):
            if self.best.count > 1 and not self._levers.injects[k] and not self._is_late():
                values = self.best.flow.values.copy()
                values[k] = self.grid.start[k]
                if flow := self.grid.flow(values):
                    self.offer(flow)

    def _descend(self, here: Flow, task: _Task) -> None:
        """Until a power flow holds, or the rounds gain nothing.

        As in a bundle method, a limit that a round broke keeps that round's linearisation too.
        Without it, two selections that each look good from the other would alternate.
        """
        cuts: list[Cut] = []
        seen, caution = [here.values], 1.0
        for round_ in range(task.rounds):
            # Towards a voltage collapse the slopes grow, so the rest of an outage does more.
            caution *= 1.5 if here.rest is not None else 1.0
            if self._is_late() or (model := self._linearised(here, caution)) is None:
                return
            cuts = [model.lowered(cut) for cut in cuts]
            values, can_mend = self._selected(model, cuts, task, is_first=not round_)
            if values is None:
                return
            if any(np.allclose(values, each, rtol=0, atol=1e-6) for each in seen):
                if here.rest is None:
                    return
                continue
            seen.append(values)
            cuts += model.cuts() if round_ and here.rest is None else ()
            if (flow := self.grid.flow(values)) is None:
                if (nearby := self._towards(here, values)) is None:
                    return
                here = nearby
                continue
            before = self.best
            here, trial = flow, self.offer(flow)
            if trial.holds or (trial.is_harmless and task.repairs):
                return
            if task.repairs:
                self.limits.back_off(flow)
            elif not can_mend:
                if not trial.is_harmless and not task.must_mend:
                    moved = values != self.grid.start
                    self._descend(
                        flow, replace(task, among=moved, rounds=_SHORT_ROUNDS, repairs=True)
                    )
                if self.holds and not task.must_mend:
                    return
                best = self.best
                is_stalled = before and best and self._merit(best) > self._merit(before) - 0.5
                if is_stalled and round_ > (0 if trial.is_harmless else 1):
                    return

    def _towards(self, here: Flow, values: Floats) -> Flow | None:
        """Where to linearise next, after a selection that has no power flow."""
        switched = np.flatnonzero(self._levers.are("switch") & (values != here.values))
        if len(switched) and self._switches:
            self._switches.pop(int(switched[-1]), None)
            return here
        if here.rest is not None:
            return self.grid.partial_flow(values) or here
        steps = (here.values + share * (values - here.values) for share in (0.5, 0.25))
        return next(filter(None, map(self.grid.flow, steps)), None)

    def _linearised(self, here: Flow, caution: float) -> LinearModel | None:
        try:
            model = LinearModel(self.limits, self._levers, here, self._watched, caution)
        except RuntimeError:
            return None
        if self._switches is None:
            model.choose_switches()
        else:
            model.measure_switches(self._switches, self._switches)
        self._switches = (self._switches or {}) | model.switches
        self._severity = self._severity or float((model.excess - self.limits.within).clip(0).sum())
        return model

    def _selected(
        self, model: LinearModel, cuts: list[Cut], task: _Task, is_first: bool
    ) -> tuple[Floats | None, bool]:
        """The levers' next values, and whether the linear model can mend everything with them.

        The linear relaxation, over many levers, says which few the integer program needs.
        """
        prices = task.prices
        relaxed = self._solved(
            model, cuts, lambda: model.most_helpful(task.among, _RELAXED_LEVERS), prices, task, None
        )
        if relaxed is None:
            return None, False
        left = relaxed.violations.sum()
        if left > 1e-6 and len(cuts) > _LAZY_ROWS:  # They may be all that is wrong.
            cuts.clear()
            return self._selected(model, cuts, task, is_first)
        if task.must_mend and left > (_NEARLY * self._severity if is_first else 1e-6):
            return None, False
        if prices.shed:
            shed = max(self._shed(relaxed.changes), 1e-3)
            prices = prices._replace(action=_WORTH_AN_ACTION * prices.shed * shed)
        elif left > 1e-6:
            # What is nearly mended may prove to be so wholly, from the next power flow.
            is_near = left < _NEARLY * self._severity
            prices = prices._replace(violation=(1 + 4 * is_near) / self._least_gain)
            cuts = [cut for cut in cuts if self.limits.was_kept[cut.limit]]

        used = model.by_benefit(relaxed.changes)
        most = _MOST_USED if left > 1e-6 and not prices.shed else len(used)
        most = most if task.budget is None else min(most, task.budget + _MOST_USED // 4)
        if is_narrowed := len(used) > max(most, _MOST_USED):
            used = self._narrowed(model, cuts, used, prices, task, most)

        def chosen() -> Places:
            if is_narrowed:
                return np.union1d(used, np.flatnonzero(task.among & (model.near != 0)))
            return np.union1d(used, model.most_helpful(task.among, _INTEGER_LEVERS))

        if (found := self._solved(model, cuts, chosen, prices, task, task.gap)) is None:
            return None, False
        left = found.violations.sum()
        if task.must_mend and left > _NEARLY * self._severity:
            return None, False
        return model.values(found.changes), bool(left < 1e-6)

    def _narrowed(
        self,
        model: LinearModel,
        cuts: list[Cut],
        used: Places,
        prices: Prices,
        task: _Task,
        most: int,
    ) -> Places:
        """Backward elimination: drop the least useful levers, and solve the relaxation again.

        An integer program that had to choose so few among so many would take minutes.
        """
        while len(used) > most:
            used = used[: max(most, 2 * len(used) // 3)]
            if (relaxed := self._solved(model, cuts, used.copy, prices, task, None)) is None:
                break
            used = model.by_benefit(relaxed.changes)
            model.forget_slack_limits(relaxed.changes)
        return used

    def _solved(
        self,
        model: LinearModel,
        cuts: list[Cut],
        chosen: Callable[[], Places],
        prices: Prices,
        task: _Task,
        gap: float | None,
    ) -> Selected | None:
        """With a change for every lever. Limits get their rows once a selection breaks them."""
        for _ in range(_LAZY_ROUNDS):
            if not len(places := chosen()) or self._is_late():
                return None
            rows = model.rows(cuts, places, is_strict=prices.shed > 0)
            seconds = max(self._deadline - time.time(), 0.0)
            offers = model.offers(places)
            imbalance = self._levers.imbalance
            found = select(
                offers, rows, prices, imbalance, budget=task.budget, gap=gap, seconds=seconds
            )
            if found is None:
                return None
            changes = np.zeros(len(self.grid.levers))
            changes[places] = found.changes
            selected = Selected(changes, found.violations)
            if not model.watch_broken(changes, _LAZY_ROWS):
                break
        self._watched = model.watched
        return selected

    def offer(self, flow: Flow) -> Trial:
        """It becomes the best if it is better, breaks no new limit, and sheds only to mend all."""
        over = (self.limits.excess(flow) - self.limits.within).clip(0)
        changes, levers = flow.values - self.grid.start, self._levers
        trial = Trial(
            flow,
            float(over.sum()),
            is_harmless=not over[self.limits.was_kept].any(),
            count=int(levers.count[changes != 0].sum()),
            size=float((abs(changes) / levers.span).sum()),
            shed=self._shed(changes),
        )
        is_within = self._budget is None or trial.count <= self._budget
        if is_within and trial.is_harmless and (trial.holds or not trial.shed):
            best = self.best
            if not best or (best.holds, self._merit(trial)) < (trial.holds, self._merit(best)):
                self.best = trial
        return trial

    def _shed(self, changes: Floats) -> float:
        return float(abs(changes[self._levers.are("shed")]).sum())

    @property
    def _least_gain(self) -> float:
        share = _WORTH_AN_ACTION if self._budget is None else _WORTH_A_SPARE_ACTION
        return share * max(self._severity, 1e-6)

    def _merit(self, trial: Trial) -> float:
        """In actions."""
        shed = log(1 + trial.shed / 1e-9) / _WORTH_AN_ACTION
        return trial.count + SIZE_PRICE * trial.size + shed + trial.severity / self._least_gain

    def _is_late(self) -> bool:
        return time.time() > self._deadline
