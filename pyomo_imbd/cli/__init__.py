"""The `imbd` command. An option that is not given is left to the Python default."""

from __future__ import annotations

import argparse
import shlex
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from pyomo_imbd.cli.commands import COMMANDS, Command
from pyomo_imbd.cli.console import BAD_INPUT, NO_SOLUTION, Console, print_answer
from pyomo_imbd.cli.flags import add_options
from pyomo_imbd.common.version import installed_version
from pyomo_imbd.errors import InputError

_CASE = "a PSS/E RAW or MATPOWER file, or a GO folder"


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    options = vars(parser().parse_args(words))
    command = COMMANDS[options.pop("command")]
    as_json, quiet = options.pop("json", False), options.pop("quiet", False)
    with Console(as_json=as_json, quiet=quiet, command_line=f"imbd {shlex.join(words)}") as console:
        code = _run(command, console, options)
    return BAD_INPUT if console.is_answer_lost else code


def _run(command: Command, console: Console, options: dict[str, Any]) -> int:
    try:
        return command.run(console, **options)
    except InputError as error:
        console.error(str(error))
        return BAD_INPUT
    except KeyboardInterrupt:
        console.give_up("interrupted", command.unanswered("interrupt"))
    except MemoryError:
        console.give_up("there is not enough memory for this case", command.unanswered(None))
    return NO_SOLUTION


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(argument_default=argparse.SUPPRESS, allow_abbrev=False, **settings)

    def print_help(self, file: Any = None) -> None:
        if file is not None:
            super().print_help(file)
        elif not print_answer(self.format_help().rstrip("\n")):
            self.exit(BAD_INPUT)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"imbd: error: {message} (see {self.prog} --help)\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        parser.exit(0 if print_answer(f"imbd {installed_version()}") else BAD_INPUT)


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="imbd",
        description="AC optimal power flow with discrete taps, phase shifters and shunts.",
        epilog="To try it on the bundled example, run: imbd solve",
    )
    top.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in COMMANDS.items():
        codes = command.exit_codes
        sub = commands.add_parser(
            name,
            usage=f"imbd {name} {command.usage} [options]",
            help=command.purpose,
            description=f"{command.purpose[0].upper()}{command.purpose[1:]}.",
            epilog=f"exit codes: {codes}, 2 bad input or usage" if codes else None,
        )
        sub.add_argument("--json", action="store_true", help="print one JSON object instead")
        if command.usage == "[CASE]":
            text = f"{_CASE} (default: an example)"
            sub.add_argument("case", nargs="?", default=None, metavar="CASE", help=text)
        elif command.usage.startswith("CASE"):
            sub.add_argument("case", metavar="CASE", help=_CASE)
        command.own_flags(sub)
        if name != "inspect":
            sub.add_argument("--quiet", action="store_true", help="show no progress")
        add_options(sub, command.keywords)
    return top
