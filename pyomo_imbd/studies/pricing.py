"""How much of a custom objective is the network's cost, which turns its duals into money."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from pyomo.core import value

from pyomo_imbd.nlp.arrays import Floats

# Of the bill for energy: small enough for a curved objective, and far above rounding.
_NUDGE = 1e-3
_SAME_WEIGHT = 1e-4


def cost_weight(m: Any, objective: Any, base_mva: float) -> float | None:
    """The objective's slope in the cost, or None if it has none that all generators share.

    However an objective was put together, the cost enters it through `m.price`, so the slope is
    measured by nudging the prices. The model must hold its solution.
    """
    prices = list(m.price.values())
    output = base_mva * np.array([m.pg[key].value or 0.0 for key in m.price])
    if objective is None or not output.any():
        return None
    size = _NUDGE * (np.average([abs(p.value) for p in prices], weights=abs(output)) or 1.0)
    even = size * np.sign(output)
    weight, tilted = (
        _change(objective, prices, nudges) / (nudges @ output)
        for nudges in (even, even * np.linspace(0.5, 1.5, len(prices)))
    )
    if weight == 0 or not math.isclose(weight, tilted, rel_tol=_SAME_WEIGHT):
        return None
    return float(f"{weight:.9g}")  # so that a weight of 1 is exactly 1


def _change(objective: Any, prices: list[Any], nudges: Floats) -> float:
    """By a central difference. The prices are left as they were."""
    before = [price.value for price in prices]

    def set_prices(numbers: list[float]) -> None:
        for price, number in zip(prices, numbers, strict=True):
            price.value = number

    def objective_at(numbers: Floats) -> float:
        set_prices(numbers.tolist())
        return float(value(objective))

    try:
        return objective_at(before + nudges / 2) - objective_at(before - nudges / 2)
    except (ArithmeticError, TypeError, ValueError):  # the nudge left a function's domain
        return math.nan
    finally:
        set_prices(before)
