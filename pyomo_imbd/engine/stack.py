"""Several engines' sub-problems, joined by linear rows and solved as one sparse NLP.

Nothing is built or compiled again: the terms of a compiled model are repeated for each member that
shares it. The stack's variables and rows are those of each member in turn, and then the links' own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import numpy as np

from pyomo_imbd.engine.engine import PATH_BARRIER, WORKING_BARRIER, Engine
from pyomo_imbd.engine.outcome import Ending, Unsolved
from pyomo_imbd.nlp.arrays import Floats, Indices, Mask
from pyomo_imbd.nlp.compile.functions import Structure, TermGroup
from pyomo_imbd.nlp.compile.model import OBJECTIVE, PENALTY, CompiledModel, Data
from pyomo_imbd.nlp.compile.terms import CONSTANT, VARIABLE, Batch
from pyomo_imbd.nlp.corrector.newton import CorrectorWithFallback
from pyomo_imbd.nlp.problem import Goal, Point, Subproblem
from pyomo_imbd.nlp.solvers import make_solver
from pyomo_imbd.subproblems.solver import TOLERANCE, Solved

# Every model's first rows are its objective and its penalty. The stack's own are empty.
_FIRST_ROW = PENALTY + 1
# The solvers that take arrays. Any other needs a Pyomo model, which a stack is not.
_ARRAY_SOLVERS = "cyipopt", "pounce"


class LinkRows(NamedTuple):
    """row_lower <= matrix @ [shared, own] <= row_upper,  with  lower <= own <= upper.

    `shared` are variables of the members. The `matrix` is in SciPy's COO form. Every row is
    elastic, at a price in proportion to its `prices`. A row with a finite margin is left out until
    a point comes that near to its bounds.
    """

    matrix: Any
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    prices: Floats
    margins: Floats


class StackOptimum(NamedTuple):
    """Each member's part is in its own scale, as are the links' `forces` on the shared variables.

    `excess` is how far each link's row is broken, and `cost` the weighted sum of the members'
    objectives, less their constants. The `waypoint` is a good start for a problem like this one.
    """

    members: list[Solved]
    shared: Floats
    forces: Floats
    excess: Floats
    cost: float
    waypoint: Point


@dataclass(frozen=True, eq=False)
class _WeightedSum(Subproblem):
    """Its objective is the sum of the rows, each times its entry in `row_weights`."""

    row_weights: Floats = field(default_factory=lambda: np.zeros(0))

    def weights(self, y: Floats | None = None, objective_factor: float = 1.0) -> Floats:
        return super().weights(y, objective_factor) + objective_factor * self.row_weights


class _StackedModel:
    """All that a solver asks of a compiled model."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure


