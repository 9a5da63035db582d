"""Search on from the best point, where that is cheap or the user has asked for a smaller gap."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.homotopy.relaxation import Relaxation
from pyomo_imbd.rounding import starts
from pyomo_imbd.rounding.search import Search
from pyomo_imbd.rounding.trials import Trial, Trials
from pyomo_imbd.subproblems.descent import WORKING_BARRIER

# In iterations, without a time limit: by default, and for a gap that the user has set.
_DEFAULT_EFFORT, _ASKED_EFFORT = 120, 1_000
# Below this barrier, Newton's method is slow to take a new setting.
_LOWEST_BARRIER = 2e-5
# How many choices a kick moves by a step.
_KICKED = 4


def search_further(relaxation: Relaxation) -> None:
    """Descend at a barrier that is low enough to see the gap. With a gap and a time limit, go on
    from random changes to the best settings until one of the two is reached.
    """
    session = relaxation.session
    if session.best is None or relaxation.gap() <= relaxation.wanted_gap:
        return
    effort = _DEFAULT_EFFORT if session.gap is None else _ASKED_EFFORT
    limit = np.inf if relaxation.searches_until_due else session.iterations + effort
    barrier = relaxation.gap() * relaxation.size / relaxation.variables
    trials = Trials(
        relaxation, relaxation.movable, float(np.clip(barrier, _LOWEST_BARRIER, WORKING_BARRIER))
    )
    start = session.best.point.replace(barrier=trials.barrier)
    best = trials.run(trials.nearest(trials.values(start)), np.inf, start)
    if best is None:
        return
    left = (relaxation.gap() - relaxation.wanted_gap) * relaxation.size
    enough, first = best.merit - left, best

    def may_go_on(at: Trial) -> bool:
        return (
            at.merit > enough and session.iterations < limit and not session.stopper.ends_search()
        )

    def descended(trial: Trial) -> Trial:
        search = Search(trials, trial, least_gain=left / 500)
        while may_go_on(search.at) and search.step():
            pass
        return search.at

    best = descended(best)
    random = np.random.default_rng(0)
    while relaxation.searches_until_due and may_go_on(best):
        if kicked := _kicked(trials, best, random):
            best = min(best, descended(kicked), key=lambda trial: trial.merit)
    if best is not first:
        relaxation.stage2(relaxation.choices.nearest(trials.values(best.point)), best.point)


def _kicked(trials: Trials, at: Trial, random: np.random.Generator) -> Trial | None:
    """Pull a few choices a step away, let the others adapt, and round them all again."""
    relaxation, choices = trials.relaxation, trials.choices
    wish = (relaxation.values - np.nan_to_num(at.settings)) / choices.step
    odds = np.where(trials.tier, np.minimum(abs(wish), 1.0) + 0.05, 0.0)
    count = min(random.integers(1, _KICKED + 1), trials.tier.sum())
    settings = at.settings.copy()
    for k in random.choice(len(odds), count, replace=False, p=odds / odds.sum()):
        way = np.sign(wish[k] + random.normal(0, 0.5))
        settings[k] = choices.items[k].stepped(settings[k], way)
    grips = np.where(settings == at.settings, 1e-4, 1e-2) * relaxation.size
    pulled = trials.run(settings, grips, at.point)
    trial = pulled and starts.gradual(trials, pulled.point, (1e-2,))
    return trial if trial and trials.session.within_budget(trial.settings) else None
