"""The homotopy of Stage I: at `nu1` = 1 the grid is shorted and unloaded, and at 0 it is real."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyomo.core import Expression, NonNegativeReals, Param, Var, quicksum

from pyomo_imbd.declarations.factors import add_factors
from pyomo_imbd.declarations.roles import Penalty, Stage1Only, declare, homotopy_block
from pyomo_imbd.network import Network, phases
from pyomo_imbd.network.settings import Floats

# The mutable parameters of the block `homotopy`. Each says how the grid is at `nu1` = 1.
_PARAMETERS = {
    "shorting": (10.0, "Series admittances are larger by this many times their own size"),
    "load_shed": (0.99, "The share of the load that is removed"),
    "limit_margin": (0.1, "Output limits are wider by this, in per unit"),
    "voltage_margin": (0.04, "Tight voltage limits open to this far either side of 1 p.u."),
    "slack_weight": (1e3, "The weight of the slack sources' squares in the scaled objective"),
}


class Deformation:
    """Expressions in `nu1` that the equations share."""

    def __init__(self, m: Any) -> None:
        h = homotopy_block(m)
        for name, (default, doc) in _PARAMETERS.items():
            h.add_component(
                name, Param(initialize=default, mutable=True, within=NonNegativeReals, doc=doc)
            )
        self.nu1 = add_factors(m).nu1
        self.shorting = 1 + h.shorting * self.nu1
        self.loading = 1 - h.load_shed * self.nu1
        self.fading = 1 - self.nu1
        # How voltage drops shrink: with the load, and with the impedances.
        self._flattening = 1 - self.fading / self.shorting
        self._margin = h.limit_margin * self.nu1
        self._flat_band = 1 - h.voltage_margin, 1 + h.voltage_margin
        self._flat_ends = [end() for end in self._flat_band]

    def toward(self, trivial: float, actual: float) -> Any:
        """`trivial` at `nu1` = 1, and `actual` at 0."""
        return actual if actual == trivial else actual + (trivial - actual) * self.nu1

    def flattened(self, trivial: float, actual: float) -> Any:
        """Like `toward`, for a fixed ratio or shift, but at the rate at which voltage drops shrink.

        Any slower, and it would drive more current round a shorted loop than round the real one.
        """
        return actual if actual == trivial else actual + (trivial - actual) * self._flattening

    def voltage_limits(self, low: Any, high: Any) -> tuple[Any, Any]:
        """Widen limits that are too tight for the shorted grid, whose buses have one voltage."""
        (bottom, top), (lowest, highest) = self._flat_band, self._flat_ends
        return (
            low - (low - bottom) * self._flattening if low.value > lowest else low,
            high + (top - high) * self._flattening if high.value < highest else high,
        )

    def limits(self, low: Any, high: Any) -> tuple[Any, Any]:
        """Output limits that shrink with the load, and leave room around zero."""
        return low * self.loading - self._margin, high * self.loading + self._margin


def variable_slack(m: Any) -> None:
    """Fictitious sources, which keep every sub-problem of Stage I feasible."""
    h = m.homotopy
    h.p_slack, h.q_slack = Var(m.buses, initialize=0.0), Var(m.buses, initialize=0.0)
    squares = quicksum(slack**2 for part in (h.p_slack, h.q_slack) for slack in part.values())
    h.penalty = Expression(expr=h.slack_weight * squares)
    declare(h.p_slack, Stage1Only())
    declare(h.q_slack, Stage1Only())
    declare(h.penalty, Penalty())


@dataclass(frozen=True, eq=False)
class NoLoad:
    """The unloaded grid: each bus's angle in `angles`, and each branch's first shift in `shifts`.

    `idle` is the shift at which a branch would carry no current between those angles. It differs
    from the branch's own where that is small, or drives a current round a loop.
    """

    angles: Floats
    shifts: Floats
    idle: Floats

    @staticmethod
    def of(network: Network, fixed: bool) -> NoLoad:
        shifts = network.column("branches", "shift")
        for device in network.devices:
            if device.kind == "shift" and not fixed:
                shifts[device.index] = device.home
        angles = phases.no_load_angles(network, shifts)
        across = phases.angles_across(network, angles)
        return NoLoad(angles, shifts, across + phases.whole_turns(shifts - across))
