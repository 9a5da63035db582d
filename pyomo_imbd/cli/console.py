"""Who gets which stream: the answer has standard output to itself."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from typing import Any, TextIO

from pyomo_imbd.common.text import printable

SOLVED, NO_SOLUTION, BAD_INPUT = 0, 1, 2


class Console:
    """While it is open, whatever a library prints goes to standard error.

    The answer is held back and printed on closing, so there is never more than one.
    """

    def __init__(self, *, as_json: bool, quiet: bool) -> None:
        self.as_json, self.quiet = as_json, quiet
        self._answer: str | None = None
        self._noticed: set[str] = set()
        self._diversion = ExitStack()

    def __enter__(self) -> Console:
        self._diversion.enter_context(_descriptor_diverted())
        self._diversion.enter_context(redirect_stdout(sys.stderr))
        return self

    def __exit__(self, *_: object) -> None:
        self._diversion.close()
        if self._answer is not None:
            _print(self._answer, sys.stdout)

    def answer(self, content: dict[str, Any] | str) -> None:
        if not isinstance(content, str):
            content = json.dumps(content, allow_nan=False)
        self._answer = content

    def say(self, text: str) -> None:
        if not self.quiet:
            _print(printable(text), sys.stderr)

    def notices(self, notices: Iterable[str]) -> None:
        for notice in notices:
            if notice not in self._noticed:
                self._noticed.add(notice)
                _print(printable(f"Notice: {notice}"), sys.stderr)

    def error(self, text: str) -> None:
        _print(printable(f"imbd: error: {text}"), sys.stderr)

    def give_up(self, message: str, unanswered: dict[str, Any]) -> None:
        """End without a result, yet with the object that a script is waiting for."""
        _print(f"imbd: {message}", sys.stderr)
        if self.as_json and self._answer is None:
            self.answer(unanswered | {"message": message, "notices": []})


def _print(text: str, stream: TextIO | None) -> None:
    if stream is None:
        return
    encoding = stream.encoding or "utf-8"
    try:
        print(text.encode(encoding, "replace").decode(encoding), file=stream, flush=True)
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


@contextmanager
def _descriptor_diverted() -> Iterator[None]:
    """Solvers written in C, and child processes, write to the descriptor and not to Python."""
    with ExitStack() as undo:
        with suppress(OSError):  # A stream that is closed needs no guarding.
            kept = os.dup(1)
            undo.callback(os.close, kept)
            os.dup2(2, 1)
            undo.callback(os.dup2, kept, 1)
            undo.callback(_flush_buffers)
        yield


def _flush_buffers() -> None:
    import ctypes

    with suppress(OSError, ValueError, AttributeError):
        sys.stdout.flush()
    with suppress(OSError, AttributeError):
        (ctypes.cdll.ucrtbase if os.name == "nt" else ctypes.CDLL(None)).fflush(None)
