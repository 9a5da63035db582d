"""One solve of a model with its cuts, from the point that it holds and not far from it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_imbd.engine import Engine, Outcome
from pyomo_imbd.method import Settings, solve_again
from pyomo_imbd.network import Network
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.opf import security
from pyomo_imbd.opf.devices import variable_of
from pyomo_imbd.options import Options
from pyomo_imbd.studies.security import tuning
from pyomo_imbd.studies.security.cuts import Cut
from pyomo_imbd.studies.security.survey import weight


class Plan(NamedTuple):
    """`prices` are of each outage's severity, in multiples of `slope`, the objective's scale."""

    settings: Settings
    prices: Floats
    proximal_weight: float
    slope: float


class Taken(NamedTuple):
    """The objective of `outcome` is the model's own. `multipliers` follow the cuts."""

    outcome: Outcome
    iterations: int
    multipliers: Floats


def take_step(m: Any, network: Network, cuts: Sequence[Cut], plan: Plan, options: Options) -> Taken:
    """If it succeeds, the model is left holding the new point."""
    places = {watch: k for k, watch in enumerate(dict.fromkeys(cut.watch for cut in cuts))}
    rows = [(places[c.watch], c.excess.times(weight(c.watch.limit))) for c in cuts]
    prices = [float(plan.prices[watch.outage]) for watch in places]
    with security.security_block(m) as block:
        security.constraint_cuts(block, network, rows, prices, plan.slope)
        security.penalty_step(block, list(_pulls(m, network, plan.proximal_weight)))
        engine = Engine(m, options)
        outcome, iterations = solve_again(engine, plan.settings, plan.slope), engine.iterations
        if outcome.point is None or not outcome.succeeded:
            return Taken(outcome, iterations, np.zeros(len(rows)))
        multipliers = abs(outcome.duals(block.cut.values())) / plan.slope
        x = outcome.point.x.copy()
        x[outcome.program.model.columns_of(block.breach.values())] = 0.0
    return Taken(replace(outcome, point=outcome.point.replace(x=x)), iterations, multipliers)


def _pulls(m: Any, network: Network, proximal_weight: float) -> Iterator[tuple[Any, float]]:
    for variables, unit in ((m.pg, 1.0), (m.dc_p, 1.0), (m.qg, 1.0), (m.vm, tuning.VOLTAGE_STEP)):
        yield from ((variable, proximal_weight / unit**2) for variable in variables.values())
    for device in network.devices:
        span = device.settings.values[-1] - device.settings.values[0]
        yield variable_of(m, device), proximal_weight / (span or 1.0) ** 2
