"""Pictures for a file, which must open no window and show in no notebook."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

is_offscreen = ContextVar("is_offscreen", default=False)


@contextmanager
def offscreen() -> Iterator[None]:
    """Figures that are made within it are unknown to pyplot."""
    token = is_offscreen.set(True)
    try:
        yield
    finally:
        is_offscreen.reset(token)
