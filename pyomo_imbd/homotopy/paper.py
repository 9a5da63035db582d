"""The two stages as published: both factors are walked, and nothing rescues a walk that stalls."""

from __future__ import annotations

from pyomo_imbd.engine import Ending, Engine, Solved, Unsolved, restoration
from pyomo_imbd.engine.optimality import verified_optimum
from pyomo_imbd.homotopy.relaxation import Evaluator, Relaxation
from pyomo_imbd.homotopy.stage1 import follow_nu1
from pyomo_imbd.homotopy.step_control import StepControl
from pyomo_imbd.nlp.arrays import Floats

# The paper does not say how its objective is scaled. In this unit its 0.1 keeps the coarse taps of
# its case A near enough to their priors to be rounded, as its share of moved devices implies.
K_ADJ_UNIT = 10.0
# Nothing takes over from a walk, so each may fail more often than the default's. A step of `nu2`
# that succeeds on the paper's cases takes about 10 iterations.
NU1_STEPS = StepControl(first_step=0.3, failures=6, effort=60)
NU2_STEPS = StepControl(first_step=0.25, failures=4, effort=30)
# The rounding takes its sensitivities here. A decade higher, IPOPT's point is so far inside the
# limits that hardly a move seems to break one; at the optimum, nearly every move does.
_ROUNDING_BARRIER = 1e-4


def relax(engine: Engine) -> Relaxation:
    """Stage I, with a penalty on the adjustments that lasts until they are rounded."""
    program, choices, options = engine.program, engine.program.choices, engine.options
    restoration.check_bounds(engine)
    weight = K_ADJ_UNIT * options.k_adj
    fading, lasting = (weight, 0.0) if options.relaxed else (0.0, weight)
    point = program.cold_at(program.initial)
    if not (options.no_stage1 or options.start == "case"):
        control = NU1_STEPS._replace(schedule=options.nu1_schedule)
        point, nu1 = follow_nu1(engine, point, fading, control, lasting)
        if nu1 > 0:
            raise _stalled(engine, None)
    problem = choices.with_proximal_term(program.relaxed, lasting, choices.unmoved)
    optimum = centred = engine.centre("stage1", problem, point, _ROUNDING_BARRIER)
    if centred.converged:
        optimum = engine.finish("stage1", problem, centred.point, centred.cost)
    optimum = feasible(engine, optimum)
    if options.relaxed:
        optimum = verified_optimum(engine, "stage1", problem, optimum)
    if not program.is_complete:
        program.widen(optimum.point.x)
    return Relaxation.of(engine, program.relaxed, optimum, centred)


def round_and_resolve(evaluator: Evaluator, settings: Floats) -> Solved:
    """What the paper compares Stage II with: one solve from the rounded point."""
    relaxation, engine = evaluator.relaxation, evaluator.engine
    start = relaxation.choices.moved_to(relaxation.start, settings)
    goal = engine.final_goal(relaxation.optimum.cost, 300)
    return engine.solve("stage2", relaxation.fixed_at(settings), start, goal)


def feasible(engine: Engine, solved: Solved) -> Solved:
    if not solved.is_feasible:
        raise _stalled(engine, solved)
    return solved


def _stalled(engine: Engine, last: Solved | None) -> Unsolved:
    if last is not None:
        restoration.check_bounded(last)
    advice = "try another k_adj, or the default method, which also looks for the cause"
    message = f"the paper's method stalled in {engine.place}; {advice}"
    return Unsolved(Ending.FAILED, message, last)
