"""Choose which few variables may leave their priors."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.homotopy.relaxation import Relaxation, is_feasible
from pyomo_imbd.nlp.arrays import Floats, Mask
from pyomo_imbd.nlp.problem import Goal, Subproblem
from pyomo_imbd.subproblems.descent import WORKING_BARRIER, finish
from pyomo_imbd.subproblems.failure import after_few_moves
from pyomo_imbd.subproblems.feasibility import least_violation
from pyomo_imbd.subproblems.holding import marginals, released, tie_broken
from pyomo_imbd.subproblems.solver import Solved

_GROWING_ROUNDS, _SWAPPING_ROUNDS = 4, 6


def limit_moves(relaxation: Relaxation, most: int) -> Relaxation:
    """The relaxation in which all but the `most` worthiest variables are held at their priors."""
    selection = _Selection(relaxation)
    if selection.counts[selection.candidates].sum() <= most:
        return relaxation
    free, solved = selection.choose(most)
    session, problem = relaxation.session, selection.held(free)
    centred = optimum = solved
    if solved.converged:
        optimum = finish(
            session,
            "rounding",
            tie_broken(session, problem, centred.cost),
            centred.point,
            centred.cost,
        )
    if not is_feasible(optimum):
        optimum = centred = after_few_moves(session, problem, solved.point, most)
    return Relaxation(session, problem, optimum, centred)


class _Selection:
    """Frees variables in rounds by their multiplier times their room, then swaps the weakest."""

    def __init__(self, relaxation: Relaxation) -> None:
        self._relaxation, self._session = relaxation, relaxation.session
        self._choices = choices = relaxation.choices
        self.candidates = choices.has_prior & relaxation.problem.free[choices.columns]
        self.counts = np.array([len(choice.columns) for choice in choices.items], int)

    def held(self, free: Mask) -> Subproblem:
        held, choices = self.candidates & ~free, self._choices
        return self._relaxation.problem.fixing(choices.columns[held], choices.home[held])

    def choose(self, most: int) -> tuple[Mask, Solved]:
        free, passed = np.zeros((2, len(self.counts)), bool)
        solved = self._solve(free, free, None)
        worth = np.zeros(len(free))
        for done in range(1, _GROWING_ROUNDS + 1):
            new, promise = self._best(
                solved, ~free, -(-most * done // _GROWING_ROUNDS) - self.counts[free].sum()
            )
            if new.any():
                free, worth, solved = (
                    free | new,
                    np.where(new, promise, worth),
                    self._solve(free | new, new, solved),
                )
        for done in range(_SWAPPING_ROUNDS):
            if not free.any() or self._session.stopper.ends_search():
                break
            # Let newcomers in, and then send home those that have come to matter least.
            new, promise = self._best(
                solved, ~free & ~passed, max(most // (2 + done), self.counts.max())
            )
            if not new.any():
                break
            wider, passed = self._solve(free | new, new, solved), passed | new
            worth = np.where(new, promise, worth)
            moved = abs(wider.point.x[self._choices.columns] - self._choices.home)
            kept = self._top(np.where(free | new, worth * moved, 0.0), most)
            if (kept != free).any():
                swapped = self._solve(kept, np.zeros_like(kept), wider)
                if _rank(swapped) < _rank(solved):
                    free, solved = kept, swapped
        return free, solved

    def _best(self, at: Solved, among: Mask, places: int) -> tuple[Mask, Floats]:
        """The most promising variables, and the size of every variable's multiplier."""
        choices, slopes = self._choices, marginals(self._session, at.point)
        room = np.where(slopes < 0, choices.upper - choices.home, choices.home - choices.lower)
        wish = (np.sign(slopes) * (choices.home - self._relaxation.values)).clip(room / 10, room)
        return self._top(np.where(among & self.candidates, abs(slopes) * wish, 0.0), places), abs(
            slopes
        )

    def _top(self, scores: Floats, places: int) -> Mask:
        chosen = np.zeros(len(scores), bool)
        for k in np.argsort(-scores / self.counts, kind="stable"):
            if scores[k] > 0 and self.counts[k] <= places:
                chosen[k], places = True, places - self.counts[k]
        return chosen

    def _solve(self, free: Mask, new: Mask, last: Solved | None) -> Solved:
        """The optimum with these variables free, or failing that the least violating point."""
        relaxation, session, problem = self._relaxation, self._session, self.held(free)
        start = relaxation.centred if last is None else released(session, last.point, new)
        values = np.where(
            self.candidates & ~free, self._choices.home, start.x[self._choices.columns]
        )
        start = start.replace(x=self._choices.placed(start.x, values))
        if last is not None and last.converged:
            goal = Goal(WORKING_BARRIER, max_iterations=30, fail_fast=True)
            if (solved := session.solve("rounding", problem, start, goal)).converged:
                return solved
        solved = relaxation.afresh(problem, values)
        if solved.converged or (last is not None and last.converged):
            return solved
        return least_violation(session, problem, start, "rounding")._replace(converged=False)


def _rank(solved: Solved) -> tuple[bool, float]:
    return not solved.converged, solved.cost if solved.converged else solved.violation
