"""Transformers of two and three windings, with their tap changers."""

from __future__ import annotations

import cmath
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from math import asin, copysign, inf, isclose, radians, sqrt
from typing import Any, NamedTuple

import numpy as np

from pyomo_imbd.formats.pandapower.branches import UNLIMITED, Part, connected
from pyomo_imbd.formats.pandapower.records import Net, NetRow
from pyomo_imbd.network import Branch, Bus, Control, FixedShunt
from pyomo_imbd.network.settings import MAX_POSITIONS

_SIDES = "hv", "mv", "lv"
_UNRATED = (
    "Transformers limited by an sn_mva of 99.999, which in pandapower's converted cases stands for "
    "no rating; a max_loading_percent of 0 lifts that limit"
)

# pandapower takes no loading at a star point. No tap reaches this ratio, so it never binds there.
_STAR_RATING = 2.0
_SHORT_CIRCUIT = [
    f"{vk}{side}_percent" for vk in ("vk", "vkr") for side in ("", "_hv", "_mv", "_lv")
]

_KINDS = "Ratio", "Symmetrical", "Ideal"
_HELD = (
    "Tap changers held in place, since a step changes more than one of ratio, shift and impedance"
)
_COMPLETED = (
    "Tap changers that pandapower ignores for want of {}, taken as ratio changers that are at "
    "their neutral position"
)
_OUTDATED = (
    "Transformers whose tap_dependent_impedance is ignored, as by pandapower, since their table "
    "has a column tap_dependency_table"
)
_IGNORED = "Tap changers that are ignored, as by pandapower, for want of a {}"


class Changer(NamedTuple):
    """The column with a changer's position, and the setting at each of its positions."""

    column: str
    positions: list[float]
    settings: list[float]
    filled: dict[str, Any]


class Origin(NamedTuple):
    """A branch's row, the side that it starts from, its settings as read, and what moves them.

    `winding` is the first of its sides that is no star point.
    """

    table: str
    row: int
    side: str
    as_read: dict[str, float]
    changers: dict[str, Changer]
    winding: str


@dataclass(frozen=True)
class _End:
    """`turns` is the winding's rated voltage over its bus's, and `lag` its phase shift."""

    side: str
    bus: int
    turns: float
    lag: float = 0.0


def two_winding(net: Net, unit: NetRow) -> Iterator[Part]:
    high, low = (_end(net, unit, side) for side in ("hv", "lv"))
    if high.bus not in net.buses or low.bus not in net.buses:
        return
    unit = _at_present_step(net, unit)
    low = replace(low, lag=_lag(net, unit, "shift_degree"))
    size = unit.positive("sn_mva") * unit.positive("parallel", 1) / net.base_mva
    z = _short_circuit(unit, "") / size
    high_part = complex(
        z.real * unit.number("leakage_resistance_ratio_hv", 0.5),
        z.imag * unit.number("leakage_reactance_ratio_hv", 0.5),
    )
    y = _magnetising(unit, unit.number("sn_mva")) * size
    taps = [tap for prefix in ("tap", "tap2") for tap in _tap_of(net, unit, prefix, ("hv", "lv"))]
    rating = size * unit.number("df", 1)
    net.counts[_UNRATED] += isclose(unit.number("sn_mva"), 99.999) and unit.max_loading < inf
    branch = _branch(net, unit, {high: high_part, low: z - high_part}, y, taps, rating)
    yield from connected(net, unit, branch)


