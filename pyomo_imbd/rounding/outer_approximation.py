"""Settings from a mixed-integer linear programme, which HiGHS solves.

It holds the model's linear rows as they are, and the others as linearised at the points so far.
That is outer approximation with equality relaxation and an augmented penalty (Viswanathan and
Grossmann, 1990). Its answers are proposals: each is then solved in the real model.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

from pyomo_imbd.common.highs import milp
from pyomo_imbd.engine import Solved
from pyomo_imbd.nlp.arrays import Floats, Indices
from pyomo_imbd.nlp.compile.model import OBJECTIVE
from pyomo_imbd.rounding import tuning
from pyomo_imbd.rounding.nodes import NodeSolver
from pyomo_imbd.subproblems.choices import RELAXED

# In multiples of a row's multiplier: the price of breaking its linearisation, as in DICOPT.
_PENALTY = 1e3
# A row whose multiplier times its slope is less than this is not at work.
_IDLE = 1e-5
# In multiples of its size: how far a variable without bounds may go, so that there is an optimum.
_REACH = 1e4


def nearest_within_rows(nodes: NodeSolver, values: Floats) -> Floats | None:
    """The settings nearest to `values`, in the sum of their steps, that keep the linear rows."""
    programme, choices, tier = _Milp(nodes), nodes.choices, np.flatnonzero(nodes.tier)
    distances, count = programme.add_columns(np.ones(len(tier))), np.arange(len(tier))
    for sign in (1, -1):
        slopes = sign / choices.step[tier]
        entries = np.r_[count, count], np.r_[choices.columns[tier], distances]
        programme.add_rows(*entries, np.r_[slopes, -np.ones(len(tier))], slopes * values[tier])
    return programme.solve(tuning.MILP_NODES)


def outer_approximation(nodes: NodeSolver, may_go_on: Callable[[], bool]) -> None:
    """Solve the master problem and then its assignment, until that gains nothing for a while."""
    is_linear = not nodes.engine.program.linear.is_curved.any()
    master, failures = _Master(nodes), 0
    patience = max(tuning.MASTER_PATIENCE, tuning.IDLE_ROUNDS / nodes.tier.sum())
    for known in (nodes.root, *nodes.assignments):
        master.linearise(known.optimum or known.centred, is_feasible=True)
    for _ in range(1 if is_linear else tuning.MASTER_ROUNDS):
        if failures >= patience or not may_go_on():
            return
        before = nodes.to_beat
        settings = master.proposal(before, tuning.LINEAR_NODES if is_linear else tuning.MILP_NODES)
        ranges = settings is not None and nodes.holding(settings)
        if not ranges:
            return
        master.exclude(ranges.lower)
        if node := nodes.solve(ranges, nodes.assignments[0] if nodes.assignments else nodes.root):
            master.linearise(node.optimum or node.centred, is_feasible=True)
        elif (least := nodes.least_violation(ranges)).converged:
            master.linearise(least, is_feasible=False)
        failures = failures + 1 if np.isfinite(before) and nodes.to_beat >= before else 0


class _Cuts(NamedTuple):
    """matrix @ (x, cost) <= upper + slack,  with these prices on the slacks."""

    matrix: sparse.coo_array
    upper: Floats
    prices: Floats


class _Master:
    def __init__(self, nodes: NodeSolver) -> None:
        self._nodes = nodes
        self._cuts: list[_Cuts] = []
        self._feasible: list[Floats] = []
        self._excluded: list[Floats] = []

    def linearise(self, solved: Solved, is_feasible: bool) -> None:
        """The objective, and each nonlinear row that is at work, on its multiplier's side."""
        problem, point = self._nodes.relaxation.problem, solved.point
        is_curved = problem.kept & self._nodes.engine.program.linear.is_curved
        functions = problem.functions(is_curved | (np.arange(len(is_curved)) == OBJECTIVE))
        entries = np.nan_to_num(functions.jacobian(point.x)), functions.jacobian_entries
        jacobian = sparse.csr_array(entries, problem.model.structure.shape)
        sizes = abs(jacobian).max(axis=1).toarray().ravel()
        rows = np.flatnonzero(is_curved & (abs(point.y) * sizes > _IDLE))
        lower, upper = problem.row_bounds
        room = np.where(point.y > 0, upper, lower)[rows] - functions.values(point.x)[rows]
        rows, room = rows[np.isfinite(room)], room[np.isfinite(room)]
        factors = np.r_[problem.objective_weight, np.sign(point.y[rows]) / sizes[rows]]
        slopes = sparse.diags(factors) @ jacobian[np.r_[OBJECTIVE, rows]]
        of_cost = sparse.coo_array(([-1.0], ([0], [0])), (len(factors), 1))
        weights = abs(point.y * sizes)[rows] * (1 if is_feasible else self._nodes.relaxation.size)
        self._cuts.append(
            _Cuts(
                sparse.coo_array(sparse.hstack([slopes, of_cost])),
                slopes @ point.x + np.r_[-solved.cost, factors[1:] * room],
                _PENALTY * np.r_[1.0, weights],
            )
        )
        if is_feasible:
            self._feasible.append(np.r_[point.x, solved.cost])

    def exclude(self, settings: Floats) -> None:
        self._excluded.append(settings)

    def proposal(self, to_beat: float, most_nodes: int) -> Floats | None:
        nodes, programme = self._nodes, _Milp(self._nodes)
        least_gain = tuning.CHEAP_GAP * nodes.relaxation.size
        # Its column follows the model's own, which is where the cuts have it.
        programme.add_columns(np.ones(1), -np.inf, to_beat - least_gain)
        for matrix, upper, prices in self._cuts:
            # Where the model is not convex, a cut is moved so that it cuts off no known point.
            upper = np.max([upper, *(matrix.tocsr() @ known for known in self._feasible)], axis=0)
            slacks, count = programme.add_columns(prices[1:]), np.arange(1, len(prices))
            entries = np.r_[matrix.row, count], np.r_[matrix.col, slacks]
            programme.add_rows(*entries, np.r_[matrix.data, -np.ones(len(count))], upper)
        choices, tier = nodes.choices, np.flatnonzero(nodes.tier)
        if choices.is_two_valued[tier].all():
            for settings in self._excluded:  # no-good cuts
                slopes = np.where(settings > choices.lower, 1, -1)[tier] / choices.step[tier]
                most = np.array([slopes @ settings[tier] - 1])
                programme.add_rows(0 * tier, choices.columns[tier], slopes, most)
        if (found := programme.solve(most_nodes)) is None:
            return None
        is_repeated = any(np.array_equal(found[tier], each[tier]) for each in self._excluded)
        return None if is_repeated else found


