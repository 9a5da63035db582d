"""`imbd schedule`."""

from __future__ import annotations

from argparse import ArgumentParser
from typing import Any

from pyomo_imbd.cli import flags
from pyomo_imbd.cli.cases import give_result, read_case
from pyomo_imbd.cli.console import Console
from pyomo_imbd.options import SCHEDULE, Reading

PURPOSE = "choose every device's setting in every period, within a limit on operations"
USAGE = "CASE --profiles FILE"
EPILOG = "exit codes: 0 a schedule was found, 1 none was, 2 bad input or usage"


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("case", metavar="CASE", help=flags.CASE)
    add("--profiles", metavar="FILE", required=True, help="a table with a row for each period")
    flags.add_quiet(parser)
    flags.add_options(parser, SCHEDULE)


def run(console: Console, case: str, profiles: str, out: str | None = None, **options: Any) -> int:
    from pyomo_imbd.results import manifest, storage
    from pyomo_imbd.studies.schedule import schedule

    if out is not None:
        inputs = [profiles, *Reading.among(options).files()]
        storage.check_folder(out, inputs, manifest.SCHEDULE_TABLES)
    network, options = read_case(console, case, options, out)
    plan = schedule(network, profiles, progress=not console.quiet, on_interrupt="return", **options)
    return give_result(console, plan, out)


def unanswered(stopped: str | None) -> dict[str, Any]:
    from pyomo_imbd.results.schedule import FIGURES

    empty: dict[str, Any] = {"violations": [], "diagnosis": []}
    return {"status": "failed", **dict.fromkeys(FIGURES), **empty, "stopped": stopped}
