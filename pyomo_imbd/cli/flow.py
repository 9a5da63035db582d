"""`imbd flow`."""

from __future__ import annotations

from argparse import ArgumentParser
from typing import Any

from pyomo_imbd.cli import flags
from pyomo_imbd.cli.cases import give_result, read_case
from pyomo_imbd.cli.console import Console
from pyomo_imbd.cli.solve import unanswered as unanswered
from pyomo_imbd.options import FLOW

PURPOSE = "solve the power flow of a case as it stands, and after outages"
USAGE = "CASE"
EPILOG = "exit codes: 0 solved, whatever its violations, 1 no power flow, 2 bad input or usage"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("case", metavar="CASE", help=flags.CASE)
    flags.add_quiet(parser)
    flags.add_options(parser, FLOW)


def run(console: Console, case: Any, out: str | None = None, **options: Any) -> int:
    from pyomo_imbd.studies.flow import power_flow

    network, options = read_case(console, case, options, out)
    return give_result(console, power_flow(network, progress=not console.quiet, **options), out)
