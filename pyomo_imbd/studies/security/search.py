"""The search for a secure point by proximal cutting planes. `PHASES` is its outline.

Points are compared by a merit function that is concave in each outage's severity s, so that
securing one outage counts for more than easing another. With s0 = NEARLY_SECURE,

    merit = cost + penalty * sum(LOW_PRICE s + (HIGH_PRICE - LOW_PRICE) s0 log(1 + s / s0))

Costs, prices and proximal weights are in units of the scaled objective. The constants were set on
the bundled and public grids.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_imbd.method import Settings
from pyomo_imbd.nlp.arrays import Floats
from pyomo_imbd.options import Options
from pyomo_imbd.rounding.tuning import FAIR_GAP, GOOD_GAP
from pyomo_imbd.studies.security.cuts import NEGLIGIBLE, Cut
from pyomo_imbd.studies.security.decomposition import Decomposition, MasterSolution, OuterIterate

LOW_PRICE, HIGH_PRICE = 20.0, 500.0  # the dearest limits of the public grids are worth 10 to 30
NEARLY_SECURE = 0.02  # the severity at which the price is half way between those
PENALTIES = 1.0, 30.0, 1000.0  # values of the penalty parameter: the last outbids shedding load
WORTHWHILE = 0.02  # the share of the severity that a higher penalty must remove

FIRST_WEIGHT = 0.02  # for each p.u. squared: a unit moves 1 p.u. for 4 % of the mean price
POOR, GOOD = 0.1, 0.6  # ratios of actual to predicted reduction that shorten or lengthen the step
SHORTER, LONGER = 4.0, 2.5  # factors on the proximal weight
CLOSING_ROUNDS = 4  # the last ones, and those before a time limit, only remove violations
COLLAPSE_ROUNDS = 3  # further ones for an outage with no power flow, whose cuts ask for little
WIDEST_GAP = 0.01  # of a rounding: worse settings leave violations that take many more rounds
LEAST_COST = 1e-2  # that tolerances are shares of, as in the rounding


class Termination(NamedTuple):
    """When the search ends. The tolerances are shares of the plain optimum's cost."""

    tolerance: float  # on a step's predicted reduction
    relaxed_tolerance: float  # the same, while the settings are still to be rounded
    rounds: int  # in one descent
    roundings: int
    least_weight: float  # under it, reactive outputs swing from one limit to the other
    noise: float  # the share of a violation that will remain, by which it changes in any step


CHEAP_VARIABLES = 2_000  # with no more than these, a solve takes a tenth of a second
SMALL_MODEL = Termination(1e-5, 1e-4, rounds=20, roundings=6, least_weight=1e-4, noise=0.0)
LARGE_MODEL = Termination(1e-4, 2e-3, rounds=12, roundings=2, least_weight=2e-3, noise=0.05)


