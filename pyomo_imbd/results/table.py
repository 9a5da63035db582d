"""Named columns that become a DataFrame or a CSV file. Only the DataFrame needs pandas."""

from __future__ import annotations

import csv
import io
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_imbd.formats.csv_text import as_text

if TYPE_CHECKING:
    from pandas import DataFrame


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
        columns = map(_written, self.columns.values())
        text = io.StringIO()
        csv.writer(text).writerows([self.columns, *zip(*columns, strict=True)])
        # Without the byte-order mark, spreadsheets misread any name that is not ASCII.
        content = text.getvalue()
        return content.encode("ascii" if content.isascii() else "utf-8-sig", "replace")


def _written(cells: Any) -> list[Any]:
    """A column for a CSV file, in which NaN is an empty cell."""
    if isinstance(cells, np.ndarray):
        if cells.dtype.kind in "biuf" and not np.isnan(cells).any():
            return list(cells.tolist())
        cells = cells.tolist()
    return [as_text(c) if isinstance(c, str) else None if c != c else c for c in cells]
