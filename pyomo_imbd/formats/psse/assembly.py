"""From the records of a RAW file to a `Network`."""

from __future__ import annotations

from collections.abc import Callable

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats.psse import injections
from pyomo_imbd.formats.psse.lines import lines
from pyomo_imbd.formats.psse.reading import Reading
from pyomo_imbd.formats.psse.transformers import Transformers
from pyomo_imbd.network import Cost, Network


def assemble(case: Reading, cost_of: Callable[[int, str], Cost]) -> Network:
    if not case.buses:
        raise InputError("there is no bus in service", case.raw.text.path, case.raw.ends["bus"])
    loads = list(injections.loads(case))
    fixed_shunts = list(injections.fixed_shunts(case))
    generators = list(injections.generators(case, cost_of))
    branches = [*lines(case), *Transformers(case)]
    switched_shunts = list(injections.switched_shunts(case))
    return Network(
        list(case.buses.values()),
        branches,
        generators,
        loads,
        fixed_shunts,
        switched_shunts,
        base_mva=case.base,
    )