class Stack:
    """Shared variable k is `columns[k]` of the member `owners[k]`."""

    def __init__(
        self,
        engines: Sequence[Engine],
        weights: Floats,
        owners: Indices,
        columns: Indices,
        links: LinkRows,
    ) -> None:
        self._engines, self._owners, first = engines, owners, engines[0]
        self._units = weights * [engine.program.scale for engine in engines]
        self._weights = self._units / self._units.mean()
        shapes = np.array([engine.program.model.structure.shape for engine in engines])
        counts = [len(engine.program.relaxed.data.parameters) for engine in engines]
        self._rows = _FIRST_ROW + np.r_[0, shapes[:, 0].cumsum()]
        self._columns, parameters = np.r_[0, shapes[:, 1].cumsum()], np.r_[0, np.cumsum(counts)]
        self._shared = self._columns[owners] + columns

        members: dict[Engine, list[int]] = {}
        for member, engine in enumerate(engines):
            members.setdefault(engine, []).append(member)
            engine.screen.release()
        groups = [
            group.tiled(self._rows[some], self._columns[some], parameters[some])
            for engine, some in members.items()
            for group in engine.program.model.structure.groups
        ]
        places = np.r_[self._shared, self._columns[-1] + np.arange(len(links.lower))]
        terms = Batch(
            self._rows[-1] + links.matrix.row, [links.matrix.data, places[links.matrix.col]]
        )
        groups.append(TermGroup(("mul", CONSTANT, VARIABLE), [terms]))
        shape = self._rows[-1] + len(links.prices), self._columns[-1] + len(links.lower)
        self._model = cast(CompiledModel, _StackedModel(Structure(groups, *shape)))
        self._kept_links = np.isinf(links.margins)

        options = first.options
        if options.solver not in _ARRAY_SOLVERS:
            options = replace(options, solver=_ARRAY_SOLVERS[0], solver_options=None)
        solver = make_solver(options.solver, options.solver_options)
        self._solver = CorrectorWithFallback(solver) if options.corrects else solver

    def cold_at(self, points: Sequence[Point], links: LinkRows) -> Point:
        """A start from the members' own points. The links that those come near are taken in."""
        own = np.zeros(len(links.lower)).clip(links.lower, links.upper)
        x = np.concatenate([*(point.x for point in points), own])
        self._take_in_links(links, links.matrix @ np.r_[x[self._shared], own])
        return Point.cold_at(x, self._model.structure.shape[0])

    def solve(
        self, problems: Sequence[Subproblem], links: LinkRows, start: Point, size: float
    ) -> StackOptimum:
        """`size` is about a member's cost. Raises `Unsolved` if the solver does not converge."""
        stopper, iterations = self._engines[0].stopper, 0
        centred, final = (
            Goal(WORKING_BARRIER, max_iterations=200),
            self._engines[0].final_goal(size),
        )
        goals = [replace(centred, barrier=PATH_BARRIER)] * start.is_cold + [centred, final]
        while goals:
            stopper.check()
            problem, goal = self._posed(problems, links), goals.pop(0)
            attempt = self._solver.solve(problem, start, replace(goal, stop=stopper.due))
            iterations += attempt.iterations
            if not attempt.converged:
                stopper.check()
                raise Unsolved(Ending.FAILED, attempt.message)
            start = start if goal.tight else attempt.point.replace(barrier=goal.barrier)
            rows = problem.functions(np.ones(len(problem.kept), bool)).values(attempt.point.x)
            if (
                self._take_in(problems, links, attempt.point.x, rows)
                and goal.barrier < PATH_BARRIER
            ):
                goals = [centred, final]

        point, first = attempt.point, self._rows[-1]
        members = [
            self._member(member, each, point, rows, iterations)
            for member, each in enumerate(problems)
        ]
        forces = (links.matrix.T @ point.y[first:])[: len(self._shared)] / self._weights[
            self._owners
        ]
        cost = float(self._units @ [member.cost for member in members])
        excess = _excess(links, rows[first:])
        return StackOptimum(members, point.x[self._shared], forces, excess, cost, start)

    def _posed(self, problems: Sequence[Subproblem], links: LinkRows) -> Subproblem:
        screened = [e.screen.apply(p) for e, p in zip(self._engines, problems, strict=True)]

        def joined(name: str, before: Any = (), after: Any = ()) -> Floats:
            return np.concatenate([before, *(getattr(p.data, name) for p in screened), after])

        # A row that is left out has no bounds, or the KKT matrix would keep room for it.
        unbounded, kept = np.full(_FIRST_ROW, np.inf), self._kept_links
        data = Data(
            joined("parameters"),
            joined("lower", after=links.lower),
            joined("upper", after=links.upper),
            joined("row_lower", -unbounded, np.where(kept, links.row_lower, -np.inf)),
            joined("row_upper", unbounded, np.where(kept, links.row_upper, np.inf)),
        )
        plain = Subproblem.plain(self._model, data, objective_weight=0.0)
        weights, elastic = np.zeros((2, len(plain.kept)))
        weights[self._rows[:-1] + OBJECTIVE] = self._weights * [
            p.objective_weight for p in problems
        ]
        elastic[self._rows[-1] :] = links.prices * kept
        rows = np.concatenate([np.zeros(_FIRST_ROW, bool), *(p.kept for p in screened), kept])
        return _WeightedSum(**vars(plain), row_weights=weights).replace(kept=rows, elastic=elastic)

    def _take_in(
        self, problems: Sequence[Subproblem], links: LinkRows, x: Floats, rows: Floats
    ) -> bool:
        """Keep the rows that `x` is near. True if it breaks one that was left out."""
        has_missed = self._take_in_links(links, rows[self._rows[-1] :])
        for k, (engine, problem) in enumerate(zip(self._engines, problems, strict=True)):
            has_missed |= engine.screen.drop_touched_proxies(x[slice(*self._columns[k : k + 2])])
            has_missed |= engine.screen.take_in(problem, rows[slice(*self._rows[k : k + 2])]) > 0
        return has_missed

    def _take_in_links(self, links: LinkRows, rows: Floats) -> bool:
        excess = _excess(links, rows)
        newcomers: Mask = ~self._kept_links & (excess > -links.margins)
        self._kept_links |= newcomers
        return bool((excess[newcomers] > 0).any())

    def _member(
        self, k: int, problem: Subproblem, whole: Point, values: Floats, iterations: int
    ) -> Solved:
        columns, rows = slice(*self._columns[k : k + 2]), slice(*self._rows[k : k + 2])
        parts = (
            whole.x[columns].copy(),
            whole.y[rows],
            whole.z_lower[columns],
            whole.z_upper[columns],
        )
        point = Point(*parts, whole.barrier).magnified(1 / self._weights[k])
        cost = self._engines[k].program.cost(values[rows][OBJECTIVE])
        violation = float(problem.excess(values[rows])[problem.kept].max(initial=0.0))
        if not violation <= TOLERANCE:
            raise Unsolved(Ending.FAILED, f"a constraint is still broken by {violation:.1e}")
        return Solved(point, True, cost, violation, iterations, "converged", is_optimum=True)


def _excess(links: LinkRows, rows: Floats) -> Floats:
    return np.maximum(links.row_lower - rows, rows - links.row_upper)
