"""What lets the sub-problems of one model share a pattern."""

from __future__ import annotations

from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_imbd.nlp.compile.model import CompiledModel
from pyomo_imbd.nlp.corrector import tuning
from pyomo_imbd.nlp.corrector.factors import Entries, Patterns
from pyomo_imbd.nlp.corrector.saddle import Numbering, pairs_within_rows
from pyomo_imbd.nlp.problem import Subproblem
from pyomo_imbd.nlp.reduced import Reduced

_PATTERNS: WeakKeyDictionary[CompiledModel, Patterns] = WeakKeyDictionary()


def patterns_of(model: CompiledModel) -> Patterns:
    return _PATTERNS.setdefault(model, Patterns())


def numbering_of(reduced: Reduced) -> Numbering:
    """The model's variables come first, then its rows, and then the variables of elastic rows."""
    problem = reduced.problem
    rows, columns = problem.model.structure.shape
    added = columns + rows + np.arange(len(reduced.lower) - len(reduced.columns))
    numbers = np.r_[reduced.columns, added, columns + reduced.rows]
    return Numbering(numbers, partial(_likely_entries, problem), patterns_of(problem.model))


def _likely_entries(problem: Subproblem) -> Entries:
    """The whole Hessian, and what any short inequality would add to it."""
    jacobian, hessian = problem.model.structure.jacobian, problem.model.structure.hessian
    is_short = np.bincount(jacobian.rows, minlength=len(problem.kept)) <= tuning.SHORT_ROW
    lower, upper = problem.data.row_lower, problem.data.row_upper
    entries = (is_short & (lower < upper) & (np.isfinite(lower) | np.isfinite(upper)))[
        jacobian.rows
    ]
    ones, others = pairs_within_rows(jacobian.rows[entries])
    columns = jacobian.columns[entries]
    return np.r_[hessian.rows, columns[ones]], np.r_[hessian.columns, columns[others]]
