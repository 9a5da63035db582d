"""The solve engine. A study imports from here, and from nothing below."""

from pyomo_imbd.engine.engine import Engine, Handover
from pyomo_imbd.engine.outcome import Ending, Outcome, Status, Unsolved
from pyomo_imbd.engine.path import Path
from pyomo_imbd.engine.stack import LinkRows, Stack, StackOptimum
from pyomo_imbd.subproblems.incumbent import broken_operation_limits
from pyomo_imbd.subproblems.solver import TOLERANCE, Solved
from pyomo_imbd.subproblems.stopping import Stopped, Stopper

__all__ = [
    "TOLERANCE",
    "Ending",
    "Engine",
    "Handover",
    "LinkRows",
    "Outcome",
    "Path",
    "Solved",
    "Stack",
    "StackOptimum",
    "Status",
    "Stopped",
    "Stopper",
    "Unsolved",
    "broken_operation_limits",
]
