"""Lengthen a step that a few bounds cut short, with further solves on the same factors.

These are Gondzio's centrality correctors ("Multiple centrality corrections in a primal-dual method
for linear programming", 1996). Mehrotra's second-order term gained nothing beside them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.corrector import tuning
from pyomo_imbd.nlp.corrector.barrier import BarrierProblem, Direction, Iterate


class Step(NamedTuple):
    """A direction, and how far the bounds let its primal part and their multipliers go."""

    direction: Direction
    alpha: float
    alpha_z: float

    @staticmethod
    def of(direction: Direction, at: Iterate, tau: float) -> Step:
        primal = _fraction_to_boundary(at.room, direction.room, tau)
        return Step(direction, primal, _fraction_to_boundary(at.z, direction.z, tau))

    @property
    def reach(self) -> float:
        return 2 * self.alpha + self.alpha_z


def lengthened(problem: BarrierProblem, at: Iterate, step: Step, mu: float, tau: float) -> Step:
    for _ in range(tuning.CORRECTORS):
        if min(step.alpha, step.alpha_z) >= tuning.LONG_STEP:
            break
        correction = problem.response_to_products(at, _toward_centre(at, step, mu))
        tried = (step.direction.plus(correction, weight) for weight in tuning.CORRECTOR_WEIGHTS)
        best = max((Step.of(each, at, tau) for each in tried), key=lambda each: each.reach)
        if not best.reach > step.reach + tuning.LEAST_LENGTHENING:
            break
        step = best
    return step


def _toward_centre(at: Iterate, step: Step, mu: float) -> Floats:
    """What would bring the products of a longer step back near `mu`."""
    alpha, alpha_z = (min(1.0, 1.5 * a + tuning.AMBITION) for a in (step.alpha, step.alpha_z))
    products = (at.room + alpha * step.direction.room) * (at.z + alpha_z * step.direction.z)
    low, high = mu / tuning.SPREAD, mu * tuning.SPREAD
    return np.maximum(products.clip(low, high) - products, -high)


def _fraction_to_boundary(room: Floats, change: Floats, tau: float) -> float:
    """The largest alpha <= 1 with  room + alpha change >= (1 - tau) room."""
    return tau / max(-float((change / room).min(initial=0)), tau)
