"""The default rounding: the nearest settings, and a search where they fail or cost too much."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.homotopy.relaxation import Relaxation
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.rounding.branching import branch_and_bound, is_small
from pyomo_imbd.rounding.further import search_further
from pyomo_imbd.rounding.homing import send_home
from pyomo_imbd.rounding.sensitivity import sensitivity
from pyomo_imbd.rounding.tiers import search_in_tiers
from pyomo_imbd.subproblems.descent import WORKING_BARRIER
from pyomo_imbd.subproblems.holding import fixed_at, marginals
from pyomo_imbd.subproblems.solver import Solved


def guided(relaxation: Relaxation) -> Floats:
    """Every way leaves what it finds in the session, which keeps the best verified point."""
    session, choices = relaxation.session, relaxation.choices
    if relaxation.movable.any():
        if relaxation.incumbent is None or _has_strayed(relaxation, relaxation.incumbent):
            relaxation.stage2(relaxation.nearest(), failures=0)
        _try_priors(relaxation)
        if relaxation.gap() > relaxation.wanted_gap:
            _search(relaxation)
    if session.best is None:
        return relaxation.nearest()
    return choices.nearest(relaxation.polish(session.best).point.x[choices.columns])


def _search(relaxation: Relaxation) -> None:
    if not branch_and_bound(relaxation):
        if not relaxation.keeps_incumbent():
            relaxation.stage2(sensitivity(relaxation), failures=0)
        if relaxation.gap() <= relaxation.wanted_gap:
            return
        if relaxation.gap() > relaxation.good_gap:
            search_in_tiers(relaxation)
        is_asked = relaxation.session.gap is not None
        if is_asked or (relaxation.is_cheap and not relaxation.keeps_incumbent()):
            search_further(relaxation)
    if not relaxation.keeps_incumbent():
        send_home(relaxation)


def _try_priors(relaxation: Relaxation) -> None:
    """Solve with nothing moved, so as never to cost more than priors that are available."""
    session, choices = relaxation.session, relaxation.choices
    available = abs(choices.priors - choices.home) < 1e-9
    wanted = choices.has_prior if relaxation.gap() > relaxation.good_gap else available
    home = np.where(relaxation.movable, choices.home, relaxation.nearest())
    if not wanted[relaxation.movable].all() or relaxation.known(home):
        return
    if _may_gain(relaxation, relaxation.optimum, home) > 0:
        solved = relaxation.afresh(fixed_at(session, relaxation.problem, home), home)
        if solved.converged and relaxation.gap(solved.cost - _surcharge(relaxation, solved)) > 0:
            relaxation.polish(solved)


def _has_strayed(relaxation: Relaxation, known: Solved) -> bool:
    """Whether the settings that are over a step from their relaxed values may cost much.

    On a small problem any gap counts, since rounding again is cheaper than branching.
    """
    if relaxation.gap() <= relaxation.good_gap:
        return False
    if is_small(relaxation):
        return True
    settings = known.point.x[relaxation.choices.columns]
    is_far = abs(settings - relaxation.values) > relaxation.choices.step
    return (
        _may_gain(relaxation, known, np.where(is_far, relaxation.nearest(), settings))
        > relaxation.good_gap
    )


def _may_gain(relaxation: Relaxation, solved: Solved, settings: Floats) -> float:
    """The most that these settings can beat the best point by, going by the slopes at `solved`."""
    change = settings - solved.point.x[relaxation.choices.columns]
    least = solved.cost + float(marginals(relaxation.session, solved.point) @ change)
    return relaxation.gap(least)


def _surcharge(relaxation: Relaxation, centred: Solved) -> float:
    """What the barrier may have added to a cost: about what it added to the relaxed one, if that
    is known, and at most the barrier for each multiplier.
    """
    point = centred.point
    most = WORKING_BARRIER * np.count_nonzero(np.r_[point.y, point.z_lower, point.z_upper])
    return 1.2 * abs(relaxation.centred_cost - relaxation.optimum.cost) or float(most)
