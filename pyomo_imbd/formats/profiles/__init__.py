"""Profiles: how a network changes from period to period."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from math import inf
from typing import Any, NamedTuple

from pyomo_imbd.formats.profiles import series, table
from pyomo_imbd.network import Network


class Periods(NamedTuple):
    """A network for each period, and its duration. `times` are empty where none are known.

    Profiles make each network as it is asked for, so that a time limit holds on a year of them.
    `curtailable` has the keys of the generators whose `pmax` is what is available in each period.
    """

    networks: Iterable[Network]
    hours: Sequence[float]
    times: Sequence[str] = ()
    notices: Sequence[str] = ()
    curtailable: Sequence[tuple[int, str]] = ()


def read_profiles(network: Network, profiles: Any) -> Periods:
    """From a table with a row for each period, or from pandapower's `{(table, column): frame}`."""
    is_series = isinstance(profiles, Mapping) and any(isinstance(key, tuple) for key in profiles)
    network_of, timing, notices, curtailable = (series if is_series else table).read(
        network, profiles
    )
    networks = map(network_of, range(len(timing.hours)))
    return Periods(networks, timing.hours, timing.labels, [*notices, *timing.notices], curtailable)


def periods_of(networks: Sequence[Network]) -> Periods:
    """From a network for each period. A free unit whose `pmax` changes counts as curtailable."""
    limits: dict[tuple[int, str], set[float]] = {}
    free = set()
    for unit in (u for network in networks for u in network.generators if not u.storage):
        limits.setdefault(unit.key, set()).add(unit.pmax)
        free.update([unit.key] * (unit.pmin < unit.pmax))
    varying = [
        key for key, each in limits.items() if len(each) > 1 and key in free and inf not in each
    ]
    return Periods(networks, [network.interval_hours for network in networks], curtailable=varying)
