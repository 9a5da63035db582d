"""Each option once: name, default, check and help.

Python's keywords, the plug-in's config and the command line's flags all come from here. To add an
option, add a field to a group. A study with options of its own adds a group and its `Keywords`.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pyomo_imbd.common.steps import Step
from pyomo_imbd.errors import InputError
from pyomo_imbd.options import kinds
from pyomo_imbd.options.criteria import Assessing
from pyomo_imbd.options.keywords import Group, Keywords, option
from pyomo_imbd.options.kinds import SWITCH, UNCHECKED, one_of, one_of_any_case

ROUNDINGS = "guided", "sensitivity", "nearest"
RELAXATIONS = "auto", "cone", "semidefinite"
OBJECTIVES = "cost", "losses", "redispatch"
_OR_ROWS = "Or its rows, as dictionaries or a DataFrame."
_OR_BRANCHES = "Or a list of branches, or of their keys or labels."
_MOST_SWITCHES = "open or close at most this many branches"
_RAMP = replace(kinds.SHARE, expected="a share of a unit's largest output, 0 or more")
_RAMP_HELP = "the most that a unit is sent after an outage, as a share of its largest output"
_OR_STEP_CONTROL = "Or a function that is given the last step, and returns the next value."


@dataclass(frozen=True)
class Reading(Group):
    """From a case to a network."""

    SECTION = "case"

    dialect: str | None = option(
        None,
        one_of_any_case("psse", "go1", "go2"),
        "how to read a RAW file (default: as the files beside it say)",
    )
    controls: Any = option(
        None,
        kinds.FILE,
        "a CSV or .xlsx table that adds, changes, locks or gangs devices",
        python=f"{_OR_ROWS} It applies after `taps`.",
    )
    costs: Any = option(
        None, kinds.FILE, "a CSV or .xlsx table of generator prices", python=_OR_ROWS
    )
    taps: str | Sequence[float] | None = option(
        None,
        UNCHECKED,
        "give every transformer this tap changer",
        python="It is `(low, high, positions)`.",
        metavar="LOW:HIGH:POSITIONS",
    )
    voltage: str | Sequence[float] | None = option(
        None,
        UNCHECKED,
        "voltage limits for every bus, in per unit",
        python="They are `(low, high)`.",
        metavar="LOW:HIGH",
    )
    rating: str | None = option(
        None,
        one_of_any_case("A", "B", "C", "none"),
        "which of the branches' ratings apply, if any (default: A)",
    )
    line_limits: str | None = option(
        None, one_of_any_case("current", "mva"), "what a line's rating limits"
    )


@dataclass(frozen=True)
class Posing(Group):
    """From a network to a model. A model that is already built takes none of these."""

    SECTION = "problem"

    fixed: bool = option(False, SWITCH, "hold every device at the file's value")
    hold_dispatch: bool = option(False, SWITCH, "keep real power at its schedule")
    forget_priors: bool = option(False, SWITCH, "start from median taps and shunts off")
    objective: str = option(
        "cost",
        one_of(*OBJECTIVES),
        "what is minimised; losses are generation less the load served, and redispatch is the sum "
        "of the changes in real output from the case's power flow",
    )
    soft: bool = option(
        False, SWITCH, "let voltage limits, ratings and bands break where they must"
    )
    bands: bool = option(False, SWITCH, "keep each controlled voltage or flow in its device's band")
    gang_parallel: bool = option(False, SWITCH, "keep like units in parallel on one position")
    switchable: Any = option(
        None,
        kinds.FILE,
        "let these branches be opened or closed: a table of them, or all",
        python=_OR_BRANCHES,
        metavar="all|FILE",
    )
    max_switches: int | None = option(None, kinds.COUNT, _MOST_SWITCHES)
    commit: Any = option(
        False,
        SWITCH,
        "let units be shut down, at no output and no cost",
        python="Or a list of the generators that may be.",
    )
    formulation: str = option(
        "polar", one_of("polar", "iv"), "whether power or current is balanced", section="method"
    )

    def __post_init__(self) -> None:
        units = self.commit
        super().__post_init__()
        if isinstance(units, Iterable):  # A switch would make it True, which means every unit.
            object.__setattr__(self, "commit", units)


@dataclass(frozen=True)
class Options(Group):
    """The method's, on any Pyomo model: those of `Homotopy` and of the plug-in too."""

    SECTION = "method"

    paper: bool = option(
        False, SWITCH, "run the published method, with none of our search, corrector or fallbacks"
    )
    k_adj: float = option(
        0.1, kinds.AMOUNT, "the weight that holds settings near their priors", metavar="K"
    )
    rounding: str | Callable[[Any], Any] = option(
        "guided",
        one_of(*ROUNDINGS, or_function=True),
        "how settings are chosen; sensitivity is the paper's",
        python="Or a function of the relaxation.",
    )
    relaxed: bool = option(
        False, SWITCH, "stop after Stage I, with continuous settings", section="problem"
    )
    max_moves: int | None = option(
        None, kinds.COUNT, "move at most this many devices", section="problem"
    )
    gap: float | None = option(
        None,
        kinds.SHARE,
        "search until this near the relaxed cost, such as 1e-4 or 0.01% (default: 0.05%)",
    )
    start: str | None = option(
        None,
        one_of("flat", "case"),
        "from scratch (flat, the default), or from the case's own state",
        python="A model that was solved before starts there by default. A study takes a `Result`.",
    )
    nu1_schedule: Sequence[float] | Callable[[Step], float] | None = option(
        None,
        kinds.FALLING,
        "the values of nu1 that Stage I goes through (default: adaptive)",
        python=_OR_STEP_CONTROL,
    )
    nu2_schedule: Sequence[float] | Callable[[Step], float] | None = option(
        None,
        kinds.FALLING,
        "the values of nu2 that Stage II goes through (default: adaptive)",
        python=_OR_STEP_CONTROL,
    )
    path_tolerance: float | None = option(
        None,
        kinds.TOLERANCE,
        "solve every sub-problem to this optimality error, such as 1e-8 (default: only loosely)",
    )
    no_stage1: bool = option(False, SWITCH, "solve the relaxed problem directly")
    no_stage2: bool = option(False, SWITCH, "solve directly after rounding")
    solver: Any = option(
        "cyipopt", UNCHECKED, "cyipopt, pounce, or a Pyomo NLP solver", metavar="NAME", section=""
    )
    solver_options: Mapping[str, Any] | None = option(
        None, kinds.SETTINGS, "options for the NLP solver", flag="--solver-option", section=""
    )
    corrector: bool | None = option(
        None,
        SWITCH,
        "take Newton steps before the solver's; by default, for cyipopt with no options",
        flag=False,
    )
    tee: bool = option(False, SWITCH, "show the NLP solver's own log", flag=False)
    time_limit: float | None = option(
        None, kinds.SECONDS, "stop after this many seconds, with the best point so far", section=""
    )
    callback: Callable[[Step], object] | None = option(
        None, kinds.FUNCTION, "a function that is called with each sub-problem's step", flag=False
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nu1_schedule and (self.no_stage1 or self.start == "case"):
            raise InputError("nu1_schedule needs Stage I in full: give no start and no no_stage1")
        if self.nu2_schedule and self.no_stage2:
            raise InputError("give only one of nu2_schedule and no_stage2")
        if self.paper and (self.gap is not None or self.max_moves is not None):
            raise InputError("gap and max_moves belong to our search, which paper leaves out")

    @property
    def corrects(self) -> bool:
        is_default = isinstance(self.solver, str) and self.solver == "cyipopt" and not self.paper
        return is_default and not self.solver_options if self.corrector is None else self.corrector


@dataclass(frozen=True)
class Reporting(Group):
    """What a study shows while it runs, and does when it ends."""

    on_interrupt: str = option(
        "warn", one_of("warn", "raise", "return"), "after Ctrl-C: warn, raise or return", flag=False
    )
    progress: bool = option(False, SWITCH, "show the progress", flag=False)
    out: str | os.PathLike[str] | None = option(
        None, kinds.OUTPUT, "save the tables and the solved case in this folder", metavar="DIR"
    )
    keep_bands: bool = option(
        False, SWITCH, "write the case with its own control bands, even if the solution is outside"
    )


@dataclass(frozen=True)
class Workers(Group):
    """Where many runs take place."""

    jobs: int | None = option(None, kinds.POSITIVE_COUNT, "local processes (default: all cores)")
    executor: Any = option(None, UNCHECKED, "run on this `concurrent.futures` executor", flag=False)
    scheduler: str | None = option(None, UNCHECKED, "run on this Dask cluster", metavar="ADDRESS")

    def __post_init__(self) -> None:
        if len(self.changed()) > 1:
            raise InputError("give only one of jobs, executor and scheduler")
        super().__post_init__()


@dataclass(frozen=True)
class Starts(Group):
    """A sweep's search for other local optima."""

    starts: int | None = option(None, kinds.COUNT, "add this many runs from random points")
    seed: int = option(0, kinds.COUNT, "which random points")


@dataclass(frozen=True)
class Outages(Group):
    """What the grid is to withstand."""

    SECTION = "problem"

    contingencies: Any = option(
        None,
        kinds.FILE,
        "a .con file or MATPOWER change table, or all for every branch and generator",
        python="Or a list of elements, labels or groups of them, or a dictionary by label.",
        metavar="FILE|all",
    )


@dataclass(frozen=True)
class Bounding(Group):
    """A proof of how far a solution can be from the global optimum."""

    SECTION = "method"

    bound: str | None = option(
        None,
        one_of(*RELAXATIONS),
        "prove a lower bound too: cone is quick, semidefinite tight, and auto between them",
    )


@dataclass(frozen=True)
class Flowing(Group):
    """A power flow's."""

    SECTION = "problem"

    no_reactive_limits: bool = option(
        False, SWITCH, "let generators hold their voltages at any reactive output"
    )
    regulate: bool = option(False, SWITCH, "let taps, shifters and shunts step toward their bands")


@dataclass(frozen=True)
class Reconfiguring(Group):
    """A feeder's reconfiguration."""

    SECTION = "problem"

    switchable: Any = option(
        None,
        kinds.FILE,
        "a table of the branches that may be opened or closed (default: all with a switch)",
        python=_OR_BRANCHES,
    )
    max_switches: int | None = option(None, kinds.COUNT, _MOST_SWITCHES)
    time_limit: float | None = option(
        None, kinds.SECONDS, "stop after this many seconds, with the best so far", section=""
    )


@dataclass(frozen=True)
class Acting(Group):
    """What a remedy may do."""

    SECTION = "problem"

    max_actions: int | None = option(None, kinds.COUNT, "the most actions for one outage")
    ramp: float | None = option(None, _RAMP, _RAMP_HELP)
    switchable: Any = option(
        None,
        kinds.FILE,
        "let these branches be opened or closed: a table of them, or all",
        python=_OR_BRANCHES,
        metavar="all|FILE",
    )
    time_limit: float | None = option(
        None, kinds.SECONDS, "stop after this many seconds, with the remedies so far", section=""
    )


@dataclass(frozen=True)
class Correcting(Group):
    """A secure dispatch that may be corrected after an outage."""

    SECTION = "problem"

    corrective: bool = option(
        False, SWITCH, "count an outage as secure if actions mend it without shedding load"
    )
    ramp: float | None = option(None, _RAMP, _RAMP_HELP)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ramp is not None and not self.corrective:
            raise InputError("ramp limits the actions after an outage: give corrective too")


@dataclass(frozen=True)
class Switching(Group):
    """What the devices may do over a schedule."""

    SECTION = "operations"

    max_operations: int | None = option(
        None, kinds.COUNT, "the most by each device over the horizon, unless it has its own cap"
    )
    max_step: int | None = option(
        None, kinds.COUNT, "the most positions by which a device moves from one period to the next"
    )
    move_cost: float = option(
        0.0, kinds.AMOUNT, "the price of an operation, in the objective's unit", metavar="COST"
    )


@dataclass(frozen=True)
class Linking(Group):
    """What links the dispatch of a schedule's periods."""

    SECTION = "problem"

    storage: Any = option(
        None, kinds.FILE, "a CSV or .xlsx table of storage units to add", python=_OR_ROWS
    )
    free_end: bool = option(False, SWITCH, "let storage end with less energy than it began with")
    ramp: float | None = option(
        None,
        _RAMP,
        "the most that a unit's output changes in an hour, as a share of its largest",
    )


READ = Keywords(Reading)
FLOW = Keywords(Reporting, Outages, Assessing, Flowing, Workers, Reading, without=["keep_bands"])
METHOD = Keywords(Options)
SOLVE = Keywords(
    Reporting,
    Outages,
    Correcting,
    Assessing,
    Posing,
    Options,
    Bounding,
    Workers,
    Reading,
    without=["tee"],
)
_OF_THE_SEARCH = Options.declared().keys() - {"relaxed", "max_moves", "time_limit"}
BOUND = Keywords(Outages, Posing, Options, Reading, without=_OF_THE_SEARCH)
# A schedule has its own search, and counts from the case's own settings.
_OF_ONE_SOLVE = (
    *("fixed", "forget_priors", "relaxed", "max_moves", "rounding", "start", "paper", "tee"),
    *("no_stage1", "no_stage2", "nu1_schedule", "nu2_schedule", "keep_bands", "path_tolerance"),
)
SCHEDULE = Keywords(
    Switching, Linking, Reporting, Workers, Posing, Options, Reading, without=_OF_ONE_SOLVE
)
_DECISIONS = "switchable", "max_switches", "commit"
SCHEDULE = SCHEDULE.refusing(_DECISIONS, "decide in solve, and schedule that result's network")
REMEDY = Keywords(Reporting, Outages, Acting, Assessing, Workers, Reading, without=["keep_bands"])
RECONFIGURE = Keywords(Reporting, Reconfiguring, Reading)
VOLTVAR_DEFAULTS = {"objective": "losses"} | dict.fromkeys(
    ("hold_dispatch", "bands", "gang_parallel", "soft"), True
)
VOLTVAR = SOLVE.with_defaults(VOLTVAR_DEFAULTS).refusing(
    _DECISIONS, "use reconfigure, or solve with the objective losses and the dispatch held"
)
VOLTVAR = VOLTVAR.refusing(["bound"], "use solve with the objective losses and the dispatch held")
VOLTVAR = VOLTVAR.refusing(["corrective", "ramp", *Workers.declared()], "that is for solve")
# A sweep has its own `k_adj`, `out` and `progress`.
SWEEP = Keywords(Starts, Workers, Posing, Options, Reading, without=["tee", "k_adj", "callback"])
