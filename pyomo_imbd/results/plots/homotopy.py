"""The path that a solve took."""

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
    RED,
    canvas,
    cost_axis,
    heading,
    legend,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pyomo_imbd.results.result import Result

_SHADES = {
    "stage1": "#e3f0f8",
    "rounding": "#e2f4ec",
    "stage2": "#fcf1d9",
    "search": "#f6e8f0",
    "security": "#fbe5d6",
    "diagnosis": "#eeeeee",
}
_SMALLEST_VIOLATION = 1e-12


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
    cost_axis(costs, result.solution.minimised == "losses")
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
