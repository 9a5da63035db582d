"""The limits that a state breaks, in the user's own words and units."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyomo_imbd.network.faults import Finding
from pyomo_imbd.network.grid import Network, State
from pyomo_imbd.network.phases import limited_shifts, wrapped
from pyomo_imbd.network.physics import flows
from pyomo_imbd.network.verification import TOLERANCE, band_excesses, controlled, excesses

# The change of voltage that counts as much as a per-unit change of power.
VOLTAGE_UNIT = 0.05
# In a ranking, this excess of voltage stands beside an overload of 100 %: 0.05 p.u. beside 25 %.
VOLTAGE_AS_A_RATING = 0.2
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

    @property
    def rank(self) -> tuple[bool, float]:
        """For sorting: limits before bands, and an overload by its share of the rating."""
        scale = VOLTAGE_AS_A_RATING if _WORDS[self.limit][1] == "p.u." else 1.0
        scale = self.element.rating if self.limit == "thermal" else scale
        return self.limit.endswith("band"), -self.excess / scale if scale else -math.inf

    def finding(self, base_mva: float) -> Finding:
        kind, unit = _WORDS[self.limit]
        return Finding(kind, self.element.label, _scale(unit, base_mva) * self.excess, unit)


def _scale(unit: str, base_mva: float) -> float:
    return {"p.u.": 1.0, "degrees": math.degrees(1)}.get(unit, base_mva)


class Gauge:
    """Reads, in one state, the quantity that a violation is of."""

    def __init__(self, network: Network, state: State) -> None:
        self._network, self._state, self._flows = network, state, flows(network, state)

    def read(self, violation: Violation) -> tuple[float, float]:
        """Its value and the nearer limit, in the finding's unit. NaN where it is no one number."""
        value, low, high = self._with_limits(violation.limit, violation.element)
        scale = _scale(_WORDS[violation.limit][1], self._network.base_mva)
        return scale * value, scale * (high if value - high > low - value else low)

    def _with_limits(self, limit: str, element: Any) -> tuple[float, float, float]:
        state, flow, at = self._state, self._flows, self._network.bus_index
        if (k := self._places.get((type(element), element.key))) is None:
            return math.nan, math.nan, math.nan
        match limit:
            case "voltage":
                return state.vm[k], element.vmin, element.vmax
            case "thermal":
                ends = np.abs([flow.from_end[k], flow.to_end[k]]) / element.rating_factors
                vm = state.vm[[at[element.from_bus], at[element.to_bus]]]
                return max(ends / vm if element.current_limited else ends), -np.inf, element.rating
            case "angle":
                across = state.va[at[element.from_bus]] - state.va[at[element.to_bus]]
                spread = self._centres[k] + wrapped(across - self._centres[k])
                return spread, element.angle_min, element.angle_max
            case "real output":
                return state.pg[k], element.pmin, element.pmax
            case "reactive output":
                scale = state.vm[at[element.bus]] if element.current_limited else 1.0
                return state.qg[k] / scale, element.qmin, element.qmax
        if (band := self._bands.get((limit, k))) is None:
            return math.nan, math.nan, math.nan
        if band.quantity == "voltage":
            return state.vm[k], band.low, band.high
        power = flow.from_end[k]
        return power.real if band.quantity == "real power" else power.imag, band.low, band.high

    @cached_property
    def _places(self) -> dict[tuple[type, Any], int]:
        tables: Any = self._network.buses, self._network.branches, self._network.generators
        return {(type(each), each.key): k for table in tables for k, each in enumerate(table)}

    @cached_property
    def _bands(self) -> dict[tuple[str, int], Any]:
        return {(f"{band.quantity} band", band.place): band for band in controlled(self._network)}

    @cached_property
    def _centres(self) -> Any:
        return limited_shifts(self._network, self._state.shift)


def broken_limits(network: Network, state: State, *, bands: bool = False) -> Iterator[Violation]:
    """The devices' bands count only with `bands`."""
    found = excesses(network, state) | (band_excesses(network, state) if bands else {})
    for limit in filter(found.__contains__, _WORDS):
        elements, amounts = found[limit]
        for k in np.flatnonzero(amounts > TOLERANCE).tolist():
            yield Violation(limit, elements[k], float(amounts[k]))


def ranked(network: Network, state: State, *, bands: bool = False) -> list[Violation]:
    """Every limit that is broken, worst first."""
    return sorted(broken_limits(network, state, bands=bands), key=lambda each: each.rank)


def violations(network: Network, state: State, *, bands: bool = False) -> list[Finding]:
    return [each.finding(network.base_mva) for each in ranked(network, state, bands=bands)]


def severity(broken: Collection[Violation]) -> float:
    return sum(each.severity for each in broken)
