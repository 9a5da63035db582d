"""Which steps the line search accepts: Waechter and Biegler's filter, in their symbols."""

from __future__ import annotations

import numpy as np

from pyomo_imbd.nlp.corrector import tuning
from pyomo_imbd.nlp.corrector.barrier import Merit


class Filter:
    """Accepts a step that lowers the infeasibility theta or the barrier objective phi, and never
    returns to a pair that an earlier point dominates.
    """

    def __init__(self, first: Merit) -> None:
        size = max(1.0, first.theta)
        self._theta_min, self._theta_max = tuning.THETA_MIN * size, tuning.THETA_MAX * size
        self._entries: list[tuple[float, float]] = []

    def clear(self) -> None:
        self._entries.clear()

    def accepts(self, old: Merit, new: Merit, mu: float, alpha: float, slope: float) -> bool:
        """For a step of length `alpha`, along which phi has this slope:

        (18)  theta+ < (1 - gamma_theta) theta  or  phi+ <= phi - gamma_phi theta
        (19)  slope < 0  and  alpha (-slope)**s_phi > theta**s_theta          switching
        (20)  phi+ <= phi + eta_phi alpha slope                               Armijo
        """
        old_phi = old.phi(mu)
        phi = new.phi(mu) - tuning.ROUNDING * abs(old_phi)
        if not (np.isfinite(phi) and new.theta <= self._theta_max):
            return False
        if any(new.theta >= entry[0] and phi >= entry[1] for entry in self._entries):
            return False
        is_switching = (
            slope < 0 and alpha * np.power(-slope, tuning.S_PHI) > old.theta**tuning.S_THETA
        )
        if is_switching and old.theta <= self._theta_min:
            is_armijo = phi <= old_phi + tuning.ETA_PHI * alpha * slope
            return is_armijo
        margin = (1 - tuning.GAMMA_THETA) * old.theta, old_phi - tuning.GAMMA_PHI * old.theta
        if new.theta >= margin[0] and phi > margin[1]:
            return False
        self._entries.append(margin)
        return True
