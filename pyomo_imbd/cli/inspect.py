"""`imbd inspect`."""

from __future__ import annotations

import os
from argparse import ArgumentParser
from typing import TYPE_CHECKING, Any

from pyomo_imbd.cli import flags
from pyomo_imbd.cli.cases import read_case
from pyomo_imbd.cli.console import SOLVED, Console
from pyomo_imbd.errors import InputError
from pyomo_imbd.options import READ, Reading, kinds

if TYPE_CHECKING:
    from pyomo_imbd.network import Network

PURPOSE = "show what was read from a case, and what was left out"
USAGE = "CASE"
EPILOG = None


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("case", metavar="CASE", help=flags.CASE)
    parser.add_argument(
        "--write-controls",
        type=flags.argument_type(kinds.OUTPUT.parse),
        metavar="FILE",
        help="write a CSV or .xlsx table to edit for --controls",
    )
    flags.add_options(parser, READ)


def run(console: Console, case: str, write_controls: str | None = None, **options: Any) -> int:
    from pyomo_imbd.network.summary import network_facts, of_network

    network, _ = read_case(console, case, options)
    if write_controls is not None:
        _write_controls(write_controls, network, Reading.among(options))
        console.say(f"Wrote {write_controls}; edit it and pass it to --controls.")
    console.answer(network_facts(network) if console.as_json else of_network(network).text())
    return SOLVED


def unanswered(stopped: str | None) -> dict[str, Any]:
    return {}


def _write_controls(path: str, network: Network, reading: Reading) -> None:
    from pyomo_imbd.formats.controls import controls_table
    from pyomo_imbd.formats.files import read_bytes, write_atomically
    from pyomo_imbd.results.storage import input_files

    content = controls_table(network, path)
    if os.path.isfile(path) and read_bytes(path) != content:
        # It is meant to be edited by hand, and that work cannot be made again.
        raise InputError("this file exists; remove it or choose another name", path)
    write_atomically(path, content, inputs=input_files(network, reading))
