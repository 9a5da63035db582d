"""Search on from the best point, where that is cheap or the user has asked for a smaller gap."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.homotopy.evaluator import Evaluator
from pyomo_imbd.homotopy.relaxation import Relaxation
from pyomo_imbd.nlp.problem import Point
from pyomo_imbd.rounding import tuning
from pyomo_imbd.rounding.accuracy import Accuracy
from pyomo_imbd.rounding.first_settings import FirstSettings
from pyomo_imbd.rounding.search import Search
from pyomo_imbd.rounding.trials import FIXED, Trial, Trials
from pyomo_imbd.subproblems.descent import WORKING_BARRIER


def search_further(
    relaxation: Relaxation, evaluator: Evaluator, accuracy: Accuracy
) -> Point | None:
    """The centred point of better settings, found at a barrier low enough to see the gap.

    With a gap and a time limit, it goes on from random changes until one of the two is reached.
    """
    if evaluator.best is None or evaluator.gap() <= accuracy.wanted:
        return None
    effort = tuning.ASKED_EFFORT if accuracy.is_asked else tuning.FURTHER_EFFORT
    limit = np.inf if accuracy.until_due else evaluator.iterations + effort
    barrier = evaluator.gap() * relaxation.size / relaxation.variables
    barrier = float(np.clip(barrier, tuning.LOWEST_BARRIER, WORKING_BARRIER))
    trials = Trials(relaxation, evaluator.solver, relaxation.movable, barrier)
    start = (evaluator.best.waypoint or evaluator.best.point).replace(barrier=barrier)
    first = trials.run(trials.nearest(start), FIXED, start)
    if first is None:
        return None
    left = (evaluator.gap() - accuracy.wanted) * relaxation.size
    enough = first.merit - left
    least_gain = min(left, accuracy.good * relaxation.size) / 500

    def may_go_on(at: Trial) -> bool:
        return at.merit > enough and evaluator.iterations < limit and not evaluator.is_late()

    def descended(trial: Trial) -> Trial:
        search = Search(relaxation, evaluator, trials, trial, least_gain)
        while may_go_on(search.at) and search.step():
            pass
        return search.at

    best, random = descended(first), np.random.default_rng(0)
    while accuracy.until_due and may_go_on(best):
        if kicked := _kicked(relaxation, evaluator, trials, best, random):
            best = min(best, descended(kicked), key=lambda trial: trial.merit)
    return None if best is first else best.point


def _kicked(
    relaxation: Relaxation,
    evaluator: Evaluator,
    trials: Trials,
    at: Trial,
    random: np.random.Generator,
) -> Trial | None:
    """Pull a few choices a step away, let the others adapt, and round them all again."""
    choices, (hard, soft) = relaxation.choices, tuning.KICK_WEIGHTS
    wish = (relaxation.values - np.nan_to_num(at.settings)) / choices.step
    odds = np.where(trials.tier, np.minimum(abs(wish), 1.0) + 0.05, 0.0)
    count = min(random.integers(1, tuning.KICKED + 1), trials.tier.sum())
    settings = at.settings.copy()
    for k in random.choice(len(odds), count, replace=False, p=odds / odds.sum()):
        way = np.sign(wish[k] + random.normal(0, 0.5))
        settings[k] = choices.items[k].stepped(settings[k], way)
    weights = np.where(settings == at.settings, soft, hard) * relaxation.size
    pulled = trials.run(settings, weights, at.point)
    trial = pulled and FirstSettings(relaxation, evaluator, trials).gradual(pulled.point, (hard,))
    return trial if trial and evaluator.within_budget(trial.settings) else None
