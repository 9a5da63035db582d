"""How much of an outage a grid can take, where it has no power flow after all of it."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_imbd.network.outages.analysis import TOLERANCE, Analysis
from pyomo_imbd.network.outages.outage import Outage
from pyomo_imbd.network.physics import Complexes
from pyomo_imbd.network.powerflow.equations import Equations
from pyomo_imbd.network.powerflow.newton import newton

# Each trial halves what is unknown of the share. Nearer to the collapse the slopes are no guide.
_TRIALS = 4


class Part(NamedTuple):
    """The grid after a `share` of an outage: its buses are given the `rest` of what they lack.

    `weakest` is the place of the bus whose voltage has fallen furthest.
    """

    share: float
    outage: Outage
    rest: Complexes
    weakest: int


def largest_part(analysis: Analysis, outage: Outage) -> Part | None:
    equations, intact = outage.remains.equations, analysis.intact
    x, groups = intact.start(), equations.regulation
    sides = np.where(groups.low >= groups.high, 1, 0)
    missing = _missing(equations)
    found, share = None, 0.0
    for trial in range(1, _TRIALS + 1):
        tried = share + 0.5**trial
        eased = _relieved(equations, (1 - tried) * missing)
        with np.errstate(all="ignore"):
            ending = newton(eased, x, sides, TOLERANCE, order=analysis.order(eased), settle=True)
        if ending.converged:
            remains = outage.remains._replace(equations=eased)
            solved = replace(outage, message="", remains=remains, ending=ending)
            sag = intact.before.vm - ending.x[equations.at.vm]
            sag[equations.dead] = -np.inf
            found = Part(tried, solved, (1 - tried) * missing, int(sag.argmax()))
            share, x, sides = tried, ending.x, ending.sides
    return found


def _missing(equations: Equations) -> Complexes:
    """What each bus lacks at the intact grid's voltages and outputs."""
    errors = equations.errors(equations.start(), np.zeros(len(equations.regulation.held), int))
    return np.asarray(errors[equations.at.va] + 1j * errors[equations.at.vm])


def _relieved(equations: Equations, power: Complexes) -> Equations:
    load = np.zeros_like(equations.circuit.load)
    load[0] = power
    return replace(equations, circuit=equations.circuit.without(np.zeros(0, int), load))
