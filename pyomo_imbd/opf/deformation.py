"""How `nu1` turns the grid into a shorted, unloaded one. At 0 nothing is changed."""

from __future__ import annotations

from typing import Any

from pyomo.core import Expression, Var, quicksum

from pyomo_imbd.homotopy.declarations import add_factors
from pyomo_imbd.subproblems.roles import Penalty, Stage1Only, declare, homotopy_block

SHORTING = 10.0
LOAD_SHED = 0.99
LIMIT_MARGIN = 0.1
FLAT_BAND = 0.04
SLACK_WEIGHT = 1e3


class Deformation:
    """Expressions in `nu1` that the equations share."""

    def __init__(self, m: Any) -> None:
        homotopy_block(m)
        self.nu1 = add_factors(m).nu1
        self.shorting = 1 + SHORTING * self.nu1
        self.loading = 1 - LOAD_SHED * self.nu1
        self.fading = 1 - self.nu1
        # How voltage drops shrink: with the load, and with the impedances.
        self._flattening = 1 - self.fading / self.shorting
        self._margin = LIMIT_MARGIN * self.nu1

    def toward(self, trivial: float, actual: float) -> Any:
        """`trivial` at `nu1` = 1, and `actual` at 0."""
        return actual if actual == trivial else actual + (trivial - actual) * self.nu1

    def flattened(self, trivial: float, actual: float) -> Any:
        """The same for a fixed ratio or shift, in step with the voltage drops.

        Any slower, and it would drive more current round a shorted loop than round the real one.
        """
        return actual if actual == trivial else actual + (trivial - actual) * self._flattening

    def voltage_limits(self, low: Any, high: Any) -> tuple[Any, Any]:
        """Limits that open, where they must, to let a shorted grid have one voltage."""
        below, above = low.value - (1 - FLAT_BAND), (1 + FLAT_BAND) - high.value
        return (
            low - below * self._flattening if below > 0 else low,
            high + above * self._flattening if above > 0 else high,
        )

    def limits(self, low: Any, high: Any) -> tuple[Any, Any]:
        """Output limits that shrink with the load, and leave room around zero."""
        return low * self.loading - self._margin, high * self.loading + self._margin


def variable_slack(m: Any) -> None:
    """Fictitious sources, which keep every sub-problem of Stage I feasible."""
    h = m.homotopy
    h.p_slack, h.q_slack = Var(m.buses, initialize=0.0), Var(m.buses, initialize=0.0)
    squares = quicksum(slack**2 for part in (h.p_slack, h.q_slack) for slack in part.values())
    h.penalty = Expression(expr=SLACK_WEIGHT * squares)
    declare(h.p_slack, Stage1Only())
    declare(h.q_slack, Stage1Only())
    declare(h.penalty, Penalty())
