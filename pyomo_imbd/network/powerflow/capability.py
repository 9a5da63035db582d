"""Reactive limits and outputs that follow a unit's real power or its voltage."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_imbd.network.grid import Network
from pyomo_imbd.network.powerflow.circuit import Mask, Places
from pyomo_imbd.network.settings import Floats


class Capability(NamedTuple):
    """Each row of `lines` is an `(a, b, c)` of the unit at that place in `lined`.

    The `by_current` units' limits follow their voltage. The `tied` ones give `q_per_p` times `p`.
    """

    lined: Places
    lines: Floats
    by_current: Places
    tied: Places
    q_per_p: Floats

    @staticmethod
    def of(network: Network) -> Capability:
        units = list(enumerate(network.generators))
        lines = [(k, *line) for k, unit in units for line in unit.capability if line[1]]
        table = np.array(lines, float).reshape(-1, 4)
        tied = [k for k, unit in units if unit.q_per_p is not None and not unit.is_load]
        return Capability(
            table[:, 0].astype(np.intp),
            table[:, 1:],
            np.flatnonzero(network.column("generators", "current_limited", bool)),
            np.array(tied, np.intp),
            network.column("generators", "q_per_p")[tied],
        )

    @property
    def is_constant(self) -> bool:
        """Whether no limit follows anything."""
        return not (len(self.lined) or len(self.by_current))

    def without(self, units: Mask) -> Capability:
        """With these units' limits left as they are given."""
        kept = ~units[self.lined]
        return self._replace(
            lined=self.lined[kept],
            lines=self.lines[kept],
            by_current=self.by_current[~units[self.by_current]],
        )

    def limits(self, qmin: Floats, qmax: Floats, p: Floats, vm: Floats) -> tuple[Floats, Floats]:
        """What is left of these limits at each unit's real power and voltage."""
        if self.is_constant:
            return qmin, qmax
        low, high = qmin.copy(), qmax.copy()
        low[self.by_current] *= vm[self.by_current]
        high[self.by_current] *= vm[self.by_current]
        a, b, c = self.lines.T
        edge = ((c - a * p[self.lined]) / b).clip(low[self.lined], high[self.lined])
        np.minimum.at(high, self.lined[b > 0], edge[b > 0])
        np.maximum.at(low, self.lined[b < 0], edge[b < 0])
        return np.minimum(low, high), high
