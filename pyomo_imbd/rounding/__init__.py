"""The rounding strategies, and what a user's own is given."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from pyomo_imbd.engine import Engine
from pyomo_imbd.homotopy.relaxation import Evaluator
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.options import Options
from pyomo_imbd.rounding import guided
from pyomo_imbd.rounding.sensitivity import sensitivity
from pyomo_imbd.rounding.trajectories.linked import within_caps


class Strategy(NamedTuple):
    """`round` gives the first settings. After Stage II at those, `search` may give better ones."""

    round: Callable[[Evaluator], Sequence[float] | Floats]
    search: Callable[[Evaluator], Floats] | None = None

    @property
    def stage2_failures(self) -> int | None:
        """Where a search follows, other settings are a better hope than shorter steps."""
        return None if self.search is None else 0

    def settings(self, evaluator: Evaluator) -> Floats:
        """Those that it ends on."""
        first = evaluator.relaxation.checked(self.round(evaluator))
        if self.search is None:
            return first
        evaluator.stage2(first, failures=self.stage2_failures)
        return self.search(evaluator)


def strategy_of(engine: Engine, options: Options) -> Strategy:
    strategy = _named(options)
    if engine.incumbent.tracks:
        return Strategy(partial(within_caps, round_the_rest=strategy.settings))
    return strategy


def _named(options: Options) -> Strategy:
    if callable(rounding := options.rounding):
        return Strategy(lambda evaluator: rounding(RelaxationView(evaluator)))
    return {
        "guided": Strategy(guided.first_settings, guided.search),
        "sensitivity": Strategy(sensitivity),
        "nearest": Strategy(lambda evaluator: evaluator.relaxation.nearest()),
    }["sensitivity" if options.paper and rounding == "guided" else rounding]


class RelaxationView:
    """The optimum of Stage I. `names`, `values` and `available` have an entry for each variable
    that is to be rounded: its name, its relaxed value, and its settings in rising order.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        self._relaxation, self._evaluator = evaluator.relaxation, evaluator
        self.names = [choice.name for choice in self._relaxation.choices.items]
        self.values = self._relaxation.values.copy()
        self.available = [choice.values for choice in self._relaxation.choices.items]

    def nearest(self) -> Floats:
        """Each variable's setting nearest to its relaxed value."""
        return self._relaxation.nearest()

    def objective(self, settings: Sequence[float] | Floats) -> float | None:
        """The objective after Stage II with these settings, or None where it finds no solution."""
        solved = self._evaluator.stage2(self._relaxation.checked(settings))
        return self._evaluator.engine.program.objective(solved.cost) if solved.is_feasible else None
