"""Iterated local search from the best point, where that is cheap or a smaller gap is asked for."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.engine.engine import WORKING_BARRIER
from pyomo_imbd.homotopy.relaxation import Evaluator, Relaxation
from pyomo_imbd.rounding import tuning
from pyomo_imbd.rounding.local_search import LocalSearch
from pyomo_imbd.rounding.proximal import ProximalRounding
from pyomo_imbd.rounding.trials import FIXED, Trial, Trials
from pyomo_imbd.rounding.tuning import Targets


def search_at_a_low_barrier(evaluator: Evaluator, targets: Targets) -> bool:
    """Local search at a barrier low enough to see the gap. No other search can do better after it.

    With a gap and a time limit, it goes on from random changes until one of the two is reached.
    """
    if evaluator.best is None:
        return False
    relaxation = evaluator.relaxation
    effort = tuning.ASKED_EFFORT if targets.is_asked else tuning.FURTHER_EFFORT
    limit = np.inf if targets.until_due else evaluator.iterations + effort
    barrier = evaluator.gap() * relaxation.size / relaxation.variables
    barrier = float(np.clip(barrier, tuning.LOWEST_BARRIER, WORKING_BARRIER))
    trials = Trials(evaluator, relaxation.movable, barrier)
    start = (evaluator.best.waypoint or evaluator.best.point).replace(barrier=barrier)
    first = trials.run(trials.nearest(start), FIXED, start)
    if first is None:
        return True
    left = (evaluator.gap() - targets.wanted) * relaxation.size
    enough = first.merit - left
    least_gain = min(left, targets.good * relaxation.size) / 500

    def may_go_on(at: Trial) -> bool:
        return at.merit > enough and evaluator.iterations < limit and not evaluator.is_late()

    def descended(trial: Trial) -> Trial:
        search = LocalSearch(evaluator, trials, trial, least_gain)
        while may_go_on(search.at) and search.step():
            pass
        return search.at

    best, random = descended(first), np.random.default_rng(0)
    while targets.until_due and may_go_on(best):
        if perturbed := _perturbed(relaxation, evaluator, trials, best, random):
            best = min(best, descended(perturbed), key=lambda trial: trial.merit)
    evaluator.finish_at(None if best is first else best.point)
    return True


def _perturbed(
    relaxation: Relaxation,
    evaluator: Evaluator,
    trials: Trials,
    at: Trial,
    random: np.random.Generator,
) -> Trial | None:
    """Pull a few choices a step away, let the others adapt, and round them all again."""
    choices, (hard, soft) = relaxation.choices, tuning.PERTURBING_WEIGHTS
    lead = (relaxation.values - np.nan_to_num(at.settings)) / choices.step
    odds = np.where(trials.tier, np.minimum(abs(lead), 1.0) + 0.05, 0.0)
    count = min(random.integers(1, tuning.PERTURBED + 1), trials.tier.sum())
    settings = at.settings.copy()
    for k in random.choice(len(odds), count, replace=False, p=odds / odds.sum()):
        way = np.sign(lead[k] + random.normal(0, 0.5))
        settings[k] = choices.items[k].stepped(settings[k], way)
    weights = np.where(settings == at.settings, soft, hard) * relaxation.size
    pulled = trials.run(settings, weights, at.point)
    trial = pulled and ProximalRounding(evaluator, trials).gradual(pulled.point, (hard,))
    return trial if trial and evaluator.within_budget(trial.settings) else None
