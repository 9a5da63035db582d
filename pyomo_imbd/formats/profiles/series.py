"""pandapower's and SimBench's series: `{(table, column): frame}`, with a column for each element.

Each period's net is read as any other is, so a series means what it does in pandapower.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import fields, replace
from typing import Any

import numpy as np

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import pandapower
from pyomo_imbd.formats.pandapower.solution import PandapowerSource
from pyomo_imbd.formats.profiles.table import Profiles, timing_of_index
from pyomo_imbd.network import Network
from pyomo_imbd.network.grid import TABLES

_SOURCES = "sgen", "gen"


def read(network: Network, series: Mapping[Any, Any]) -> Profiles:
    if not isinstance(network.source, PandapowerSource):
        raise InputError("series by (table, column) need a pandapower net as the case", "profiles")
    source, whole = network.source, network.source.net
    # Reading copies a net, and SimBench's hold a year of profiles.
    net = {name: table for name, table in whole.items() if name not in ("profiles", "std_types")}
    frames = {key: _checked(net, key, frame) for key, frame in series.items()}
    frames = {key: frame for key, frame in frames.items() if frame.shape[1]}
    timing, original = timing_of_index(_common_index(frames)), pandapower.read(net)

    available = _available(net, frames, original)

    def network_of(period: int) -> Network:
        tables = {table: net[table].copy() for table, _ in frames}
        for (table, column), frame in frames.items():
            tables[table].loc[frame.columns, column] = frame.iloc[period].to_numpy()
        for table, index in available.items():
            _limit_to_series(tables[table], index)
        own = copy(whole)  # for the period's solved case
        own.update(tables)
        changed = _with_changes(network, original, pandapower.read(net | tables))
        return changed.replace(source=replace(source, net=own), interval_hours=timing.hours[period])

    limited = {(t, k) for (t, c), frame in frames.items() if c == "max_p_mw" for k in frame.columns}
    limited |= {(table, k) for table, index in available.items() for k in index}
    units = (u for u in network.generators if u.origin in limited and u.origin[0] in _SOURCES)
    return Profiles(network_of, timing, [], [unit.key for unit in units])


def _available(net: Mapping[str, Any], frames: Mapping[Any, Any], read: Network) -> dict[str, Any]:
    """By table, the controllable generators with a series of `p_mw`, which is what is available.

    A `gen` is controllable by default, so one that was read as held keeps to its series.
    """
    found = {}
    for table in (table for table in _SOURCES if (table, "p_mw") in frames):
        units = {u.origin[1]: u for u in read.generators if u.origin and u.origin[0] == table}
        free = [k for k, unit in units.items() if table == "sgen" or unit.pmin < unit.pmax]
        rows = net[table].loc[frames[table, "p_mw"].columns.intersection(free)]
        found[table] = rows.index[~rows["slack"].astype(bool)] if "slack" in rows else rows.index
    return found


def _limit_to_series(table: Any, index: Any) -> None:
    rows = (
        table.loc[index].reindex(columns=["p_mw", "scaling", "min_p_mw", "max_p_mw"]).astype(float)
    )
    most = np.fmin(rows["p_mw"] * rows["scaling"].fillna(1.0), rows["max_p_mw"])
    table.loc[index, "max_p_mw"] = most
    table.loc[index, "min_p_mw"] = np.minimum(rows["min_p_mw"].fillna(0.0), most)


def _checked(net: Mapping[str, Any], key: Any, frame: Any) -> Any:
    where, frame = f"profiles[{key!r}]", getattr(frame, "df", frame)  # pandapower's DFData
    if not (isinstance(key, tuple) and len(key) == 2 and hasattr(frame, "columns")):
        raise InputError("give a DataFrame for each (table, column)", where)
    table, column = key
    if not frame.shape[1]:
        return frame
    if column not in getattr(net.get(table), "columns", ()):
        raise InputError(f"there is no net.{table}.{column}", where)
    for element in frame.columns.difference(net[table].index):
        raise InputError(f"net.{table} has no index {element!r}", where)
    for row, place in np.argwhere(frame.isna().to_numpy()):
        cause = f"there is a gap at {frame.index[row]}, for the index {frame.columns[place]}"
        raise InputError(cause, where)
    return frame


def _common_index(frames: Mapping[Any, Any]) -> Any:
    index: Any = next((frame.index for frame in frames.values()), [])
    if not len(index):
        raise InputError("the series have no periods", "profiles")
    for key, frame in frames.items():
        if not frame.index.equals(index):
            raise InputError("its rows are not those of the first series", f"profiles[{key!r}]")
    return index


def _with_changes(network: Network, before: Network, after: Network) -> Network:
    """`network` may have been edited since it was read, so only the differences are taken over."""
    tables = {}
    for table in TABLES:
        if (old := getattr(before, table)) != (new := getattr(after, table)):
            tables[table] = _merged(getattr(network, table), old, new)
    outdated = set(before.notices) - set(after.notices)
    notices = [*network.notices, *(each for each in after.notices if each not in before.notices)]
    return network.replace(**tables, notices=[each for each in notices if each not in outdated])


def _merged(own: Sequence[Any], before: Sequence[Any], after: Sequence[Any]) -> list[Any]:
    old, new = ({element.key: element for element in each} for each in (before, after))

    def updated(element: Any) -> Any:
        was, now = old[element.key], new[element.key]
        names = (each.name for each in fields(element))
        changes = {n: getattr(now, n) for n in names if getattr(now, n) != getattr(was, n)}
        return replace(element, **changes)

    kept = (e for e in own if e.key in new or e.key not in old)
    added = [element for key, element in new.items() if key not in old]
    return [*(updated(e) if e.key in old else e for e in kept), *added]
