"""A sub-problem as a Pyomo model of its own, for a Pyomo solver or for the user to read.

Its components have the names of the user's, which are never changed. Multipliers that a solver
does not report are computed from the KKT conditions.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.common.modeling import unique_component_name
from pyomo.core import Any as Anything
from pyomo.core import (
    Block,
    ConcreteModel,
    Constraint,
    Expression,
    NonNegativeReals,
    Objective,
    Param,
    Set,
    Suffix,
    Var,
    is_constant,
    quicksum,
)
from pyomo.core.expr.visitor import ExpressionReplacementVisitor
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.compile.model import CompiledModel
from pyomo_imbd.nlp.problem import Point, Subproblem
from pyomo_imbd.nlp.reduced import SolverRows

_BOUND_SUFFIXES = "ipopt_zL_in", "ipopt_zU_in", "ipopt_zL_out", "ipopt_zU_out"
_BINDING = 1e-5
_REGULARISATION = 1e-12


class PyomoSubproblem:
    """`model` holds the sub-problem that was posed last, with `rows` by their numbers.

    Its `primal_residual` and `dual_residual` are indexed by the names of constraints and of
    variables. The block `auxiliary` has whatever the user's model has no name for. The user's
    `nu2_factors` all become the one `nu2`.
    """

    def __init__(self, compiled: CompiledModel, nu2_factors: Sequence[Any] = ()) -> None:
        self.compiled = compiled
        self.model = m = ConcreteModel(name="subproblem")
        m.nu2 = Param(initialize=0.0, mutable=True)
        m.primal_residual = Param(Anything, mutable=True)
        m.dual_residual = Param(Anything, mutable=True)
        m.dual = Suffix(direction=Suffix.IMPORT)
        m.auxiliary = Block()
        m.auxiliary.variables = Var(Anything, dense=False)
        m.auxiliary.rows = Constraint(Anything)
        self._names = _SameNames(m)
        self._copies: dict[int, Any] = {id(factor): m.nu2 for factor in nu2_factors}
        self._copier = ExpressionReplacementVisitor(self._copies, remove_named_expressions=True)
        self._variables = [self._variable(variable) for variable in compiled.variables.items]
        self._parameters = {
            place: self._parameter(parameter)
            for place, parameter in enumerate(compiled.parameters.items)
            if _has_name(parameter, Param) and id(parameter) not in self._copies
        }
        for batch in compiled.named:
            for named, body in zip(*batch, strict=True):
                if named.args[0] is not body:  # as for one that was read as 0
                    self._copies[id(named)] = self._copier.walk_expression(body)
        self._bodies: dict[int, Any] = {}
        self.rows: dict[int, Any] = {}
        self.objective: Any = None

    def pose(self, problem: Subproblem, start: Point) -> None:
        m, data = self.model, problem.data
        for place, parameter in self._parameters.items():
            parameter.value = float(data.parameters[place])
        m.nu2.value = problem.nu2
        columns = (start.x.tolist(), data.lower.tolist(), data.upper.tolist())
        for variable, value, lower, upper in zip(self._variables, *columns, strict=True):
            variable.set_value(lower if lower == upper else value, skip_validation=True)
            variable.bounds, variable.fixed = (lower, upper), lower == upper

        for stale in (m.dual, m.primal_residual, m.dual_residual):
            stale.clear()
        penalty = self._pose_rows(problem)
        objectives, index = self._objective_place()
        objectives[index] = self._objective(problem) + penalty
        self.objective = objectives[index]

    def add_unused_components(self, original: Any) -> None:
        """Add the sets, variables and expressions that no solver needs, but a reader does."""
        for variable in original.component_data_objects(Var):
            if id(variable) not in self._copies:
                copy = self._variable(variable)
                copy.set_value(variable.value, skip_validation=True)
                copy.bounds, copy.fixed = variable.bounds, variable.fixed
        for named in original.component_data_objects(Expression):
            expressions, index = self._names.place(named, Expression)
            expressions[index] = self._copier.walk_expression(named)
        for members in original.component_objects(Set):
            if not members.is_indexed() and members.isfinite():
                self._names.add(members, Set(initialize=list(members), dimen=None))

    def offer_multipliers(self, start: Point) -> None:
        """Pass them to the solver and ask for them back, in the suffixes of IPOPT."""
        m = self.model
        for name in _BOUND_SUFFIXES:
            m.del_component(name)
            direction = Suffix.EXPORT if name.endswith("in") else Suffix.IMPORT
            m.add_component(name, Suffix(direction=direction))
        m.dual.direction = Suffix.IMPORT_EXPORT
        if start.is_cold:
            return
        m.dual.update((row, -float(start.y[r])) for r, row in self.rows.items() if row.active)
        for column, variable in enumerate(self._variables):
            if not variable.fixed:
                m.ipopt_zL_in[variable] = float(start.z_lower[column])
                m.ipopt_zU_in[variable] = -float(start.z_upper[column])

    def point(self, problem: Subproblem, barrier: float) -> Point:
        """What the solver left in the model. Multipliers that it did not give are worked out."""
        m, blank = self.model, np.zeros(len(problem.free))
        x = np.array([variable.value for variable in self._variables], float)
        point = Point(x, np.zeros(len(problem.kept)), blank, blank, barrier)
        if len(m.dual):
            for r, row in self.rows.items():
                point.y[r] = -m.dual.get(row, 0.0)
        else:
            point = point.replace(y=_row_multipliers(problem, point))
        point = _with_sum_multipliers(problem, point)
        lower, upper = self._imported("ipopt_zL_out"), -self._imported("ipopt_zU_out")
        if not (lower.any() or upper.any()):
            lower, upper = _bound_multipliers(problem, point)
        return point.replace(z_lower=lower, z_upper=upper)

    def _imported(self, name: str) -> Floats:
        suffix = self.model.component(name) or {}
        if not suffix:
            return np.zeros(len(self._variables))
        return np.array([suffix.get(variable, 0.0) for variable in self._variables], float)

    def _variable(self, original: Any) -> Any:
        variables, index = self.model.auxiliary.variables, len(self.model.auxiliary.variables)
        if _has_name(original, Var):
            variables, index = self._names.place(original, Var)
        self._copies[id(original)] = variables[index]
        return variables[index]

    def _parameter(self, original: Any) -> Any:
        parameters, index = self._names.place(original, Param)
        parameters[index] = 0.0
        self._copies[id(original)] = parameters[index]
        return parameters[index]

    def _objective_place(self) -> tuple[Any, Any]:
        if self.compiled.objective is not None:
            return self._names.place(self.compiled.objective, Objective)
        if self.objective is None:
            self.model.auxiliary.objective = Objective()
        return self.model.auxiliary.objective, None

    def _body(self, row: int) -> Any:
        if row not in self._bodies:
            self._bodies[row] = self._copier.walk_expression(self.compiled.body(row))
        return self._bodies[row]

    def _pose_rows(self, problem: Subproblem) -> Any:
        """Returns the price of breaking the elastic ones. A row without a free variable is off."""
        m, data, (live, over, under, spare) = self.model, problem.data, SolverRows.of(problem)
        m.auxiliary.del_component("elastic")
        m.auxiliary.elastic = b = Block()
        b.over, b.under, b.spare = (
            Var(index, domain=NonNegativeReals, initialize=0.0)
            for index in (over.tolist(), under.tolist(), range(spare))
        )
        ways = (-1, b.over), (1, b.under)
        for row in self.rows.values():
            row.deactivate()
        for r in np.flatnonzero(problem.kept).tolist():
            row = self._row(r)
            body = self._body(r) + sum(sign * part[r] for sign, part in ways if r in part)
            if residual := float(problem.primal_residual[r]):
                body = body - m.nu2 * _stored(m.primal_residual, row, residual)
            lower, upper = float(data.row_lower[r]), float(data.row_upper[r])
            sides = lower if lower > -np.inf else None, body, upper if upper < np.inf else None
            if not is_constant(body):  # Pyomo refuses a comparison of two numbers
                row.set_value((body, upper) if lower == upper else sides)
            if live[r]:
                row.activate()
        excess = [*b.over.items(), *b.under.items()]
        return quicksum(float(problem.elastic[r]) * e for r, e in excess) + sum(b.spare.values())

    def _row(self, r: int) -> Any:
        if r not in self.rows:
            original, (rows, index) = self.compiled.components[r], (self.model.auxiliary.rows, r)
            if original is not None:
                rows, index = self._names.place(original, Constraint)
            rows[index] = Constraint.Feasible
            self.rows[r] = rows[index]
            self.rows[r].deactivate()
        return self.rows[r]

    def _objective(self, problem: Subproblem) -> Any:
        m, x, weights, free = self.model, self._variables, problem.weights(), problem.free
        own = sum(float(weights[r]) * self._body(r) for r in np.flatnonzero(weights).tolist())
        residual = quicksum(
            _stored(m.dual_residual, x[c], float(problem.dual_residual[c])) * x[c]
            for c in np.flatnonzero(free & (problem.dual_residual != 0)).tolist()
        )
        proximal = quicksum(
            float(problem.proximal_weight[c]) * (x[c] - float(problem.proximal_centre[c])) ** 2
            for c in np.flatnonzero(free & (problem.proximal_weight > 0)).tolist()
        )
        return own - m.nu2 * residual + proximal


def _stored(residuals: Any, component: Any, residual: float) -> Any:
    name = component.name
    residuals[name] = residual
    return residuals[name]


class _SameNames:
    """Makes components on `root` that have the names, blocks and indices of another model's.

    Each is made when it is first asked for. A name that is already taken gets a suffix.
    """

    def __init__(self, root: Any) -> None:
        self._root = root
        self._containers: dict[int, Any] = {}

    def place(self, original: Any, ctype: type) -> tuple[Any, Any]:
        """The container for the copy of a component's member, and its index there."""
        owner = original.parent_component()
        if id(owner) not in self._containers:
            self._containers[id(owner)] = self.add(owner, _empty_like(owner, ctype))
        return self._containers[id(owner)], original.index()

    def add(self, original: Any, component: Any) -> Any:
        """Put a new component where `original` stands in its own model."""
        block = self._block(original.parent_block())
        block.add_component(unique_component_name(block, original.local_name), component)
        return component

    def _block(self, original: Any) -> Any:
        if original.parent_block() is None:
            return self._root
        blocks, index = self.place(original, Block)
        return blocks[index]


