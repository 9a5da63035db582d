"""The file of `--switchable`: a table of branches, or a plain list of them."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import workbook
from pyomo_imbd.formats.files import read_text
from pyomo_imbd.formats.sheet import Sheet, SheetRow
from pyomo_imbd.network import Branch, Network
from pyomo_imbd.network.switching import every_branch, is_all

_COLUMNS = {"from_bus": "from fbus bus i", "to_bus": "to tbus j", "id": "circuit ckt"}
_LISTED = re.compile(
    r"(?:(?:line|transformer) +)?(\d+)[-,;\s]+(\d+)(?:[,;\s]+(?:circuit +)?([^,;]+?))?[,;\s]*",
    re.ASCII | re.IGNORECASE,
)


def read_switchable(given: Any, network: Network) -> Any:
    """The keys of the branches that a file or a DataFrame names. Anything else is passed on."""
    is_file = isinstance(given, str | os.PathLike) and not is_all(given)
    if not (is_file or hasattr(given, "columns")):
        return given
    between: dict[frozenset[int], list[Branch]] = defaultdict(list)
    for branch in every_branch(network):
        between[frozenset(branch.key[:2])].append(branch)
    source, keys = Path(given).expanduser() if is_file else given, []
    for row in _rows(source):
        start, end = row.whole("from_bus"), row.whole("to_bus")
        parallel = between[frozenset((start, end))]
        if not (found := row.pick(parallel)):
            ids = ", ".join(branch.id for branch in parallel)
            known = f" with the id {row['id']!r}; the ids there are {ids}" if ids else ""
            raise row.error(None, f"there is no branch between buses {start} and {end}{known}")
        if row["id"]:  # One circuit id may run each way.
            found = [branch for branch in found if branch.from_bus == start] or found
        keys += [branch.key for branch in found]
    if is_file and not keys:
        raise InputError("there is no branch in this file", source)
    return keys


def _rows(source: Any) -> Iterator[SheetRow]:
    is_text = isinstance(source, Path) and not workbook.is_workbook(source)
    numbered = enumerate(map(str.strip, read_text(source).lines if is_text else ()), 1)
    lines = [(number, text) for number, text in numbered if text and not text.startswith("#")]
    if not (lines and _LISTED.fullmatch(lines[0][1])):
        yield from Sheet(source, "switchable branches", _COLUMNS, ("from_bus", "to_bus")).rows
        return
    sheet = Sheet((), str(source), _COLUMNS, ())
    for number, text in lines:
        if not (match := _LISTED.fullmatch(text)):
            cause = f"a branch belongs here, such as 'line 4-7 circuit 1' or '4,7,1', not {text!r}"
            raise InputError(cause, source, number)
        yield SheetRow(sheet, number, dict(zip(_COLUMNS, match.groups(""), strict=True)))
