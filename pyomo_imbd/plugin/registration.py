"""Make `SolverFactory("imbd")` known to Pyomo, without being the one to import Pyomo."""

from __future__ import annotations

import logging
import sys
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

# `pyomo.environ` imports this module, which fills both of Pyomo's solver factories.
_FACTORY = "pyomo.contrib.solver.common.factory"
_PLUGIN = "pyomo_imbd.plugin.factories"
OLDEST_PYOMO = (6, 11)


def register_with_pyomo() -> None:
    """Now if Pyomo has been imported, and otherwise as soon as its factories exist."""
    if _FACTORY in sys.modules:
        _register()
    else:
        sys.meta_path.insert(0, _AfterFactory())


def _register() -> None:
    """This runs inside `import pyomo.environ`, which must work even where we cannot."""
    from pyomo.version import version, version_info

    if version_info[:2] >= OLDEST_PYOMO:
        import_module(_PLUGIN)
    else:
        logging.getLogger("pyomo_imbd").warning(
            'SolverFactory("imbd") needs Pyomo %d.%d or later, and this is %s: '
            "run `pip install --upgrade pyomo`",
            *OLDEST_PYOMO,
            version,
        )


class _AfterFactory:
    """An import hook that finds only the factory's module, and runs the plug-in's after it."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name == _FACTORY else None
        if spec is not None and spec.loader is not None:
            execute = spec.loader.exec_module

            def execute_and_register(module: ModuleType) -> None:
                execute(module)
                _register()

            spec.loader.exec_module = execute_and_register  # type: ignore[method-assign]
        return spec
