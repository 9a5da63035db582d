"""A Pyomo solver from its name, or the reason why there is none."""

from __future__ import annotations

import shutil
import sys
import sysconfig
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from pyomo.common.log import LoggingIntercept
from pyomo.contrib.solver.common.base import SolverBase
from pyomo.environ import SolverFactory

from pyomo_imbd.errors import InputError

_HOW_TO_INSTALL = {
    "pounce": "run `pip install pounce-solver`",
    "ipopt": "run `conda install -c conda-forge ipopt`, or use cyipopt, which is IPOPT too",
}


def find_solver(solver: Any) -> Any:
    """`solver` itself or the one of that name, once it is known to be there."""
    # Pyomo logs a traceback for a missing solver, which our message replaces.
    with LoggingIntercept(module="pyomo"):
        found = _by_name(solver) if isinstance(solver, str) else solver
        if isinstance(found, type) or not all(hasattr(found, m) for m in ("solve", "available")):
            raise InputError(f"solver must be a name or a Pyomo solver object, not {solver!r}")
        if not _is_available(found):
            name = solver if isinstance(solver, str) else program_of(found)
            advice = _HOW_TO_INSTALL.get(
                _program(name),
                "install it and put its executable on the PATH, or choose cyipopt or pounce",
            )
            raise InputError(f"the solver {name!r} was not found: {advice}")
    return found


def program_of(solver: Any) -> str:
    """What is run, in lower case: `ipopt` for `ipopt_v2` as for `asl:/opt/bin/ipopt`."""
    name = str(getattr(solver, "name", None) or type(solver).__name__)
    if name == "asl":
        name = solver.options.solver or name
    return _program(name)


def _program(name: str) -> str:
    stem = Path(name.removeprefix("asl:")).stem.lower()
    return stem.removeprefix("appsi_").removesuffix("_v2")


def _by_name(name: str) -> Any:
    program = name.removeprefix("asl:")
    is_executable = program == "ipopt" or program not in SolverFactory
    if is_executable and (path := _executable(program)):
        return SolverFactory(name, executable=path)
    return SolverFactory(name)


def _executable(program: str) -> str | None:
    """On the PATH, or in this Python environment even if it has not been activated."""
    folders: list[Any] = [None, sysconfig.get_path("scripts"), Path(sys.executable).parent]
    if program == "pounce" and (package := find_spec("pounce")) and package.origin:
        # The `pounce` command only starts Python to run this file.
        folders.insert(0, Path(package.origin).parent / "bin")
    return next(filter(None, (shutil.which(program, path=folder) for folder in folders)), None)


def _is_available(solver: Any) -> bool:
    try:
        return bool(
            solver.available() if isinstance(solver, SolverBase) else solver.available(False)
        )
    except Exception:  # each of Pyomo's interfaces has its own way to say no
        return False
