"""One sub-problem, a point in it, and the protocol of the solvers that take it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from pyomo_imbd.nlp.arrays import Floats, Indices, Mask
from pyomo_imbd.nlp.compile.functions import Functions
from pyomo_imbd.nlp.compile.model import OBJECTIVE, PENALTY, CompiledModel, Data

# IPOPT and the corrector widen each bound by this share of its size, so that there is an interior.
BOUND_EASING = 1e-8
# An error this small is near enough to the central path: waiting costs steps, and saves none later.
ROUGH_ERROR = 0.1


@dataclass(frozen=True, eq=False)
class Point:
    """Variables and multipliers, with `grad f + J.T @ y - z_lower + z_upper = 0` at a solution.

    `barrier` is the parameter for which the point is centred. A cold point has none, and a solver
    ignores its multipliers.
    """

    x: Floats
    y: Floats
    z_lower: Floats
    z_upper: Floats
    barrier: float | None = None

    @staticmethod
    def cold_at(x: Floats, rows: int) -> Point:
        return Point(x, np.zeros(rows), np.zeros(len(x)), np.zeros(len(x)))

    @property
    def is_cold(self) -> bool:
        return self.barrier is None

    def cold(self) -> Point:
        return replace(self, barrier=None)

    def replace(self, **changes: Any) -> Point:
        return replace(self, **changes)

    def rescaled(self, factor: float) -> Point:
        """For an objective `factor` times as large, at the same barrier."""
        return self.magnified(factor).replace(barrier=self.barrier)

    def magnified(self, factor: float) -> Point:
        """The same point of the problem whose objective is `factor` times as large."""
        y, z_lower, z_upper = (factor * part for part in (self.y, self.z_lower, self.z_upper))
        return Point(self.x, y, z_lower, z_upper, self.barrier and factor * self.barrier)


@dataclass(frozen=True, eq=False)
class Subproblem:
    """Over `data`'s bounds, with `c` the model's rows:

        minimise    objective_weight * c[OBJECTIVE] + penalty_weight * c[PENALTY]
                    - nu2 * dual_residual @ x + elastic @ excess
                    + proximal_weight @ (x - proximal_centre)**2
        subject to  row_lower <= c - nu2 * primal_residual <= row_upper    in the `kept` rows

    A row with a positive price in `elastic` may be broken, by its `excess`. `constant` is the part
    of c[OBJECTIVE] that no variable changes. A solver may multiply the rows by `row_factors`.
    """

    model: CompiledModel
    data: Data
    kept: Mask
    objective_weight: float
    penalty_weight: float
    nu2: float
    primal_residual: Floats
    dual_residual: Floats
    proximal_weight: Floats
    proximal_centre: Floats
    elastic: Floats
    constant: float = 0.0
    row_factors: Floats | None = None

    @staticmethod
    def plain(model: CompiledModel, data: Data, objective_weight: float = 1.0) -> Subproblem:
        """The model as it stands, with all its rows."""
        rows, columns = (np.zeros(size) for size in model.structure.shape)
        kept = np.isfinite(data.row_lower) | np.isfinite(data.row_upper)
        return Subproblem(
            model, data, kept, objective_weight, 0.0, 0.0, rows, columns, columns, columns, rows
        )

    def replace(self, **changes: Any) -> Subproblem:
        return replace(self, **changes)

    def magnified(self, factor: float) -> Subproblem:
        """With the objective `factor` times as large, beside the same proximal term."""
        parts = ("objective_weight", "penalty_weight", "dual_residual", "elastic")
        return replace(self, **{name: factor * getattr(self, name) for name in parts})

    def bounded(self, columns: Indices, lower: Floats | float, upper: Floats | float) -> Subproblem:
        low, high = self.data.lower.copy(), self.data.upper.copy()
        low[columns], high[columns] = lower, upper
        return replace(self, data=replace(self.data, lower=low, upper=high))

    def fixing(self, columns: Indices, values: Floats | float) -> Subproblem:
        return self.bounded(columns, values, values)

    @property
    def free(self) -> Mask:
        return self.data.lower < self.data.upper

    @property
    def row_bounds(self) -> tuple[Floats, Floats]:
        """With Stage II's residuals."""
        shift = self.nu2 * self.primal_residual
        return self.data.row_lower + shift, self.data.row_upper + shift

    def excess(self, rows: Floats) -> Floats:
        """How far each row is past its nearer bound; negative inside."""
        lower, upper = self.row_bounds
        with np.errstate(invalid="ignore"):
            return np.maximum(lower - rows, rows - upper)

    def weights(self, y: Floats | None = None, objective_factor: float = 1.0) -> Floats:
        """Each row's weight in the Lagrangian."""
        weights = np.zeros(len(self.kept)) if y is None else np.where(self.kept, y, 0.0)
        weights[OBJECTIVE] = objective_factor * self.objective_weight
        weights[PENALTY] = objective_factor * self.penalty_weight
        return weights

    def functions(self, rows: Mask | None = None) -> Functions:
        """Of these `rows`, or else of the objective and the kept rows, in the free variables."""
        rows = self.kept | (self.weights() != 0) if rows is None else rows
        return Functions(self.model.structure, self.data.parameters, rows, self.free)

    def lagrangian_gradient(self, point: Point) -> Floats:
        """Without the bounds' multipliers: for a fixed variable, its marginal cost."""
        weights = self.weights(point.y)
        of_rows = self.functions(weights != 0).gradient(point.x, weights)
        return of_rows + self.extra_gradient(point.x)

    @cached_property
    def _has_extra_terms(self) -> bool:
        return bool(self.nu2 or self.proximal_weight.any())

    def extra_objective(self, x: Floats) -> float:
        if not self._has_extra_terms:
            return 0.0
        return float(
            self.proximal_weight @ (x - self.proximal_centre) ** 2
            - self.nu2 * (self.dual_residual @ x)
        )

    def extra_gradient(self, x: Floats) -> Floats:
        if not self._has_extra_terms:
            return np.zeros(len(x))
        return 2 * self.proximal_weight * (x - self.proximal_centre) - self.nu2 * self.dual_residual


