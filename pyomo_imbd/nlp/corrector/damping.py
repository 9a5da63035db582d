"""What is added to the Hessian's diagonal so that Newton's step goes downhill."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

import numpy as np

from pyomo_imbd.nlp.corrector import tuning


class Damping:
    """Waechter and Biegler's inertia correction. It `is_settling` while it ends a creep."""

    def __init__(self) -> None:
        self.is_settling, self._last = False, 0.0
        self._recent: deque[tuple[float, float]] = deque(maxlen=tuning.CREEP_STEPS)

    def candidates(self) -> Iterator[float]:
        if self.is_settling:
            damping = tuning.SETTLING_DAMPING
        else:
            yield 0.0
            lowered = max(self._last / tuning.DAMPING_DECAY, tuning.LEAST_DAMPING)
            damping = lowered if self._last else tuning.FIRST_DAMPING
        while damping < tuning.MOST_DAMPING:
            yield damping
            damping *= tuning.DAMPING_GROWTH if self._last else tuning.FIRST_DAMPING_GROWTH

    def note(self, damping: float, phi: float, cost: float) -> None:
        """A step with this damping has reached the barrier objective `phi`."""
        self._last = damping or self._last
        self._recent.append((phi, damping))
        phis, dampings = zip(*self._recent, strict=True)
        is_creeping = np.ptp(phis) < tuning.CREEP_GAIN * abs(cost) and any(dampings)
        if len(phis) == tuning.CREEP_STEPS and (self.is_settling or is_creeping):
            self.is_settling = not self.is_settling  # if it did not settle, it was not there yet
            self._recent.clear()

    def forget_creep(self) -> None:
        self._recent.clear()
        self.is_settling = False
