"""The runs of a sweep, side by side."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property
from textwrap import dedent
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_imbd.common.text import counted, escaped, money, printable
from pyomo_imbd.results.runs import Run, alike, redispatch
from pyomo_imbd.results.summaries import minimises_losses
from pyomo_imbd.results.table import Table

if TYPE_CHECKING:
    from pandas import DataFrame

__all__ = ["Run", "Sweep"]

_MOST_REMARKS = 5
_KEYS = "scenario", "k_adj", "start"
_SHOWN: dict[str, tuple[str, Callable[[Any], str]]] = {
    "scenario": ("scenario", str),
    "k_adj": ("k_adj", "{:g}".format),
    "start": ("start", str),
    "runs": ("runs", str),
    "status": ("status", str),
    "objective": ("cost per hour", money),
    "model_objective": ("objective", "{:,.7g}".format),
    "above_best_percent": ("above best", "{:.3f} %".format),
    "percent_adjusted": ("adjusted", "{:.1f} %".format),
    "redispatch_mw": ("redispatch", "{:,.1f} MW".format),
    "optimum": ("optimum", str),
    "iterations": ("iterations", str),
}


class Sweep:
    """`runs` in the order they were asked for, and a `table` that compares them."""

    def __init__(self, runs: Iterable[Run]) -> None:
        self.runs = list(runs)

    @cached_property
    def best(self) -> Run | None:
        """The cheapest run, or the best by a model's own objective. None if none is solved."""
        return next(iter(self._ranked), None)

    @cached_property
    def table(self) -> DataFrame:
        """A row for each run. Runs with the same `optimum` ended on the same settings and cost."""
        return self._table.frame()

    @cached_property
    def optima(self) -> DataFrame:
        """A row for each distinct optimum: its best run, and how many `runs` ended there."""
        return self._optima_table.frame()

    def to_dict(self) -> dict[str, Any]:
        """The object that `imbd sweep --json` prints."""
        keys = list(self._table.columns)[: self._table.keys]
        places = {id(run): place for place, run in enumerate(self.runs)}
        return {
            "runs": [
                {key: getattr(run, key) for key in keys} | run.result.to_dict() for run in self.runs
            ],
            "optima": [
                {"objective": group[0].result.objective, "runs": [places[id(r)] for r in group]}
                for group in self._optima
            ],
        }

    def _merit(self, run: Run) -> float:
        """What the runs minimise."""
        return (run.sense or 1) * (run.own_objective if self._by_own_objective else run.cost)

    @cached_property
    def _by_own_objective(self) -> bool:
        """Among plain cases, the cost alone is common to runs with different objectives."""
        found = [run for run in self.runs if run.result.objective is not None]
        differs = [run.own_objective != run.cost for run in found]
        return any(differs) and (all(differs) or any(run.sense for run in found))

    @cached_property
    def _ranked(self) -> list[Run]:
        found = (run for run in self.runs if run.result.objective is not None)
        return sorted(found, key=self._merit)

    @cached_property
    def _optima(self) -> list[list[Run]]:
        """The runs that found each distinct optimum, cheapest first."""
        groups: list[list[Run]] = []
        for run in self._ranked:
            same = next((group for group in groups if alike(group[0], run)), None)
            if same is None:
                groups.append([run])
            else:
                same.append(run)
        return groups

    @cached_property
    def _table(self) -> Table:
        results = [run.result for run in self.runs]
        best = self.best or self.runs[0]
        optimum = {id(run): k for k, group in enumerate(self._optima, 1) for run in group}

        def each(name: str) -> list[Any]:
            return [getattr(result, name) for result in results]

        keys = {key: [getattr(run, key) for run in self.runs] for key in _KEYS}
        keys = {key: cells for key, cells in keys.items() if set(cells) != {None}}
        merits, least = np.array(list(map(self._merit, self.runs))), self._merit(best)
        own = {"model_objective": np.array([run.own_objective for run in self.runs])}
        columns = {
            **keys,
            "status": each("status"),
            "objective": np.array([run.cost for run in self.runs]),
            **(own if self._by_own_objective else {}),
            "relaxed_objective": np.array(each("relaxed_objective"), float),
            "above_best_percent": 100 * (merits - least) / abs(least or 1),
            "adjusted": each("adjusted"),
            "percent_adjusted": np.array(each("percent_adjusted"), float),
            "redispatch_mw": [redispatch(best, run) for run in self.runs],
            "optimum": [optimum.get(id(run)) for run in self.runs],
            "optimality_error": np.array(each("optimality_error"), float),
            "iterations": each("iterations"),
            "seconds": each("seconds"),
            "message": each("message"),
        }
        return Table(columns, len(keys), counts=("adjusted", "optimum"))

    @cached_property
    def _optima_table(self) -> Table:
        places = {id(run): place for place, run in enumerate(self.runs)}
        leaders = self._table.rows([places[id(group[0])] for group in self._optima]).columns
        counts = {"optimum": leaders.pop("optimum"), "runs": list(map(len, self._optima))}
        return Table(counts | leaders, counts=self._table.counts)

    def _shown(self, safe: Callable[[str], str]) -> DataFrame:
        """The main columns as text under their headings, each piece made `safe`.

        Random starts are many and mostly alike, so they are shown by optimum.
        """
        import pandas as pd

        table, names = self._table, list(_SHOWN)
        if self._has_starts and self.best:
            table = self._optima_table
            names = list(dict.fromkeys(["optimum", "runs", *names[:-1]]))
        headings = {name: heading for name, (heading, _) in _SHOWN.items()}
        if all(minimises_losses(run.result) for run in self.runs):
            headings["objective"] = "losses in MW"
        columns = {
            safe(headings[name]): [
                safe("-" if pd.isna(cell) else _SHOWN[name][1](cell)) for cell in table[name]
            ]
            for name in names
            if name in table.columns
        }
        return pd.DataFrame(columns)

    @property
    def _has_starts(self) -> bool:
        return any(run.start for run in self.runs)

    def _remarks(self) -> list[str]:
        odd = [run for run in self.runs if run.result.stopped or not run.result.matches_network]
        lines = [f"{run.label}: {run.remark}" for run in odd]
        if self._has_starts and len(lines) > _MOST_REMARKS:
            lines[_MOST_REMARKS:] = [f"and {len(lines) - _MOST_REMARKS} more; see the table"]
        if self.best is None:
            return [*lines, "No run found a solution."]
        optima = "1 optimum" if len(self._optima) == 1 else f"{len(self._optima)} distinct optima"
        return [*lines, f"{optima} in {counted(len(self.runs), 'run')}; best: {self.best.label}."]

    def __repr__(self) -> str:
        return f"<Sweep: {counted(len(self.runs), 'run')}, {len(self._ranked)} with a solution>"

    def __str__(self) -> str:
        shown = self._shown(printable)
        # A second space between columns, since headings have spaces of their own.
        widths = {name: 1 + max(map(len, [name, *cells])) for name, cells in shown.items()}
        table = dedent(shown.to_string(index=False, col_space=widths))
        return printable("\n".join([table, "", *self._remarks()]))

    def _repr_html_(self) -> str:
        table = self._shown(escaped).to_html(index=False, escape=False, border=0)
        return table + "".join(f"<p>{escaped(remark)}</p>" for remark in self._remarks())
