"""How near to the relaxed cost a search should get."""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_imbd.homotopy.evaluator import Evaluator
from pyomo_imbd.homotopy.relaxation import Relaxation
from pyomo_imbd.options import Options
from pyomo_imbd.rounding import tuning


def is_cheap(relaxation: Relaxation) -> bool:
    """Whether an iteration takes only milliseconds."""
    return relaxation.variables <= tuning.CHEAP_VARIABLES


@dataclass(frozen=True)
class Accuracy:
    """The search ends at the `wanted` gap, and spends little below the `good` one unless the
    problem `is_cheap` or the gap `is_asked` for. With a time limit too, it goes on `until_due`.
    """

    wanted: float
    good: float
    is_cheap: bool
    is_asked: bool
    until_due: bool

    @staticmethod
    def of(relaxation: Relaxation, options: Options) -> Accuracy:
        cheap, is_asked = is_cheap(relaxation), options.gap is not None
        default = tuning.CHEAP_GAP if cheap else tuning.GOOD_GAP
        wanted = default if options.gap is None else options.gap
        until_due = is_asked and options.time_limit is not None
        return Accuracy(wanted, max(wanted, tuning.GOOD_GAP), cheap, is_asked, until_due)

    @property
    def without_search(self) -> float:
        """The gap within which the first rounding stands."""
        return self.wanted * (1 if self.is_cheap or self.is_asked else tuning.WORTH_SEARCHING)

    def keeps_known(self, relaxation: Relaxation, evaluator: Evaluator) -> bool:
        """Whether the run began at a known solution, and has found nothing clearly cheaper."""
        return relaxation.known is not None and evaluator.gap(relaxation.known.cost) > -self.good
