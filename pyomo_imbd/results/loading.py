"""Read a saved folder, whichever kind of result it holds."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from pyomo_imbd.results import blocks, result, schedule_storage
from pyomo_imbd.results.schedule import Schedule


def load_result(folder: str | os.PathLike[str]) -> Any:
    """Read back what `save`, or `--out`, wrote: a `Result`, one for each block of a model, or a
    schedule.
    """
    if (plan := schedule_storage.load(Path(folder))) is not None:
        return Schedule(plan)
    if blocks.holds_blocks(Path(folder)):
        return blocks.load_blocks(Path(folder))[0]
    return result.load_result(folder)
