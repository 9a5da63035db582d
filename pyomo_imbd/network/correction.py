"""An impedance correction table as a function that Newton's method can follow."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_imbd.network.elements import Branch


def impedance_factor(branch: Branch, setting: Any) -> Any:
    """The factor at `setting`, an expression, or at the branch's own where that is None.

    Corners are rounded off between positions, so the factor has a slope everywhere and is still
    exact at every available setting and at the present one.
    """
    table = branch.correction
    assert table is not None
    control = branch.tap_changer if table.by == "tap" else branch.phase_shifter
    if setting is None or control is None:
        return table.factor(branch.ratio, branch.shift)
    exact = np.array([*control.values, branch.ratio if table.by == "tap" else branch.shift])
    slopes = np.r_[0.0, np.diff(table.factors) / np.diff(table.settings), 0.0]
    factor = table.factors[0]
    for knot, bend in zip(table.settings, np.diff(slopes).tolist(), strict=True):
        if knot <= exact.min():
            factor += bend * (setting - knot)
        elif knot < exact.max():
            gaps = abs(exact - knot)
            reach = 1e-6 if control.continuous else float(gaps[gaps > 1e-9].min(initial=1.0))
            factor += bend * _ramp(setting - knot, reach)
    return factor


def _ramp(x: Any, reach: float) -> Any:
    """max(x, 0) at 0 and beyond `reach`, with a continuous slope."""
    nearness = 1 - abs(x) / reach
    return (x + abs(x) * (1 - ((nearness + abs(nearness)) / 2) ** 2)) / 2
