"""Live progress of a solve, for a terminal, a pipe or a notebook."""

from __future__ import annotations

import shutil
import sys
from contextlib import suppress
from typing import Any

from pyomo_imbd.common.steps import Step
from pyomo_imbd.common.text import stage_title

_SECONDS_BETWEEN_LOG_LINES = 2.0


class Progress:
    """Call it with each step, then `close` it.

    A terminal or notebook shows one line a stage, rewritten as the stage goes on. A pipe gets
    each stage's first and last step, and one every few seconds in between.
    """

    def __init__(self) -> None:
        self._screen = _screen()
        self._stages: set[str] = set()
        self._iterations = 0

    def __call__(self, step: Step) -> None:
        self._iterations += step.iterations
        # A search goes back and forth between stages; that stays on one line.
        new_line = step.stage not in self._stages
        self._stages.add(step.stage)
        self._screen.show(self._line(step), new_line, step.seconds)

    def close(self) -> None:
        self._screen.close()

    def _line(self, step: Step) -> str:
        title = stage_title(step.stage)
        nu = {"stage1": f"nu1 {step.nu1:.3f}", "stage2": f"nu2 {step.nu2:.3f}"}.get(step.stage, "")
        point = f"cost {step.objective:<11,.7g} violation {step.violation:.0e}"
        if not step.converged:
            point = "step not taken"
        return f"{title:<9} {nu:<9}  {point:<32} {self._iterations:>5} it {step.seconds:6.1f} s"


def _write(text: str) -> None:
    # A reader that has gone away is no reason to lose the solve.
    with suppress(OSError, ValueError, AttributeError):
        sys.stderr.write(text)
        sys.stderr.flush()


class _Terminal:
    def __init__(self) -> None:
        self._open = False

    def show(self, line: str, new_line: bool, seconds: float) -> None:
        if new_line:
            self.close()
        width = min(shutil.get_terminal_size().columns, 80) - 1
        _write(f"\r{line[:width]:<{width}}")
        self._open = True

    def close(self) -> None:
        if self._open:
            _write("\n")
        self._open = False


class _Log:
    def __init__(self) -> None:
        self._held = ""
        self._last_written = 0.0

    def show(self, line: str, new_line: bool, seconds: float) -> None:
        if new_line:
            self.close()
        self._held = line
        if new_line or seconds - self._last_written >= _SECONDS_BETWEEN_LOG_LINES:
            self._last_written = seconds
            self.close()

    def close(self) -> None:
        if self._held:
            _write(f"{self._held}\n")
        self._held = ""


class _Notebook:
    """One output that is updated in place, since notebooks paint standard error as a fault."""

    def __init__(self) -> None:
        self._lines: list[str] = []
        self._handle: Any = None

    def show(self, line: str, new_line: bool, seconds: float) -> None:
        from IPython.display import display

        self._lines = [*(self._lines if new_line else self._lines[:-1]), line]
        content = {"text/plain": "\n".join(self._lines)}
        if self._handle is None:
            self._handle = display(content, raw=True, display_id=True)
        else:
            self._handle.update(content, raw=True)

    def close(self) -> None:
        self._handle = None


def _screen() -> _Terminal | _Log | _Notebook:
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return _Notebook()
    return _Terminal() if sys.stderr is not None and sys.stderr.isatty() else _Log()
