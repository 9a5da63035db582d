"""The default rounding: the nearest settings, and a search where they fail or cost too much."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.homotopy.evaluator import Evaluator
from pyomo_imbd.homotopy.relaxation import Relaxation
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.problem import Point
from pyomo_imbd.options import Options
from pyomo_imbd.rounding import tuning
from pyomo_imbd.rounding.accuracy import Accuracy
from pyomo_imbd.rounding.branching import branch_and_bound, is_small, is_tiny
from pyomo_imbd.rounding.further import search_further
from pyomo_imbd.rounding.homing import sent_home
from pyomo_imbd.rounding.priors import at_priors, least_cost
from pyomo_imbd.rounding.sensitivity import voltage_sensitivity
from pyomo_imbd.rounding.tiers import search_in_tiers
from pyomo_imbd.subproblems.solved import Solved


def guided(relaxation: Relaxation, evaluator: Evaluator, options: Options) -> Floats:
    accuracy, best = Accuracy.of(relaxation, options), evaluator.best
    if relaxation.movable.any():
        if relaxation.known is None or _has_strayed(relaxation, evaluator, accuracy):
            evaluator.stage2(relaxation.nearest(), failures=0)
        if unmoved := at_priors(relaxation, evaluator, accuracy):
            evaluator.polished(unmoved)
        is_done = evaluator.gap() <= accuracy.without_search
        best = evaluator.best if is_done else _searched(relaxation, evaluator, accuracy)
    if best is None:
        return relaxation.nearest()
    return relaxation.settings_at(evaluator.polished(best).point)


def _searched(relaxation: Relaxation, evaluator: Evaluator, accuracy: Accuracy) -> Solved | None:
    """Try the ways from the cheapest to the dearest, and return the best point of any."""

    def keeps_known() -> bool:
        return accuracy.keeps_known(relaxation, evaluator)

    def finish(found: Point | None) -> None:
        if found is not None:
            evaluator.stage2(relaxation.settings_at(found), found)

    if not (is_tiny(relaxation) and branch_and_bound(relaxation, evaluator, accuracy)):
        if not keeps_known():
            evaluator.stage2(voltage_sensitivity(relaxation, evaluator), failures=0)
        if evaluator.gap() <= accuracy.wanted:
            return evaluator.best
        is_fine = _is_hidden_by_the_barrier(relaxation, evaluator, accuracy)
        if evaluator.gap() > accuracy.good and not is_fine:
            finish(search_in_tiers(relaxation, evaluator, accuracy))
        is_left_open = evaluator.gap() > (accuracy.wanted if accuracy.is_asked else tuning.POOR_GAP)
        may_branch = is_left_open and is_small(relaxation) and not is_tiny(relaxation)
        is_closed = may_branch and branch_and_bound(relaxation, evaluator, accuracy)
        goes_on = is_fine or accuracy.is_asked or (accuracy.is_cheap and not keeps_known())
        if goes_on and not is_closed:
            finish(search_further(relaxation, evaluator, accuracy))
    best = evaluator.best
    if best is None or keeps_known() or evaluator.is_late():
        return best
    return sent_home(relaxation, evaluator, best)


def _is_hidden_by_the_barrier(
    relaxation: Relaxation, evaluator: Evaluator, accuracy: Accuracy
) -> bool:
    """Whether the working barrier adds more to the cost than the rounding does.

    A search there would mostly move settings toward the middle of their ranges. A cheap problem
    can afford both searches, and a known solution is left to the one that gives up sooner.
    """
    if accuracy.is_cheap or relaxation.known is not None:
        return False
    return evaluator.gap(relaxation.centred.cost) < 0


def _has_strayed(relaxation: Relaxation, evaluator: Evaluator, accuracy: Accuracy) -> bool:
    """Whether the known settings that are over a step from their relaxed values may cost much.

    On a small problem any gap counts, since rounding again is cheaper than branching.
    """
    known, choices = relaxation.known, relaxation.choices
    if known is None or evaluator.gap() <= accuracy.good:
        return False
    if is_small(relaxation):
        return True
    settings = choices.at(known.point)
    is_far = abs(settings - relaxation.values) > choices.step
    rounded = np.where(is_far, relaxation.nearest(), settings)
    return evaluator.gap(least_cost(relaxation, known, rounded)) > accuracy.good
