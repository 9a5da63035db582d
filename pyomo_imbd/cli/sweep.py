"""`imbd sweep`."""

from __future__ import annotations

from argparse import ArgumentParser
from typing import Any

from pyomo_imbd.cli import flags
from pyomo_imbd.cli.cases import read_case
from pyomo_imbd.cli.console import NO_SOLUTION, SOLVED, Console
from pyomo_imbd.errors import InputError
from pyomo_imbd.options import SWEEP, kinds

PURPOSE = "solve from random starts, or for several k_adj, and compare the optima"
USAGE = "CASE [--k-adj K,K,...] [--starts N]"
EPILOG = "exit codes: 0 a run found a solution, 1 none did, 2 bad input or usage"


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    weights, folder = flags.argument_type(_amounts), flags.argument_type(kinds.OUTPUT.parse)
    add("case", metavar="CASE", help=flags.CASE)
    add("--k-adj", type=weights, metavar="K,K,...", help="the weights to try")
    add("--out", type=folder, metavar="DIR", help="save each run, and resume")
    flags.add_quiet(parser)
    flags.add_options(parser, SWEEP)


def run(console: Console, case: str, out: str | None = None, **options: Any) -> int:
    from pyomo_imbd.studies.sweeps import sweep

    if options.get("k_adj") is None and options.get("starts") is None:
        raise InputError("a sweep needs --k-adj, --starts, or both")
    network, options = read_case(console, case, options, out)
    done = sweep(network, out=out, progress=not console.quiet, **options)
    for each in done.runs:
        console.notices(each.result.notices)
    console.answer(done.to_dict() if console.as_json else str(done))
    return NO_SOLUTION if done.best is None else SOLVED


def unanswered(stopped: str | None) -> dict[str, Any]:
    return {"runs": [], "optima": []}


def _amounts(text: str) -> list[float]:
    return [kinds.AMOUNT.parse(part) for part in text.strip().removesuffix(",").split(",")]
