"""The search's targets and constants. The constants were set on the paper's cases and on seeded
variants of them.

A gap is a share of the relaxed cost, and a step is the distance between two of a choice's
settings. Effort is counted in iterations, so that no result depends on the clock.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

from pyomo_imbd.homotopy.relaxation import Evaluator, Relaxation

# The most free variables and choices of each `Size`

TINY_VARIABLES, TINY_CHOICES = 100, 8  # either: a tree of branch and bound usually closes
SMALL_VARIABLES, SMALL_CHOICES = 400, 40  # both: a node of that tree takes milliseconds
MEDIUM_VARIABLES = 6_000  # an iteration takes milliseconds

# When to stop

GOOD_GAP = 5e-4  # what rounding fine taps costs on the public grids: not worth a long search
CHEAP_GAP = 1e-4  # the same, where an iteration takes milliseconds
WORTH_SEARCHING = 1.25  # in good gaps: the least search takes a third as long again as the run
FAIR_GAP = 4  # in good gaps: within this, other first settings are not worth looking for
EFFORT, MOST_EFFORT = 50, 400  # iterations: for each good gap of gap, and at most
VAST_GAP, VAST_EFFORT = 100, 800  # good gaps, and iterations: soft limits are still being mended
PATIENCE = 120  # iterations that gain under a tenth of a good gap, after which a search ends
FURTHER_EFFORT, ASKED_EFFORT = 120, 1_000  # iterations below a good gap: by default, and if asked
FAR_DEARER = 4.0  # priors that seem to cost so many times what rounding does are not solved

# First settings. Proximal weights are shares of the relaxed cost, for each step squared.

ANCHORING_WEIGHTS = 1e-4, 1e-3  # enough to anchor the choices that hardly affect the cost
TIGHTENING_WEIGHTS = 1e-5, 1e-4, 1e-3, 1e-2  # a decade apart, so that the others can adapt
REPAIRING_WEIGHTS = 0.2, 5.0, 100.0  # only a limit resists these, and no cost does
ARRIVED = 0.02  # steps: a choice this near its setting may well be feasible on it
REPAIR_BATCHES, REPAIR_EFFORT = 12, 1_000  # for each weight; iterations in all
# Where the nearest settings move this share of the limited quantities far, their effects overlap,
# and checking each choice alone predicts nothing. At a quarter of this share it still helps.
OVERLAPPING = 0.2
ANCHOR_NOISE = 0.5  # steps: added at random to a restart's anchors, so that a third of them differ
# Each takes as long as the first search. Many are for a problem that has no solution yet, and is
# not large.
FEW_RESTARTS, MANY_RESTARTS = 2, 8

# Moves

COARSE_SHARE = 0.1  # of the median: a step that upsets the rows less is fine, and is rounded last
# In steps for each step of the leader: a choice that follows this far moves with it, and one that
# follows only the smaller distance still cannot be judged in the same solve.
FOLLOWS, FEELS = 0.45, 0.12
LEAST_LEAD = 0.2  # steps: what a move counts for that the relaxed optimum does not ask for
FIRST_BATCH, LARGEST_BATCH = 24, 400  # moves: a batch doubles while most of them are taken
MUCH_GAIN = 50  # in least gains, so a quarter of a good gap: moves that failed before may now pay
BATCH_COST = 4  # a batch takes as many iterations as this many single moves
PROBE_WEIGHT = 25.0  # in multiples of the slope that a probe follows: a bad move can still resist
PROBE_STOPS = 0.6, 1.0  # shares of a move at which its slope is taken
FOLLOWER_WEIGHT = 0.03  # share of the gap that is left, which holds a leader's followers back

# Below a good gap

LOWEST_BARRIER = 2e-5  # under this, Newton's method is slow to take a new setting
PERTURBED = 4  # the most choices that a random change moves: the search would undo a single one
PERTURBING_WEIGHTS = 1e-2, 1e-4  # proximal weights on those choices, and on the others
UNDOING_BARRIER = 1e-5  # low enough that only the tie-break moves a released choice

# Branch and bound, where a node takes milliseconds

BRANCHING_NODES = 200
# Unless a problem is tiny the tree seldom closes, and the local search finds as good a point in a
# tenth of the iterations. So branching follows only a search that leaves such a gap, and so do
# restarts.
POOR_GAP = 1e-2
WHOLE = 1e-4  # steps: a relaxed value this near a setting is taken to be on it

# Decisions

DECISION_EFFORT = 1.2e7  # iterations times free variables: about half a minute
DECISION_ITERATIONS = 600, 6_000  # the least and the most that this gives
NODE_EFFORT, COLD_NODE_EFFORT = 40, 100  # iterations: a node that needs more is seldom feasible
BARRIER_GAP_ERROR = 0.3  # the most by which the barrier adds more to one neighbour than to another
PROPAGATION_PASSES = 10  # longer chains of implications are left to the solves
DIVING_SHARE = 0.3  # of the choices that are near their targets: more would leave no way to adapt
LEAST_DIVING_SHARE = 0.08  # of all fractional choices, so that a dive takes some tens of solves
DIVING_NOISE = 0.5  # steps: added at random to a dive's order, so that another dive ends elsewhere
KEPT_ASSIGNMENTS = 5  # the rounding of the other choices seldom reorders more
EXCHANGE_PATIENCE = 20  # neighbours in a row that gain nothing
BUDGET_PATIENCE = 300  # the same for pairs, where a count or a budget forbids most single steps
UPHILL_FAILURES = 3  # one that was not expected to gain counts as this many
MOST_LEADERS, MOST_PARTNERS = 500, 20  # pairs of steps: far more than patience will try
BRANCHING_DECISIONS = 20  # with more, and a model that is not small, the tree seldom closes
TREE_FACTORS = 10, 2, 2, 0.1  # on `BRANCHING_NODES`, for each size: some seconds in all
MASTER_ROWS = 60  # nonlinear rows: with more, a proposal takes seconds
MASTER_ROUNDS, MASTER_PATIENCE = 25, 3  # in all, and the fewest in a row that may gain nothing
IDLE_ROUNDS = 200  # times the decisions: with few a proposal is quick, and more rounds may be idle
MILP_NODES, LINEAR_NODES = 200, 20_000  # for a proposal, and where the MILP is the whole model
MILP_SECONDS = 20.0  # HiGHS cannot be interrupted, so this bounds the wait after Ctrl-C
FIRST_FREED, RESTART_SHARE = 8, 0.2  # decisions in a neighbourhood; rounds that dive afresh

# A budget of moves: each round costs a solve or two, and brings the multipliers up to date

GROWING_ROUNDS, SWAPPING_ROUNDS = 4, 6


class Size(IntEnum):
    """What a problem can afford."""

    TINY, SMALL, MEDIUM, LARGE = range(4)

    @staticmethod
    def of(relaxation: Relaxation) -> Size:
        variables, choices = relaxation.variables, relaxation.movable.sum()
        if variables <= SMALL_VARIABLES and choices <= SMALL_CHOICES:
            is_tiny = variables <= TINY_VARIABLES or choices <= TINY_CHOICES
            return Size.TINY if is_tiny else Size.SMALL
        return Size.MEDIUM if variables <= MEDIUM_VARIABLES else Size.LARGE


@dataclass(frozen=True)
class Targets:
    """The search ends at the `wanted` gap. On a large problem it spends little below the `good`
    one, unless the gap `is_asked` for. With a time limit too, it goes on `until_due`.
    """

    wanted: float
    good: float
    size: Size
    is_asked: bool
    until_due: bool

    @staticmethod
    def of(evaluator: Evaluator) -> Targets:
        size, options = Size.of(evaluator.relaxation), evaluator.engine.options
        default = max(GOOD_GAP if size is Size.LARGE else CHEAP_GAP, evaluator.engine.noise)
        wanted, is_asked = default if options.gap is None else options.gap, options.gap is not None
        until_due = is_asked and options.time_limit is not None
        return Targets(wanted, max(wanted, GOOD_GAP), size, is_asked, until_due)

    @property
    def without_search(self) -> float:
        """The gap within which the first rounding stands."""
        is_dear = self.size is Size.LARGE and not self.is_asked
        return self.wanted * (WORTH_SEARCHING if is_dear else 1)

    def keeps_known(self, evaluator: Evaluator) -> bool:
        """Whether the run began at a known solution, and has found nothing clearly cheaper."""
        known = evaluator.relaxation.known
        return known is not None and evaluator.gap(known.cost) > -self.good
