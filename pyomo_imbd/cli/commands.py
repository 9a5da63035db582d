"""The commands. Each imports its study only when it runs, so that `--help` is quick."""

from __future__ import annotations

import os
from argparse import ArgumentParser
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from pyomo_imbd.cli.console import NO_SOLUTION, SOLVED, Console
from pyomo_imbd.cli.flags import argument_type
from pyomo_imbd.errors import InputError
from pyomo_imbd.examples import DEFAULT, example, example_folder
from pyomo_imbd.options import (
    FLOW,
    READ,
    RECONFIGURE,
    REMEDY,
    SCHEDULE,
    SOLVE,
    SWEEP,
    VOLTVAR,
    Outages,
    Reading,
    Reconfiguring,
    kinds,
)
from pyomo_imbd.options.criteria import Assessing
from pyomo_imbd.options.keywords import Keywords

if TYPE_CHECKING:
    from pyomo_imbd.network import Network
    from pyomo_imbd.results.comparison import Comparison
    from pyomo_imbd.results.result import Result
    from pyomo_imbd.results.schedule import Schedule


def solve(console: Console, case: Any, out: str | None = None, **options: Any) -> int:
    if case is None:
        console.say(f"No case was given, so this is the bundled example, {DEFAULT}.")
        case = example_folder() if options.keys() & READ.options else example()
    network, options = _read_case(console, case, options, out)

    from pyomo_imbd.studies.solve import solve

    result = solve(network, progress=not console.quiet, on_interrupt="return", **options)
    return _give_result(console, result, out)


def flow(console: Console, case: Any, out: str | None = None, **options: Any) -> int:
    from pyomo_imbd.studies.flow import power_flow

    network, options = _read_case(console, case, options, out)
    result = power_flow(network, progress=not console.quiet, on_interrupt="return", **options)
    return _give_result(console, result, out)


def voltvar(console: Console, case: Any, out: str | None = None, **options: Any) -> int:
    network, options = _read_case(console, case, options, out)

    from pyomo_imbd.studies.voltvar import voltvar

    result = voltvar(network, progress=not console.quiet, on_interrupt="return", **options)
    return _give_result(console, result, out)


def reconfigure(console: Console, case: Any, out: str | None = None, **options: Any) -> int:
    from pyomo_imbd.studies.reconfigure import reconfigure

    network, options = _read_case(console, case, options, out)
    result = reconfigure(network, progress=not console.quiet, on_interrupt="return", **options)
    return _give_result(console, result, out)


def remedy(console: Console, case: Any, out: str | None = None, **options: Any) -> int:
    from pyomo_imbd.studies.remedy import remedy

    network, options = _read_case(console, case, options, out)
    result = remedy(network, progress=not console.quiet, on_interrupt="return", **options)
    return _give_result(console, result, out)


def schedule(
    console: Console, case: str, profiles: str, out: str | None = None, **options: Any
) -> int:
    from pyomo_imbd.results import manifest, storage
    from pyomo_imbd.studies.schedule import schedule

    if out is not None:
        inputs = [profiles, *Reading.among(options).files()]
        storage.check_folder(out, inputs, manifest.SCHEDULE_TABLES)
    network, options = _read_case(console, case, options, out)
    plan = schedule(network, profiles, progress=not console.quiet, on_interrupt="return", **options)
    return _give_result(console, plan, out)


def inspect(console: Console, case: str, write_controls: str | None = None, **options: Any) -> int:
    from pyomo_imbd.network.summary import network_facts, of_network

    network, _ = _read_case(console, case, options)
    if write_controls is not None:
        _write_controls(write_controls, network, Reading.among(options))
        console.say(f"Wrote {write_controls}; edit it and pass it to --controls.")
    console.answer(network_facts(network) if console.as_json else of_network(network).text())
    return SOLVED


def sweep(console: Console, case: str, out: str | None = None, **options: Any) -> int:
    from pyomo_imbd.studies.sweeps import sweep

    if options.get("k_adj") is None and options.get("starts") is None:
        raise InputError("a sweep needs --k-adj, --starts, or both")
    network, options = _read_case(console, case, options, out)
    done = sweep(network, out=out, progress=not console.quiet, **options)
    for each in done.runs:
        console.notices(each.result.notices)
    console.answer(done.to_dict() if console.as_json else str(done))
    return NO_SOLUTION if done.best is None else SOLVED


def compare(console: Console, before: str, after: str, out: str | None = None) -> int:
    from pyomo_imbd.results.comparison import Comparison
    from pyomo_imbd.studies.compare import compare

    if out is not None:
        Comparison.check_folder(out)
    _give(console, compare(before, after), out)
    return SOLVED


def _read_case(
    console: Console, case: Any, options: dict[str, Any], out: str | None = None
) -> tuple[Network, dict[str, Any]]:
    """The network, with its notices shown at once, and the options that are left for the study."""
    from pyomo_imbd import formats
    from pyomo_imbd.results import storage

    reading = Reading.among(options)
    network = formats.read(case, **vars(reading))
    if out is not None:
        listed = [*Outages.among(options).files(), *Reconfiguring.among(options).files()]
        listed += Assessing.among(options).files()
        inputs = [*storage.input_files(network, reading), *listed]
        storage.check_folder(out, inputs)
    console.notices(network.notices)
    return network, {name: value for name, value in options.items() if name not in READ.options}


