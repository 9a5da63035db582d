"""The `imbd` command. Nothing heavy is imported until the arguments are known to be good."""

from __future__ import annotations

from collections.abc import Sequence

from pyomo_imbd.cli.arguments import command_named, parser
from pyomo_imbd.cli.console import BAD_INPUT, NO_SOLUTION, Console
from pyomo_imbd.errors import InputError


def main(argv: Sequence[str] | None = None) -> int:
    options = vars(parser().parse_args(argv))
    command = command_named(options.pop("command"))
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
