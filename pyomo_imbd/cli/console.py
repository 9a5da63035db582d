"""Who gets which stream: the answer has standard output to itself."""

from __future__ import annotations

import json
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any, TextIO, cast

from pyomo_imbd.common.text import printable

SOLVED, NO_SOLUTION, BAD_INPUT = 0, 1, 2
# What libraries tell each other's programmers. Nobody at a command line can act on it.
_FOR_PROGRAMMERS = DeprecationWarning, PendingDeprecationWarning, FutureWarning, SyntaxWarning


class Console:
    """While it is open, whatever a library prints goes to standard error.

    The answer is held back and printed on closing, so there is never more than one.
    `is_answer_lost` then says whether standard output refused it.
    """

    def __init__(self, *, as_json: bool, quiet: bool, command_line: str = "") -> None:
        self.as_json, self.quiet, self.command_line = as_json, quiet, command_line
        self.is_answer_lost = False
        self._answer: str | None = None
        self._noticed: set[str] = set()
        self._diversion = ExitStack()

    def __enter__(self) -> Console:
        self._diversion.enter_context(_descriptor_diverted())
        if sys.stderr is not None:
            self._diversion.enter_context(redirect_stderr(cast(TextIO, _Expendable(sys.stderr))))
        self._diversion.enter_context(redirect_stdout(sys.stderr))
        self._diversion.enter_context(warnings.catch_warnings())
        warnings.showwarning = self._show_warning
        return self

    def __exit__(self, *_: object) -> None:
        self._diversion.close()
        if self._answer is not None:
            self.is_answer_lost = not print_answer(self._answer)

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

    def _show_warning(self, message: Warning | str, category: type, *_: Any, **__: Any) -> None:
        """Python's own form has the file, the line and the source of the call."""
        text = " ".join(str(message).split())
        if text and text not in self._noticed and not issubclass(category, _FOR_PROGRAMMERS):
            self._noticed.add(text)
            stop = "" if text.endswith((".", "!", "?")) else "."
            _print(printable(f"Warning: {text}{stop}"), sys.stderr)


def print_answer(text: str) -> bool:
    """False, with a message, where it is lost. A reader may leave early, as `head` does."""
    error = _print(text, sys.stdout)
    if error is None or isinstance(error, BrokenPipeError):
        return True
    _print(f"imbd: error: cannot write to standard output: {error.strerror or error}", sys.stderr)
    return False


class _Expendable:
    """A stream for progress and notices, which must not end a study when it is full or closed."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
        except OSError:
            _discard(self._stream)
        return len(text)

    def flush(self) -> None:
        try:
            self._stream.flush()
        except OSError:
            _discard(self._stream)


def _print(text: str, stream: TextIO | None) -> OSError | None:
    if stream is None:
        return None
    encoding = stream.encoding or "utf-8"
    try:
        print(text.encode(encoding, "replace").decode(encoding), file=stream, flush=True)
    except OSError as error:
        _discard(stream)
        return error
    return None


def _discard(stream: TextIO) -> None:
    """Python would try to write the rest when it exits, and complain."""
    with suppress(OSError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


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
