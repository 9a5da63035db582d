"""How `nu1` turns the grid into a shorted, unloaded one. At 0 nothing is changed."""

from __future__ import annotations

from typing import Any

from pyomo_imbd.homotopy.declarations import add_factors, homotopy_block

SHORTING = 10.0
LOAD_SHED = 0.99
LIMIT_MARGIN = 0.1
SLACK_WEIGHT = 1e3


class Deformation:
    """Expressions in `nu1` that the equations share."""

    def __init__(self, m: Any) -> None:
        homotopy_block(m)
        self.nu1 = add_factors(m).nu1
        self.shorting = 1 + SHORTING * self.nu1
        self.loading = 1 - LOAD_SHED * self.nu1
        self.fading = 1 - self.nu1
        self._margin = LIMIT_MARGIN * self.nu1

    def toward(self, trivial: float, actual: float) -> Any:
        """`trivial` at `nu1` = 1, and `actual` at 0."""
        return actual if actual == trivial else actual + (trivial - actual) * self.nu1

    def limits(self, low: Any, high: Any) -> tuple[Any, Any]:
        """Output limits that shrink with the load, and leave room around zero."""
        return low * self.loading - self._margin, high * self.loading + self._margin
