"""The runs of a sweep, side by side."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property
from textwrap import dedent
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pyomo_imbd.results.result import Result
from pyomo_imbd.results.summaries import verdict
from pyomo_imbd.results.table import Table
from pyomo_imbd.text import counted, escaped, money, printable

if TYPE_CHECKING:
    from pandas import DataFrame

# Two runs that end on one optimum still differ by the solver's tolerance.
_SAME_COST, _SAME_SETTING = 1e-5, 1e-4
_SHOWN: dict[str, tuple[str, Callable[[Any], str]]] = {
    "scenario": ("scenario", str),
    "k_adj": ("k_adj", "{:g}".format),
    "status": ("status", str),
    "objective": ("cost per hour", money),
    "above_best_percent": ("above best", "{:.3f} %".format),
    "percent_adjusted": ("adjusted", "{:.1f} %".format),
    "redispatch_mw": ("redispatch", "{:,.1f} MW".format),
    "optimum": ("optimum", str),
    "iterations": ("iterations", str),
}


class Run(NamedTuple):
    """One solve of a sweep. `reused` says that it was read from the sweep's folder."""

    scenario: str | None
    k_adj: float | None
    result: Result
    reused: bool = False

    @property
    def label(self) -> str:
        weight = None if self.k_adj is None else f"k_adj {self.k_adj:g}"
        return ", ".join(part for part in (self.scenario, weight) if part is not None)


class Sweep:
    """`runs` in the order they were asked for, and a `table` that compares them."""

    def __init__(self, runs: Iterable[Run]) -> None:
        self.runs = list(runs)

    @cached_property
    def best(self) -> Run | None:
        """The cheapest run, or None where none found a solution."""
        return next(iter(self._ranked), None)

    @cached_property
    def table(self) -> DataFrame:
        """A row for each run. Runs with the same `optimum` ended on the same settings and cost."""
        return self._table.frame()

    def to_dict(self) -> dict[str, Any]:
        """The object that `imbd sweep --json` prints."""
        keys = list(self._table.columns)[: self._table.keys]
        return {
            "runs": [
                {key: getattr(run, key) for key in keys} | run.result.to_dict() for run in self.runs
            ]
        }

    @cached_property
    def _ranked(self) -> list[Run]:
        found = (run for run in self.runs if run.result.objective is not None)
        return sorted(found, key=lambda run: run.result.objective or 0.0)

    @cached_property
    def _optima(self) -> list[list[Run]]:
        """The runs that found each distinct optimum, cheapest first."""
        groups: list[list[Run]] = []
        for run in self._ranked:
            same = next((group for group in groups if _alike(group[0].result, run.result)), None)
            if same is None:
                groups.append([run])
            else:
                same.append(run)
        return groups

    @cached_property
    def _table(self) -> Table:
        results = [run.result for run in self.runs]
        best = self.best.result if self.best else results[0]
        optimum = {run.result: k for k, group in enumerate(self._optima, 1) for run in group}

        def each(name: str) -> list[Any]:
            return [getattr(result, name) for result in results]

        keys = {key: [getattr(run, key) for run in self.runs] for key in ("scenario", "k_adj")}
        keys = {key: cells for key, cells in keys.items() if set(cells) != {None}}
        costs = np.array(each("objective"), float)
        columns = {
            **keys,
            "status": each("status"),
            "objective": costs,
            "relaxed_objective": np.array(each("relaxed_objective"), float),
            "above_best_percent": 100 * (costs - (best.objective or 0)) / abs(best.objective or 1),
            "adjusted": each("adjusted"),
            "percent_adjusted": np.array(each("percent_adjusted"), float),
            "redispatch_mw": [_redispatch(best, result) for result in results],
            "optimum": [optimum.get(result) for result in results],
            "optimality_error": np.array(each("optimality_error"), float),
            "iterations": each("iterations"),
            "seconds": each("seconds"),
            "message": each("message"),
        }
        return Table(columns, len(keys), counts=("adjusted", "optimum"))

    def _shown(self, safe: Callable[[str], str]) -> DataFrame:
        """The main columns as text under their headings, each piece made `safe`."""
        import pandas as pd

        columns = {
            safe(heading): [safe("-" if pd.isna(c) else show(c)) for c in self._table[name]]
            for name, (heading, show) in _SHOWN.items()
            if name in self._table.columns
        }
        return pd.DataFrame(columns)

    def _remarks(self) -> list[str]:
        odd = [run for run in self.runs if run.result.stopped or not run.result.matches_network]
        lines = [f"{run.label}: {run.result.message or verdict(run.result)}" for run in odd]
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


def _alike(one: Result, other: Result) -> bool:
    if not np.isclose(one.objective or 0, other.objective or 0, rtol=_SAME_COST):
        return False
    pairs = [(getattr(one.state, k), getattr(other.state, k)) for k in ("tap", "shift", "shunt")]
    return all(a.shape == b.shape and np.allclose(a, b, 0, _SAME_SETTING) for a, b in pairs)


def _redispatch(best: Result, result: Result) -> float:
    """MW that move from some generators to others between the two results."""
    if best.objective is None or result.objective is None:
        return np.nan
    change: dict[Any, float] = {}
    for sign, side in ((1, result), (-1, best)):
        assert side.state is not None
        for unit, p in zip(side.network.generators, side.state.pg.tolist(), strict=True):
            change[unit.key] = change.get(unit.key, 0.0) + sign * p * side.network.base_mva
    return sum(map(abs, change.values())) / 2
