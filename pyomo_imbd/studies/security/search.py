"""The search for a secure point: with the settings relaxed, then rounded, then held."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_imbd.method import Settings
from pyomo_imbd.options import Options
from pyomo_imbd.rounding.tuning import GOOD_GAP
from pyomo_imbd.studies.security import merit, tuning
from pyomo_imbd.studies.security.cuts import Cut
from pyomo_imbd.studies.security.rounds import Rounds, Trial, Visit
from pyomo_imbd.studies.security.step import Plan


class Search:
    """`best` is at all times a point that may be returned. Costs are in the objective's scale."""

    def __init__(self, rounds: Rounds, plain: Visit, options: Options, is_broken: bool) -> None:
        self.best, self._rounds, self._options = plain, rounds, options
        self._program = program = plain.trial.outcome.program
        self._size = max(abs(self._cost(plain.trial)), tuning.LEAST_SIZE)
        is_cheap = len(program.initial) <= tuning.CHEAP_VARIABLES
        self._effort = tuning.THOROUGH if is_cheap else tuning.BRISK
        self._tolerance = self._size * self._effort.settled
        self._weight, self._urgency = tuning.FIRST_WEIGHT, tuning.URGENCIES[0]
        # A higher one would be paid for with the soft limits that the intact grid breaks.
        self._urgencies = tuning.URGENCIES[:1] if is_broken else tuning.URGENCIES
        self._seconds = rounds.stopper.seconds_left

    def run(self) -> None:
        options = self._options
        if options.relaxed:
            self._settle(self.best, "relaxed")
        elif options.max_moves is None and not self._program.choices.discrete.any():
            self._settle(self.best, "held")
        elif options.max_moves is None and not self._is_late():
            relaxed = self._settle(self.best, "relaxed")
            gap = self._size * (GOOD_GAP if options.gap is None else options.gap)
            self._round(relaxed, goal=self._merit(relaxed) + gap, tried=[])
        else:  # A budget of moves, or of time, is kept for what the dispatch cannot do.
            self._settle(self.best, "held")
            self._round(self.best, goal=-np.inf, tried=[self.best.trial.settings])

    def _round(self, here: Visit, goal: float, tried: list[dict[str, float]]) -> None:
        """Choose settings and descend at them, until the choice falls on some that were tried.

        The cuts that bound at those are kept, as in outer approximation, or they would tempt again.
        """
        lessons: list[Cut] = []
        for _ in range(self._effort.roundings):
            kept = [cut for cut in lessons if cut.excess.at(here.quantities) < tuning.NEGLIGIBLE]
            trial = self._solve(replace(here, cuts=[*here.cuts, *kept]), "rounded")
            if trial is None and not tried:
                self._settle(self.best, "held")
            if trial is None or trial.settings in tried:
                return
            found = self._settle(self._visit(trial, here), "held")
            if self._merit(here := self.best) <= goal:
                return
            tried.append(trial.settings)
            lessons += [cut for cut in found.cuts if cut.idle == cut.age == 0]

    def _settle(self, start: Visit, settings: Settings) -> Visit:
        """Descend, and raise the price of violations for as long as that lessens them."""
        found = here = self._descend(start, settings)
        enough = self._urgency
        for urgency in [each for each in self._urgencies if each > enough]:
            if not self._may_be_relieved(here, settings):
                break
            self._urgency = urgency
            here = self._descend(here, settings)
            is_less = here.severity.sum() < (1 - tuning.WORTHWHILE) * found.severity.sum()
            if is_less or len(here.failing) < len(found.failing):
                found, enough = here, urgency
        self._urgency = enough
        self._offer(found)
        return found

    def _may_be_relieved(self, here: Visit, settings: Settings) -> bool:
        """Whether the cuts see a way, at any price, to lessen what the last solve left broken."""
        left = np.minimum(here.trial.foreseen, here.covered) if here.trial.cuts else here.covered
        if not left[here.failing].any() or (self._is_interim(settings) and self._is_late()):
            return False
        if (trial := self._solve(here, settings, tuning.URGENCIES[-1])) is None:
            return False
        is_secured = ((left > 0) & (trial.foreseen == 0))[here.failing].any()
        return bool(is_secured or trial.foreseen.sum() < (1 - tuning.WORTHWHILE) * left.sum())

    def _descend(self, start: Visit, settings: Settings) -> Visit:
        """Steps until they gain nothing. A bad one is taken too, since the next one mends it."""
        here = best = start
        is_interim, is_closing, failures = self._is_interim(settings), False, 0
        for rounds_left in reversed(range(self._effort.rounds)):
            if failures == 2 or (is_interim and self._is_late()):
                break
            if (trial := self._solve(here, settings, with_margin=is_closing)) is None:
                here, failures, self._weight = best, failures + 1, self._weight * tuning.SHORTER
                continue
            # Mending a violation costs at most the dearest limit's multiplier.
            price = max([1.0, *trial.multipliers.values()])
            saved = self._cost(here.trial) - self._cost(trial)
            promised = saved + price * (here.covered - trial.foreseen).sum()
            if is_interim and promised < self._size * self._effort.rough:
                return here
            last, here = here, self._visit(trial, here, in_full=is_closing)
            gained = saved + price * (last.severity - here.severity).sum()
            if self._is_better(here, best):
                best = here
            is_sound = here.is_as_foreseen(last)
            needed = saved + price * (last.covered - trial.foreseen)[last.failing].sum()
            if is_sound and (is_closing or needed < self._tolerance):
                break
            is_short = rounds_left <= tuning.CLOSING_ROUNDS or self._has_little_time()
            is_closing |= not (is_interim or is_sound) and (is_short or promised < self._tolerance)
            if is_closing or gained < tuning.POOR * promised:
                self._weight *= tuning.SHORTER
            elif gained > tuning.GOOD * promised:
                self._weight = max(self._weight / tuning.LONGER, self._effort.least_weight)
        return best

    def _solve(
        self, start: Visit, settings: Settings, urgency: float = 0.0, *, with_margin: bool = False
    ) -> Trial | None:
        prices = (urgency or self._urgency) * merit.prices(start.severity)
        plan = Plan(settings, prices, self._weight, self._program.scale)
        return self._rounds.solve(start, plan, with_margin)

    def _visit(self, trial: Trial, start: Visit, *, in_full: bool = False) -> Visit:
        visit = self._rounds.visit(trial, start, in_full)
        self._offer(visit)
        return visit

    def _offer(self, visit: Visit) -> None:
        is_answer = visit.trial.outcome.status == self.best.trial.outcome.status
        if is_answer and visit.is_complete and self._is_better(visit, self.best):
            self.best = visit

    def _is_better(self, one: Visit, other: Visit) -> bool:
        """A secure point beats any that is not. A near tie goes to `one`, which is the later."""
        if bool(one.failing) != bool(other.failing):
            return not one.failing
        return self._merit(one) <= self._merit(other) + self._tolerance / 2

    def _merit(self, visit: Visit) -> float:
        charge = float(merit.charges(visit.severity[visit.failing]).sum())
        return self._cost(visit.trial) + self._urgency * charge

    def _cost(self, trial: Trial) -> float:
        return self._program.cost(trial.objective)

    def _is_interim(self, settings: Settings) -> bool:
        return settings == "relaxed" and not self._options.relaxed

    def _is_late(self) -> bool:
        """Whether the time that is left is needed for rounding, and to mend what that breaks."""
        stopper = self._rounds.stopper
        stopper.cut_short |= (stopper.seconds_left or 0) < (self._seconds or 0) / 2
        return self._has_little_time() or stopper.cut_short

    def _has_little_time(self) -> bool:
        stopper, needed = self._rounds.stopper, tuning.CLOSING_ROUNDS * self._rounds.seconds
        is_little = (left := stopper.seconds_left) is not None and left < needed
        stopper.cut_short |= is_little
        return is_little
