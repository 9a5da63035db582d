"""What violations are charged, and so which of two points is the better.

The price of an outage's severity s falls as s grows, so that securing one outage counts for more
than easing another:

    charge = urgency * (LOW s + (HIGH - LOW) s0 log(1 + s / s0))
"""

from __future__ import annotations

import numpy as np

from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.studies.security.tuning import HIGH_PRICE, LOW_PRICE, NEARLY_SECURE


def charges(severity: Floats) -> Floats:
    bend = NEARLY_SECURE * np.log1p(severity / NEARLY_SECURE)
    return np.asarray(LOW_PRICE * severity + (HIGH_PRICE - LOW_PRICE) * bend)


def prices(severity: Floats) -> Floats:
    """The slopes of the charges."""
    return LOW_PRICE + (HIGH_PRICE - LOW_PRICE) / (1 + severity / NEARLY_SECURE)
