"""Named columns that become a DataFrame or a CSV file. Only the DataFrame needs pandas."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_imbd.formats.csv_text import as_text

if TYPE_CHECKING:
    from pandas import DataFrame

_NEEDS_QUOTES = re.compile('[,"\r\n]')


@dataclass(frozen=True)
class Table:
    """The first `keys` columns name a row. `counts` are columns of whole numbers with gaps."""

    columns: dict[str, Any]
    keys: int = 1
    counts: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def __getitem__(self, name: str) -> Any:
        return self.columns[name]

    def rows(self, keep: Any) -> Table:
        """The rows where `keep` is true. Text stays in Python strings."""
        columns = {
            name: np.asarray(cells, getattr(cells, "dtype", object))[keep]
            for name, cells in self.columns.items()
        }
        return Table(columns, self.keys, self.counts)

    def frame(self) -> DataFrame:
        import pandas as pd

        counts = {name: pd.array(list(self[name]), "Int64") for name in self.counts}
        frame = pd.DataFrame(self.columns | counts).infer_objects()
        return frame.set_index(list(self.columns)[: self.keys]) if self.keys else frame

    def csv(self) -> bytes:
        """As the `csv` module writes it, which takes twice the time over numbers."""
        rows = zip(*map(_texts, self.columns.values()), strict=True)
        lines = [",".join(map(_quoted, self.columns)), *map(",".join, rows)]
        content = "\r\n".join(line or '""' for line in lines) + "\r\n"
        # Without the byte-order mark, spreadsheets misread any name that is not ASCII.
        return content.encode("ascii" if content.isascii() else "utf-8-sig", "replace")


def _texts(cells: Any) -> Iterable[str]:
    if isinstance(cells, np.ndarray):
        if cells.dtype.kind in "biuf" and not np.isnan(cells).any():
            return map(str, cells.tolist())
        cells = cells.tolist()
    return map(_text, cells)


def _text(cell: Any) -> str:
    if isinstance(cell, str):
        return _quoted(as_text(cell))
    return "" if cell is None or cell != cell else _quoted(cell)  # NaN is an empty cell


def _quoted(cell: Any) -> str:
    text = str(cell)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
