"""What links a schedule's periods, storage and ramps, and the check of outputs against them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_imbd.network.elements import Generator
from pyomo_imbd.network.grid import Network, State
from pyomo_imbd.network.settings import Floats
from pyomo_imbd.network.verification import TOLERANCE


class Breach(NamedTuple):
    """A limit on `energy`, by so many MWh, or on a `ramp`, by so many MW."""

    limit: str
    unit: Generator
    period: int
    amount: float


def storage_units(networks: Sequence[Network]) -> list[Generator]:
    """Each as it is in the first period that has it, whose charge it begins with."""
    units = {u.key: u for n in reversed(networks) for u in reversed(n.generators) if u.storage}
    return list(units.values())[::-1]


def outputs_of(units: Sequence[Generator], states: Sequence[tuple[Network, State]]) -> Floats:
    """Periods by units. It is NaN where a unit is out of service."""
    rows = (
        dict(zip((unit.key for unit in network.generators), state.pg.tolist(), strict=True))
        for network, state in states
    )
    outputs = [[row.get(unit.key, np.nan) for unit in units] for row in rows]
    return np.reshape(outputs, (len(states), len(units)))


def energies(units: Sequence[Generator], outputs: Floats, hours: Sequence[float]) -> Floats:
    """What storage units hold at the end of each period, from their outputs alone."""
    held = np.zeros(outputs.shape)
    for k, unit in enumerate(units):
        assert unit.storage is not None
        gains = map(unit.storage.gain, np.nan_to_num(outputs[:, k]).tolist(), hours)
        held[:, k] = unit.storage.energy + np.cumsum(list(gains))
    return held


class Links:
    """The `units` whose periods are linked. Those that store energy come first.

    Arrays are periods by units, and NaN where a unit is out of service. `ramps[t]` limits the
    change from period t to the next. Unless the end is free, the last `emin` is the first charge.
    """

    def __init__(self, networks: Sequence[Network], ramp: float | None, free_end: bool) -> None:
        self.base_mva, self.stores = networks[0].base_mva, storage_units(networks)
        self.hours = np.array([network.interval_hours for network in networks], float)
        every = {unit.key: unit for unit in self.stores}
        if ramp is not None:
            every |= {u.key: u for n in networks for u in n.generators if u.key not in every}
        column_of = {key: column for column, key in enumerate(every)}
        pmin, pmax, emin, emax = np.full((4, len(networks), len(every)), np.nan)
        for period, network in enumerate(networks if every else ()):
            for unit in network.generators:
                if (column := column_of.get(unit.key)) is not None:
                    pmin[period, column], pmax[period, column] = unit.pmin, unit.pmax
                    if unit.storage:
                        emin[period, column], emax[period, column] = (
                            unit.storage.emin,
                            unit.storage.emax,
                        )
        ramps, count = self._ramps(pmin, pmax, ramp), len(self.stores)
        is_linked = (np.arange(len(every)) < count) | np.isfinite(ramps).any(axis=0)
        self.units = [
            unit for unit, linked in zip(every.values(), is_linked, strict=True) if linked
        ]
        self.pmin, self.pmax, self.ramps = (table[:, is_linked] for table in (pmin, pmax, ramps))
        self.storages = [unit.storage for unit in self.stores if unit.storage]
        self.emin = np.where(np.isnan(emin[:, :count]), self.of_storage("emin"), emin[:, :count])
        self.emax = np.where(np.isnan(emax[:, :count]), self.of_storage("emax"), emax[:, :count])
        if not free_end:
            self.emin[-1] = self.of_storage("energy").clip(self.emin[-1], self.emax[-1])

    def _ramps(self, pmin: Floats, pmax: Floats, share: float | None) -> Floats:
        """Infinite where the unit's own limits are tighter, or it is held in both periods."""
        largest = np.fmax.reduce(np.where(pmax > 0, pmax, -pmin), axis=0)
        between = (self.hours[:-1] + self.hours[1:]) / 2
        with np.errstate(invalid="ignore"):
            limits = np.outer(between, largest) * (np.nan if share is None else share)
            widest = np.maximum(pmax[1:] - pmin[:-1], pmax[:-1] - pmin[1:])
        is_free = pmin < pmax
        return np.where((limits < widest) & (is_free[1:] | is_free[:-1]), limits, np.inf)

    def of_storage(self, name: str) -> Floats:
        return np.array([getattr(storage, name) for storage in self.storages], float)

    def breaches(self, outputs: Floats) -> Iterator[Breach]:
        """The worst of each unit and kind."""
        held = energies(self.stores, outputs[:, : len(self.stores)], self.hours.tolist())
        beyond = np.maximum(self.emin - held, held - self.emax)
        changes = np.nan_to_num(abs(np.diff(outputs, axis=0))) - self.ramps
        # An energy adds up the errors of all earlier outputs.
        allowance = TOLERANCE * max(1.0, self.hours.sum() / 24)
        for limit, excess, allowed, first in (
            ("energy", beyond, allowance, 0),
            ("ramp", changes, TOLERANCE, 1),
        ):
            for column in np.flatnonzero((excess > allowed).any(axis=0)).tolist():
                period = int(excess[:, column].argmax())
                amount = self.base_mva * float(excess[period, column])
                yield Breach(limit, self.units[column], first + period, amount)
