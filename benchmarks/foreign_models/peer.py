"""Plain IPOPT on a Pyomo model, with CasADi's own build and CasADi's derivatives."""

import operator
from typing import NamedTuple

import casadi
import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core import expr
from pyomo.core.expr.numvalue import is_fixed

# The search for a better point nearby stays within this share of each value, or of 1 if larger.
NEARBY = 0.05
# It begins this far off, in the same measure, or it would stay on a saddle.
NUDGE = 1e-4
# A small barrier and small pushes keep the start, and no relaxed bound may buy a lower objective.
_RESTART = {
    "mu_init": 1e-6,
    "bound_push": 1e-8,
    "bound_frac": 1e-8,
    "bound_relax_factor": 0,
    "tol": 1e-9,
    "constr_viol_tol": 1e-7,
}
_OPERATIONS = {
    expr.SumExpression: lambda *terms: sum(terms),
    expr.ProductExpression: operator.mul,
    expr.DivisionExpression: operator.truediv,
    expr.PowExpression: operator.pow,
    expr.NegationExpression: operator.neg,
}


class Ending(NamedTuple):
    status: str
    converged: bool
    objective: float
    iterations: int


class Peer:
    """It starts from the values that the model holds, or 0, and never changes the model."""

    def __init__(self, model):
        self.symbols = ComponentMap()
        (objective,) = model.component_data_objects(pyo.Objective, active=True)
        self.sign = int(objective.sense)
        self.rows = list(model.component_data_objects(pyo.Constraint, active=True))
        self.nlp = {
            "f": casadi.SX(self.sign * self._translated(objective.expr)),
            "g": casadi.SX(casadi.vertcat(*(self._translated(row.body) for row in self.rows))),
            "x": casadi.vertcat(*self.symbols.values()),
        }

    def solve(self):
        """With default options. Integers are relaxed."""
        return self._run(self._values(), *_bounds(self.symbols), {})

    def solve_nearby(self):
        """The best point near the model's values that has the same integers."""
        point, (lower, upper) = self._values(), _bounds(self.symbols)
        size = np.maximum(1, abs(point)) * [x.is_continuous() for x in self.symbols]
        point = np.clip(point, lower, upper)
        lower = np.maximum(lower, point - NEARBY * size)
        upper = np.minimum(upper, point + NEARBY * size)
        start = point + NUDGE * size * np.random.default_rng(0).uniform(-1, 1, len(point))
        return self._run(np.clip(start, lower, upper), lower, upper, _RESTART)

    def _values(self):
        return np.array([x.value or 0 for x in self.symbols], float)

    def _run(self, start, lower, upper, options):
        quiet = {"print_time": False, "show_eval_warnings": False}
        options = {"print_level": 0, "sb": "yes"} | options
        solver = casadi.nlpsol("peer", "ipopt", self.nlp, quiet | {"ipopt": options})
        least, most = _bounds(self.rows)
        found = solver(x0=start, lbx=lower, ubx=upper, lbg=least, ubg=most)
        run, objective = solver.stats(), self.sign * float(found["f"])
        return Ending(run["return_status"], run["success"], objective, run["iter_count"])

    def _translated(self, node):
        # Zero times a variable counts as fixed, even if that has no value.
        if is_fixed(node) and (number := pyo.value(node, exception=False)) is not None:
            return float(number)
        if node.is_variable_type():
            return self.symbols.setdefault(node, casadi.SX.sym("x"))
        arguments = [self._translated(argument) for argument in node.args]
        if node.is_named_expression_type():
            return arguments[0]
        if isinstance(node, expr.UnaryFunctionExpression):
            return getattr(casadi, node.getname())(*arguments)
        (operation,) = (op for kind, op in _OPERATIONS.items() if isinstance(node, kind))
        return operation(*arguments)


def _bounds(components):
    lower = [-np.inf if each.lb is None else each.lb for each in components]
    upper = [np.inf if each.ub is None else each.ub for each in components]
    return np.array(lower, float), np.array(upper, float)
