"""Every limit that one outage breaks, with its values before and after."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from pyomo_imbd.network.outages.outage import KINDS, SECURE_WITHIN, THERMAL, Outage
from pyomo_imbd.network.settings import Floats
from pyomo_imbd.network.violations import VOLTAGE_AS_A_RATING

# What an outage does to a limit that is broken after it.
STANDING, WORSE, NEW = range(3)
_TYPES = {"kind": np.int8, "place": np.int32, "effect": np.int8}


@dataclass(frozen=True, eq=False)
class LimitViolations:
    """Arrays with an entry for each, since a list of outages may have millions.

    `kind` is a place in `KINDS`, and `place` that of the bus or branch. Values are in per unit.
    The `limit` of a change of voltage is its largest size.
    """

    kind: Any = ()
    place: Any = ()
    before: Any = ()
    after: Any = ()
    limit: Any = ()
    effect: Any = ()

    def __post_init__(self) -> None:
        for name, values in list(vars(self).items()):
            object.__setattr__(self, name, np.asarray(values, _TYPES.get(name, float)))

    @staticmethod
    def after_outage(outage: Outage) -> LimitViolations:
        """Those that count by the criteria."""
        limits, intact, found = outage.limits, outage.limits.intact, []
        for kind, excess in outage.excess.items():
            if len(places := np.flatnonzero(excess > SECURE_WITHIN)):
                assert intact is not None
                if kind == THERMAL:
                    values = intact.loading[places], outage.loading(places)
                else:
                    values = intact.vm[places], outage.vm[places]
                tolerated = intact.tolerated[kind][places]
                is_worse = outage.gross_excess[kind][places] - tolerated > SECURE_WITHIN
                effect = np.where(tolerated == 0, NEW, is_worse * WORSE)
                codes = np.full(len(places), KINDS.index(kind))
                found.append((codes, places, *values, limits.of_kind(kind)[places], effect))
        if not found:
            return NO_VIOLATIONS
        return LimitViolations(*map(np.concatenate, zip(*found, strict=True)))

    @staticmethod
    def joined(several: Sequence[LimitViolations]) -> LimitViolations:
        names = [field.name for field in fields(LimitViolations)]
        each = [NO_VIOLATIONS, *several]
        return LimitViolations(*(np.concatenate([getattr(e, n) for e in each]) for n in names))

    def __len__(self) -> int:
        return len(self.kind)

    def __getitem__(self, chosen: Any) -> LimitViolations:
        return LimitViolations(*(values[chosen] for values in vars(self).values()))

    @property
    def is_thermal(self) -> Any:
        return self.kind == KINDS.index(THERMAL)

    @property
    def value(self) -> Floats:
        """What the limit is on: the flow, the voltage, or the size of its change."""
        is_change = self.kind > KINDS.index(THERMAL)
        return np.where(is_change, abs(self.after - self.before), self.after)

    @property
    def severity(self) -> Floats:
        """The excess as a share of the rating, and a voltage's on a like scale."""
        scale = np.where(self.is_thermal, self.limit, VOLTAGE_AS_A_RATING)
        with np.errstate(divide="ignore"):
            return np.asarray(abs(self.value - self.limit) / scale)


NO_VIOLATIONS = LimitViolations()
