"""An outcome's values and multipliers, by Pyomo component."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoSolutionError
from pyomo.core import Suffix
from pyomo.core.staleflag import StaleFlagManager

if TYPE_CHECKING:
    from pyomo_imbd.engine import Outcome

VARIABLE_SUFFIXES = ("rc", "ipopt_zL_out", "ipopt_zU_out")


class Loader(SolutionLoader):
    """Every multiplier is the objective's slope in a bound, with the settings held."""

    def __init__(self, model: Any, outcome: Outcome) -> None:
        self._model, self._outcome = model, outcome
        self._compiled = outcome.program.model

    def get_number_of_solutions(self) -> int:
        return int(self._outcome.objective is not None)

    def load_vars(self, vars_to_load: Any = None) -> None:
        StaleFlagManager.mark_all_as_stale()
        if vars_to_load is None:
            self._compiled.load(self._verified_point().x)
            StaleFlagManager.mark_all_as_stale(delayed=True)
        else:
            super().load_vars(vars_to_load)

    def get_vars(self, vars_to_load: Any = None) -> Any:
        variables = self._variables(vars_to_load)
        columns = self._compiled.columns_of(variables)
        return _by_component(variables, self._verified_point().x[columns])

    def get_duals(self, cons_to_load: Any = None) -> dict[Any, float]:
        self._verified_point()
        if cons_to_load is None:
            cons_to_load = (owner for owner in self._compiled.components[1:] if owner is not None)
        constraints = list(cons_to_load)
        return dict(zip(constraints, self._outcome.duals(constraints).tolist(), strict=True))

    def get_reduced_costs(self, vars_to_load: Any = None) -> Any:
        return self.variable_suffix("rc", vars_to_load)

    def variable_suffix(self, name: str, vars_to_load: Any = None) -> Any:
        """One of `VARIABLE_SUFFIXES`."""
        self._verified_point()
        variables = self._variables(vars_to_load)
        lower, upper = self._outcome.bound_duals(variables)
        numbers = dict(zip(VARIABLE_SUFFIXES, (lower + upper, lower, upper), strict=True))
        return _by_component(variables, numbers[name])

    def load_import_suffixes(self) -> None:
        self._verified_point()
        outermost: dict[str, Any] = {}
        for suffix in self._model.component_objects(Suffix, active=True):
            if suffix.import_enabled():
                suffix.clear()
                outermost.setdefault(suffix.local_name, suffix)
        for name, suffix in outermost.items():
            if name == "dual":
                suffix.update(self.get_duals())
            elif name in VARIABLE_SUFFIXES:
                suffix.update(self.variable_suffix(name))

    def _verified_point(self) -> Any:
        if not self.get_number_of_solutions():
            raise NoSolutionError(self._outcome.message)
        return self._outcome.point

    def _variables(self, wanted: Iterable[Any] | None) -> list[Any]:
        """Those that were solved for; the compiler's own belong to no block."""
        known = self._compiled.variables
        variables = known.items if wanted is None else wanted
        return [
            v
            for v in variables
            if not v.fixed and v.parent_block() is not None and known.find(v) is not None
        ]


def _by_component(variables: list[Any], numbers: Any) -> Any:
    return ComponentMap(zip(variables, numbers.tolist(), strict=True))
