"""The path that a solve took, and the local optima that a sweep's paths ended on."""

from __future__ import annotations

from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_imbd.common.text import stage_title
from pyomo_imbd.errors import InputError
from pyomo_imbd.results.plots.canvas import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    SKY,
    canvas,
    cost_axis,
    heading,
    legend,
    literal,
    name_ticks,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pyomo_imbd.results.result import Result
    from pyomo_imbd.results.sweep import Run, Sweep

_SHADES = {
    "stage1": "#e3f0f8",
    "rounding": "#e2f4ec",
    "stage2": "#fcf1d9",
    "search": "#f6e8f0",
    "security": "#fbe5d6",
    "diagnosis": "#eeeeee",
}
_SMALLEST_VIOLATION = 1e-12
_COLOURS = (BLUE, ORANGE, GREEN, PURPLE, SKY, GREY)


def path(result: Result) -> Figure:
    """The two homotopy factors, the cost and the violation, from sub-problem to sub-problem."""
    steps = result.path
    if steps.empty:
        raise InputError(f"there is no path to draw, because nothing was solved: {result.message}")
    title = heading(result, f"homotopy path, {result.iterations:,} iterations")
    figure, panels = canvas(title, 3, (8, 6.5), sharex=True)
    factors, costs, violations = panels
    _shade_stages(panels, steps["stage"].tolist())

    taken, refused = steps[steps["converged"]], steps[~steps["converged"]]
    line = {"marker": "o", "markersize": 5 if len(steps) < 60 else 2, "linewidth": 1.2}
    factors.plot(taken["nu1"], color=BLUE, label=r"$\nu_1$", **line)
    factors.plot(taken["nu2"], color=ORANGE, label=r"$\nu_2$", **line)
    if len(refused):
        tried = refused[["nu1", "nu2"]].max(axis=1)
        factors.plot(tried, "x", color=RED, label="Step not taken")
    factors.set(ylabel="Homotopy factor", ylim=(-0.06, 1.06))

    costs.plot(taken["objective"], color="0.2", **line)
    is_cost = result.model_objective is None
    if result.objective is not None:
        answer = result.objective if is_cost else result.model_objective
        costs.plot(len(steps) - 1, answer, "*", color=GREEN, markersize=13, label="Answer")
    if is_cost and result.relaxed_objective is not None:
        costs.axhline(result.relaxed_objective, color=GREY, linestyle="--", label="Relaxed cost")
    cost_axis(costs, result.solution.minimised)
    if not is_cost:
        costs.set_ylabel("The model's objective")

    violations.plot(np.maximum(taken["violation"], _SMALLEST_VIOLATION), color="0.2", **line)
    violations.set(ylabel="Violation (p.u.)", xlabel="Sub-problem", xlim=(-0.5, len(steps) - 0.5))
    if len(taken):
        violations.set_yscale("log")
    violations.locator_params(axis="x", integer=True, min_n_ticks=1)
    legend(figure, columns=5)
    return figure


def _shade_stages(panels: list[Any], stages: list[str]) -> None:
    left = -0.5
    for stage, run in groupby(stages):
        right = left + len(list(run))
        for panel in panels:
            colour = _SHADES.get(stage, "white")
            panel.axvspan(left, right, color=colour, zorder=0, label=stage_title(stage))
        left = right


def sweep(sweep: Sweep) -> Figure:
    """Cost and share of devices adjusted against `k_adj`, one line a scenario.

    Random starts, and scenarios that were solved once each, stand side by side instead.
    """
    name = _best(sweep).parts[0].network.name
    figure, panels = canvas(f"{name}: the runs of a sweep", 2, (8, 5.6), sharex=True)
    runs = sweep.runs
    lines = {run.scenario: [r for r in runs if r.scenario == run.scenario] for run in runs}
    if len(lines) == len(runs) or any(run.start for run in runs):
        _draw_runs(panels, runs, np.arange(len(runs)), {"color": BLUE, "linestyle": ""})
        name_ticks(panels[1], [run.label for run in runs])
        panels[1].set_xlim(-0.5, len(runs) - 0.5)
    else:
        _weight_axis(panels[1], sorted({run.k_adj or 0.0 for run in runs}))
        for k, (scenario, line) in enumerate(lines.items()):
            line.sort(key=lambda run: run.k_adj or 0.0)
            style = {"color": _COLOURS[k % len(_COLOURS)], "label": literal(scenario or "")}
            _draw_runs(panels, line, np.array([run.k_adj for run in line]), style)
    cost_axis(panels[0], runs[0].minimised)
    panels[1].set_ylabel("Devices adjusted (%)")
    most = max(panels[1].dataLim.y1, 1)
    panels[1].set_ylim(-0.05 * most, 1.08 * most)
    legend(figure, columns=4)
    return figure


def dispatch(sweep: Sweep, generators: int = 6) -> Figure:
    """The output of the largest `generators` at each distinct optimum, the cheapest first.

    Of more than six optima it shows six, spread from the cheapest to the dearest. Of several
    blocks it shows the first.
    """
    import pandas as pd

    name = _best(sweep).parts[0].network.name
    if generators < 1:
        raise InputError(f"generators must be 1 or more, not {generators}")
    optima = [group[0] for group in sweep.runs_by_optimum]
    picks = np.linspace(0, len(optima) - 1, min(len(optima), len(_COLOURS))).round()
    shown = [optima[int(k)] for k in picks]
    columns = {k: run.parts[0].generators["p_mw"] for k, run in enumerate(shown)}
    outputs = pd.DataFrame(columns).fillna(0.0)
    outputs = outputs.loc[outputs.max(axis=1).nlargest(generators).index]

    figure, (panel,) = canvas(f"{name}: the largest generators at each optimum", size=(8, 4.6))
    width = 0.8 / len(shown)
    for k, run in enumerate(shown):
        places = np.arange(len(outputs)) + (k + 0.5) * width - 0.4
        first = run.parts[0].solution
        label = literal(f"{run.label}: {first.with_unit(first.objective or 0.0)}")
        panel.bar(places, outputs[k], width, color=_COLOURS[k], label=label)
    name_ticks(panel, [f"{bus} ({own})" for bus, own in outputs.index])
    panel.set(xlabel="Generator: bus (id)", ylabel="Output (MW)")
    legend(figure, columns=2)
    return figure


def _best(sweep: Sweep) -> Run:
    if sweep.best is None:
        raise InputError("there is nothing to draw, because no run found a solution")
    return sweep.best


def _draw_runs(panels: list[Any], runs: list[Run], places: Any, style: dict[str, Any]) -> None:
    costs, shares = [run.cost for run in runs], [run.result.percent_adjusted for run in runs]
    for panel, figure in zip(panels, (costs, shares), strict=True):
        panel.plot(places, np.array(figure, float), marker="o", **style)
    for place, run in zip(places, runs, strict=True):
        if run.result.objective is None:
            for panel in panels:
                panel.axvline(place, color=RED, linestyle=":", label="No solution")


def _weight_axis(panel: Any, weights: list[float]) -> None:
    """Weights usually span decades, and start at a zero that a logarithm cannot show."""
    positive = [weight for weight in weights if weight > 0]
    if positive and positive[-1] > 20 * positive[0]:
        panel.set_xscale("symlog", linthresh=positive[0], linscale=0.9)
        if len(weights) <= 12:
            panel.set_xticks(weights)
        panel.xaxis.set_major_formatter("{x:g}")
    panel.set_xlabel("k_adj")
