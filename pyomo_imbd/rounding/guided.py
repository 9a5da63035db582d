"""The default strategy: the nearest settings, and a search where they fail or cost too much."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_imbd.homotopy.relaxation import Evaluator
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.rounding import tuning
from pyomo_imbd.rounding.batches import share_moved_far
from pyomo_imbd.rounding.branching import branch_on_settings
from pyomo_imbd.rounding.coarse_to_fine import restart_from_random_anchors, search_coarse_to_fine
from pyomo_imbd.rounding.decisions import DecisionSearch
from pyomo_imbd.rounding.iterated_search import search_at_a_low_barrier
from pyomo_imbd.rounding.priors import least_cost, try_initial_values, try_priors, undo_idle_moves
from pyomo_imbd.rounding.sensitivity import try_voltage_sensitivity
from pyomo_imbd.rounding.tuning import Size, Targets


class Phase(NamedTuple):
    """`run` offers what it finds to the incumbent. If it returns True, the search is over."""

    name: str
    applies: Callable[[Evaluator, Targets], bool]
    run: Callable[[Evaluator, Targets], bool | None]


def first_settings(evaluator: Evaluator) -> Floats:
    """The nearest, or those that the run began with if they are still good."""
    relaxation = evaluator.relaxation
    if relaxation.known is None or _has_strayed(evaluator, Targets.of(evaluator)):
        return relaxation.nearest()
    return relaxation.settings_at(relaxation.known.point)


def search(evaluator: Evaluator) -> Floats:
    """Run the `PHASES` until the gap is small enough, and return the best settings of any."""
    relaxation, targets = evaluator.relaxation, Targets.of(evaluator)
    best = evaluator.best
    if (decisions := relaxation.movable & evaluator.engine.program.decisions).any():
        try_initial_values(evaluator)
        DecisionSearch(evaluator, targets, decisions, _round_and_search).run()
        best = evaluator.best
    elif relaxation.movable.any():
        try_priors(evaluator, targets)
        if not relaxation.choices.has_prior[relaxation.movable].all():
            try_initial_values(evaluator)
        ran = [] if evaluator.gap() <= targets.without_search else _run_phases(evaluator, targets)
        best = evaluator.best
        # A rounding moves only what the relaxation moved, but a search also what gains nothing.
        has_searched = any(phase is not _SENSITIVITY for phase in ran)
        if best and has_searched and not (targets.keeps_known(evaluator) or evaluator.is_late()):
            best = undo_idle_moves(evaluator, best)
    if best is None:
        return relaxation.nearest()
    return relaxation.settings_at(evaluator.polished(best).point)


def _round_and_search(evaluator: Evaluator) -> None:
    evaluator.stage2(first_settings(evaluator), failures=0)
    search(evaluator)


def _run_phases(evaluator: Evaluator, targets: Targets) -> list[Phase]:
    ran = []
    for phase in PHASES:
        if evaluator.gap() > targets.wanted and phase.applies(evaluator, targets):
            ran.append(phase)
            if phase.run(evaluator, targets):
                break
    return ran


def _is_hidden_by_the_barrier(evaluator: Evaluator, targets: Targets) -> bool:
    """Whether the working barrier adds more to the cost than the rounding does.

    A search there would mostly move settings toward the middle of their ranges. A smaller problem
    can afford both searches, and a known solution is left to the one that gives up sooner.
    """
    relaxation = evaluator.relaxation
    is_new = targets.size is Size.LARGE and relaxation.known is None
    return is_new and evaluator.gap(relaxation.centred.cost) < 0


def _is_worth_branching(evaluator: Evaluator, targets: Targets) -> bool:
    enough = targets.wanted if targets.is_asked else tuning.POOR_GAP
    return targets.size is Size.SMALL and evaluator.gap() > enough


def _is_worth_restarting(evaluator: Evaluator, targets: Targets) -> bool:
    """For want of any solution, or of a fair one where the problem is too large for branching.

    With decisions, other values of those are the better hope.
    """
    if evaluator.engine.program.decisions.any():
        return False
    is_new = targets.size is Size.MEDIUM and evaluator.relaxation.known is None
    return evaluator.best is None or (is_new and evaluator.gap() > tuning.POOR_GAP)


def _is_worth_going_on(evaluator: Evaluator, targets: Targets) -> bool:
    is_cheap = targets.size is not Size.LARGE
    return targets.is_asked or (is_cheap and not targets.keeps_known(evaluator))


def _is_worth_checking_alone(evaluator: Evaluator, targets: Targets) -> bool:
    """On a large problem, a sensitivity for each choice costs as much as dozens of iterations."""
    if targets.keeps_known(evaluator):
        return False
    return targets.size is not Size.LARGE or share_moved_far(evaluator) < tuning.OVERLAPPING


_SENSITIVITY = Phase("sensitivity rounding", _is_worth_checking_alone, try_voltage_sensitivity)
# From the cheapest to the dearest.
PHASES = (
    Phase("branch and bound", lambda _, targets: targets.size is Size.TINY, branch_on_settings),
    _SENSITIVITY,
    Phase("local search of fine steps", _is_hidden_by_the_barrier, search_at_a_low_barrier),
    Phase(
        "local search, coarse to fine",
        lambda evaluator, targets: evaluator.gap() > targets.good,
        search_coarse_to_fine,
    ),
    Phase("branch and bound on what is left", _is_worth_branching, branch_on_settings),
    Phase("random restarts", _is_worth_restarting, restart_from_random_anchors),
    Phase("iterated local search", _is_worth_going_on, search_at_a_low_barrier),
)


def _has_strayed(evaluator: Evaluator, targets: Targets) -> bool:
    """Whether the known settings that are over a step from their relaxed values may cost much.

    On a small problem any gap counts, since rounding again is cheaper than branching.
    """
    relaxation = evaluator.relaxation
    known, choices = relaxation.known, relaxation.choices
    if known is None or evaluator.gap() <= targets.good:
        return False
    if targets.size <= Size.SMALL:
        return True
    settings = choices.at(known.point)
    is_far = abs(settings - relaxation.values) > choices.step
    rounded = np.where(is_far, relaxation.nearest(), settings)
    return evaluator.gap(least_cost(relaxation, known, rounded)) > targets.good
