"""`imbd voltvar`."""

from __future__ import annotations

from argparse import ArgumentParser
from typing import Any

from pyomo_imbd.cli import flags
from pyomo_imbd.cli.cases import give_result, read_case
from pyomo_imbd.cli.console import Console
from pyomo_imbd.cli.solve import EPILOG as EPILOG
from pyomo_imbd.cli.solve import unanswered as unanswered
from pyomo_imbd.options import VOLTVAR

PURPOSE = "set taps, shunts and voltages for the least losses, at the case's own dispatch"
USAGE = "CASE"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("case", metavar="CASE", help=flags.CASE)
    flags.add_quiet(parser)
    flags.add_options(parser, VOLTVAR)


def run(console: Console, case: Any, out: str | None = None, **options: Any) -> int:
    network, options = read_case(console, case, options, out)

    from pyomo_imbd.studies.voltvar import voltvar

    result = voltvar(network, progress=not console.quiet, on_interrupt="return", **options)
    return give_result(console, result, out)
