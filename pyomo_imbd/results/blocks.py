"""The results of a model that has an OPF on each of several blocks."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_imbd.common.text import Summary, counted, escaped, money, printable
from pyomo_imbd.results import storage, summaries
from pyomo_imbd.results.manifest import BLOCKS
from pyomo_imbd.results.result import Result
from pyomo_imbd.results.table import Table

if TYPE_CHECKING:
    from pandas import DataFrame

FORMAT_VERSION = 1


class BlockResults(storage.StudyResult, Mapping[str, Result]):
    """A `Result` for each block, by the block or its name.

    `objective` is the whole model's own, or None where there is no solution. The blocks were
    solved together, so `status`, `message`, `stopped`, `iterations` and `seconds` are the whole's.
    """

    kind, figures_file = "blocks", BLOCKS

    def __init__(self, results: Mapping[str, Result], objective: float | None) -> None:
        self._results, self.objective = dict(results), objective
        first = next(iter(self._results.values()))
        is_violating = any(result.status == "violating" for result in self.values())
        self.status, self.stopped = "violating" if is_violating else first.status, first.stopped
        self.iterations, self.seconds = first.iterations, first.seconds
        self.optimality_error = first.optimality_error
        # A block's message is the whole's, after any word of an island in that block.
        self.message = max((result.message for result in self.values()), key=len)
        self.notices = [f"{name}: {text}" for name, r in self.items() for text in r.notices]

    def __getitem__(self, block: Any) -> Result:
        return self._results[getattr(block, "name", block)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def matches_network(self) -> bool | None:
        """False where any block's solution is not one of its network."""
        matches = [result.matches_network for result in self.values()]
        return None if None in matches else all(matches)

    @property
    def relaxed_objective(self) -> float | None:
        """The blocks' costs per hour after Stage I, added up."""
        return self._total("relaxed_objective")

    @property
    def adjusted(self) -> float | None:
        """A device counts once in each block where it has moved."""
        return self._total("adjusted")

    @property
    def percent_adjusted(self) -> float | None:
        devices = sum(len(result.network.devices) for result in self.values())
        return None if self.adjusted is None else 100 * self.adjusted / max(devices, 1)

    def _total(self, figure: str) -> float | None:
        parts = [getattr(result, figure) for result in self.values()]
        return None if None in parts else sum(parts)

    @cached_property
    def table(self) -> DataFrame:
        """A row for each block. Its `objective` is the block's own cost per hour."""
        return self.tables()["block_figures"].frame()

    def tables(self) -> dict[str, Table]:
        columns: dict[str, Any] = {"block": list(self)}
        for name in ("objective", "adjusted", "max_violation", "matches_network"):
            cells = [getattr(result, name) for result in self.values()]
            columns[name] = np.array(cells, float) if name == "objective" else cells
        return {"block_figures": Table(columns, counts=("adjusted",))}

    def to_dict(self) -> dict[str, Any]:
        """The whole's figures, and under `blocks` each block's."""
        whole = ("status", "objective", "stopped", "message")
        blocks = {name: result.to_dict() for name, result in self.items()}
        return {name: getattr(self, name) for name in whole} | {"blocks": blocks}

    def summary(self) -> Summary:
        rows = summaries.outcome_rows(self.message, self.stopped)
        return Summary(self._headline(), rows, self.notices)

    def members(self) -> dict[str, Result]:
        return dict(zip(_folders(list(self)), self.values(), strict=True))

    def records(self) -> dict[str, bytes]:
        record = {"format_version": FORMAT_VERSION, "tag": self.fingerprint, **self.to_dict()}
        return {BLOCKS: storage.indented_json(record)}

    @classmethod
    def load(cls, folder: Path) -> BlockResults:
        storage.require(folder, BLOCKS)
        with storage.reading(folder / BLOCKS, FORMAT_VERSION) as record:
            (first, *others), objective = record["blocks"].keys(), record["objective"]
            names = [first, *others]
            results = (Result.load(folder / inner) for inner in _folders(names))
            objective = None if objective is None else float(objective)
            loaded = cls(dict(zip(names, results, strict=True)), objective)
            loaded.fingerprint = record["tag"]
        return loaded

    @property
    def _outcome(self) -> str:
        return summaries.outcome(self.message, self.stopped)

    def _headline(self) -> str:
        objective = "" if self.objective is None else f", objective {money(self.objective)}"
        return f"{counted(len(self), 'block')}: {self.status}{objective}"

    def __repr__(self) -> str:
        return f"<Results of {self._headline()}>"

    def __str__(self) -> str:
        parts = self._headline(), self._outcome, self.table.to_string()
        return printable("\n".join(filter(None, parts)))

    def _repr_html_(self) -> str:
        lines = "".join(f"<p>{escaped(t)}</p>" for t in (self._headline(), self._outcome) if t)
        table = self.table.rename(index=escaped)
        return lines + str(table.to_html(border=0, escape=False))


def _folders(names: list[str]) -> list[str]:
    """Numbered, since two names may differ only in what a file system ignores."""
    plain = (re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:40] for name in names)
    return [f"block_{k}_{name}" for k, name in enumerate(plain, 1)]
