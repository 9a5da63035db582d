"""The local optima of a sweep."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_imbd.errors import InputError
from pyomo_imbd.results.plots import canvas as paint
from pyomo_imbd.results.plots.canvas import canvas, cost_axis, legend, literal, name_ticks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pyomo_imbd.results.sweep import Run, Sweep

_COLOURS = (paint.BLUE, paint.ORANGE, paint.GREEN, paint.PURPLE, paint.SKY, paint.GREY)


def sweep(sweep: Sweep) -> Figure:
    """Cost and share of devices adjusted against `k_adj`, one line a scenario.

    Random starts, and scenarios that were solved once each, stand side by side instead.
    """
    name = _best(sweep).parts[0].network.name
    figure, panels = canvas(f"{name}: the runs of a sweep", 2, (8, 5.6), sharex=True)
    runs = sweep.runs
    lines = {run.scenario: [r for r in runs if r.scenario == run.scenario] for run in runs}
    if len(lines) == len(runs) or any(run.start for run in runs):
        _draw_runs(panels, runs, np.arange(len(runs)), {"color": paint.BLUE, "linestyle": ""})
        name_ticks(panels[1], [run.label for run in runs])
        panels[1].set_xlim(-0.5, len(runs) - 0.5)
    else:
        _weight_axis(panels[1], sorted({run.k_adj or 0.0 for run in runs}))
        for k, (scenario, line) in enumerate(lines.items()):
            line.sort(key=lambda run: run.k_adj or 0.0)
            style = {"color": _COLOURS[k % len(_COLOURS)], "label": literal(scenario or "")}
            _draw_runs(panels, line, np.array([run.k_adj for run in line]), style)
    cost_axis(panels[0], runs[0].minimises_losses)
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
                panel.axvline(place, color=paint.RED, linestyle=":", label="No solution")


def _weight_axis(panel: Any, weights: list[float]) -> None:
    """Weights usually span decades, and start at a zero that a logarithm cannot show."""
    positive = [weight for weight in weights if weight > 0]
    if positive and positive[-1] > 20 * positive[0]:
        panel.set_xscale("symlog", linthresh=positive[0], linscale=0.9)
        if len(weights) <= 12:
            panel.set_xticks(weights)
        panel.xaxis.set_major_formatter("{x:g}")
    panel.set_xlabel("k_adj")
