"""Profiles: how a network changes from period to period."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from pyomo_imbd.formats.profiles import series, table
from pyomo_imbd.network import Network


class Periods(NamedTuple):
    """A network for each period, with its duration. `times` are empty where none are known."""

    networks: Sequence[Network]
    times: Sequence[str] = ()
    notices: Sequence[str] = ()


def read_profiles(network: Network, profiles: Any) -> Periods:
    """From a table with a row for each period, or from pandapower's `{(table, column): frame}`."""
    is_series = isinstance(profiles, Mapping) and any(isinstance(key, tuple) for key in profiles)
    networks, timing, notices = (series if is_series else table).read(network, profiles)
    timed = [n.replace(interval_hours=h) for n, h in zip(networks, timing.hours, strict=True)]
    return Periods(timed, timing.labels, [*notices, *timing.notices])
