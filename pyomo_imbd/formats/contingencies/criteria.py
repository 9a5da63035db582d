"""From a study's options, and its `.sub` and `.mon` files, to its scope and its criteria."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from math import inf
from pathlib import Path
from typing import Any

from pyomo_imbd.common.text import counted
from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.contingencies import mon_file
from pyomo_imbd.formats.contingencies.sub_file import Buses, Subsystems
from pyomo_imbd.formats.files import TextFile, read_text
from pyomo_imbd.formats.matpower import MatpowerSource
from pyomo_imbd.formats.matpower.elements import build_network
from pyomo_imbd.formats.psse import RawSource
from pyomo_imbd.network import Network
from pyomo_imbd.network.criteria import BranchKey, Criteria, VoltageRule
from pyomo_imbd.options.criteria import Assessing


def text_of(option: str, given: Any) -> TextFile:
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"{option} must be the path of a file, not {type(given).__name__}")
    return read_text(Path(given).expanduser())


def scope_of(asked: Assessing, subsystems: Subsystems, *, with_sub: bool = True) -> Buses | None:
    """The buses that meet all that is asked, or None where nothing is."""
    chosen: list[Buses] = []
    for field, numbers in (("area", asked.areas), ("zone", asked.zones)):
        if numbers is not None:
            chosen.append(frozenset().union(*(subsystems.select(field, float(n)) for n in numbers)))
    if asked.min_kv is not None:
        chosen.append(subsystems.select("base_kv", asked.min_kv, inf))
    if asked.sub is not None and with_sub:
        chosen.append(frozenset().union(*subsystems.named.values()))
    if chosen and not frozenset.intersection(*chosen):
        words = _scope_in_words(replace(asked, mon=None))
        raise InputError(f"the scope holds no bus: {words}", asked.sub if with_sub else None)
    return frozenset.intersection(*chosen) if chosen else None


def criteria_of(asked: Assessing, subsystems: Subsystems) -> Criteria:
    """The options' voltages hold over those of a `.mon` file."""
    criteria = _watched(asked, subsystems)
    stated = list(criteria.stated)
    if asked.emergency_rating is not None:
        ratings = tuple(_ratings(subsystems.network, asked.emergency_rating))
        criteria = replace(criteria, ratings=ratings)
        stated.append(f"rating {asked.emergency_rating} after an outage")
    if asked.emergency_voltage is not None:
        low, high = _voltage_range(asked.emergency_voltage)
        criteria = replace(criteria, voltages=(VoltageRule(low, high),))
        stated.append(f"voltages from {low:g} to {high:g} p.u. after an outage")
    if (most := asked.max_voltage_change) is not None:
        if most >= 1:
            raise InputError(f"max_voltage_change is in per unit, such as 0.05, not {most:g}")
        criteria = replace(criteria, changes=(*criteria.changes, VoltageRule(most, most)))
        stated.append(f"an outage changes a voltage by at most {most:g} p.u.")
    names = [name for name in asked.changed() if name.endswith("_margin")]
    criteria = replace(criteria, new_only=asked.new_only, **{n: getattr(asked, n) for n in names})
    if asked.new_only or names:
        verdict = "counts only" if asked.new_only else "is worse"
        margins = f"{100 * criteria.loading_margin:g} % or {criteria.voltage_margin:g} p.u."
        stated.append(f"a violation of the intact grid {verdict} if it grows by over {margins}")
    return replace(criteria, stated=tuple(stated))


def _voltage_range(given: Any) -> tuple[float, float]:
    with suppress(TypeError, ValueError, OverflowError):
        low, high = map(
            float, given.replace(",", ".").split(":") if isinstance(given, str) else given
        )
        if 0 < low <= high < mon_file.HIGHEST_VOLTAGE:
            return low, high
    raise InputError(f"emergency_voltage is LOW:HIGH in per unit, such as 0.9:1.1, not {given!r}")


def _watched(asked: Assessing, subsystems: Subsystems) -> Criteria:
    """A branch is in a scope with any of its ends, so ties and step-down transformers are."""
    scope = scope_of(asked, subsystems, with_sub=asked.mon is None)
    if scope is None and asked.mon is None:
        return Criteria()
    network, found = subsystems.network, mon_file.Monitored()
    buses = frozenset(network.bus_index) if scope is None else scope
    open_ones = [(branch,) for branch in network.open_branches]
    for legs in (*(each.elements for each in subsystems.branches), *open_ones):
        found.add(() if buses.isdisjoint(subsystems.terminals(legs)) else legs)
    if asked.mon is not None:
        within, found = found.branches, mon_file.read(text_of("mon", asked.mon), subsystems)
        found.branches &= within
        found.changes = [
            replace(rule, buses=kept)
            for rule in found.changes
            if (kept := tuple(bus for bus in rule.buses or () if bus in buses))
        ]
        buses &= found.buses
        if not (buses or found.branches or found.changes):
            raise InputError("this file watches nothing that is in the scope", asked.mon)
    closed = sum(branch.key in found.branches for branch in network.branches)
    sizes = f"{counted(len(buses), 'bus')} and {counted(closed, 'branch')}"
    return Criteria(
        tuple(sorted(buses)),
        tuple(sorted(found.branches)),
        voltages=tuple(found.voltages),
        changes=tuple(found.changes),
        stated=(f"watching {sizes}: {_scope_in_words(asked)}",),
    )


def _scope_in_words(asked: Assessing) -> str:
    words = [
        f"{noun}{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}"
        for noun, numbers in (("area", asked.areas), ("zone", asked.zones))
        if numbers is not None
    ]
    words += [] if asked.min_kv is None else [f"from {asked.min_kv:g} kV up"]
    return ", ".join([*words, *(Path(file).name for file in (asked.sub, asked.mon) if file)])


def _ratings(network: Network, letter: str) -> Iterator[tuple[BranchKey, float]]:
    """The network's own where it holds that rating, else the file's, else the normal one."""
    source, in_file = network.source, None
    if isinstance(source, RawSource):
        in_file = source.rated(letter)
    elif isinstance(source, MatpowerSource):
        in_file = build_network(source.case(), letter)
    elif letter == "B":
        raise InputError("only a RAW or MATPOWER case has a rating B; A is the normal one")
    normal = source.rating if isinstance(source, RawSource | MatpowerSource) else "A"
    given = (
        {b.key: b.rating for b in (*in_file.branches, *in_file.open_branches)} if in_file else {}
    )
    for branch in (*network.branches, *network.open_branches):
        if letter == "C" and branch.emergency_rating is not None:
            continue
        rating = given.get(branch.key, inf)
        is_own = rating == inf or (letter == normal and branch.rating < inf)
        if (rating := branch.rating if is_own else rating) != branch.rating or letter != "C":
            yield branch.key, rating