@dataclass(frozen=True)
class Goal:
    """The termination criteria of one solve, and hints on how to start it.

    tight               End at a true optimum, with a barrier of about `barrier`. Otherwise, only
                        come near the central path at `barrier`.
    feasible            Satisfy the rows tightly, even if the solve is not `tight`.
    rough               Come only as near as a solve does before it lowers its barrier.
    fail_fast           Give up at the first sign of infeasibility.
    least_first_step    Give up if bounds cut the first step to less than this share of Newton's.
    starts_near         A cold start is close to the solution.
    plain               Leave the solve to the NLP solver and its own defaults.
    cutoff              Give up once the final cost, less its constant, is predicted above this.
    magnification       Multiplies the objective, for this solve.
    stop, seconds       A test for giving up, called at each iteration; the time that is left.
    breaks_omitted_row  Whether an iterate violates a row that is left out. If so, the solver
                        may return the iterate before it, as `incomplete`.
    """

    barrier: float
    tight: bool = False
    max_iterations: int = 500
    fail_fast: bool = False
    starts_near: bool = False
    seconds: float | None = None
    stop: Callable[[], bool] = bool
    breaks_omitted_row: Callable[[Floats], bool] | None = None
    feasible: bool = False
    magnification: float = 1.0
    plain: bool = False
    cutoff: float = np.inf
    rough: bool = False
    least_first_step: float = 0.0

    acceptable_dual: ClassVar[float] = 2e-3

    @property
    def primal_tolerance(self) -> float:
        if self.rough:
            return ROUGH_ERROR
        return 5e-7 if self.tight or self.feasible else self.barrier

    @property
    def dual_tolerance(self) -> float:
        if self.rough:
            return ROUGH_ERROR
        return max(10 * self.barrier, 1e-7 if self.tight else 1e-2)


class Attempt(NamedTuple):
    """Where a solver ended. `message` gives its reason in its own words.

    An optimum may come with a `waypoint`: a point on the way to it, centred for a higher barrier.
    Once the data have changed that is the better start, since fewer bounds block its steps.
    """

    point: Point
    converged: bool
    iterations: int
    message: str
    incomplete: bool = False
    waypoint: Point | None = None
    out_of_iterations: bool = False


class Solver(Protocol):
    """Anything that can solve a sub-problem from a start."""

    def solve(self, problem: Subproblem, start: Point, goal: Goal) -> Attempt: ...
