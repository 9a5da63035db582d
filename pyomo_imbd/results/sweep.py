"""The runs of a sweep, side by side."""

from __future__ import annotations

import hashlib
import json
import math
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from textwrap import dedent
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pyomo_imbd.common.text import Summary, counted, escaped, money, printable
from pyomo_imbd.errors import InputError
from pyomo_imbd.results import storage, summaries
from pyomo_imbd.results.blocks import BlockResults
from pyomo_imbd.results.manifest import SWEEP, manifest_of
from pyomo_imbd.results.result import Result
from pyomo_imbd.results.solution import Solution
from pyomo_imbd.results.table import Table

if TYPE_CHECKING:
    from pandas import DataFrame

# Two runs that end on one optimum still differ by the solver's tolerance.
_SAME_COST, _SAME_SETTING = 1e-5, 1e-4
_PLAIN_NAME = re.compile(r"[a-z0-9][a-z0-9_-]{0,59}")
_SENSES = "imbd-senses.json"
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


class _Fields(NamedTuple):
    scenario: str | None
    k_adj: float | None
    result: Any
    reused: bool = False


class Run(_Fields):
    """One solve of a sweep. `reused` says that it was read from the sweep's folder.

    `start` numbers the random starts from 1, and is 0 for the usual start beside them. `sense` is
    1 for a user's model that minimises, and -1 for one that maximises. Neither is in the tuple,
    which programs unpack.
    """

    start: int | None = None
    sense: int | None = None

    @property
    def label(self) -> str:
        weight = None if self.k_adj is None else f"k_adj {self.k_adj:g}"
        start = None if self.start is None else f"start {self.start}"
        return ", ".join(part for part in (self.scenario, weight, start) if part is not None)

    @property
    def parts(self) -> list[Result]:
        """The result, or that of each block."""
        return [*self.result.values()] if isinstance(self.result, BlockResults) else [self.result]

    @property
    def cost(self) -> float:
        """Per hour, added up over any blocks. NaN without a solution."""
        return float(np.array([part.objective for part in self.parts], float).sum())

    @property
    def own_objective(self) -> float:
        """What was minimised or maximised."""
        blocks = isinstance(self.result, BlockResults)
        own = self.result.objective if blocks else self.result.model_objective
        return self.cost if own is None or _same_cost(own, self.cost) else float(own)

    @property
    def minimised(self) -> str:
        """The objective of blocks is the model's own."""
        return self.result.solution.minimised if isinstance(self.result, Result) else "cost"

    @property
    def minimises_losses(self) -> bool:
        return self.minimised == "losses"

    @property
    def remark(self) -> str:
        outcome = summaries.outcome(self.result.message, self.result.stopped)
        return str(outcome or max((p.solution.verdict for p in self.parts), key=len))


class Sweep(storage.StudyResult):
    """`runs` in the order they were asked for, and a `table` that compares them."""

    kind, figures_file = "sweep", SWEEP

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
                for group in self.runs_by_optimum
            ],
        }

    def summary(self) -> Summary:
        *remarks, conclusion = self._remarks()
        notices = dict.fromkeys(notice for run in self.runs for notice in run.result.notices)
        rows = [("" if k else "Remarks", remark) for k, remark in enumerate(remarks)]
        name = self.runs[0].parts[0].network.name
        return Summary(f"{name}: {conclusion.removesuffix('.')}", rows, list(notices))

    def tables(self) -> dict[str, Table]:
        return {"sweep": self._table}

    def pictures(self) -> list[str]:
        return ["sweep", "dispatch"] if self.best else []

    def members(self) -> dict[str, Result | BlockResults]:
        return {run_folder(run.scenario, run.k_adj, run.start): run.result for run in self.runs}

    def records(self) -> dict[str, bytes]:
        return {_SENSES: storage.compact_json({"senses": [run.sense for run in self.runs]})}

    @classmethod
    def load(cls, folder: Path) -> Sweep:
        storage.require(folder, SWEEP)
        with storage.reading(folder / SWEEP) as record:
            runs = _saved_runs(folder, record["runs"])
            if _SENSES not in manifest_of(folder).files:
                return cls(_with_inferred_sense(runs, record.get("optima")))
        with storage.reading(folder / _SENSES) as stored:
            for run, sense in zip(runs, stored["senses"], strict=True):
                run.sense = sense and int(sense)
        return cls(runs)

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
    def runs_by_optimum(self) -> list[list[Run]]:
        """The runs that found each distinct optimum, cheapest first."""
        groups: list[list[Run]] = []
        for run in self._ranked:
            same = next((group for group in groups if _alike(group[0], run)), None)
            if same is None:
                groups.append([run])
            else:
                same.append(run)
        return groups

    @cached_property
    def _table(self) -> Table:
        results = [run.result for run in self.runs]
        best = self.best or self.runs[0]
        optimum = {id(run): k for k, group in enumerate(self.runs_by_optimum, 1) for run in group}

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
            "redispatch_mw": [_redispatch(best, run) for run in self.runs],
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
        leaders = self._table.rows([places[id(group[0])] for group in self.runs_by_optimum]).columns
        counts = {"optimum": leaders.pop("optimum"), "runs": list(map(len, self.runs_by_optimum))}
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
        if all(run.minimises_losses for run in self.runs):
            headings["objective"] = "losses in MW"
        elif all(run.minimised == "redispatch" for run in self.runs):
            headings["objective"] = "redispatch in MW"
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
            if late := sum(run.result.stopped == "time limit" for run in odd):
                lines.append(f"{counted(late, 'run')} reached the time limit.")
        if self.best is None:
            return [*lines, "No run found a solution."]
        count = len(self.runs_by_optimum)
        optima = "1 optimum" if count == 1 else f"{count} distinct optima"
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


