"""Profiles: how a network changes from period to period."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from pyomo_imbd.formats.profiles import series, table
from pyomo_imbd.network import Network


class Periods(NamedTuple):
    """A network for each period, and its duration. `times` are empty where none are known.

    Profiles make each network as it is asked for, so that a time limit holds on a year of them.
    """

    networks: Iterable[Network]
    hours: Sequence[float]
    times: Sequence[str] = ()
    notices: Sequence[str] = ()


def read_profiles(network: Network, profiles: Any) -> Periods:
    """From a table with a row for each period, or from pandapower's `{(table, column): frame}`."""
    is_series = isinstance(profiles, Mapping) and any(isinstance(key, tuple) for key in profiles)
    network_of, timing, notices = (series if is_series else table).read(network, profiles)
    networks = map(network_of, range(len(timing.hours)))
    return Periods(networks, timing.hours, timing.labels, [*notices, *timing.notices])
