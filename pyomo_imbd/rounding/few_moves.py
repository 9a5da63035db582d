"""Choose which few variables may leave their priors."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.engine import Solved
from pyomo_imbd.engine.engine import WORKING_BARRIER
from pyomo_imbd.engine.restoration import after_few_moves, least_violation
from pyomo_imbd.homotopy.relaxation import Evaluator, Relaxation
from pyomo_imbd.nlp.arrays import Floats, Mask
from pyomo_imbd.nlp.problem import Goal, Subproblem
from pyomo_imbd.rounding.tuning import GROWING_ROUNDS, SWAPPING_ROUNDS


def limit_moves(evaluator: Evaluator, most: int) -> Relaxation | None:
    """The relaxation that frees only the `most` useful variables, or None if all may move."""
    selection = _Selection(evaluator.relaxation, evaluator)
    if selection.counts[selection.candidates].sum() <= most:
        return None
    free, solved = selection.choose(most)
    engine, problem = evaluator.engine, selection.held(free)
    centred = optimum = solved
    if solved.converged:
        posed = engine.tie_broken(problem, centred.cost)
        optimum = engine.finish("rounding", posed, centred.point, centred.cost)
    if not optimum.is_feasible:
        optimum = centred = after_few_moves(engine, problem, solved.point, most)
    return Relaxation.of(engine, problem, optimum, centred)


class _Selection:
    """Frees variables in rounds by their multiplier times their room, then swaps the weakest."""

    def __init__(self, relaxation: Relaxation, evaluator: Evaluator) -> None:
        self._relaxation, self._evaluator = relaxation, evaluator
        self._choices = choices = relaxation.choices
        self.candidates = choices.has_prior & relaxation.problem.free[choices.columns]
        self.counts = np.array([len(choice.columns) for choice in choices.items], int)

    def held(self, free: Mask) -> Subproblem:
        held, choices = self.candidates & ~free, self._choices
        return self._relaxation.problem.fixing(choices.columns[held], choices.unmoved[held])

    def choose(self, most: int) -> tuple[Mask, Solved]:
        free, passed = np.zeros((2, len(self.counts)), bool)
        solved = self._solve(free, free, None)
        worth = np.zeros(len(free))
        for done in range(1, GROWING_ROUNDS + 1):
            places = -(-most * done // GROWING_ROUNDS) - self.counts[free].sum()
            new, promise = self._best(solved, ~free, places)
            if new.any():
                free, worth = free | new, np.where(new, promise, worth)
                solved = self._solve(free, new, solved)
        for done in range(SWAPPING_ROUNDS):
            if not free.any() or self._evaluator.is_late():
                break
            # Free some more, and then hold again those that have come to matter least.
            new, promise = self._best(
                solved, ~free & ~passed, max(most // (2 + done), self.counts.max())
            )
            if not new.any():
                break
            wider, passed = self._solve(free | new, new, solved), passed | new
            worth = np.where(new, promise, worth)
            moved = abs(self._choices.at(wider.point) - self._choices.unmoved)
            kept = self._top(np.where(free | new, worth * moved, 0.0), most)
            if (kept != free).any():
                swapped = self._solve(kept, np.zeros_like(kept), wider)
                if _rank(swapped) < _rank(solved):
                    free, solved = kept, swapped
        return free, solved

    def _best(self, at: Solved, among: Mask, places: int) -> tuple[Mask, Floats]:
        """The most promising variables, and the size of every variable's multiplier."""
        choices, slopes = self._choices, self._relaxation.marginals(at.point)
        room = np.where(
            slopes < 0, choices.upper - choices.unmoved, choices.unmoved - choices.lower
        )
        lead = (np.sign(slopes) * (choices.unmoved - self._relaxation.values)).clip(room / 10, room)
        scores = np.where(among & self.candidates, abs(slopes) * lead, 0.0)
        return self._top(scores, places), abs(slopes)

    def _top(self, scores: Floats, places: int) -> Mask:
        chosen = np.zeros(len(scores), bool)
        for k in np.argsort(-scores / self.counts, kind="stable"):
            if scores[k] > 0 and self.counts[k] <= places:
                chosen[k], places = True, places - self.counts[k]
        return chosen

    def _solve(self, free: Mask, new: Mask, last: Solved | None) -> Solved:
        """The optimum with these variables free, or failing that the least violating point."""
        relaxation, engine, problem = self._relaxation, self._evaluator.engine, self.held(free)
        start = relaxation.start if last is None else relaxation.released(last.point, new)
        values = np.where(self.candidates & ~free, self._choices.unmoved, self._choices.at(start))
        start = self._choices.moved_to(start, values)
        if last is not None and last.converged:
            goal = Goal(WORKING_BARRIER, max_iterations=30, fail_fast=True)
            if (solved := engine.solve("rounding", problem, start, goal)).converged:
                return solved
        solved = self._evaluator.afresh(problem, values)
        if solved.converged or (last is not None and last.converged):
            return solved
        return least_violation(engine, problem, start, "rounding")._replace(converged=False)


def _rank(solved: Solved) -> tuple[bool, float]:
    return not solved.converged, solved.cost if solved.converged else solved.violation
