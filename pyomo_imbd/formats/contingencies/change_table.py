"""A MATPOWER change table: rows of label, probability, table, row, column, kind and value."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.contingencies.index import ElementIndex, Entry
from pyomo_imbd.formats.files import TextFile
from pyomo_imbd.formats.matlab.script import Script
from pyomo_imbd.formats.matpower.case import INDEXERS, ISOLATED
from pyomo_imbd.network.elements import Element

# What idx_ct returns, in the order in which it does.
_NAMES = """
    LABEL=1 PROB=2 TABLE=3 TBUS=1 TGEN=2 TBRCH=3 TAREABUS=4 TAREAGEN=5 TAREABRCH=6 ROW=4 COL=5
    CHGTYPE=6 REP=1 REL=2 ADD=3 NEWVAL=7 TLOAD=7 TAREALOAD=8 LOAD_ALL_PQ=1 LOAD_FIX_PQ=2
    LOAD_DIS_PQ=3 LOAD_ALL_P=4 LOAD_FIX_P=5 LOAD_DIS_P=6 TGENCOST=9 TAREAGENCOST=10 MODCOST_F=-1
    MODCOST_X=-2
"""
_CT = {f"CT_{name}": int(number) for name, number in re.findall(r"(\w+)=(\S+)", _NAMES)}
_COLUMNS = 7
# The table, column, kind of change and value that take an element out.
_OUTAGES = {
    (_CT["CT_TBUS"], INDEXERS["idx_bus"]["BUS_TYPE"], _CT["CT_REP"], ISOLATED): "bus",
    **{
        (_CT[table], INDEXERS[indexer][column], _CT[change], 0): name
        for table, indexer, column, name in (
            ("CT_TGEN", "idx_gen", "GEN_STATUS", "gen"),
            ("CT_TBRCH", "idx_brch", "BR_STATUS", "branch"),
        )
        for change in ("CT_REP", "CT_REL")
    },
}
_ONLY_OUTAGES = (
    "a change table can only take elements out: set BR_STATUS or GEN_STATUS to 0, or BUS_TYPE to 4"
)


def entries(file: TextFile, index: ElementIndex) -> Iterator[Entry]:
    """Rows with one label are one contingency, wherever they stand."""
    named: dict[float, list[tuple[int | None, list[Element]]]] = defaultdict(list)
    faults: dict[float, InputError] = {}
    for line, (label, _, table, row, *change) in _rows(file):
        if not (label.is_integer() and row.is_integer()):
            raise InputError("the label and the row must be whole numbers", file.path, line)
        try:
            if (kind := _OUTAGES.get((table, *change))) is None:  # type: ignore[arg-type]
                raise InputError(_ONLY_OUTAGES)
            named[label].append((line, index.in_row(kind, int(row))))
        except InputError as error:
            named[label].append((line, []))
            faults.setdefault(label, InputError(error.cause, file.path, line))
    for label, rows in named.items():
        elements = tuple(element for _, found in rows for element in found)
        is_out = len(elements) < len(rows)
        yield Entry(str(int(label)), elements, rows[0][0], is_out, faults.get(label))


def _rows(file: TextFile) -> Iterator[tuple[int | None, list[float]]]:
    script = Script(file, {**INDEXERS, "idx_ct": _CT}, {})
    names = [*script.outputs[:1], "chgtab", "contab"]
    variable = next((script.variables[name] for name in names if name in script.variables), None)
    if variable is None:
        raise InputError(f"this is not a change table: it has no matrix {names[0]}", file.path)
    if isinstance(table := variable.value, InputError):
        raise table
    if not isinstance(table, np.ndarray) or (table.size and table.shape[1] != _COLUMNS):
        cause = f"a change table is a matrix of numbers with {_COLUMNS} columns"
        raise InputError(cause, file.path, variable.line)
    spans = variable.literal.rows if variable.literal else []
    for k, row in enumerate(table.astype(float).tolist() if table.size else []):
        yield script.scanner.line(spans[k][0]) if len(spans) == len(table) else variable.line, row
