"""What a transformer's tap changers do at each position."""

from __future__ import annotations

import cmath
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from math import asin, radians
from typing import Any

import numpy as np

from pyomo_imbd.formats.pandapower.records import Net, Record
from pyomo_imbd.network.settings import MAX_POSITIONS

_KINDS = "Ratio", "Symmetrical", "Ideal"
_HELD = (
    "Tap changers held in place, since a step changes more than one of ratio, shift and impedance"
)
_COMPLETED = (
    "Tap changers that pandapower ignores for want of {}, taken as ratio changers that are at "
    "their neutral position"
)
_IGNORED = "Tap changers that are ignored, as by pandapower, for want of a {}"


@dataclass(frozen=True)
class Tap:
    """`factor` gives what a position multiplies the complex turns of `side` by.

    `filled` has the cells that pandapower needs before it applies this changer.
    """

    prefix: str
    side: str
    present: float
    factor: Callable[[float], complex]
    movable: bool = True
    filled: dict[str, Any] = field(default_factory=dict)

    def at_star_point(self) -> Tap:
        return replace(self, side="star", factor=lambda position: 1 / self.factor(position))


def tap_of(net: Net, unit: Record, prefix: str, sides: tuple[str, ...]) -> Iterator[Tap]:
    """The changer whose columns begin with `prefix`, if there is one."""

    def cell(name: str) -> Any:
        return unit.cells.get(f"{prefix}_{name}")

    side, kind = cell("side"), cell("changer_type")
    if side in sides and prefix == "tap" and cell("dependency_table"):
        listed = cmath.rect(unit.positive("voltage_ratio"), radians(unit.number("angle_deg", 0)))
        yield Tap(prefix, side, unit.number("tap_pos"), lambda _: listed, movable=False)
        return
    if f"{prefix}_changer_type" not in net.net[unit.table] and cell("phase_shifter") is not None:
        kind = "Ideal" if cell("phase_shifter") else "Ratio"  # As before pandapower 3.
    step = unit.number(f"{prefix}_step_percent", 0) / 100
    angle = radians(unit.number(f"{prefix}_step_degree", 0))
    has_range = unit.number(f"{prefix}_min", 0) != unit.number(f"{prefix}_max", 0)

    filled: dict[str, Any] = {}
    if step and not angle and kind != "Ideal" and cell("neutral") is not None:
        defaults: dict[str, Any] = {"changer_type": "Ratio"} if not kind else {}
        defaults |= {"pos": cell("neutral")} if cell("pos") is None else {}
        if unit.cells.get("tap_at_star_point") and cell("step_degree") is None:
            defaults["step_degree"] = 0.0
        filled = {f"{prefix}_{name}": value for name, value in defaults.items()}
        kind = kind or "Ratio"
    needs = {
        "side": side in sides,
        "neutral": cell("neutral") is not None,
        "step_percent": bool(step or (angle and kind == "Ideal")),
        "changer_type": kind in _KINDS,
        "pos": bool(filled) or cell("pos") is not None,
    }
    if lacking := [name for name, is_there in needs.items() if not is_there]:
        is_off_neutral = cell("pos") not in (None, cell("neutral") or 0)
        net.counts[_IGNORED.format(f"{prefix}_{lacking[0]}")] += has_range or is_off_neutral
        return
    if filled:
        net.counts[_COMPLETED.format(" and ".join(filled))] += 1
    neutral = unit.number(f"{prefix}_neutral")

    def factor(position: float) -> complex:
        steps = position - neutral
        if abs(steps * step) >= 1:
            raise unit.error(f"{prefix}_step_percent", "the steps add up to 100 % or more")
        if kind != "Ideal":
            return 1 + cmath.rect(steps * step, angle)
        return cmath.rect(1, steps * angle if angle else 2 * asin(steps * step / 2))

    present = neutral if filled else unit.number(f"{prefix}_pos")
    yield Tap(prefix, side, present, factor, filled=filled)


def moves(net: Net, unit: Record, tap: Tap) -> Iterator[tuple[str, list[float]]]:
    """Whether a changer is a `tap` or a `shift`, with its positions, if it is free to move."""
    low, high = (unit.number(f"{tap.prefix}_{end}", tap.present) for end in ("min", "max"))
    if abs(high - low) >= MAX_POSITIONS:
        raise unit.error(f"{tap.prefix}_max", f"a control has at most {MAX_POSITIONS:,} positions")
    positions = np.arange(min(low, high), max(low, high) + 1e-9).tolist()
    factors = np.array([tap.factor(position) for position in positions])
    scales, turns = np.ptp(abs(factors)) > 1e-12, np.ptp(np.angle(factors)) > 1e-12
    if not tap.movable or (scales and turns):
        net.counts[_HELD] += 1
    elif scales or turns:
        yield "tap" if scales else "shift", positions
    else:
        net.counts["Tap changers held in place, for want of a range from tap_min to tap_max"] += 1
