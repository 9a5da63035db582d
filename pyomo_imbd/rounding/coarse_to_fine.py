"""Settle the coarse choices while the fine ones make up for them, then all together."""

from __future__ import annotations

from itertools import count

import numpy as np

from pyomo_imbd.engine.engine import WORKING_BARRIER
from pyomo_imbd.homotopy.relaxation import Evaluator, Relaxation
from pyomo_imbd.nlp.arrays import Floats, Mask
from pyomo_imbd.nlp.problem import Point
from pyomo_imbd.rounding import tuning
from pyomo_imbd.rounding.batches import step_impacts
from pyomo_imbd.rounding.local_search import LocalSearch
from pyomo_imbd.rounding.proximal import ProximalRounding
from pyomo_imbd.rounding.trials import FIXED, Trial, Trials
from pyomo_imbd.rounding.tuning import Size, Targets


def search_coarse_to_fine(evaluator: Evaluator, targets: Targets) -> None:
    evaluator.finish_at(_CoarseToFine(evaluator, targets).search())


def restart_from_random_anchors(evaluator: Evaluator, targets: Targets) -> None:
    """Search anew until the gap is no longer poor, since a repair's end depends on its start."""
    relaxation, random = evaluator.relaxation, np.random.default_rng(0)
    choices, search = relaxation.choices, _CoarseToFine(evaluator, targets)
    for done in count():
        if evaluator.gap() <= tuning.POOR_GAP or done >= _most_restarts(evaluator, targets):
            return
        if evaluator.is_late():
            return
        noise = random.normal(0, tuning.ANCHOR_NOISE, len(choices.step)) * choices.step
        anchor = choices.nearest(relaxation.values + noise)
        evaluator.finish_at(search.search_from(anchor))


def _most_restarts(evaluator: Evaluator, targets: Targets) -> float:
    if evaluator.best is not None:
        return tuning.FEW_RESTARTS
    if targets.until_due:
        return np.inf
    return tuning.FEW_RESTARTS if targets.size is Size.LARGE else tuning.MANY_RESTARTS


class _CoarseToFine:
    def __init__(self, evaluator: Evaluator, targets: Targets) -> None:
        relaxation = evaluator.relaxation
        self._relaxation, self._evaluator, self._targets = relaxation, evaluator, targets
        self._engine = engine = evaluator.engine
        self._coarse = Trials(evaluator, _coarse(relaxation, engine.program.margins))
        self._every = Trials(evaluator, relaxation.movable)
        # The merit of a trial with no gap. Like every merit, it includes the barrier's gap.
        self._floor = relaxation.centred.cost

    def search(self) -> Point | None:
        """The centred point of the settings that it ends on, if they are still to be finished."""
        return self._improved(self._first_coarse_trial())

    def search_from(self, anchor: Floats) -> Point | None:
        return self._improved(ProximalRounding(self._evaluator, self._coarse).anchored(anchor))

    def _improved(self, first: Trial | None) -> Point | None:
        return first and self._with_the_fine(self._descended(self._coarse, first, 1.0))

    def _first_coarse_trial(self) -> Trial | None:
        relaxation, evaluator, targets = self._relaxation, self._evaluator, self._targets
        is_fair = evaluator.gap() < tuning.FAIR_GAP * targets.good
        is_known = targets.keeps_known(evaluator)
        if is_fair and is_known:
            return None
        if held := self._holding_best():
            self._floor = held.merit - evaluator.gap() * relaxation.size
        # A known solution has most likely been searched already, and one batch of moves tells.
        if is_known and not (held := held and self._much_improved(held)):
            return None
        found = [held]
        if held is None or not (relaxation.known or is_fair):
            found.append(ProximalRounding(evaluator, self._coarse).either())
        return min(filter(None, found), key=lambda trial: trial.merit, default=None)

    def _with_the_fine(self, coarse: Trial) -> Point | None:
        """Round the fine choices, and search briefly over all if that costs much."""
        relaxation, evaluator, every = self._relaxation, self._evaluator, self._every
        problem = self._engine.tie_broken(relaxation.fixed_at(coarse.settings), coarse.merit)
        rest = self._engine.finish("search", problem, coarse.point, coarse.merit)
        if rest.is_optimum and rest.is_feasible and (self._coarse.tier == every.tier).all():
            evaluator.remember(rest)
            return None
        settings = relaxation.settings_at((rest if rest.converged else coarse).point)
        rounded = evaluator.stage2(settings, coarse.point, failures=0)
        if rounded.is_feasible and evaluator.gap(rest.cost) < self._targets.good / 5:
            return None
        trial = every.run(every.in_tier(settings), FIXED, coarse.point)
        trial = trial or ProximalRounding(evaluator, every).gradual(coarse.point)
        return trial and self._descended(every, trial, 0.2).point

    def _holding_best(self) -> Trial | None:
        best, relaxation = self._evaluator.best, self._relaxation
        if best is None:
            return None
        start = (
            best.point.replace(barrier=WORKING_BARRIER) if relaxation.known else relaxation.start
        )
        return self._coarse.run(self._coarse.nearest(best.point), FIXED, start)

    def _much_improved(self, start: Trial) -> Trial | None:
        """After one batch of moves, if that closes a tenth of the gap."""
        enough = max(self._evaluator.gap() / 10, self._targets.good) * self._relaxation.size
        search = LocalSearch(self._evaluator, self._coarse, start, enough / 200)
        search.step()
        return search.at if search.at.merit < start.merit - enough else None

    def _descended(self, trials: Trials, start: Trial, share: float) -> Trial:
        """Search with a share of the effort that suits the gap, for as long as it pays."""
        evaluator, good = self._evaluator, self._targets.good * self._relaxation.size
        gaps = (start.merit - self._floor) / good
        most = tuning.VAST_EFFORT if gaps > tuning.VAST_GAP else tuning.MOST_EFFORT
        effort = min(tuning.EFFORT * gaps, most)
        limit = evaluator.iterations + share * effort
        search = LocalSearch(evaluator, trials, start, least_gain=good / 200)
        to_beat, deadline = start.merit - good / 10, evaluator.iterations + tuning.PATIENCE
        while search.at.merit > self._floor + good / 2:
            if evaluator.iterations >= min(limit, deadline) or evaluator.is_late():
                break
            if not search.step():
                break
            if search.at.merit < to_beat:
                to_beat = search.at.merit - good / 10
                deadline = evaluator.iterations + tuning.PATIENCE
        return search.at


def _coarse(relaxation: Relaxation, margins: Floats) -> Mask:
    """The choices whose step upsets the rows, lazy ones aside, nearly as much as is usual."""
    impact = step_impacts(relaxation, margins)
    usual = np.median(impact[relaxation.movable])
    return relaxation.movable & (impact >= tuning.COARSE_SHARE * usual)