def three_winding(net: Net, numbers: Iterator[int]) -> Iterator[Bus | Part]:
    """A star of three two-winding units about a bus with the next of `numbers`."""
    for unit in net.records("trafo3w"):
        unit = _at_present_step(net, unit)
        ends = [_end(net, unit, side) for side in _SIDES]
        star = _End("star", next(numbers), ends[0].turns)
        yield Bus(
            star.bus,
            vmin=0.5,
            vmax=1.5,
            vm=unit.results.get("vm_internal_pu", 1.0),
            va=radians(unit.results.get("va_internal_degree", 0.0)),
            name=unit.identity["id"],
            star=True,
        )
        sizes = [unit.positive(f"sn_{side}_mva") / net.base_mva for side in _SIDES]
        # The three measurements are from hv to mv, mv to lv and lv to hv.
        pairs = [
            _short_circuit(unit, f"_{side}") / min(sizes[k], sizes[(k + 1) % 3])
            for k, side in enumerate(_SIDES)
        ]
        changers = list(_tap_of(net, unit, "tap", _SIDES))
        loss_side = unit.cells.get("loss_side", net.options.trafo3w_losses)
        if loss_side not in (*_SIDES, net.options.trafo3w_losses):
            raise unit.error("loss_side", f"iron losses at {loss_side!r} are not modelled")
        if net.options.trafo3w_losses == "star":
            y = _magnetising(unit, sizes[0] * net.base_mva) * sizes[0] / star.turns**2
            yield FixedShunt(star.bus, y.real, y.imag, id=f"{unit.identity['id']} core")
        for k, (end, size) in enumerate(zip(ends, sizes, strict=True)):
            if end.bus not in net.buses:
                continue
            end = replace(end, lag=_lag(net, unit, f"shift_{end.side}_degree"))
            z = sum(pairs) / 2 - pairs[(k + 1) % 3]
            y = _magnetising(unit, size * net.base_mva) * size if end.side == loss_side else 0j
            taps = [tap for tap in changers if tap.side == end.side]
            if unit.cells.get("tap_at_star_point"):
                taps = [tap.at_star_point() for tap in taps]
            leg = _branch(net, unit, {end: z / 2, star: z / 2}, y, taps, size)
            yield from connected(net, unit, leg, star.bus)


def _end(net: Net, unit: NetRow, side: str) -> _End:
    bus = net.bus(unit, f"{side}_bus")
    return _End(side, bus, unit.positive(f"vn_{side}_kv") / net.kv(bus))


def _lag(net: Net, unit: NetRow, column: str) -> float:
    return radians(unit.number(column, 0)) if net.options.calculate_voltage_angles else 0.0


def _at_present_step(net: Net, unit: NetRow) -> NetRow:
    net.counts[UNLIMITED] += "max_loading_percent" not in unit.cells
    if _has_splines(net, unit):
        return replace(unit, cells=unit.cells | dict(_from_splines(net, unit)))
    if not unit.cells.get("tap_dependency_table"):
        net.counts[_OUTDATED] += bool(unit.cells.get("tap_dependent_impedance"))
        return unit
    step = net.characteristic(unit, "trafo_characteristic_table", "tap_pos")
    return replace(unit, cells=unit.cells | step)


def _has_splines(net: Net, unit: NetRow) -> bool:
    """As in version 2. pandapower 3 follows them only in a table without its own new column."""
    is_old = "tap_dependency_table" not in net.net[unit.table]
    return is_old and bool(unit.cells.get("tap_dependent_impedance"))


def _from_splines(net: Net, unit: NetRow) -> Iterator[tuple[str, float]]:
    named = [name for name in _SHORT_CIRCUIT if f"{name}_characteristic" in unit.cells]
    if not named:
        raise unit.error("tap_dependent_impedance", "this needs a characteristic of vk or vkr")
    for name in named:
        column = f"{name}_characteristic"
        index, position = unit.number(column), unit.number("tap_pos")
        try:
            yield name, float(net.net["characteristic"].loc[index, "object"](position))
        except (KeyError, TypeError, ValueError):
            raise unit.error(column, f"net.characteristic has no curve {index:g}") from None


