"""Choose a RAW file's dialect and costs, and read it."""

from __future__ import annotations

import os
from pathlib import Path

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import locate, packed, unpriced
from pyomo_imbd.formats.files import read_text, sibling
from pyomo_imbd.formats.go import cost_blocks, cost_tables
from pyomo_imbd.formats.go.prices import Prices
from pyomo_imbd.formats.psse.assembly import assemble
from pyomo_imbd.formats.psse.reading import Reading
from pyomo_imbd.formats.psse.sections import parse
from pyomo_imbd.formats.psse.source import RawSource
from pyomo_imbd.formats.psse.unmodelled import left_out
from pyomo_imbd.network import Network

_DIALECTS = ("psse", "go1", "go2")
_RATINGS = ("A", "B", "C")


def read(path: str | os.PathLike[str], *, dialect: str | None = None, rating: str = "A") -> Network:
    """The network in a RAW file, or in a folder or zip archive with one.

    The dialect is `go2` with a GO `.json` beside the file, `go1` with a `.rop`, and else `psse`.
    """
    if dialect is not None and dialect not in _DIALECTS:
        raise InputError(f"the dialect must be psse, go1 or go2, not {dialect!r}")
    if rating not in _RATINGS:
        raise InputError(f"the rating must be A, B or C, not {rating!r}")
    path = locate.case_file(Path(path))
    raw = parse(read_text(path))
    raw.check_numbers()
    dialect, prices = _dialect_and_prices(path, dialect)
    case = Reading(raw, dialect, rating)
    network = assemble(case, prices)
    source = RawSource(raw.text, raw.revision, dialect, prices.text, network)
    return network.replace(
        name=_name(packed.plain(path)),
        notices=[f"Read as {source.format}.", *prices.notices, *case.notices(), *left_out(case)],
        source=source,
    )


def _name(path: Path) -> str:
    folder = path.resolve().parent
    if path.stem.lower() != "case":
        return path.stem
    return folder.stem if packed.archive_of(folder) == folder else folder.name


def _dialect_and_prices(path: Path, dialect: str | None) -> tuple[str, Prices]:
    if dialect in (None, "go2") and (beside := sibling(path, ".json")):
        if prices := cost_blocks.read(read_text(beside)):
            return "go2", prices
        if dialect:
            raise InputError("this is not a GO Challenge 2 file: it has no generators", beside)
    if dialect in (None, "go1") and (beside := sibling(path, ".rop")):
        return "go1", cost_tables.read(read_text(beside))
    return dialect or "psse", Prices(notices=(unpriced.RAW,))