def _empty_like(owner: Any, ctype: type) -> Any:
    options = {"mutable": True} if ctype is Param else {}
    if not owner.is_indexed():
        return ctype(**options)
    options |= {"dense": False} if ctype in (Block, Var) else {}
    return ctype(Set(initialize=list(owner), dimen=None), **options)


def _has_name(item: Any, ctype: type) -> bool:
    """Whether it is a component of this type on a model, and not one of the compiler's own."""
    return getattr(item, "ctype", None) is ctype and item.parent_block() is not None


def _row_multipliers(problem: Subproblem, point: Point) -> Floats:
    """Least-squares multipliers of the active rows, over the variables off their bounds."""
    data, x, functions = problem.data, point.x, problem.functions()
    values, (lower, upper) = functions.values(x), problem.row_bounds
    rows = np.flatnonzero(problem.kept & (np.minimum(values - lower, upper - values) < _BINDING))
    inside = np.flatnonzero(np.minimum(x - data.lower, data.upper - x) >= _BINDING)
    y = np.zeros(len(values))
    if len(rows) and len(inside):
        entries = functions.jacobian(x), functions.jacobian_entries
        jacobian = sparse.csr_array(entries, problem.model.structure.shape)[rows][:, inside]
        softness = -_REGULARISATION * sparse.eye(len(rows))
        matrix = sparse.bmat([[sparse.eye(len(inside)), jacobian.T], [jacobian, softness]], "csc")
        gradient = problem.lagrangian_gradient(point.replace(y=y))[inside]
        y[rows] = spsolve(matrix, np.r_[-gradient, np.zeros(len(rows))])[len(inside) :]
    return y


def _with_sum_multipliers(problem: Subproblem, point: Point) -> Point:
    """A Pyomo solver sees a long sum in place of its stand-in, whose row then has no multiplier."""
    columns = problem.model.sum_columns
    for _ in columns:  # each pass settles one level of sums within sums
        unbalanced = problem.lagrangian_gradient(point)[columns]
        y = point.y + np.r_[np.zeros(len(point.y) - len(columns)), unbalanced]
        if np.allclose(y, point.y, rtol=1e-12, atol=0, equal_nan=True):
            break
        point = point.replace(y=y)
    return point


def _bound_multipliers(problem: Subproblem, point: Point) -> tuple[Floats, Floats]:
    """The lower and upper bounds' multipliers: the gradient that the rows' leave unbalanced."""
    slope = np.where(problem.free, problem.lagrangian_gradient(point), 0.0)
    return (
        np.where(np.isfinite(problem.data.lower), slope.clip(min=0), 0.0),
        np.where(np.isfinite(problem.data.upper), -slope.clip(max=0), 0.0),
    )
