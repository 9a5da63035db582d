"""Results that are worked out by hand, so that their tests need no solver."""

import json
import math
from dataclasses import replace

import numpy as np

from pyomo_imbd import network as grid
from pyomo_imbd.common.steps import Step
from pyomo_imbd.network.faults import Finding
from pyomo_imbd.results.result import Result
from pyomo_imbd.results.solution import Solution

STEPS = (
    Step("stage1", 1.0, 0.0, True, 900.0, 1e-3, 7, 0.1),
    Step("stage1", 0.0, 0.0, False, math.nan, math.inf, 20, 0.2),
    Step("stage1", 0.0, 0.0, True, 1100.0, 1e-9, 5, 0.3),
    Step("stage2", 0.0, 0.0, True, 1110.0, 0.0, 3, 0.4),
)


def two_buses(**changes):
    """On a 50 MVA base, 1 p.u. of current at unity power factor flows from bus 70 to bus 3.

    Bus 3 is at 1 p.u. and the impedance is 0.1, so 1.1 p.u. lies behind the ratio. With the
    ratio at 0.95, bus 70 is at 1.045. Of 55 MW generated, 5 are lost. The shunt's 15 Mvar
    meet the reactive load.
    """
    network = grid.Network(
        buses=[grid.Bus(70, 0.9, 1.045, True, name="=1+1"), grid.Bus(3, name="Malmö <b>$x$")],
        branches=[
            grid.Branch(
                70, 3, r=0.1, rating=1.1, id="01", tap_changer=grid.Control.evenly(0.9, 1.1, 5)
            )
        ],
        generators=[grid.Generator(70, cost=grid.Polynomial((10.0, 1000.0)), id="NA")],
        loads=[grid.Load(3, 1.0, 0.3)],
        switched_shunts=[grid.SwitchedShunt(3, grid.Bank(((2, 0.1), (1, 0.2))), b=0.29)],
        base_mva=50.0,
        interval_hours=0.25,
        name="<i>pair</i>",
    )
    return network.replace(**changes)


def solution(network=None, **changes):
    network = network or two_buses()
    state = replace(
        grid.State.stored_in(network),
        vm=np.array([1.045, 1.0]),
        va=np.radians([30.0, 30.0]),
        pg=np.array([1.1]),
        tap=np.array([0.95]),
        shunt=np.array([0.3]),
    )
    relaxed = replace(state, pg=np.array([1.09]), tap=np.array([0.96]))
    prices = np.array([1000, 1200 + 5j])
    return replace(Solution("solved", "", network, state, relaxed, prices, STEPS), **changes)


def solved(network=None, **changes):
    return Result.from_solution(solution(network, **changes))


def infeasible(network=None):
    findings = [Finding("missing power", "bus 3", 12.5, "MW")]
    return solved(network, status="infeasible", message="locally infeasible", diagnosis=findings)


def as_stored(network):
    """The state in the file, passed off as a solution."""
    return Result.from_solution(Solution("solved", "", network, grid.State.stored_in(network)))


def strict_json(text):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(text, parse_constant=refuse)
