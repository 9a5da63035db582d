"""What a study watches, and the limits that it judges an outage by."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pyomo_imbd.network.elements import Branch, Bus, DcLine, Element
from pyomo_imbd.network.grid import Network
from pyomo_imbd.network.settings import Floats

BranchKey = tuple[int, int, str]

# As a share of the rating, and in per unit. A remote outage changes a flow or a voltage by less.
LOADING_MARGIN, VOLTAGE_MARGIN = 0.01, 0.005


@dataclass(frozen=True)
class VoltageRule:
    """A pair of limits in per unit, for these buses or else for all that are watched."""

    low: float
    high: float
    buses: tuple[int, ...] | None = None


@dataclass(frozen=True)
class Criteria:
    """Elements are known by their keys, so the criteria also fit an edited copy of their network.

    `buses` and `branches` are those that are watched, where None is all. `ratings` and `voltages`
    replace the network's emergency limits. In `changes`, `low` is the largest drop of a voltage
    and `high` its largest rise. Of two rules for one bus the later holds.

    An outage makes a violation of the intact grid worse if it adds more than a margin to it. With
    `new_only`, no other violation of the intact grid counts. `stated` says all this in words.
    """

    buses: tuple[int, ...] | None = None
    branches: tuple[BranchKey, ...] | None = None
    ratings: tuple[tuple[BranchKey, float], ...] = ()
    voltages: tuple[VoltageRule, ...] = ()
    changes: tuple[VoltageRule, ...] = ()
    new_only: bool = False
    loading_margin: float = LOADING_MARGIN
    voltage_margin: float = VOLTAGE_MARGIN
    stated: tuple[str, ...] = field(default=(), compare=False)

    def watches(self, element: Element) -> bool:
        """Anything but a branch is watched with one of its buses."""
        if isinstance(element, Branch):
            return self.branches is None or element.key in self._branch_set
        if self.buses is None:
            return True
        if isinstance(element, DcLine):
            return not self._bus_set.isdisjoint(element.key[:2])
        return (element.number if isinstance(element, Bus) else element.bus) in self._bus_set

    def emergency_ratings(self, network: Network) -> Floats:
        """Of each branch, and infinite where it is not watched."""
        ratings = _emergency(network, "branches", "rating")
        if self.ratings or self.branches is not None:
            given = dict(self.ratings)
            for k, branch in enumerate(network.branches):
                ratings[k] = given.get(branch.key, ratings[k]) if self.watches(branch) else np.inf
        return ratings

    def emergency_voltages(self, network: Network) -> Floats:
        """A row of lower limits and one of upper ones, infinite where a bus is not watched."""
        limits = np.array([_emergency(network, "buses", name) for name in ("vmin", "vmax")])
        self._apply(self.voltages, network, limits)
        limits[:, ~_among(network, self.buses)] = [[-np.inf], [np.inf]]
        return limits

    def largest_changes(self, network: Network) -> Floats | None:
        """A row of each bus's largest drop and one of its largest rise, if any has such a limit."""
        if not self.changes:
            return None
        limits = np.full((2, len(network.buses)), np.inf)
        self._apply(self.changes, network, limits)
        return limits

    def _apply(self, rules: tuple[VoltageRule, ...], network: Network, limits: Floats) -> None:
        for rule in rules:
            chosen = _among(network, self.buses if rule.buses is None else rule.buses)
            limits[:, chosen & ~network.column("buses", "star", bool)] = [[rule.low], [rule.high]]

    @cached_property
    def _bus_set(self) -> frozenset[int]:
        return frozenset(self.buses or ())

    @cached_property
    def _branch_set(self) -> frozenset[BranchKey]:
        return frozenset(self.branches or ())


# Everything is watched, against the network's own emergency limits.
DEFAULT_CRITERIA = Criteria()


def _among(network: Network, buses: tuple[int, ...] | None) -> NDArray[np.bool_]:
    numbers = network.column("buses", "number", int)
    return np.ones(len(numbers), bool) if buses is None else np.isin(numbers, buses)


def _emergency(network: Network, table: str, name: str) -> Floats:
    emergency = network.column(table, f"emergency_{name}")  # None becomes NaN.
    return np.where(np.isnan(emergency), network.column(table, name), emergency)
