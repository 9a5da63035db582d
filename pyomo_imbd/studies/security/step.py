"""One solve of a model with its cuts, from the point that it holds and not far from it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from pyomo_imbd.homotopy.outcome import Outcome, Status
from pyomo_imbd.homotopy.relaxation import Relaxation
from pyomo_imbd.method import Homotopy
from pyomo_imbd.network import Network
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.optimality import optimality_error
from pyomo_imbd.nlp.problem import Subproblem
from pyomo_imbd.opf import security
from pyomo_imbd.opf.devices import variable_of
from pyomo_imbd.options import Options
from pyomo_imbd.studies.security import tuning
from pyomo_imbd.studies.security.cuts import Cut
from pyomo_imbd.studies.security.survey import weight
from pyomo_imbd.subproblems import failure
from pyomo_imbd.subproblems.descent import WORKING_BARRIER, centre, finish
from pyomo_imbd.subproblems.posing import fixed_at
from pyomo_imbd.subproblems.solved import Solved

# What becomes of the discrete settings in a step.
Settings = Literal["relaxed", "rounded", "held"]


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
        run = _ProximalRun(m, **vars(options))
        outcome = run.take(plan.settings, plan.slope)
        iterations = sum(step.iterations for step in run.steps)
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


class _ProximalRun(Homotopy):
    """The model's `Penalty` keeps the step short. It counts here although `nu1` is 0."""

    def take(self, settings: Settings, slope: float) -> Outcome:
        program = self._program
        if not program.is_complete:
            program.widen(program.initial)
        program.rescale(slope)
        program.relaxed = program.relaxed.replace(penalty_weight=1.0)
        problem = self._held_at(program.initial) if settings == "held" else program.relaxed
        with self._running():
            centred, solved = self._descend(problem)
            status: Status = "solved" if settings == "held" else "relaxed"
            self._outcome = self._endings.found(status, "", solved)
            if settings == "rounded":
                variables = self._solver.screen.count_free(problem)
                self._round_from(Relaxation(problem, program.choices, solved, centred, variables))
                present = program.initial[program.choices.columns]
                if self._incumbent.admits(program.initial):  # So that no worse ones are chosen.
                    self._relaxed()[1].stage2(present, failures=0)
        if self._rounding is not None:
            self.stage2(self.round(), load=False)
        outcome = self._reported(load=True)
        if outcome.point is None or not outcome.succeeded:
            return outcome
        problem = self._held_at(outcome.point.x) if settings == "rounded" else problem
        with np.errstate(all="ignore"):
            error = optimality_error(problem.replace(penalty_weight=0.0), outcome.point)
        return replace(outcome, optimality_error=error)

    def _held_at(self, x: Floats) -> Subproblem:
        program, choices = self._program, self._program.choices
        settings = choices.nearest(x[choices.columns])
        problem = fixed_at(choices, program.relaxed, settings)
        if self._options.max_moves is None:
            return problem
        # A continuous device that left its prior would be one more move.
        unmoved = choices.has_prior & (choices.moves(settings) == 0)
        return problem.fixing(choices.columns[unmoved], settings[unmoved])

    def _descend(self, problem: Subproblem) -> tuple[Solved, Solved]:
        """A centred point, and the optimum."""
        program, solver = self._program, self._solver
        start = program.cold_at(program.initial.clip(problem.data.lower, problem.data.upper))
        solver.screen.take_in(problem, program.rows(start.x))
        centred = solved = centre(solver, "security", problem, start, WORKING_BARRIER)
        if centred.converged:
            solved = finish(solver, "security", problem, centred.point, centred.cost)
        if not solved.is_feasible:
            raise failure.Unsolved("failed", solved.message)
        return centred, solved