def _give_result(console: Console, result: Result | Schedule, out: str | None) -> int:
    _give(console, result, out)
    return NO_SOLUTION if result.objective is None else SOLVED


def _give(console: Console, result: Result | Schedule | Comparison, out: str | None) -> None:
    """The answer comes first, so that it is not lost where saving fails."""
    console.notices(result.notices)
    console.answer(result.to_dict() if console.as_json else str(result))
    if out is not None:
        result.asked = console.command_line
        result.save(out)
        console.say(f"Saved in {out}")


def _write_controls(path: str, network: Network, reading: Reading) -> None:
    from pyomo_imbd.formats.controls import controls_table
    from pyomo_imbd.formats.files import read_bytes, write_atomically
    from pyomo_imbd.results.storage import input_files

    content = controls_table(network, path)
    if os.path.isfile(path) and read_bytes(path) != content:
        # It is meant to be edited by hand, and that work cannot be made again.
        raise InputError("this file exists; remove it or choose another name", path)
    write_atomically(path, content, inputs=input_files(network, reading))


def _schedule_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--profiles", metavar="FILE", required=True, help="a table with a row for each period")


def _inspect_flags(parser: ArgumentParser) -> None:
    file, purpose = (
        argument_type(kinds.OUTPUT.parse),
        "write a CSV or .xlsx table to edit for --controls",
    )
    parser.add_argument("--write-controls", type=file, metavar="FILE", help=purpose)


def _sweep_flags(parser: ArgumentParser) -> None:
    add, weights, folder = (
        parser.add_argument,
        argument_type(_amounts),
        argument_type(kinds.OUTPUT.parse),
    )
    add("--k-adj", type=weights, metavar="K,K,...", help="the weights to try")
    add("--out", type=folder, metavar="DIR", help="save each run, and resume")


def _compare_flags(parser: ArgumentParser) -> None:
    add, folder = parser.add_argument, argument_type(kinds.OUTPUT.parse)
    add("before", metavar="FOLDER", help="a study that --out saved")
    add("after", metavar="FOLDER", help="the study to set beside it")
    add("--out", type=folder, metavar="DIR", help="save the comparison and its report here")


def _amounts(text: str) -> list[float]:
    return [kinds.AMOUNT.parse(part) for part in text.strip().removesuffix(",").split(",")]


def _no_result(stopped: str | None, of_schedule: bool = False) -> dict[str, Any]:
    from pyomo_imbd.results import result, schedule

    figures = dict.fromkeys(schedule.FIGURES if of_schedule else result.FIGURES)
    return {"status": "failed", **figures, "violations": [], "diagnosis": [], "stopped": stopped}


class Command(NamedTuple):
    """`run` takes the console and the arguments, and returns the exit code.

    `own_flags` adds those that `keywords` do not declare. `unanswered` gives the keys of `--json`
    where the command ends without a result, from the reason that it stopped.
    """

    run: Callable[..., int]
    keywords: Keywords
    purpose: str
    exit_codes: str = "0 solved, relaxed or violating, 1 no solution found"
    usage: str = "CASE"
    own_flags: Callable[[ArgumentParser], None] = lambda parser: None
    unanswered: Callable[[str | None], dict[str, Any]] = _no_result


COMMANDS = {
    "solve": Command(
        solve, SOLVE, "find the cheapest dispatch and device settings", usage="[CASE]"
    ),
    "flow": Command(
        flow,
        FLOW,
        "solve the power flow of a case as it stands, and after outages",
        "0 solved, whatever its violations, 1 no power flow",
    ),
    "remedy": Command(
        remedy,
        REMEDY,
        "find a few actions that mend each outage, or the intact grid",
        "0 the case has a power flow, whatever is left to mend, 1 it has none",
    ),
    "voltvar": Command(
        voltvar,
        VOLTVAR,
        "set taps, shunts and voltages for the least losses, at the case's own dispatch",
    ),
    "reconfigure": Command(
        reconfigure,
        RECONFIGURE,
        "find a feeder's radial configuration of least losses",
    ),
    "schedule": Command(
        schedule,
        SCHEDULE,
        "choose every device's setting in every period, within a limit on operations",
        "0 a schedule was found, 1 none was",
        "CASE --profiles FILE",
        _schedule_flags,
        lambda stopped: _no_result(stopped, of_schedule=True),
    ),
    "inspect": Command(
        inspect,
        READ,
        "show what was read from a case, and what was left out",
        exit_codes="",
        own_flags=_inspect_flags,
        unanswered=lambda stopped: {},
    ),
    "sweep": Command(
        sweep,
        SWEEP,
        "solve from random starts, or for several k_adj, and compare the optima",
        "0 a run found a solution, 1 none did",
        "CASE [--k-adj K,K,...] [--starts N]",
        _sweep_flags,
        lambda stopped: {"runs": [], "optima": []},
    ),
    "compare": Command(
        compare,
        Keywords(),
        "set two saved studies side by side: cost, losses, violations and settings",
        "0 they were compared",
        "FOLDER FOLDER",
        _compare_flags,
        lambda stopped: {},
    ),
}
