"""Two- and three-winding transformers, in pandapower's default T model."""

from __future__ import annotations

import cmath
from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import copysign, inf, isclose, radians, sqrt
from typing import Any, NamedTuple

import numpy as np

from pyomo_imbd.formats.pandapower.changers import Tap, moves, tap_of
from pyomo_imbd.formats.pandapower.lines import connected
from pyomo_imbd.formats.pandapower.records import Net, Record
from pyomo_imbd.network import Branch, Bus, Control, FixedShunt

_SIDES = "hv", "mv", "lv"
_UNRATED = (
    "Transformers limited by an sn_mva of 99.999, which in pandapower's converted cases stands for "
    "no rating; a max_loading_percent of 0 lifts that limit"
)


class Changer(NamedTuple):
    """The column with a changer's position, and the setting at each of its positions."""

    column: str
    positions: list[float]
    settings: list[float]
    filled: dict[str, Any]


class Origin(NamedTuple):
    """A branch's row, the side that it starts from, its settings as read, and what moves them."""

    table: str
    row: int
    side: str
    as_read: dict[str, float]
    changers: dict[str, Changer]


@dataclass(frozen=True)
class _End:
    """`turns` is the winding's rated voltage over its bus's, and `lag` its phase shift."""

    side: str
    bus: int
    turns: float
    lag: float = 0.0


def two_winding(net: Net) -> Iterator[Branch | FixedShunt]:
    for unit in net.records("trafo"):
        high, low = (_end(net, unit, side) for side in ("hv", "lv"))
        if high.bus not in net.buses or low.bus not in net.buses:
            continue
        unit = _at_present_step(net, unit)
        low = replace(low, lag=radians(unit.number("shift_degree", 0)))
        size = unit.positive("sn_mva") * unit.positive("parallel", 1) / net.base_mva
        z = _short_circuit(unit, "") / size
        high_part = complex(
            z.real * unit.number("leakage_resistance_ratio_hv", 0.5),
            z.imag * unit.number("leakage_reactance_ratio_hv", 0.5),
        )
        y = _magnetising(unit, unit.number("sn_mva")) * size
        taps = [
            tap for prefix in ("tap", "tap2") for tap in tap_of(net, unit, prefix, ("hv", "lv"))
        ]
        rating = size * unit.number("df", 1)
        net.counts[_UNRATED] += isclose(unit.number("sn_mva"), 99.999) and unit.max_loading < inf
        branch = _branch(net, unit, {high: high_part, low: z - high_part}, y, taps, rating)
        yield from connected(
            branch, [e.bus for e in (high, low) if not net.is_open("t", unit, e.bus)]
        )


def three_winding(net: Net, numbers: Iterator[int]) -> Iterator[Bus | Branch | FixedShunt]:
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
        changers = list(tap_of(net, unit, "tap", _SIDES))
        loss_side = unit.cells.get("loss_side", "hv")
        if loss_side not in _SIDES:
            raise unit.error("loss_side", f"iron losses at {loss_side!r} are not modelled")
        for k, (end, size) in enumerate(zip(ends, sizes, strict=True)):
            if end.bus not in net.buses:
                continue
            end = replace(end, lag=radians(unit.number(f"shift_{end.side}_degree", 0)))
            z = sum(pairs) / 2 - pairs[(k + 1) % 3]
            y = _magnetising(unit, size * net.base_mva) * size if end.side == loss_side else 0j
            taps = [tap for tap in changers if tap.side == end.side]
            if unit.cells.get("tap_at_star_point"):
                taps = [tap.at_star_point() for tap in taps]
            leg = _branch(net, unit, {end: z / 2, star: z / 2}, y, taps, size)
            is_open = net.is_open("t3", unit, end.bus)
            yield from connected(leg, [star.bus] if is_open else [star.bus, end.bus])


def _end(net: Net, unit: Record, side: str) -> _End:
    bus = net.bus(unit, f"{side}_bus")
    return _End(side, bus, unit.positive(f"vn_{side}_kv") / net.kv(bus))


def _at_present_step(net: Net, unit: Record) -> Record:
    if not unit.cells.get("tap_dependency_table"):
        return unit
    step = net.characteristic(unit, "trafo_characteristic_table", "tap_pos")
    return replace(unit, cells=unit.cells | step)


def _short_circuit(unit: Record, suffix: str) -> complex:
    z, r = (unit.number(f"{name}{suffix}_percent") / 100 for name in ("vk", "vkr"))
    if abs(r) > abs(z):
        raise unit.error(f"vkr{suffix}_percent", f"this cannot exceed vk{suffix}_percent")
    return complex(r, copysign(sqrt(z**2 - r**2), z))


def _magnetising(unit: Record, mva: float) -> complex:
    g, y = unit.number("pfe_kw", 0) / 1e3 / mva, unit.number("i0_percent", 0) / 100
    return complex(g, -sqrt(max(y**2 - g**2, 0)))


def _branch(
    net: Net, unit: Record, arms: dict[_End, complex], y: complex, taps: list[Tap], size: float
) -> Branch:
    """The T of two `arms` and `y`, starting at the tapped end so that no step changes the rest."""
    free = [(tap, *move) for tap in taps for move in moves(net, unit, tap)]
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

    scale, spread = abs(turns[end.side]) ** 2, arms[start] + arms[end] + arms[start] * arms[end] * y
    near, far = (y * (arms[e] / spread if spread else 0.5) / scale for e in (end, start))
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
        current_limited=True,
        transformer=True,
        name=unit.name,
        id=unit.identity["id"],
        origin=Origin(unit.table, unit.index, start.side, as_read, changers),
    )
