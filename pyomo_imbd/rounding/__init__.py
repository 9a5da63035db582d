"""The rounding strategies. Each gets a relaxation and an evaluator, and returns settings."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

from pyomo_imbd.homotopy.evaluator import Evaluator
from pyomo_imbd.homotopy.relaxation import Relaxation
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.options import Options
from pyomo_imbd.rounding.custom import RelaxationView
from pyomo_imbd.rounding.guided import guided
from pyomo_imbd.rounding.sensitivity import sensitivity

Strategy = Callable[[Relaxation, Evaluator], Sequence[float] | Floats]


def strategy_of(options: Options) -> Strategy:
    if callable(rounding := options.rounding):
        return lambda relaxation, evaluator: rounding(RelaxationView(relaxation, evaluator))
    strategies: dict[str, Strategy] = {
        "guided": partial(guided, options=options),
        "sensitivity": sensitivity,
        "nearest": lambda relaxation, _: relaxation.nearest(),
    }
    return strategies["sensitivity" if options.paper and rounding == "guided" else rounding]
