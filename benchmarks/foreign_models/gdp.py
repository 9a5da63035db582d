"""The disjunctive examples that come with Pyomo and have an objective, by big-M and by hull."""

import inspect
from functools import partial

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.gdp.tests import models

from foreign_models import Problem


def _transformed(build, transformation):
    model = build()
    pyo.TransformationFactory(transformation).apply_to(model)
    return model


def _is_a_problem(build):
    """Some examples show what a transformation refuses, or have nothing to minimise."""
    try:
        with LoggingIntercept():
            return len(list(build().component_data_objects(pyo.Objective, active=True))) == 1
    except Exception:
        return False


_BUILDERS = {
    f"{name}_{way}": partial(_transformed, build, f"gdp.{way}")
    for name, build in inspect.getmembers(models, inspect.isfunction)
    if "Objective(" in inspect.getsource(build) and build.__module__ == models.__name__
    for way in ("bigm", "hull")
}
PROBLEMS = {
    name: Problem(build, reference=_BUILDERS.get(name.replace("_hull", "_bigm"), build))
    for name, build in _BUILDERS.items()
    if _is_a_problem(build)
}
