"""HiGHS, through SciPy, without the debugging lines that some of its versions print."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


def milp(*arguments: Any, **keywords: Any) -> Any:
    """`scipy.optimize.milp`. Its lines would spoil the JSON on the standard output."""
    from scipy import optimize

    with _standard_output_discarded():
        return optimize.milp(*arguments, **keywords)


@contextmanager
def _standard_output_discarded() -> Iterator[None]:
    try:
        sys.stdout.flush()
        saved = os.dup(1)
    except (AttributeError, OSError, ValueError):  # there is none, or it is closed or full
        yield
        return
    try:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