class CuttingPlanes:
    """`best` is at all times a point that may be returned.

    `relaxed` is the optimum with continuous settings, once known. `tried` has the discrete
    settings at which the dispatch has been optimised.
    """

    def __init__(
        self, problem: Decomposition, plain: OuterIterate, options: Options, breaks_limits: bool
    ) -> None:
        self.best, self._problem, self.options = plain, problem, options
        self.relaxed: OuterIterate | None = None
        self.tried: list[dict[str, float]] = []
        self._program = program = plain.master.outcome.program
        self.has_discrete_settings = bool(program.choices.discrete.any())
        self._termination = SMALL_MODEL if len(program.initial) <= CHEAP_VARIABLES else LARGE_MODEL
        self._plain_cost = max(abs(self._cost(plain.master)), LEAST_COST)
        self._tolerance = self._plain_cost * self._termination.tolerance
        self._weight, self._penalty = FIRST_WEIGHT, PENALTIES[0]
        # If the intact grid breaks soft limits, a higher penalty would make it break them further.
        self._penalties = PENALTIES[:1] if breaks_limits else PENALTIES
        self._least: Floats | None = None  # the severities in the last trial of a higher penalty
        self._seconds = problem.stopper.seconds_left

    def run(self) -> None:
        for phase in PHASES:
            if phase.applies(self):
                phase.run(self)

    def relax_settings(self) -> None:
        self.relaxed = self._minimise(self.best, "relaxed")

    def hold_settings(self) -> None:
        self._minimise(self.best, "held")
        self.tried.append(self.best.master.settings)

    def round_settings(self) -> None:
        """Round, and optimise at those settings, until the gap is small or the settings repeat.

        As in outer approximation, the cuts that were active at earlier settings are kept. Without
        them, those settings would look cheaper than they are, and be chosen again.
        """
        gap = self._plain_cost * (GOOD_GAP if self.options.gap is None else self.options.gap)
        goal = -np.inf if self.relaxed is None else self._merit(self.relaxed) + gap
        here = self.relaxed or self.best
        goal += self._noise_in_merit(here)
        earlier: list[Cut] = []
        for _ in range(self._termination.roundings):
            valid = [cut for cut in earlier if cut.excess.at(here.quantities) < NEGLIGIBLE]
            master = self._solve_master(replace(here, cuts=[*here.cuts, *valid]), "rounded")
            if master is None or master.settings in self.tried:
                return
            self.tried.append(master.settings)
            found = self._minimise(self._analyse(master, here), "held")
            if self._merit(here := self.best) <= goal:
                return
            earlier += [cut for cut in found.cuts if cut.idle == cut.age == 0]

    def _minimise(self, start: OuterIterate, settings: Settings) -> OuterIterate:
        """A penalty method: descend, and raise the penalty while that reduces the violations."""
        found = here = self._descend(start, settings)
        enough = self._penalty
        for penalty in [each for each in self._penalties if each > enough]:
            if not self._higher_penalty_may_help(here, settings):
                break
            self._penalty = penalty
            here = self._descend(here, settings)
            is_less = here.severity.sum() < (1 - WORTHWHILE) * found.severity.sum()
            if is_less or len(here.failing) < len(found.failing):
                found, enough = here, penalty
        self._penalty = enough
        self._offer(found)
        return found

    def _higher_penalty_may_help(self, here: OuterIterate, settings: Settings) -> bool:
        """Whether the master problem, at the highest penalty, predicts less violation."""
        last = here.master
        left = np.minimum(last.predicted, here.modelled) if last.cuts else here.modelled
        if not left[here.failing].any() or (self._will_round(settings) and self.is_late()):
            return False

        def is_better(least: Floats, share: float) -> bool:
            is_secured = ((left > 0) & (least == 0))[here.failing].any()
            return bool(is_secured or least.sum() < (1 - share) * left.sum())

        # On a large model a trial takes as long as a round, so an earlier one may answer.
        noise = self._termination.noise
        if noise and self._least is not None and not is_better(self._least, noise):
            return False
        if (master := self._solve_master(here, settings, PENALTIES[-1])) is None:
            return False
        self._least = master.predicted
        return is_better(master.predicted, WORTHWHILE)

    def _descend(self, start: OuterIterate, settings: Settings) -> OuterIterate:
        """Take steps until they gain nothing, and return the best iterate.

        A bad step is accepted too, since its cuts correct the next. The closing steps are short,
        and have tightened cuts, to remove the violations that the linearisation leaves.
        """
        here = best = start
        will_round, is_closing, failures = self._will_round(settings), False, 0
        retries = COLLAPSE_ROUNDS
        for rounds_left in reversed(range(self._termination.rounds)):
            if failures == 2 or (will_round and self.is_late()):
                break
            if (master := self._solve_master(here, settings, tighten=is_closing)) is None:
                here, failures, self._weight = best, failures + 1, self._weight * SHORTER
                continue
            # Removing a violation costs at most the largest multiplier.
            price = max([1.0, *master.multipliers.values()])
            saved = self._cost(here.master) - self._cost(master)
            eased = here.modelled - master.predicted
            predicted = saved + price * eased.sum()
            promised = saved + price * self._beyond_noise(eased.sum(), master)
            if will_round and promised < self._plain_cost * self._termination.relaxed_tolerance:
                return here
            last, here = here, self._analyse(master, here, in_full=is_closing)
            if self._is_better(here, best):
                best = here
            is_confirmed = master.is_confirmed(here.rows, last.rows)
            on_failing = saved + price * self._beyond_noise(eased[last.failing].sum(), master)
            if is_confirmed and (is_closing or on_failing < self._tolerance):
                if not (retries and here.has_unexpected_collapse(last)):
                    break
                retries -= 1
            is_ending = rounds_left <= CLOSING_ROUNDS or self._has_little_time()
            if not (will_round or is_confirmed) and (is_ending or promised < self._tolerance):
                is_closing = True
            actual = saved + price * (last.severity - here.severity).sum()
            if is_closing or actual < POOR * predicted:
                self._weight *= SHORTER
            elif actual > GOOD * predicted:
                self._weight = max(self._weight / LONGER, self._termination.least_weight)
        return best

    def _beyond_noise(self, eased: float, master: MasterSolution) -> float:
        """Where outages cannot be secured, every step promises to ease them a little."""
        noise = self._termination.noise * float(master.predicted.sum())
        return eased - min(max(eased, 0.0), noise)

    def _solve_master(
        self, here: OuterIterate, settings: Settings, penalty: float = 0.0, *, tighten: bool = False
    ) -> MasterSolution | None:
        """Each outage's price is the slope of the merit function in its severity.

        With a `penalty` it is only a trial of that, of which the violations alone are wanted.
        """
        slopes = LOW_PRICE + (HIGH_PRICE - LOW_PRICE) / (1 + here.severity / NEARLY_SECURE)
        prices = (penalty or self._penalty) * slopes
        weight, noise = self._weight, self._rounding_noise(here)
        return self._problem.solve_master(
            here, settings, prices, weight, tighten=tighten, coarsening=penalty or 1, noise=noise
        )

    def _rounding_noise(self, here: OuterIterate) -> float:
        """A search among settings would only chase the noise, where that is large."""
        noise = self._noise_in_merit(here) / max(abs(self._merit(here)), LEAST_COST)
        return min(noise, WIDEST_GAP) if noise > FAIR_GAP * GOOD_GAP else 0.0

    def _analyse(
        self, master: MasterSolution, last: OuterIterate, *, in_full: bool = False
    ) -> OuterIterate:
        iterate = self._problem.analyse(master, last, in_full)
        self._offer(iterate)
        return iterate

    def _offer(self, iterate: OuterIterate) -> None:
        has_wanted_status = iterate.master.outcome.status == self.best.master.outcome.status
        if has_wanted_status and iterate.is_complete and self._is_better(iterate, self.best):
            self.best = iterate

    def _is_better(self, one: OuterIterate, other: OuterIterate) -> bool:
        """A secure point beats any that is not. A near tie goes to `one`, which is the later."""
        if bool(one.failing) != bool(other.failing):
            return not one.failing
        return self._merit(one) <= self._merit(other) + self._tolerance / 2

    def _merit(self, iterate: OuterIterate) -> float:
        return self._cost(iterate.master) + self._charges(iterate.severity[iterate.failing])

    def _noise_in_merit(self, iterate: OuterIterate) -> float:
        """From the violations that both the cuts and the power flows say will remain."""
        remaining = np.minimum(iterate.master.predicted, iterate.severity)[iterate.failing]
        return self._termination.noise * self._charges(remaining)

    def _charges(self, severity: Floats) -> float:
        concave = NEARLY_SECURE * np.log1p(severity / NEARLY_SECURE)
        charges = LOW_PRICE * severity + (HIGH_PRICE - LOW_PRICE) * concave
        return self._penalty * float(charges.sum())

    def _cost(self, master: MasterSolution) -> float:
        return self._program.cost(master.objective)

    def _will_round(self, settings: Settings) -> bool:
        return settings == "relaxed" and not self.options.relaxed

    def is_late(self) -> bool:
        """Whether the time that is left is needed to round, and to secure the rounded point."""
        stopper = self._problem.stopper
        stopper.cut_short |= (stopper.seconds_left or 0) < (self._seconds or 0) / 2
        return self._has_little_time() or stopper.cut_short

    def _has_little_time(self) -> bool:
        stopper, needed = self._problem.stopper, CLOSING_ROUNDS * self._problem.round_seconds
        is_little = (left := stopper.seconds_left) is not None and left < needed
        stopper.cut_short |= is_little
        return is_little


class SecurityPhase(NamedTuple):
    name: str
    applies: Callable[[CuttingPlanes], bool]
    run: Callable[[CuttingPlanes], None]


def _begins_relaxed(search: CuttingPlanes) -> bool:
    """With a budget of moves, or little time, the dispatch first does what it can alone."""
    is_free = search.has_discrete_settings and search.options.max_moves is None
    return search.options.relaxed or (is_free and not search.is_late())


def _has_settings_to_choose(search: CuttingPlanes) -> bool:
    has_choice = search.has_discrete_settings or search.options.max_moves is not None
    return has_choice and not search.options.relaxed


PHASES = (
    SecurityPhase("continuous settings", _begins_relaxed, CuttingPlanes.relax_settings),
    SecurityPhase(
        "the plain optimum's settings",
        lambda search: search.relaxed is None,
        CuttingPlanes.hold_settings,
    ),
    SecurityPhase("outer approximation", _has_settings_to_choose, CuttingPlanes.round_settings),
    SecurityPhase(
        "the plain optimum's settings, if the rounding failed",
        lambda search: not (search.tried or search.options.relaxed),
        CuttingPlanes.hold_settings,
    ),
)
