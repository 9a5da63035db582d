"""Read a saved folder, whichever kind of result it holds."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from pyomo_imbd.errors import InputError
from pyomo_imbd.results import manifest, storage
from pyomo_imbd.results.blocks import BlockResults
from pyomo_imbd.results.comparison import Comparison
from pyomo_imbd.results.result import Result
from pyomo_imbd.results.schedule import Schedule
from pyomo_imbd.results.sweep import Sweep

_KINDS: tuple[type[storage.StudyResult], ...] = Result, BlockResults, Schedule, Sweep, Comparison


def load_result(folder: str | os.PathLike[str]) -> Any:
    """Read back what `save`, or `--out`, wrote: a `Result`, one for each block of a model, a
    schedule, a sweep or a comparison.
    """
    folder = Path(folder)
    own_files = {manifest.MANIFEST, manifest.RECORD, *(each.figures_file for each in _KINDS)}
    if folder.name in own_files and folder.is_file():
        folder = folder.parent
    if os.path.isfile(path := folder / manifest.MANIFEST):
        with storage.reading(path, manifest.MANIFEST_VERSION) as stored:
            kind = stored["kind"]
    else:
        kind = manifest.manifest_of(folder).kind or Result.kind
    for each in _KINDS:
        if each.kind == kind:
            loaded = each.load(folder)
            loaded.asked = manifest.manifest_of(folder).asked
            return loaded
    raise InputError(
        f"this version of pyomo-imbd knows no result of kind {kind!r}; upgrade it", path
    )
