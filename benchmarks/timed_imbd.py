"""Run the `imbd` command, and write where its time went.

    python benchmarks/timed_imbd.py SPLIT.json solve CASE ...

Each second counts for the innermost of the wrapped functions, so no second counts twice.
"""

import builtins
import json
import pkgutil
import sys
import time
from functools import wraps
from pathlib import Path

# IPOPT's own time, less its calls to us, is nearly all factorisation.
PARTS = {
    "import": [],
    "read": ["formats:read"],
    "build": ["opf.model:build_model"],
    "compile": ["subproblems.program:Program.__init__"],
    "evaluate": [
        f"nlp.compile.functions:Functions.{name}" for name in ("values", "jacobian", "hessian")
    ],
    "factorise": [
        *(
            f"nlp.corrector.kkt:KktSystem.{name}"
            for name in ("__init__", "factorise", "estimate", "solve")
        ),
        "nlp.solvers.ipopt:Ipopt.solve",
    ],
    "rest of solver": ["nlp.corrector.newton:CorrectorWithFallback.solve"],
    "write": ["results.storage:StudyResult.save"],
}
IN_SOLVER = "evaluate", "factorise", "rest of solver"


class Clock:
    def __init__(self):
        self.seconds = dict.fromkeys(PARTS, 0.0)
        self._open, self._since = [], 0.0

    def timed(self, part, function):
        @wraps(function)
        def wrapper(*args, **kwargs):
            self._charge()
            self._open.append(part)
            try:
                return function(*args, **kwargs)
            finally:
                self._charge()
                self._open.pop()

        return wrapper

    def _charge(self):
        now = time.perf_counter()
        if self._open:
            self.seconds[self._open[-1]] += now - self._since
        self._since = now


def wrap(clock, part, target):
    """Replace a function in its class, or in every module that has imported it."""
    function = pkgutil.resolve_name(f"pyomo_imbd.{target}")
    owner, _, name = target.rpartition(".")
    if ":" in owner:
        owners = [pkgutil.resolve_name(f"pyomo_imbd.{owner}")]
    else:
        name = function.__name__
        owners = [module for key, module in sys.modules.items() if key.startswith("pyomo_imbd")]
    for owner in owners:
        if vars(owner).get(name) is function:
            setattr(owner, name, clock.timed(part, function))


def main(split, *arguments):
    clock = Clock()
    builtins.__import__ = clock.timed("import", builtins.__import__)
    import pyomo_imbd.__main__
    import pyomo_imbd.studies.solve

    for part, targets in PARTS.items():
        for target in targets:
            wrap(clock, part, target)
    sys.argv[1:] = arguments
    code = pyomo_imbd.__main__.run()
    Path(split).write_text(json.dumps(clock.seconds))
    return code


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