def _short_circuit(unit: NetRow, suffix: str) -> complex:
    z, r = (unit.number(f"{name}{suffix}_percent") / 100 for name in ("vk", "vkr"))
    if abs(r) > abs(z):
        raise unit.error(f"vkr{suffix}_percent", f"this cannot exceed vk{suffix}_percent")
    return complex(r, copysign(sqrt(z**2 - r**2), z))


def _magnetising(unit: NetRow, mva: float) -> complex:
    g, y = unit.number("pfe_kw", 0) / 1e3 / mva, unit.number("i0_percent", 0) / 100
    return complex(g, -sqrt(max(y**2 - g**2, 0)))


def _branch(
    net: Net, unit: NetRow, arms: dict[_End, complex], y: complex, taps: list[Tap], size: float
) -> Branch:
    """The T or pi of two `arms` and `y`, from the tapped end so that no step changes the rest."""
    free = [(tap, *move) for tap in taps for move in _moves(net, unit, tap)]
    tapped = next((tap.side for tap, kind, _ in free if kind == "tap"), None)
    start, end = sorted(arms, key=lambda e: e.side != tapped)
    turns = {e.side: complex(e.turns) for e in arms}
    for tap in taps:
        turns[tap.side] *= tap.factor(tap.present)
    ratio, angle = cmath.polar(turns[start.side] / turns[end.side])
    as_read = {"tap": ratio, "shift": angle + end.lag - start.lag}

    changers: dict[str, Changer] = {}
    for tap, kind, positions in free:
        if kind in changers:
            net.counts["Second tap changers of one kind on a transformer, held in place"] += 1
            continue
        present = tap.factor(tap.present)
        change = np.array([tap.factor(position) / present for position in positions])
        change = change if tap.side == start.side else 1 / change
        settings = ratio * abs(change) if kind == "tap" else as_read["shift"] + np.angle(change)
        changers[kind] = Changer(f"{tap.prefix}_pos", positions, settings.tolist(), tap.filled)
    controls: dict[str, Any] = {k: Control(tuple(sorted(c.settings))) for k, c in changers.items()}
    if "tap" in controls:
        controls["tap"] = controls["tap"].with_band(net.bands.get((unit.table, unit.index)))

    if net.options.trafo_model == "pi":
        arms, bridged = dict.fromkeys(arms, sum(arms.values()) / 2), 0j
    else:
        bridged = arms[start] * arms[end] * y
    scale, spread = abs(turns[end.side]) ** 2, arms[start] + arms[end] + bridged
    near, far = (y * (arms[e] / spread if spread else 0.5) / scale for e in (end, start))
    by_current = net.options.trafo_loading == "current"

    def rating_factor(at: _End) -> float:
        """A winding's rated current is its power over its own rated voltage, not its bus's."""
        return (_STAR_RATING if at.side == "star" else 1.0) / (at.turns if by_current else 1.0)

    return Branch(
        start.bus,
        end.bus,
        r=spread.real * scale,
        x=spread.imag * scale,
        charging=2 * near.imag,
        from_shunt=complex(near.real / ratio**2),
        to_shunt=far - 1j * near.imag,
        ratio=ratio,
        shift=as_read["shift"],
        tap_changer=controls.get("tap"),
        phase_shifter=controls.get("shift"),
        rating=size * unit.max_loading,
        emergency_rating=unit.outage_rating(size),
        rating_factors=(rating_factor(start), rating_factor(end)),
        current_limited=by_current,
        transformer=True,
        name=unit.name,
        id=unit.identity["id"],
        origin=Origin(unit.table, unit.index, start.side, as_read, changers, next(iter(arms)).side),
    )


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


def _tap_of(net: Net, unit: NetRow, prefix: str, sides: tuple[str, ...]) -> Iterator[Tap]:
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
    movable = not (prefix == "tap" and _has_splines(net, unit))
    yield Tap(prefix, side, present, factor, movable, filled)


def _moves(net: Net, unit: NetRow, tap: Tap) -> Iterator[tuple[str, list[float]]]:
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
