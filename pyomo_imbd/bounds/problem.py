"""The problem that a bound is proved for."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyomo_imbd.network import Network
from pyomo_imbd.network.grid import connected_components
from pyomo_imbd.network.settings import Floats


@dataclass(frozen=True)
class Problem:
    """The least of `minimised` over a network's operating points, within all its limits.

    With `fixed`, the devices stay where they are, and with `continuous` they may lie between
    their settings. The branches whose keys are in `switchable` may be open, and the generators in
    `committable` off. `dropped` names the restrictions that the bound leaves out.
    """

    network: Network
    minimised: str = "cost"
    fixed: bool = False
    continuous: bool = False
    switchable: Collection[Any] = frozenset()
    committable: Collection[Any] = frozenset()
    dropped: tuple[str, ...] = ()
    remark: str = ""

    def dropping(self, *restrictions: str) -> Problem:
        return replace(self, dropped=(*self.dropped, *restrictions))

    @property
    def notices(self) -> list[str]:
        names = "; ".join(self.dropped)
        left_out = f"The bound leaves out these restrictions, which can only lower it: {names}."
        return [*[left_out] * bool(names), *[self.remark] * bool(self.remark)]

    @cached_property
    def voltages(self) -> tuple[Floats, Floats]:
        """The least and the greatest magnitude at each bus."""
        low, high = (self.network.column("buses", end) for end in ("vmin", "vmax"))
        return np.maximum(low, 0.0), np.maximum(high, 0.0)

    @cached_property
    def is_unlimited_tie(self) -> NDArray[np.bool_]:
        column = self.network.column
        return column("branches", "is_tie", bool) & np.isinf(column("branches", "rating"))

    @cached_property
    def nodes(self) -> NDArray[np.intp]:
        """Each bus's balance. Buses share one where a tie without a rating carries any flow."""
        ends = (self.network.places("branches", end) for end in ("from_bus", "to_bus"))
        tied = (end[self.is_unlimited_tie] for end in ends)
        return connected_components(len(self.network.buses), *tied)
