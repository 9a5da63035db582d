"""AC optimal power flow with discrete controls, as a Pyomo extension."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyomo_imbd.plugin.registration import register_with_pyomo as _register_with_pyomo

if TYPE_CHECKING:
    from pyomo_imbd import plot
    from pyomo_imbd.declarations.discrete import discrete
    from pyomo_imbd.errors import InputError
    from pyomo_imbd.examples import example
    from pyomo_imbd.formats import read
    from pyomo_imbd.method import Homotopy
    from pyomo_imbd.network import (
        Bank,
        Branch,
        Bus,
        Control,
        DcLine,
        FixedShunt,
        Generator,
        Load,
        Network,
        Piecewise,
        Polynomial,
        Storage,
        SwitchedShunt,
    )
    from pyomo_imbd.opf.model import build_model
    from pyomo_imbd.opf.operations import limit_operations
    from pyomo_imbd.results.loading import load_result
    from pyomo_imbd.results.result import Result
    from pyomo_imbd.studies.bound import lower_bound
    from pyomo_imbd.studies.checking import result_of
    from pyomo_imbd.studies.compare import compare
    from pyomo_imbd.studies.flow import power_flow
    from pyomo_imbd.studies.reconfigure import reconfigure
    from pyomo_imbd.studies.remedy import remedy
    from pyomo_imbd.studies.schedule import schedule
    from pyomo_imbd.studies.solve import solve
    from pyomo_imbd.studies.sweeps import sweep
    from pyomo_imbd.studies.voltvar import voltvar

__all__ = [
    "Bank",
    "Branch",
    "Bus",
    "Control",
    "DcLine",
    "FixedShunt",
    "Generator",
    "Homotopy",
    "InputError",
    "Load",
    "Network",
    "Piecewise",
    "Polynomial",
    "Result",
    "Storage",
    "SwitchedShunt",
    "build_model",
    "compare",
    "discrete",
    "example",
    "limit_operations",
    "load_result",
    "lower_bound",
    "plot",
    "power_flow",
    "read",
    "reconfigure",
    "remedy",
    "result_of",
    "schedule",
    "solve",
    "sweep",
    "voltvar",
]

# Names are imported on first use, so that `imbd --help` does not wait for Pyomo.
_MODULES = {
    "Homotopy": "method",
    "InputError": "errors",
    "Result": "results.result",
    "build_model": "opf.model",
    "compare": "studies.compare",
    "discrete": "declarations.discrete",
    "example": "examples",
    "limit_operations": "opf.operations",
    "load_result": "results.loading",
    "lower_bound": "studies.bound",
    "power_flow": "studies.flow",
    "read": "formats",
    "reconfigure": "studies.reconfigure",
    "remedy": "studies.remedy",
    "result_of": "studies.checking",
    "schedule": "studies.schedule",
    "solve": "studies.solve",
    "sweep": "studies.sweeps",
    "voltvar": "studies.voltvar",
}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module(f"{__name__}.plot")
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES.get(name, 'network')}"), name)


def __dir__() -> list[str]:
    return __all__


_register_with_pyomo()
