"""The constants of the search for a secure point. They were set on the bundled and public grids.

A severity is an excess in per unit, with voltages in `VOLTAGE_UNIT`s. Prices and proximal weights
are in multiples of the objective's mean slope, and gains are shares of the plain optimum's cost.
"""

from typing import NamedTuple

# Which limits get cuts

NEAR_VOLTAGE, NEAR_RATING = 0.01, 0.1  # p.u., and share of the rating: what one step may cross
NEGLIGIBLE = 3e-4  # p.u.: an excess well within what counts as secure is not chased
NEAR_PER_OUTAGE, BROKEN_PER_OUTAGE = 6, 3  # neighbouring limits are mended together
OUTAGES_PER_LIMIT = 4  # and so are the outages that break one limit
MOST_CUTS = 400  # new ones in a round: with more, a solve takes longer than an analysis
TERMS, FEWEST_TERMS, MOST_TERMS = 15_000, 30, 200  # in all cuts, and in one: for the same reason
KEPT_LIMITS = 3_000_000  # of the outages that are kept for their cuts, about 200 MB

# How long they are kept

BINDS = 1e-3  # a multiplier: the final barrier gives a slack cut far less
MEMORY, OLDEST = 4, 10  # rounds: since a cut last bound, and since it was made
RETREAT = 10.0  # a cut is lowered by this many times what it overstates, or steps would creep
STALE = 0.01  # a severity: a cut that overstates by more is from the far side of a bend

# The price of a violation

LOW_PRICE, HIGH_PRICE = 20.0, 500.0  # the dearest limits of the public grids are worth 10 to 30
NEARLY_SECURE = 0.02  # the severity at which the price is half way between those
UNSOLVED = 10.0  # the severity of an outage with no power flow
URGENCIES = 1.0, 30.0, 1000.0  # factors on the prices: the last outbids the shedding of load
WORTHWHILE = 0.02  # the share of the severity that a higher urgency must remove

# The length of a step

FIRST_WEIGHT = 0.02  # for each p.u. squared: a unit moves 1 p.u. for 4 % of the mean price
VOLTAGE_STEP = 0.1  # p.u.: counts as a whole p.u. of power, as a device's whole range does
POOR, GOOD = 0.1, 0.6  # shares of the promised gain, for which the next step is shorter or longer
SHORTER, LONGER = 4.0, 2.5  # factors on the weight
LARGEST_MARGIN = 5e-3  # p.u.: how far inside a limit the last steps may aim


# When to stop


class Effort(NamedTuple):
    """A descent ends at a promised gain of `settled`, or `rough` before the rounding, or after so
    many `rounds`. Under the `least_weight`, reactive outputs swing from one limit to the other.
    """

    settled: float
    rough: float
    rounds: int
    roundings: int
    least_weight: float


CHEAP_VARIABLES = 2_000  # with no more than these, a solve takes a tenth of a second
THOROUGH = Effort(settled=1e-5, rough=1e-4, rounds=20, roundings=6, least_weight=1e-4)
BRISK = Effort(settled=1e-4, rough=2e-3, rounds=12, roundings=2, least_weight=2e-3)
FULL_EVERY = (
    3  # rounds: the analysis takes the most time, and those between may leave it unfinished
)
CLOSING_ROUNDS = 4  # the last ones, and those before a time limit, only mend violations
LEAST_SIZE = 1e-2  # of the cost that gains are shares of, as in the rounding
