"""The limits that a state breaks, in the user's own words and units."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from pyomo_imbd.network.faults import Finding
from pyomo_imbd.network.grid import Network, State
from pyomo_imbd.network.verification import TOLERANCE, band_excesses, excesses

# The change of voltage that counts as much as a per-unit change of power.
VOLTAGE_UNIT = 0.05
# For each limit of `excesses` and `band_excesses`, the kind of its violation and the unit.
_WORDS = {
    "thermal": ("overload", "MVA"),
    "voltage": ("voltage out of limits", "p.u."),
    "angle": ("angle out of limits", "degrees"),
    "tie": ("voltage across a tie", "p.u."),
    "real output": ("real output out of limits", "MW"),
    "reactive output": ("reactive output out of limits", "Mvar"),
    "capability": ("output outside the capability curve", "MVA"),
    "dc line": ("flow out of limits", "MVA"),
    "voltage band": ("voltage out of band", "p.u."),
    "real power band": ("real power out of band", "MW"),
    "reactive power band": ("reactive power out of band", "Mvar"),
}


class Violation(NamedTuple):
    """One limit of one element, and its `excess` in per unit or radians."""

    limit: str
    element: Any
    excess: float

    @property
    def severity(self) -> float:
        """The excess on a scale that voltages and powers share."""
        return self.excess / (VOLTAGE_UNIT if _WORDS[self.limit][1] == "p.u." else 1.0)

    def finding(self, base_mva: float) -> Finding:
        kind, unit = _WORDS[self.limit]
        scale = {"p.u.": 1.0, "degrees": math.degrees(1)}.get(unit, base_mva)
        return Finding(kind, self.element.label, scale * self.excess, unit)


def broken_limits(network: Network, state: State, *, bands: bool = False) -> Iterator[Violation]:
    """The devices' bands count only with `bands`."""
    found = excesses(network, state) | (band_excesses(network, state) if bands else {})
    for limit in filter(found.__contains__, _WORDS):
        elements, amounts = found[limit]
        for k in np.flatnonzero(amounts > TOLERANCE).tolist():
            yield Violation(limit, elements[k], float(amounts[k]))


def violations(network: Network, state: State, *, bands: bool = False) -> list[Finding]:
    """Every limit that is broken, worst first."""
    broken = sorted(broken_limits(network, state, bands=bands), key=lambda each: -each.severity)
    return [each.finding(network.base_mva) for each in broken]


def severity(broken: Collection[Violation]) -> float:
    return sum(each.severity for each in broken)
