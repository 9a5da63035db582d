"""The rounding strategies, by name or as a user's function."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from pyomo_imbd.engine import Engine
from pyomo_imbd.homotopy.relaxation import Evaluator
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.options import Options
from pyomo_imbd.rounding import guided
from pyomo_imbd.rounding.batches import round_small_steps
from pyomo_imbd.rounding.sensitivity import sensitivity
from pyomo_imbd.rounding.trajectories.linked import within_caps
from pyomo_imbd.rounding.view import RelaxationView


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
        "guided": Strategy(_first_guided_settings, guided.search),
        "sensitivity": Strategy(sensitivity),
        "nearest": Strategy(lambda evaluator: evaluator.relaxation.nearest()),
    }["sensitivity" if options.paper and rounding == "guided" else rounding]


def _first_guided_settings(evaluator: Evaluator) -> Floats:
    settings = round_small_steps(evaluator)
    return guided.first_settings(evaluator) if settings is None else settings
