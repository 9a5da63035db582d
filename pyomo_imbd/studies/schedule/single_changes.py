"""What a schedule must beat: the case's own settings, and any one change of them at the start."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_imbd.studies.schedule.trials import Trials


def try_single_changes(trials: Trials, may_go_on: Callable[[], bool]) -> None:
    """Solve those that the estimates do not rule out.

    That is done a period at a time, since one period often rules out most of them.
    """
    ladders, estimates = trials.ladders, trials.estimates
    resting = ladders.at_rest(len(estimates))
    home, levels = resting[0], ladders.levels(resting)[0]
    changes = [(0, home[0], levels[0], 0.0)] + [
        (device, rung, ladder.levels[rung], ladder.first[rung] - ladder.first[home[device]])
        for device, ladder in enumerate(ladders.items)
        for rung in np.flatnonzero(np.isfinite(ladder.first))
        if rung != home[device]
    ]
    devices, rungs, changed, operations = map(np.array, zip(*changes, strict=True))
    tolls = ladders.toll(resting) + ladders.price * operations
    bounds = np.array([each.single_changes(levels, devices, changed) for each in estimates])
    while may_go_on():
        costs, best = bounds.sum(axis=0) + tolls, trials.best.cost if trials.best else np.inf
        # No change goes first, as its slopes bound all the others closely.
        k = 0 if costs[0] < best else costs.argmin()
        if not costs[k] < best:
            return
        paths = resting.copy()
        paths[:, devices[k]] = rungs[k]
        if (probe := trials.probe(paths[0])) is None:
            trials.priced(paths)
        else:
            bounds[probe.period] = estimates[probe.period].single_changes(levels, devices, changed)
        if probe is None or not probe.is_feasible:
            tolls[k] = np.inf
