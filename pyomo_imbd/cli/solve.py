"""`imbd solve`."""

from __future__ import annotations

from argparse import ArgumentParser
from typing import Any

from pyomo_imbd.cli import flags
from pyomo_imbd.cli.cases import give_result, read_case
from pyomo_imbd.cli.console import Console
from pyomo_imbd.examples import DEFAULT, example, example_folder
from pyomo_imbd.options import READ, SOLVE

PURPOSE = "find the cheapest dispatch and device settings"
USAGE = "[CASE]"
EPILOG = "exit codes: 0 solved, relaxed or violating, 1 no solution found, 2 bad input or usage"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "case", nargs="?", default=None, metavar="CASE", help=f"{flags.CASE} (default: an example)"
    )
    flags.add_quiet(parser)
    flags.add_options(parser, SOLVE)


def run(console: Console, case: Any, out: str | None = None, **options: Any) -> int:
    if case is None:
        console.say(f"No case was given, so this is the bundled example, {DEFAULT}.")
        case = example_folder() if options.keys() & READ.options else example()
    network, options = read_case(console, case, options, out)

    from pyomo_imbd.studies.solve import solve

    result = solve(network, progress=not console.quiet, on_interrupt="return", **options)
    return give_result(console, result, out)


def unanswered(stopped: str | None) -> dict[str, Any]:
    from pyomo_imbd.results.result import FIGURES

    empty: dict[str, Any] = {**dict.fromkeys(FIGURES), "violations": [], "diagnosis": []}
    return {"status": "failed", **empty, "stopped": stopped}
