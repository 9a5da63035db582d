"""Egret's three AC-OPF formulations on the typical PGLib-OPF cases."""

from functools import partial

import pglib
from egret.models import acopf
from egret.parsers.matpower_parser import create_ModelData

from foreign_models import Problem

MOST_NODES = 600


def _build(formulation, path):
    create = getattr(acopf, f"create_{formulation}_acopf_model")
    return create(create_ModelData(str(path)))[0]


PROBLEMS = {
    f"{formulation}_{name}": Problem(partial(_build, formulation, case.path), case.cost)
    for name, case in pglib.published().items()
    if case.nodes <= MOST_NODES and "__" not in name
    for formulation in ("psv", "rsv", "riv")
}
