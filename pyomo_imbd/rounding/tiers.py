"""Settle the coarse choices while the fine ones make up for them, then all together."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.homotopy.relaxation import Relaxation, is_feasible
from pyomo_imbd.nlp.arrays import Floats, Mask
from pyomo_imbd.rounding import starts
from pyomo_imbd.rounding.search import Search
from pyomo_imbd.rounding.trials import Trial, Trials
from pyomo_imbd.subproblems.descent import WORKING_BARRIER, finish
from pyomo_imbd.subproblems.holding import fixed_at, tie_broken

# In iterations: for each good gap of gap, and at most.
_EFFORT, _MOST_EFFORT = 50, 700
# A search ends once this many iterations have gained next to nothing.
_PATIENCE = 120
# Within this many good gaps, other starting settings are not worth looking for.
_FAIR_GAP = 4


def search_in_tiers(relaxation: Relaxation) -> None:
    is_fair, is_known = (
        relaxation.gap() < _FAIR_GAP * relaxation.good_gap,
        relaxation.keeps_incumbent(),
    )
    if is_fair and is_known:
        return
    session, coarse = relaxation.session, Trials(relaxation, _coarse(relaxation))
    held = _holding_best(coarse)
    # The merit of a trial with no gap: like every merit, it includes the barrier's surcharge.
    floor = held.merit - relaxation.gap() * relaxation.size if held else relaxation.centred_cost
    # A known solution has most likely been searched already, and one batch of moves tells.
    if is_known and not (held := held and _much_improved(coarse, held)):
        return
    found = [held]
    if held is None or not (relaxation.incumbent or is_fair):
        found.append(starts.first_feasible(coarse))
    trial = min(filter(None, found), key=lambda trial: trial.merit, default=None)
    if trial is None:
        return
    trial = _descend(coarse, trial, floor, 1.0)

    problem = tie_broken(
        session, fixed_at(session, relaxation.problem, trial.settings), trial.merit
    )
    rest = finish(session, "search", problem, trial.point, trial.merit)
    if rest.is_optimum and is_feasible(rest) and (coarse.tier == relaxation.movable).all():
        relaxation.remember(rest)
        return
    settings = relaxation.choices.nearest(coarse.values((rest if rest.converged else trial).point))
    rounded = relaxation.stage2(settings, trial.point, failures=0)
    if is_feasible(rounded) and relaxation.gap(rest.cost) < relaxation.good_gap / 5:
        return

    every = Trials(relaxation, relaxation.movable)
    final = every.run(every.nearest(settings), np.inf, trial.point)
    if final := final or starts.gradual(every, trial.point):
        final = _descend(every, final, floor, 0.2)
        relaxation.stage2(relaxation.choices.nearest(every.values(final.point)), final.point)


def _coarse(relaxation: Relaxation) -> Mask:
    """The choices whose step upsets the constraints by at least a tenth of the usual amount."""
    problem, choices, x = relaxation.problem, relaxation.choices, relaxation.centred.x
    functions = problem.functions(problem.kept & np.isinf(relaxation.session.program.margins))
    slopes = np.zeros(len(x))
    np.maximum.at(slopes, functions.jacobian_entries[1], np.nan_to_num(abs(functions.jacobian(x))))
    impact: Floats = slopes[choices.columns] * choices.step
    return relaxation.movable & (impact >= np.median(impact[relaxation.movable]) / 10)


def _holding_best(trials: Trials) -> Trial | None:
    relaxation, best = trials.relaxation, trials.session.best
    if best is None:
        return None
    warm = relaxation.incumbent is not None
    start = best.point.replace(barrier=WORKING_BARRIER) if warm else relaxation.centred
    return trials.run(trials.nearest(trials.values(best.point)), np.inf, start)


def _much_improved(trials: Trials, start: Trial) -> Trial | None:
    """After one batch of moves, if that closes a tenth of the gap."""
    relaxation = trials.relaxation
    enough = max(relaxation.gap() / 10, relaxation.good_gap) * relaxation.size
    search = Search(trials, start, least_gain=enough / 200)
    search.step()
    return search.at if search.at.merit < start.merit - enough else None


def _descend(trials: Trials, start: Trial, floor: float, share: float) -> Trial:
    """Search with an effort that suits the gap, for as long as it pays."""
    session, good = trials.session, trials.relaxation.good_gap * trials.relaxation.size
    effort = share * min(_EFFORT * (start.merit - floor) / good, _MOST_EFFORT)
    limit = session.iterations + effort
    search = Search(trials, start, least_gain=good / 200)
    to_beat, deadline = start.merit - good / 10, session.iterations + _PATIENCE
    while search.at.merit > floor + good / 2 and session.iterations < min(limit, deadline):
        if session.stopper.ends_search() or not search.step():
            break
        if search.at.merit < to_beat:
            to_beat, deadline = search.at.merit - good / 10, session.iterations + _PATIENCE
    return search.at
