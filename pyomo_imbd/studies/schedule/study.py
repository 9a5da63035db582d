"""`schedule`: from a case and its profiles to a verified schedule."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from pyomo_imbd import recipe
from pyomo_imbd.engine import Stopped
from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import read
from pyomo_imbd.formats.profiles import Periods, read_profiles
from pyomo_imbd.network import Network
from pyomo_imbd.options import SCHEDULE, Reading, Reporting, Switching, Workers
from pyomo_imbd.recipe.request import Request, requested
from pyomo_imbd.results import manifest, storage
from pyomo_imbd.results.schedule import Schedule
from pyomo_imbd.studies.schedule.horizon import Horizon


@SCHEDULE.shown_on
def schedule(case: Any, profiles: Any = None, **keywords: Any) -> Schedule:
    """Choose the settings and the dispatch of every period, at the least cost over the horizon.

    `profiles` is a table with a row for each period, or pandapower's series. Or else `case` is a
    list of cases, a period each, which last their `interval_hours`. Bad input raises `InputError`;
    every other ending is a `Schedule` with a `status`.
    """
    with requested("schedule", SCHEDULE, keywords) as request:
        switching, workers = Switching.among(keywords), Workers.among(keywords)
        periods, networks, stopper = _read(case, profiles, request), [], request.stopper()
        with suppress(Stopped), stopper.running():
            for network in periods.networks:
                networks.append(network)
                _check_alike(networks)
                stopper.check()
        if not networks:
            raise KeyboardInterrupt
        files = networks if profiles is None else networks[:1]
        inputs = _input_files(files, profiles, request.reading)
        if request.reporting.out is not None:
            storage.check_folder(request.reporting.out, inputs, manifest.SCHEDULE_TABLES)
        plan = Horizon(networks, periods, switching, workers, request, stopper).plan()
    return request.deliver(Schedule(replace(plan, seconds=request.seconds), inputs))


def _read(case: Any, profiles: Any, request: Request) -> Periods:
    request = replace(request, reporting=Reporting())
    if isinstance(case, list | tuple):
        if profiles is not None or not case:
            raise InputError("give a case and its profiles, or a list with a case for each period")
        networks = [recipe.posed(each, request) for each in case]
        return Periods(networks, [network.interval_hours for network in networks])
    if profiles is None:
        raise InputError("a schedule needs profiles, or a list with a case for each period")
    periods = read_profiles(read(case, **vars(request.reading)), profiles)
    as_read = replace(request, reading=Reading())
    return periods._replace(networks=(recipe.posed(n, as_read) for n in periods.networks))


def _input_files(networks: Sequence[Network], profiles: Any, reading: Reading) -> list[Any]:
    files = [file for network in networks for file in storage.input_files(network, reading)]
    files += [profiles] if isinstance(profiles, str | os.PathLike) else []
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
