"""`Homotopy`: the paper's controller, with the choice of rounding strategies."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from pyomo_imbd.homotopy.controller import Controller
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.options import METHOD, Options
from pyomo_imbd.rounding import strategy_of
from pyomo_imbd.rounding.custom import RelaxationView
from pyomo_imbd.rounding.few_moves import limit_moves
from pyomo_imbd.rounding.paths.linked import within_caps


class Homotopy(Controller):
    """One run of the method on a Pyomo model, whole with `solve` or a step at a time.

    The keywords are those of `SolverFactory("imbd")`. Only the variables' values are changed.
    """

    @METHOD.shown_on
    def __init__(self, model: Any, *, _began: float | None = None, **options: Any) -> None:
        METHOD.refuse_others("Homotopy", options)
        super().__init__(model, Options(**options), _began)

    @property
    def relaxation(self) -> RelaxationView:
        return RelaxationView(*self._relaxed())

    def round(self, rounding: str | Callable[[Any], Any] | None = None) -> Floats:
        """A setting for each of `relaxation.names`, by this strategy or by the run's own."""
        options = self._options if rounding is None else replace(self._options, rounding=rounding)
        relaxation, _ = self._relaxed()
        settings = relaxation.nearest()
        with self._running():
            if options.max_moves is not None:
                narrowed = limit_moves(*self._relaxed(), options.max_moves)
                if narrowed is not relaxation:
                    self._round_from(narrowed)
            strategy = within_caps(strategy_of(options), self._incumbent)
            settings = relaxation.checked(strategy(*self._relaxed()))
        return settings
