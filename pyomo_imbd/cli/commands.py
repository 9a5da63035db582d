"""Each command reads, calls the Python interface, reports, and returns its exit code."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

from pyomo_imbd import formats
from pyomo_imbd.cli.console import NO_SOLUTION, SOLVED, Console
from pyomo_imbd.errors import InputError
from pyomo_imbd.examples import DEFAULT, example, example_folder
from pyomo_imbd.formats.files import read_bytes, write_atomically
from pyomo_imbd.network import Network
from pyomo_imbd.results import storage, summaries

_READING = ("dialect", "controls", "costs", "taps", "voltage", "rating", "line_limits")


def solve(console: Console, case: Any, out: str | None = None, **options: Any) -> int:
    if case is None:
        console.say(f"No case was given, so this is the bundled example, {DEFAULT}.")
        case = example_folder() if options.keys() & _READING else example()
    network = _read(console, case, options, out)

    from pyomo_imbd.studies import solve as api

    result = api.solve(
        network, progress=not console.quiet, on_interrupt="return", **_solving(options)
    )
    console.notices(result.notices)
    console.answer(result.to_dict() if console.as_json else str(result))
    if out is not None:
        result.save(out)
        console.say(f"Saved in {out}")
    return NO_SOLUTION if result.objective is None else SOLVED


def inspect(console: Console, case: str, write_controls: str | None = None, **options: Any) -> int:
    network = _read(console, case, options)
    if write_controls is not None:
        from pyomo_imbd.formats.controls import controls_csv

        content = controls_csv(network)
        if os.path.isfile(write_controls) and read_bytes(write_controls) != content:
            # It is meant to be edited by hand, and that work cannot be made again.
            raise InputError("this file exists; remove it or choose another name", write_controls)
        write_atomically(write_controls, content, inputs=_inputs(network, options))
        console.say(f"Wrote {write_controls}; edit it and pass it to --controls.")
    if console.as_json:
        console.answer(summaries.network_facts(network))
    else:
        console.answer(summaries.of_network(network).text())
    return SOLVED


def sweep(console: Console, case: str, out: str | None = None, **options: Any) -> int:
    from pyomo_imbd.studies import sweeps

    network = _read(console, case, options, out)
    done = sweeps.sweep(network, out=out, progress=not console.quiet, **_solving(options))
    for run in done.runs:
        console.notices(run.result.notices)
    console.answer(done.to_dict() if console.as_json else str(done))
    return NO_SOLUTION if done.best is None else SOLVED


def _read(console: Console, case: Any, options: dict[str, Any], out: str | None = None) -> Network:
    network = formats.read(case, **{name: options[name] for name in _READING if name in options})
    if out is not None:
        storage.check_folder(out, _inputs(network, options))
    console.notices(network.notices)
    return network


def _inputs(network: Network, options: dict[str, Any]) -> list[Any]:
    spreadsheets = [options[name] for name in ("controls", "costs") if name in options]
    return [*storage.input_files(network), *spreadsheets]


def _solving(options: dict[str, Any]) -> dict[str, Any]:
    rest = {name: value for name, value in options.items() if name not in _READING}
    if "solver_options" in rest:
        rest["solver_options"] = dict(rest["solver_options"])
    return rest


COMMANDS: dict[str, Callable[..., int]] = {"solve": solve, "inspect": inspect, "sweep": sweep}
