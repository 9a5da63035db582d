"""Named columns that become a DataFrame or a CSV file. Only the DataFrame needs pandas."""

from __future__ import annotations

import csv
import io
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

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
        from pyomo_imbd.formats.csv_text import as_text

        def written(cell: Any) -> Any:
            if isinstance(cell, str):
                return as_text(cell)
            return None if cell != cell else cell  # NaN is an empty cell

        columns = [
            map(written, cells.tolist() if isinstance(cells, np.ndarray) else cells)
            for cells in self.columns.values()
        ]
        text = io.StringIO()
        csv.writer(text).writerows([self.columns, *zip(*columns, strict=True)])
        # Without the byte-order mark, spreadsheets misread any name that is not ASCII.
        content = text.getvalue()
        return content.encode("ascii" if content.isascii() else "utf-8-sig", "replace")
