"""What a controllable `storage` holds."""

from __future__ import annotations

from math import inf

from pyomo_imbd.formats.pandapower.records import Net, NetRow
from pyomo_imbd.network.storage import Storage


def storage_of(net: Net, unit: NetRow) -> Storage | None:
    """A schedule checks the numbers, since no other study depends on them."""
    if (most := unit.number("max_e_mwh", inf)) == inf:
        net.counts["Storage units with no max_e_mwh, whose energy has no limit"] += 1
        return None
    least = unit.number("min_e_mwh", 0)
    if "soc_percent" not in unit.cells:
        net.counts["Storage units with no soc_percent, which begin a schedule empty"] += 1
    held = most * unit.number("soc_percent") / 100 if "soc_percent" in unit.cells else least
    # These two columns are SimBench's, whose efficiencies are shares in spite of the name.
    efficiency = unit.number("efficiency_percent", 1)
    efficiency /= 100 if efficiency > 2 else 1
    if unit.number("self-discharge_percent_per_day", 0):
        net.counts["Storage units whose self-discharge is left out"] += 1
    base = net.base_mva
    return Storage(most / base, held / base, least / base, efficiency, efficiency)
