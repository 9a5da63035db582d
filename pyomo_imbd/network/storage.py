"""What a storage unit holds. Energies are in per unit times hours."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from math import isfinite

ENERGY_NOT_KEPT = (
    "A single solve does not limit a storage unit's output by the energy that it holds. A schedule "
    "does."
)


@dataclass(frozen=True, slots=True)
class Storage:
    """Makes a generator a storage unit, which charges where its output is negative.

    It begins with `energy`, and keeps from `emin` to `emax`. Charging stores `charge_efficiency`
    of what it draws, and discharging delivers `discharge_efficiency` of what it takes out.
    """

    emax: float
    energy: float = 0.0
    emin: float = 0.0
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0

    def gain(self, output: float, hours: float) -> float:
        """The change in its energy."""
        if output > 0:
            return -hours * output / self.discharge_efficiency
        return -hours * output * self.charge_efficiency

    def faults(self, base_mva: float) -> Iterator[tuple[str, str]]:
        """Each field that cannot be right, and why."""
        low, held, high = (base_mva * each for each in (self.emin, self.energy, self.emax))
        if not (isfinite(high) and high >= 0):
            yield "emax", f"the capacity must be a number of 0 MWh or more, not {high:g}"
        elif not 0 <= low <= high:
            yield "emin", f"the least charge must be from 0 to {high:g} MWh, not {low:g}"
        elif not low - 1e-9 * high <= held <= high * (1 + 1e-9):
            yield "energy", f"the charge of {held:g} MWh is outside its limits, {low:g} to {high:g}"
        for name in ("charge_efficiency", "discharge_efficiency"):
            if not 0 < (share := getattr(self, name)) <= 1:
                yield name, f"an efficiency is above 0 and at most 1, not {share:g}"
