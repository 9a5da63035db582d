"""The linearised limits that the next solve is to keep."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_imbd.network.outages.factors import Linear
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.studies.security import tuning
from pyomo_imbd.studies.security.survey import Survey, Watch, weight


class Cut(NamedTuple):
    """`age` counts the rounds since it was made, and `idle` those since its limit bound."""

    watch: Watch
    excess: Linear
    age: int = 0
    idle: int = tuning.MEMORY


def renewed(cuts: Sequence[Cut], survey: Survey) -> list[Cut]:
    """Fresh cuts at the survey's point, and the older ones that have bound of late.

    An excess has a kink wherever a generator meets a limit, and an old cut keeps the next step
    from going back over one. As in a bundle method, it is lowered if it overstates the excess here.
    One that does so by much would only cost money.
    """
    recent = [cut for cut in cuts if cut.idle < tuning.MEMORY]
    idle = {cut.watch: cut.idle for cut in sorted(recent, key=lambda cut: -cut.idle)}
    fresh = dict(survey.linearised({*idle, *survey.pressing()[: tuning.MOST_CUTS]}))
    kept = [
        Cut(watch, excess, 0, idle.get(watch, tuning.MEMORY)) for watch, excess in fresh.items()
    ]
    here = survey.lineariser.quantities
    for cut in recent:
        if cut.age < tuning.OLDEST:
            is_known = cut.watch in fresh and survey.rows[cut.watch.outage].status != "unsolved"
            over = max(cut.excess.at(here) - fresh[cut.watch].at(here), 0) if is_known else 0.0
            if over * weight(cut.watch.limit) < tuning.STALE:
                kept.append(
                    cut._replace(excess=cut.excess.plus(-tuning.RETREAT * over), age=cut.age + 1)
                )
    return kept


def with_margins(cuts: Sequence[Cut], quantities: Floats, expected: Floats) -> list[Cut]:
    """Aimed as far inside each limit as the last step missed it, where none was `expected`."""

    def margin(cut: Cut) -> float:
        missed = cut.excess.at(quantities) * (expected[cut.watch.outage] == 0)
        return float(np.clip(missed, 0, tuning.LARGEST_MARGIN))

    return [cut._replace(excess=cut.excess.plus(margin(cut))) for cut in cuts]


def after_solve(cuts: Sequence[Cut], multipliers: Floats) -> list[Cut]:
    return [
        cut._replace(idle=0 if multiplier > tuning.BINDS else cut.idle + 1)
        for cut, multiplier in zip(cuts, multipliers, strict=True)
    ]


def foreseen(cuts: Sequence[Cut], quantities: Floats, outages: int) -> Floats:
    """Each outage's severity at these quantities, as the cuts have it."""
    excesses: dict[Watch, float] = {}
    for watch, excess, *_ in cuts:
        excesses[watch] = max(excess.at(quantities) - tuning.NEGLIGIBLE, excesses.get(watch, 0.0))
    severity = np.zeros(outages)
    for watch, amount in excesses.items():
        severity[watch.outage] += weight(watch.limit) * amount
    return severity
