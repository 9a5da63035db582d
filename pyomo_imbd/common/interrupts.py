"""What follows a solve that Ctrl-C has ended, so that a loop of solves cannot go on unnoticed."""

from __future__ import annotations

import logging
import sys
import time

# Long enough to read the warning and press again.
_SECONDS_TO_PRESS_AGAIN = 3


def react(on_interrupt: str, has_solution: bool) -> None:
    """Call it once the best point has been loaded or saved, since it may raise."""
    if on_interrupt == "raise":
        raise KeyboardInterrupt
    if on_interrupt == "return":
        return
    kept = "its best point so far" if has_solution else "no solution, and changed no values"
    attended = _is_attended()
    again = f"press Ctrl-C again within {_SECONDS_TO_PRESS_AGAIN} s, or " if attended else ""
    logging.getLogger("pyomo_imbd").warning(
        "Ctrl-C ended an imbd solve with %s. The program goes on; to stop it, %spass "
        'on_interrupt="raise".',
        kept,
        again,
    )
    if attended:
        # Otherwise the loop's next solve would catch the next Ctrl-C too.
        time.sleep(_SECONDS_TO_PRESS_AGAIN)


def _is_attended() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
