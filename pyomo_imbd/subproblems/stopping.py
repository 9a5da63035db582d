"""The time limit and Ctrl-C."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from threadpoolctl import threadpool_limits


class Stopped(Exception):
    """The run must end now, with what it has."""


class Stopper:
    """`seconds` count from `began`, a reading of `time.perf_counter`."""

    def __init__(self, seconds: float | None = None, began: float | None = None) -> None:
        self.seconds, self.interrupted, self.cut_short = seconds, False, False
        self.began = time.perf_counter() if began is None else began

    @property
    def seconds_left(self) -> float | None:
        return None if self.seconds is None else self.began + self.seconds - time.perf_counter()

    def ends_search(self) -> bool:
        """Whether a search that would go on must end, to leave time for finishing its point."""
        is_late = self.seconds is not None and (self.seconds_left or 0) < 0.3 * self.seconds
        self.cut_short |= is_late
        return is_late

    def due(self) -> bool:
        left = self.seconds_left
        return self.interrupted or (left is not None and left <= 0)

    def check(self) -> None:
        if self.due():
            raise Stopped

    @contextmanager
    def running(self) -> Iterator[None]:
        """The conditions of every solve. A second Ctrl-C raises `Stopped` too."""
        try:
            # Threads only slow down the small dense blocks of a grid, and vary the last digits.
            with self._listening(), threadpool_limits(1), np.errstate(all="ignore"):
                yield
        except KeyboardInterrupt:
            self.interrupted = True
            raise Stopped from None

    @contextmanager
    def _listening(self) -> Iterator[None]:
        """Turn the first Ctrl-C into a request to stop: an exception cannot cross the solver."""
        ours = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if not ours or threading.current_thread() is not threading.main_thread():
            yield
            return

        def note(number: int, frame: object) -> None:
            self.interrupted = True
            signal.signal(signal.SIGINT, signal.default_int_handler)

        signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
