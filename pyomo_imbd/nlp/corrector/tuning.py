"""The corrector's constants. Barriers and errors are in units of the scaled objective.

"WB" is Waechter and Biegler, "On the implementation of an interior-point filter line-search
algorithm for large-scale nonlinear programming", Math. Program. 106 (2006), with its symbols.
"""

# The barrier

COLD_BARRIER = 0.1  # WB's mu_0
KAPPA_EPSILON = 10.0  # WB: a barrier problem is solved once its error is this many barriers
SMALL_ERROR = 0.1  # or once it is this small: waiting longer costs steps, and saves none later
BARRIER_DIVISOR = 10.0  # twice WB's 1 / kappa_mu, since most starts are near the path
THETA_MU = 1.5  # WB: the exponent that lowers a small barrier superlinearly
S_MAX = 100.0  # WB: the mean multiplier above which the dual error is scaled down
# In barriers: how far complementarity may be off, to lower the barrier and to end.
CENTRED_TO_GO_ON, CENTRED_TO_END = 10.0, 5.0
WAYPOINT_BARRIER = 1e-5  # the least: below it, a change of 1 % in the loads blocks many steps

# The line search

TAU_MIN = 0.99  # WB: the least share of the way to a bound that a step may go
GAMMA_THETA, GAMMA_PHI = 1e-5, 1e-8  # WB's sufficient decrease, at IPOPT's values
S_THETA, S_PHI = 1.1, 2.3  # WB: the exponents of the switching condition
ETA_PHI = 1e-8  # Armijo's share of the predicted decrease, at IPOPT's value
THETA_MIN, THETA_MAX = 1e-4, 1e4  # WB: in multiples of the first infeasibility
ROUNDING = 1e-13  # the share of the barrier objective that is rounding error
HALVINGS = 10  # a shorter step is better left to IPOPT's restoration phase
SHORT_STEP, SHORT_STEPS = 0.02, 6  # so many steps in a row, of this share of Newton's, are a stall
BLOCKED_STEP = 1e-3  # a share of Newton's step that is too short for the filter to judge
SINGULAR_STEP = 1e10  # in multiples of the point's own size: the matrix must have been singular
CUTOFF_DOUBT = 0.1  # the share of  y @ c  by which a forecast of the objective may be too high

# Centrality correctors. On the paper's cases they save a quarter of the iterations.

CORRECTORS = 4  # at most, in one iteration; eight gain no more
LONG_STEP = 0.9  # a share of Newton's step that needs none
AMBITION = 0.3  # each aims at a step of 1.5 times the length, and this much more
SPREAD = 10.0  # in barriers: Gondzio's beta_max, and 1 / beta_min
CORRECTOR_WEIGHTS = 1.0, 0.5  # the shares of a corrector that are tried
LEAST_LENGTHENING = 0.03  # of the reach: a corrector that gains less is the last

# Damping, WB's delta_w, at the values of their Algorithm IC unless noted

FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 1e-4, 1e-6, 1e10  # the least is PRIMAL_SHIFT
DAMPING_DECAY, DAMPING_GROWTH, FIRST_DAMPING_GROWTH = 3.0, 8.0, 100.0
CONCAVE_DAMPING = 300.0  # how many times the common damping a concave variable may take
# Where the optimum is a flat valley, damped steps creep along it for ever. Once so many of them
# together gain less than this share of the objective, this damping makes them stand still.
CREEP_STEPS, CREEP_GAIN, SETTLING_DAMPING = 5, 5e-6, 1.0

# The linear system

STEEPEST_ROW = 100.0  # as in IPOPT, a row is scaled to at most this slope
# Added to the diagonal, since QDLDL does not pivot, and refined away.
PRIMAL_SHIFT, DUAL_SHIFT = 1e-6, 1e-9
# The relative residual at which refinement ends: Newton's method needs no more.
REFINED, MOST_REFINEMENTS = 1e-6, 12
SHORT_ROW = 8  # entries: eliminating such a row first is what the ordering would do anyway
LARGEST_FITTED_MULTIPLIER = 1e3  # WB's lambda_max: a larger estimate is thrown away
