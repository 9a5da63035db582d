"""What a user's own rounding strategy is given."""

from __future__ import annotations

from collections.abc import Sequence

from pyomo_imbd.homotopy.evaluator import Evaluator
from pyomo_imbd.homotopy.relaxation import Relaxation
from pyomo_imbd.nlp.arrays import Floats


class RelaxationView:
    """The optimum of Stage I. `names`, `values` and `available` have an entry for each variable
    that is to be rounded: its name, its relaxed value, and its settings in rising order.
    """

    def __init__(self, relaxation: Relaxation, evaluator: Evaluator) -> None:
        self.names = [choice.name for choice in relaxation.choices.items]
        self.values = relaxation.values.copy()
        self.available = [choice.values for choice in relaxation.choices.items]
        self._relaxation, self._evaluator = relaxation, evaluator

    def nearest(self) -> Floats:
        """Each variable's setting nearest to its relaxed value."""
        return self._relaxation.nearest()

    def objective(self, settings: Sequence[float] | Floats) -> float | None:
        """The objective after Stage II with these settings, or None where it finds no solution."""
        solved = self._evaluator.stage2(self._relaxation.checked(settings))
        return self._evaluator.solver.program.objective(solved.cost) if solved.is_feasible else None
