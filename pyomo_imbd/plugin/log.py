"""The solver log that `tee` shows: a line for each sub-problem."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TextIO

from pyomo_imbd.errors import InputError

if TYPE_CHECKING:
    from pyomo_imbd.common.steps import Step
    from pyomo_imbd.engine import Outcome

_HEADER = "stage        nu1    nu2       objective  violation  iterations  seconds"


class Log:
    """Writes to `streams`, keeps the `text`, and hands each step on to the user's callback."""

    def __init__(
        self, streams: Sequence[TextIO], callback: Callable[[Step], object] | None
    ) -> None:
        if not (callback is None or callable(callback)):
            raise InputError(f"callback must be a function, not {callback!r}")
        self._streams, self._callback = streams, callback
        self.text = ""

    def step(self, step: Step) -> None:
        if not self.text:
            self._write(_HEADER)
        self._write(
            f"{step.stage:<9} {step.nu1:6.3f} {step.nu2:6.3f} {step.objective:15.8g} "
            f"{step.violation:10.1e} {step.iterations:11d} {step.seconds:8.2f}"
            + ("" if step.converged else "  not taken")
        )
        if self._callback is not None:
            self._callback(step)

    def end(self, outcome: Outcome) -> None:
        objective = "" if outcome.objective is None else f", objective {outcome.objective:.8g}"
        self._write(f"{outcome.status}{objective}: {outcome.message}")

    def _write(self, line: str) -> None:
        self.text += f"{line}\n"
        for stream in self._streams:
            stream.write(f"{line}\n")
            stream.flush()
