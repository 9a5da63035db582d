"""The command line's grammar. An option that is not given is left to the Python default."""

from __future__ import annotations

import argparse
import math
from contextlib import suppress
from typing import Any, NoReturn

from pyomo_imbd.version import installed_version

_EXIT_CODES = "exit codes: 0 solved or relaxed, 1 no solution found, 2 bad input or usage"
_CASE = "a PSS/E RAW or MATPOWER file, or a GO folder"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(argument_default=argparse.SUPPRESS, allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"imbd: error: {message} (see {self.prog} --help)\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(f"imbd {installed_version()}")
        parser.exit()


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="imbd",
        description="AC optimal power flow with discrete taps, phase shifters and shunts.",
        epilog="To try it on the bundled example, run: imbd solve",
    )
    top.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, usage: str, purpose: str, **settings: Any) -> argparse.ArgumentParser:
        description = f"{purpose[0].upper()}{purpose[1:]}."
        usage = f"imbd {name} {usage} [options]"
        sub = commands.add_parser(
            name, usage=usage, help=purpose, description=description, **settings
        )
        sub.add_argument("--json", action="store_true", help="print one JSON object instead")
        return sub

    solve = command(
        "solve", "[CASE]", "find the cheapest dispatch and device settings", epilog=_EXIT_CODES
    )
    solve.add_argument(
        "case", nargs="?", default=None, metavar="CASE", help=f"{_CASE} (default: an example)"
    )
    solve.add_argument("--out", type=_name, metavar="DIR", help="save tables and the solved case")
    _add_solving(solve, type=_amount, metavar="K", help="weight on moving devices (default: 0.1)")

    inspect = command("inspect", "CASE", "show what was read from a case, and what was left out")
    inspect.add_argument("case", metavar="CASE", help=_CASE)
    inspect.add_argument(
        "--write-controls", type=_name, metavar="FILE", help="write a CSV to edit for --controls"
    )

    sweep = command(
        "sweep",
        "CASE --k-adj K,K,...",
        "solve for several values of k_adj and compare the optima",
        epilog="exit codes: 0 a run found a solution, 1 none did, 2 bad input or usage",
    )
    sweep.add_argument("case", metavar="CASE", help=_CASE)
    sweep.add_argument("--out", type=_name, metavar="DIR", help="save each run, and resume")
    place = sweep.add_mutually_exclusive_group()
    place.add_argument("--jobs", type=int, metavar="N", help="local processes (default: all cores)")
    place.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    _add_solving(sweep, type=_amounts, metavar="K,K,...", required=True, help="the weights to try")

    for sub in (solve, inspect, sweep):
        _add_case(sub)
    return top


def _add_solving(sub: argparse.ArgumentParser, **k_adj: Any) -> None:
    add = sub.add_argument
    add("--quiet", action="store_true", help="show no progress")
    add("--time-limit", type=_amount, metavar="SECONDS", help="stop with the best point so far")
    add("--solver", metavar="NAME", help="cyipopt (default), pounce, or a Pyomo NLP solver")
    add(
        "--solver-option",
        dest="solver_options",
        action="append",
        type=_setting,
        metavar="NAME=VALUE",
        help="pass an option to the NLP solver; may be repeated",
    )

    add = sub.add_argument_group("problem").add_argument
    add("--fixed", action="store_true", help="hold every device at the file's value")
    add("--relaxed", action="store_true", help="stop after Stage I, with continuous settings")
    add("--max-moves", type=_count, metavar="N", help="move at most N devices")
    add("--hold-dispatch", action="store_true", help="keep real power at its schedule")
    add("--forget-priors", action="store_true", help="start from median taps and shunts off")

    add = sub.add_argument_group("method").add_argument
    add("--k-adj", **k_adj)
    add(
        "--gap",
        type=_share,
        metavar="SHARE",
        help="search until this near the relaxed cost, such as 1e-4 or 0.01%% (default: 0.05%%)",
    )
    add("--start", choices=["flat", "case"], help="from scratch (default), or the file's state")
    add("--formulation", choices=["polar", "iv"], help="power (default) or current balance")
    add(
        "--rounding",
        choices=["guided", "sensitivity", "nearest"],
        help="guided is the default, and sensitivity is the paper's",
    )
    add("--no-stage1", action="store_true", help="solve the relaxed problem directly")
    add("--no-stage2", action="store_true", help="solve directly after rounding")


def _add_case(sub: argparse.ArgumentParser) -> None:
    add = sub.add_argument_group("case").add_argument
    add("--dialect", choices=["psse", "go1", "go2"], help="how to read a RAW file")
    add("--controls", metavar="FILE", help="a CSV that adds, changes, locks or gangs devices")
    add("--costs", metavar="FILE", help="a CSV of generator prices")
    add("--taps", metavar="LOW:HIGH:POSITIONS", help="give every transformer this tap changer")
    add("--voltage", metavar="LOW:HIGH", help="voltage limits for every bus, in per unit")
    add("--rating", type=str.upper, choices=["A", "B", "C"], help="which ratings (default: A)")
    add("--line-limits", choices=["current", "mva"], help="what a line's rating limits")


def _amount(text: str) -> float:
    with suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a finite number of 0 or more")


def _share(text: str) -> float:
    number = text.strip().removesuffix("%")
    return _amount(number) / (1 if number == text.strip() else 100)


def _amounts(text: str) -> list[float]:
    return [_amount(part) for part in text.strip().removesuffix(",").split(",")]


def _count(text: str) -> int:
    if not text.strip().isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 0 or more")
    return int(text)


def _name(text: str) -> str:
    if not text:
        raise argparse.ArgumentTypeError("the name is empty")
    return text


def _setting(text: str) -> tuple[str, int | float | str]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    for number in (int, float):
        with suppress(ValueError):
            return name, number(value)
    return name, value