class _Milp:
    """Over the model's variables and linear rows, with each choice of the tier on a setting."""

    def __init__(self, nodes: NodeSolver) -> None:
        self._nodes, problem = nodes, nodes.relaxation.problem
        linear, x = nodes.engine.program.linear, nodes.root.point.x
        self._columns: list[np.ndarray] = []  # prices, lower and upper bounds, and integrality
        self._entries: list[tuple[Indices, Indices, Floats]] = []
        self._sides: list[np.ndarray] = []
        self._width = self._height = 0
        reach = _REACH * abs(x).clip(1)
        lower, upper = problem.data.lower, problem.data.upper
        lower, upper = (np.where(np.isinf(b), x + np.sign(b) * reach, b) for b in (lower, upper))
        self.add_columns(np.zeros(len(x)), lower, upper)
        low, high = linear.sides(problem)
        numbers, rows = np.unique(linear.rows, return_inverse=True)
        self.add_rows(rows, linear.columns, linear.coefficients, high[numbers], low[numbers])

    def add_columns(
        self,
        prices: Floats,
        lower: Floats | float = 0.0,
        upper: Floats | float = np.inf,
        is_integer: bool = False,
    ) -> Indices:
        self._columns.append(np.array(np.broadcast_arrays(prices, lower, upper, is_integer), float))
        self._width += len(prices)
        return np.arange(self._width - len(prices), self._width)

    def add_rows(
        self,
        rows: Indices,
        columns: Indices,
        coefficients: Floats,
        upper: Floats,
        lower: Floats | float = -np.inf,
    ) -> None:
        self._entries.append((rows + self._height, columns, coefficients))
        self._sides.append(np.array(np.broadcast_arrays(lower, upper), float))
        self._height += len(upper)

    def solve(self, most_nodes: int) -> Floats | None:
        """The tier's settings, with a cut for each part that an earlier answer left unconnected."""
        nodes = self._nodes
        for k in np.flatnonzero(nodes.tier):
            self._restrict(int(k))
        for _ in range(tuning.MASTER_ROUNDS):
            if (x := self._optimum(most_nodes)) is None:
                break
            if not (cuts := nodes.engine.incumbent.cut_sets(x)):
                return np.where(
                    nodes.tier, nodes.choices.nearest(x[nodes.choices.columns]), RELAXED
                )
            for edges in cuts:
                self.add_rows(0 * edges, edges, -np.ones(len(edges)), -np.ones(1))
        return None

    def _restrict(self, k: int) -> None:
        """x = first + step * integer,  or where the steps differ,  x = sum(setting * binary)."""
        choices = self._nodes.choices
        values, column, step = choices.items[k].values, choices.columns[k], choices.step[k]
        if np.allclose(np.diff(values), step, rtol=1e-9, atol=0):
            parts = self.add_columns(np.zeros(1), 0, len(values) - 1, is_integer=True)
            factors, first = np.array([step]), values[:1]
        else:
            parts = self.add_columns(0 * values, 0, 1, is_integer=True)
            self.add_rows(0 * parts, parts, np.ones(len(parts)), np.ones(1), 1.0)
            factors, first = values, np.zeros(1)
        columns = np.r_[column, parts]
        self.add_rows(0 * columns, columns, np.r_[1.0, -factors], first, first)

    def _optimum(self, most_nodes: int) -> Floats | None:
        prices, lower, upper, integrality = np.hstack(self._columns)
        rows, columns, coefficients = map(np.concatenate, zip(*self._entries, strict=True))
        entries = coefficients, (rows.astype(np.int32), columns.astype(np.int32))
        matrix = sparse.csc_array(entries, (self._height, self._width))
        stopper = self._nodes.engine.stopper
        stopper.check()
        left = np.inf if stopper.seconds_left is None else max(stopper.seconds_left / 3, 0.0)
        options = {"node_limit": most_nodes, "time_limit": min(left, tuning.MILP_SECONDS)}
        found = milp(
            prices,
            integrality=integrality,
            bounds=Bounds(lower, upper),
            constraints=LinearConstraint(matrix, *np.hstack(self._sides)),
            options=options,
        )
        x: Floats | None = found.x
        return x
