"""An outcome's values and multipliers, by Pyomo component."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoSolutionError
from pyomo.core.staleflag import StaleFlagManager

if TYPE_CHECKING:
    from pyomo_imbd.engine import Outcome


class Loader(SolutionLoader):
    """Every multiplier is the objective's slope in a bound, with the settings held."""

    def __init__(self, outcome: Outcome) -> None:
        self._outcome = outcome

    def get_number_of_solutions(self) -> int:
        return int(self._outcome.objective is not None)

    def load_vars(self, vars_to_load: Any = None) -> None:
        StaleFlagManager.mark_all_as_stale()
        if vars_to_load is None:
            self._outcome.program.model.load(self._verified_point().x)
            StaleFlagManager.mark_all_as_stale(delayed=True)
        else:
            super().load_vars(vars_to_load)

    def get_vars(self, vars_to_load: Any = None) -> Any:
        self._verified_point()
        return self._outcome.values(vars_to_load)

    def get_duals(self, cons_to_load: Any = None) -> dict[Any, float]:
        self._verified_point()
        return self._outcome.dual_suffix(cons_to_load)

    def get_reduced_costs(self, vars_to_load: Any = None) -> Any:
        return self.variable_suffixes(vars_to_load)["rc"]

    def variable_suffixes(self, vars_to_load: Any = None) -> dict[str, Any]:
        self._verified_point()
        return self._outcome.variable_suffixes(vars_to_load)

    def load_import_suffixes(self) -> None:
        self._verified_point()
        self._outcome.load_suffixes()

    def _verified_point(self) -> Any:
        if not self.get_number_of_solutions():
            raise NoSolutionError(self._outcome.message)
        return self._outcome.point
