"""The `imbd` command. An option that is not given is left to the Python default.

A command is the module of its name in this folder, which imports nothing heavy until it runs:

    PURPOSE, USAGE, EPILOG          its lines in `--help`
    add_arguments(parser)           mostly `flags.add_options`
    run(console, **arguments)       returns the exit code
    unanswered(stopped)             the keys of `--json` where it ends without a result
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType
from typing import Any, NoReturn

from pyomo_imbd.cli.console import BAD_INPUT, NO_SOLUTION, Console
from pyomo_imbd.common.version import installed_version
from pyomo_imbd.errors import InputError

COMMANDS = (
    "solve",
    "flow",
    "voltvar",
    "schedule",
    "inspect",
    "sweep",
)


def main(argv: Sequence[str] | None = None) -> int:
    options = vars(parser().parse_args(argv))
    command = _command_named(options.pop("command"))
    with Console(as_json=options.pop("json", False), quiet=options.pop("quiet", False)) as console:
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

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"imbd: error: {message} (see {self.prog} --help)\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(f"imbd {installed_version()}")
        parser.exit()


def _command_named(name: str) -> ModuleType:
    return import_module(f"pyomo_imbd.cli.{name}")


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="imbd",
        description="AC optimal power flow with discrete taps, phase shifters and shunts.",
        epilog="To try it on the bundled example, run: imbd solve",
    )
    top.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name in COMMANDS:
        command = _command_named(name)
        sub = commands.add_parser(
            name,
            usage=f"imbd {name} {command.USAGE} [options]",
            help=command.PURPOSE,
            description=f"{command.PURPOSE[0].upper()}{command.PURPOSE[1:]}.",
            epilog=command.EPILOG,
        )
        sub.add_argument("--json", action="store_true", help="print one JSON object instead")
        command.add_arguments(sub)
    return top