def run_folder(scenario: str | None, k_adj: float | None, start: int | None) -> str:
    """A name that is safe, and this run's alone, on any file system."""
    parts = [] if k_adj is None else [f"k_adj_{k_adj!r}"]
    if scenario is not None:
        if not _PLAIN_NAME.fullmatch(scenario):
            digest = hashlib.sha256(json.dumps(scenario).encode()).hexdigest()
            scenario = f"{re.sub(r'[^A-Za-z0-9]+', '_', scenario)[:40]}.{digest[:8]}"
        parts.insert(0, f"scenario_{scenario}")
    if start or not parts:
        parts.append(f"start_{start}")
    return ",".join(parts)


def load_run(folder: Path) -> Result | BlockResults:
    has_blocks = manifest_of(folder).kind == BlockResults.kind
    return BlockResults.load(folder) if has_blocks else Result.load(folder)


def _saved_runs(folder: Path, entries: list[dict[str, Any]]) -> list[Run]:
    results = [_saved_result(folder, entry) for entry in entries]
    some = next(filter(None, results), None)
    if some is None:
        raise InputError("no run of this sweep was saved", folder)
    # Of a run that was not saved only the message is known, so it has another's network.
    network, runs = Run(None, None, some).parts[0].network, []
    for entry, result in zip(entries, results, strict=True):
        if result is None:
            failed = Result(Solution("failed", entry["message"], network))
            blocks = dict.fromkeys(entry.get("blocks", ()), failed)
            result = BlockResults(blocks, None) if blocks else failed
        runs.append(Run(entry.get("scenario"), entry.get("k_adj"), result, reused=True))
        runs[-1].start = entry.get("start")
    return runs


def _saved_result(folder: Path, entry: dict[str, Any]) -> Result | BlockResults | None:
    """None for a run that was refused or cut off. Its folder may hold an earlier sweep's run."""
    place = folder / run_folder(*map(entry.get, _KEYS))
    if entry["status"] != "failed":
        return load_run(place)
    with suppress(InputError):
        if (result := load_run(place)).message == entry["message"]:
            return result
    return None


def _with_inferred_sense(runs: list[Run], optima: list[dict[str, Any]] | None) -> list[Run]:
    """Older sweeps show only by the order of their optima whether their model maximised."""
    order = [optimum["runs"] for optimum in optima or ()]
    for sense in (None, 1, -1, None) if optima else ():
        for run in runs:
            run.sense = sense
        if [optimum["runs"] for optimum in Sweep(runs).to_dict()["optima"]] == order:
            break
    return runs


def _alike(one: Run, other: Run) -> bool:
    """Whether two runs ended on the same objective and settings."""
    if not _same_cost(one.own_objective, other.own_objective) or len(one.parts) != len(other.parts):
        return False
    pairs = [
        (getattr(a.state, kind), getattr(b.state, kind))
        for a, b in zip(one.parts, other.parts, strict=True)
        for kind in ("tap", "shift", "shunt")
    ]
    return all(a.shape == b.shape and np.allclose(a, b, 0, _SAME_SETTING) for a, b in pairs)


def _redispatch(best: Run, run: Run) -> float:
    """MW that move from some generators to others between the two runs."""
    if math.isnan(best.cost + run.cost):
        return math.nan
    change: dict[Any, float] = {}
    for sign, side in ((1, run), (-1, best)):
        for block, part in enumerate(side.parts):
            assert part.state is not None
            for unit, p in zip(part.network.generators, part.state.pg.tolist(), strict=True):
                key = block, unit.key
                change[key] = change.get(key, 0.0) + sign * p * part.network.base_mva
    return sum(map(abs, change.values())) / 2


def _same_cost(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=_SAME_COST, abs_tol=1e-8)
