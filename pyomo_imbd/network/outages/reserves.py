"""Whether the units that respond to an outage have the range to make up for it.

Only units that take no share, such as loads that may be shed, can change that: what they give
before the outage is spared the others.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_imbd.network.outages.factors import Linear, Lineariser
from pyomo_imbd.network.outages.outage import SECURE_WITHIN, Limit, Outage

# The kinds of `Limit`, whose place is an island's, with their signs.
RESERVES = {"upward reserve": 1, "downward reserve": -1}


def mendable_reserves(outage: Outage) -> Iterator[Limit]:
    """Those that fall short by no more than the units without a share could still move."""
    pools = outage.remains.equations.balance.pools
    is_apart = outage.remains.running & (pools.weight == 0)
    for kind, sign in RESERVES.items():
        room = pools.high - pools.base if sign > 0 else pools.base - pools.low
        lacking = _lacking(outage, sign)
        is_mendable = (lacking > 0) & (lacking <= pools.total(np.where(is_apart, room, 0)))
        yield from (Limit(kind, island) for island in np.flatnonzero(is_mendable).tolist())


def reserve_excess(lineariser: Lineariser, outage: Outage, limit: Limit) -> Linear:
    """With a margin, since an outage that lacks any power at all has no power flow."""
    pools, sign = outage.remains.equations.balance.pools, RESERVES[limit.kind]
    is_apart = outage.remains.running & (pools.weight == 0)
    slopes = np.zeros(len(lineariser.quantities))
    lineariser.parts(slopes).p[(pools.pool == limit.place) & ~is_apart] = sign
    excess, places = _lacking(outage, sign)[limit.place] + SECURE_WITHIN, np.flatnonzero(slopes)
    return Linear(float(excess - slopes @ lineariser.quantities), places, slopes[places])


def _lacking(outage: Outage, sign: int) -> np.ndarray:
    equations = outage.remains.equations
    needed, (least, most) = outage.ending.x[equations.at.pools], equations.balance.pools.reach()
    return np.asarray(needed - most if sign > 0 else least - needed)
