"""`schedule`: from a case and its profiles to a verified schedule."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from pyomo_imbd import recipe
from pyomo_imbd.engine import Stopped
from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import read
from pyomo_imbd.formats.profiles import Periods, periods_of, read_profiles
from pyomo_imbd.formats.storage import StorageTable
from pyomo_imbd.network import Network
from pyomo_imbd.network.links import storage_units
from pyomo_imbd.options import SCHEDULE, Linking, Reading, Reporting, Switching, Workers
from pyomo_imbd.recipe.request import Request, requested
from pyomo_imbd.results import manifest, storage
from pyomo_imbd.results.schedule import Schedule
from pyomo_imbd.studies.schedule.horizon import Task, best_plan


@SCHEDULE.shown_on
def schedule(case: Any, profiles: Any = None, **keywords: Any) -> Schedule:
    """Choose the settings and the dispatch of every period, at the least cost over the horizon.

    `profiles` is a table with a row for each period, or pandapower's series. Or else `case` is a
    list of cases, a period each, which last their `interval_hours`. Bad input raises `InputError`;
    every other ending is a `Schedule` with a `status`.
    """
    with requested("schedule", SCHEDULE, keywords) as request:
        if request.posing.objective == "redispatch":
            raise InputError("a schedule minimises cost or losses; redispatch is for solve")
        switching, linking = Switching.among(keywords), Linking.among(keywords)
        workers = Workers.among(keywords)
        periods, networks, stopper = _read(case, profiles, linking, request), [], request.stopper()
        with suppress(Stopped), stopper.running():
            for network in periods.networks:
                networks.append(network)
                _check_alike(networks)
                _check_storage(network, is_first=len(networks) == 1)
                stopper.check()
        if not networks:
            raise KeyboardInterrupt
        files = networks if profiles is None else networks[:1]
        inputs = _input_files(files, [profiles, linking.storage], request.reading)
        if request.reporting.out is not None:
            storage.check_folder(request.reporting.out, inputs, manifest.SCHEDULE_TABLES)
        periods = periods._replace(notices=[*periods.notices, *_storage_notices(networks)])
        plan = best_plan(Task(networks, periods, switching, linking, workers), request, stopper)
    return request.deliver(Schedule(replace(plan, seconds=request.seconds), inputs))


def _read(case: Any, profiles: Any, linking: Linking, request: Request) -> Periods:
    table = None if linking.storage is None else StorageTable(linking.storage)
    as_read = replace(request, reading=Reading(), reporting=Reporting())

    def network_of(case: Any) -> Network:
        network = read(case, **vars(request.reading))
        return table.added_to(network) if table else network

    if isinstance(case, list | tuple):
        if profiles is not None or not case:
            raise InputError("give a case and its profiles, or a list with a case for each period")
        networks = [recipe.posed(network_of(each), as_read) for each in case]
        return periods_of(networks)
    if profiles is None:
        raise InputError("a schedule needs profiles, or a list with a case for each period")
    periods = read_profiles(network_of(case), profiles)
    return periods._replace(networks=(recipe.posed(n, as_read) for n in periods.networks))


def _input_files(networks: Sequence[Network], tables: list[Any], reading: Reading) -> list[Any]:
    files = [file for network in networks for file in storage.input_files(network, reading)]
    files += [table for table in tables if isinstance(table, str | os.PathLike)]
    return list(dict.fromkeys(map(os.path.abspath, files)))


def _check_alike(networks: Sequence[Network]) -> None:
    """Of the last period and the first."""
    period = len(networks) - 1
    if not 0 < networks[period].interval_hours < float("inf"):
        raise InputError(f"period {period}: interval_hours must be a number above 0")
    first, own = ({d.label: d.settings for d in networks[k].devices} for k in (0, period))
    for label in first | own if own != first else ():
        if first.get(label) != own.get(label):
            raise InputError(
                f"period {period}: {label} is not as in period 0. Every period needs the same "
                "free devices, with the same settings to choose from"
            )


def _check_storage(network: Network, is_first: bool) -> None:
    """Only the first period's charge is used."""
    for unit in network.generators:
        for name, cause in unit.storage.faults(network.base_mva) if unit.storage else ():
            if is_first or name != "energy":
                raise InputError(f"{unit.label}: {cause}")


def _storage_notices(networks: Sequence[Network]) -> Iterator[str]:
    charging = {u.key for n in networks for u in n.generators if u.storage and u.pmin < 0}
    free = (unit for unit in storage_units(networks) if unit.pmin < unit.pmax)
    if stuck := [unit for unit in free if unit.key not in charging]:
        example = f"such as {stuck[0].label}"
        yield f"Storage units whose limits do not let them charge: {len(stuck):,}, {example}."
    if held := {e.key for n in networks for e in n.loads if e.p and e.id.startswith("storage")}:
        yield f"Storage units that keep to their p_mw, whatever they hold: {len(held):,}."
