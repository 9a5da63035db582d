"""What the commands share: reading the case, and giving a result."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pyomo_imbd.cli.console import NO_SOLUTION, SOLVED, Console
from pyomo_imbd.options import READ, Outages, Reading

if TYPE_CHECKING:
    from pyomo_imbd.network import Network
    from pyomo_imbd.results.result import Result
    from pyomo_imbd.results.schedule import Schedule


def read_case(
    console: Console, case: Any, options: dict[str, Any], out: str | None = None
) -> tuple[Network, dict[str, Any]]:
    """The network, with its notices shown at once, and the options that are left for the study."""
    from pyomo_imbd import formats
    from pyomo_imbd.results import storage

    reading = Reading.among(options)
    network = formats.read(case, **vars(reading))
    if out is not None:
        inputs = [*storage.input_files(network, reading), *Outages.among(options).files()]
        storage.check_folder(out, inputs)
    console.notices(network.notices)
    return network, {name: value for name, value in options.items() if name not in READ.options}


def give_result(console: Console, result: Result | Schedule, out: str | None) -> int:
    """The answer comes first, so that it is not lost where saving fails."""
    console.notices(result.notices)
    console.answer(result.to_dict() if console.as_json else str(result))
    if out is not None:
        result.save(out)
        console.say(f"Saved in {out}")
    return NO_SOLUTION if result.objective is None else SOLVED
