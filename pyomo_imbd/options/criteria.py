"""The options that say what a study watches, and what it judges an outage by."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

from pyomo_imbd.errors import InputError
from pyomo_imbd.options import kinds
from pyomo_imbd.options.keywords import Group, option
from pyomo_imbd.options.kinds import SWITCH, Kind


def _as_numbers(value: Any) -> Any:
    if isinstance(value, str):
        return tuple(map(kinds.number_or_text, value.replace(",", " ").split()))
    return tuple(value) if isinstance(value, Iterable) else (value,)


def _are_whole(value: Any) -> bool:
    return bool(value) and all(isinstance(each, Integral) for each in value)


_NUMBERS = Kind("one or more whole numbers, such as 4,17", _are_whole, _as_numbers, metavar="N,N")
# The options that apply to the intact grid's power flow too.
SCOPE = "areas", "zones", "min_kv", "sub", "mon"


@dataclass(frozen=True)
class Assessing(Group):
    """The criteria of an outage study."""

    SECTION = "criteria"

    areas: Sequence[int] | None = option(
        None, _NUMBERS, "watch only these areas, and take only their elements for all"
    )
    zones: Sequence[int] | None = option(None, _NUMBERS, "the same for zones")
    min_kv: float | None = option(
        None, kinds.AMOUNT, "the same for this voltage level and above", metavar="KV"
    )
    sub: Any = option(None, kinds.FILE, "a PSS/E .sub file, whose subsystems do the same")
    mon: Any = option(None, kinds.FILE, "a PSS/E .mon file of what is watched")
    new_only: bool = option(
        False, SWITCH, "count a violation of the intact grid only where an outage makes it worse"
    )
    loading_margin: float | None = option(
        None,
        replace(kinds.SHARE, expected="a share of the rating, 0 or more"),
        "an overload is worse if it grows by this share of the rating (default: 1%)",
    )
    voltage_margin: float | None = option(
        None, kinds.AMOUNT, "and a voltage if by this much (default: 0.005)", metavar="PU"
    )
    emergency_rating: str | None = option(
        None, kinds.one_of_any_case("A", "B", "C"), "the rating after an outage (default: C)"
    )
    emergency_voltage: str | Sequence[float] | None = option(
        None,
        kinds.UNCHECKED,
        "voltage limits after an outage, in per unit",
        python="They are `(low, high)`.",
        metavar="LOW:HIGH",
    )
    max_voltage_change: float | None = option(
        None, kinds.TOLERANCE, "the most by which an outage may change a voltage", metavar="PU"
    )
    skip_unknown: bool = option(
        False, SWITCH, "leave out and list the contingencies that cannot be applied"
    )

    def refuse_without_outages(self, but: Sequence[str] = ()) -> None:
        for name in self.changed():
            if name not in but:
                raise InputError(f"{name} applies to outages here: give contingencies too")
