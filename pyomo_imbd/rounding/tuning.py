"""The search's constants. They were set on the paper's cases and on seeded variants of them.

A gap is a share of the relaxed cost, and a step is the distance between two of a choice's
settings. Effort is counted in iterations, so that no result depends on the clock.
"""

# When to stop

GOOD_GAP = 5e-4  # what rounding fine taps costs on the public grids: not worth a long search
CHEAP_GAP, CHEAP_VARIABLES = 1e-4, 6_000  # the same, where an iteration takes milliseconds
WORTH_SEARCHING = 1.25  # in good gaps: the least search takes a third as long again as the run
FAIR_GAP = 4  # in good gaps: within this, other first settings are not worth looking for
EFFORT, MOST_EFFORT = 50, 400  # iterations: for each good gap of gap, and at most
VAST_GAP, VAST_EFFORT = 100, 800  # good gaps, and iterations: soft limits are still being mended
PATIENCE = 120  # iterations that gain under a tenth of a good gap, after which a search ends
FURTHER_EFFORT, ASKED_EFFORT = 120, 1_000  # iterations below a good gap: by default, and if asked
FAR_DEARER = 4.0  # priors that seem to cost so many times what rounding does are not solved

# First settings. Proximal weights are shares of the relaxed cost, for each step squared.

ANCHORING_WEIGHTS = 1e-4, 1e-3  # enough to bring home the choices that hardly affect the cost
TIGHTENING_WEIGHTS = 1e-5, 1e-4, 1e-3, 1e-2  # a decade apart, so that the others can adapt
REPAIRING_WEIGHTS = 0.2, 5.0, 100.0  # only a limit resists these, and no cost does
ARRIVED = 0.02  # steps: a choice this near its setting may well be feasible on it
REPAIR_BATCHES, REPAIR_EFFORT = 12, 1_000  # for each weight; iterations in all

# Moves

COARSE_SHARE = 0.1  # of the median: a step that upsets the rows less is fine, and is rounded last
# In steps for each step of the leader: a choice that follows this far moves with it, and one that
# follows only the smaller distance still cannot be judged in the same solve.
FOLLOWS, FEELS = 0.45, 0.12
LEAST_WISH = 0.2  # steps: what a move counts for that the relaxed optimum does not ask for
FIRST_BATCH, LARGEST_BATCH = 24, 400  # moves: a batch doubles while most of them are taken
MUCH_GAIN = 50  # in least gains, so a quarter of a good gap: moves that failed before may now pay
BATCH_COST = 4  # a batch takes as many iterations as this many single moves
PROBE_WEIGHT = 25.0  # in multiples of the slope that a probe follows: a bad move can still resist
PROBE_STOPS = 0.6, 1.0  # shares of a move at which its slope is taken
FOLLOWER_WEIGHT = 0.03  # share of the gap that is left, which holds a leader's followers back

# Below a good gap

LOWEST_BARRIER = 2e-5  # under this, Newton's method is slow to take a new setting
KICKED = 4  # the most choices that a random change moves: the search would undo a single one
KICK_WEIGHTS = 1e-2, 1e-4  # proximal weights on those choices, and on the others
HOMING_BARRIER = 1e-5  # low enough that only the tie-break moves a released choice

# Branch and bound, where a node takes milliseconds

BRANCHING_VARIABLES, BRANCHING_CHOICES, BRANCHING_NODES = 400, 40, 200
# With so few of either it goes first. Otherwise the tree seldom closes, and the search finds as
# good a point in a tenth of the iterations, so it follows only a search that leaves such a gap.
FEW_VARIABLES, FEW_CHOICES, POOR_GAP = 100, 8, 1e-2
WHOLE = 1e-4  # steps: a relaxed value this near a setting is taken to be on it

# A budget of moves: each round costs a solve or two, and brings the multipliers up to date

GROWING_ROUNDS, SWAPPING_ROUNDS = 4, 6
