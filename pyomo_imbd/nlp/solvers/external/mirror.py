"""A sub-problem as a Pyomo model with variables of its own, so the user's are never touched."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyomo.core import (
    Block,
    ConcreteModel,
    Constraint,
    NonNegativeReals,
    Objective,
    Param,
    Suffix,
    Var,
    quicksum,
)
from pyomo.core.expr.visitor import ExpressionReplacementVisitor

from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.nlp.compile.model import CompiledModel
from pyomo_imbd.nlp.problem import Point, Subproblem
from pyomo_imbd.nlp.reduced import Rows
from pyomo_imbd.nlp.solvers.external.multipliers import (
    bound_multipliers,
    row_multipliers,
    with_stand_ins_priced,
)


class Mirror:
    """`model` holds the variables, parameters and Stage II's residuals for good.

    Its block `posed` holds the objective and rows of the sub-problem that was posed last.
    """

    def __init__(self, compiled: CompiledModel) -> None:
        self.compiled = compiled
        rows, columns = map(range, compiled.structure.shape)
        self.model = m = ConcreteModel(name="subproblem")
        m.x = Var(columns)
        m.p = Param(range(len(compiled.parameters.items)), initialize=0.0, mutable=True)
        m.nu2 = Param(initialize=0.0, mutable=True)
        m.primal_residual = Param(rows, initialize=0.0, mutable=True)
        m.dual_residual = Param(columns, initialize=0.0, mutable=True)
        m.dual = Suffix(direction=Suffix.IMPORT)
        originals = map(id, [*compiled.variables.items, *compiled.parameters.items])
        twins = dict(zip(originals, [*m.x.values(), *m.p.values()], strict=True))
        for batch in compiled.named:  # those that were read as 0
            twins |= {id(e): b for e, b in zip(*batch, strict=True) if e.args[0] is not b}
        self._copier = ExpressionReplacementVisitor(twins, remove_named_expressions=True)
        self._bodies: dict[int, Any] = {}

    def pose(self, problem: Subproblem, start: Point) -> None:
        m, data = self.model, problem.data
        for parameter, numbers in (
            (m.p, data.parameters),
            (m.primal_residual, problem.primal_residual),
            (m.dual_residual, problem.dual_residual),
        ):
            parameter.store_values(dict(enumerate(numbers.tolist())), check=False)
        m.nu2.value = problem.nu2
        columns = (start.x.tolist(), data.lower.tolist(), data.upper.tolist())
        for variable, value, lower, upper in zip(m.x.values(), *columns, strict=True):
            variable.set_value(lower if lower == upper else value, skip_validation=True)
            variable.bounds, variable.fixed = (lower, upper), lower == upper

        m.dual.clear()
        m.del_component("posed")
        m.posed = Block()
        penalty = self._add_rows(problem)
        m.posed.objective = Objective(expr=self._objective(problem) + penalty)

    def offer_multipliers(self, start: Point) -> None:
        """Pass them to the solver and ask for them back, in the suffixes of IPOPT."""
        m = self.model
        for name in ("ipopt_zL_in", "ipopt_zU_in", "ipopt_zL_out", "ipopt_zU_out"):
            m.del_component(name)
            direction = Suffix.EXPORT if name.endswith("in") else Suffix.IMPORT
            m.add_component(name, Suffix(direction=direction))
        m.dual.direction = Suffix.IMPORT_EXPORT
        if start.is_cold:
            return
        m.dual.update((row, -float(start.y[r])) for r, row in m.posed.rows.items())
        for column, variable in m.x.items():
            if not variable.fixed:
                m.ipopt_zL_in[variable] = float(start.z_lower[column])
                m.ipopt_zU_in[variable] = -float(start.z_upper[column])

    def point(self, problem: Subproblem, barrier: float) -> Point:
        """What the solver left in the model. Multipliers that it did not give are worked out."""
        m, blank = self.model, np.zeros(len(problem.free))
        x = np.array([variable.value for variable in m.x.values()], float)
        point = Point(x, np.zeros(len(problem.kept)), blank, blank, barrier)
        if len(m.dual):
            for r, row in m.posed.rows.items():
                point.y[r] = -m.dual.get(row, 0.0)
        else:
            point = point.replace(y=row_multipliers(problem, point))
        point = with_stand_ins_priced(problem, point)
        lower, upper = self._imported("ipopt_zL_out"), -self._imported("ipopt_zU_out")
        if not (lower.any() or upper.any()):
            lower, upper = bound_multipliers(problem, point)
        return point.replace(z_lower=lower, z_upper=upper)

    def _imported(self, name: str) -> Floats:
        numbers = np.zeros(len(self.model.x))
        for variable, number in (self.model.component(name) or {}).items():
            if variable.parent_component() is self.model.x:
                numbers[variable.index()] = number
        return numbers

    def _body(self, row: int) -> Any:
        if row not in self._bodies:
            self._bodies[row] = self._copier.walk_expression(self.compiled.bodies[row])
        return self._bodies[row]

    def _add_rows(self, problem: Subproblem) -> Any:
        """Returns the price of breaking the elastic ones."""
        m, data, (live, over, under, spare) = self.model, problem.data, Rows.of(problem)
        b = m.posed
        b.over, b.under, b.spare = (
            Var(index, domain=NonNegativeReals, initialize=0.0)
            for index in (over.tolist(), under.tolist(), range(spare))
        )
        ways = (-1, b.over), (1, b.under)

        def row(_: Any, r: int) -> Any:
            body = self._body(r) - m.nu2 * m.primal_residual[r]
            body = body + sum(sign * part[r] for sign, part in ways if r in part)
            lower, upper = float(data.row_lower[r]), float(data.row_upper[r])
            if lower == upper:
                return body == upper
            return (lower if lower > -np.inf else None, body, upper if upper < np.inf else None)

        b.rows = Constraint(np.flatnonzero(live).tolist(), rule=row)
        excess = [*b.over.items(), *b.under.items()]
        return quicksum(float(problem.elastic[r]) * e for r, e in excess) + sum(b.spare.values())

    def _objective(self, problem: Subproblem) -> Any:
        m, weights, free = self.model, problem.weights(), problem.free
        own = sum(float(weights[r]) * self._body(r) for r in np.flatnonzero(weights).tolist())
        residual = quicksum(
            m.dual_residual[c] * m.x[c]
            for c in np.flatnonzero(free & (problem.dual_residual != 0)).tolist()
        )
        proximal = quicksum(
            float(problem.proximal_weight[c]) * (m.x[c] - float(problem.proximal_centre[c])) ** 2
            for c in np.flatnonzero(free & (problem.proximal_weight > 0)).tolist()
        )
        return own - m.nu2 * residual + proximal
