"""A random point to start from."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core import Var

from pyomo_imbd.opf.blocks import is_opf
from pyomo_imbd.opf.model import FORMULATIONS
from pyomo_imbd.opf.snapshot import undeformed
from pyomo_imbd.subproblems.roles import Setting, declared


def scatter(model: Any, seed: Sequence[int]) -> None:
    """Draw each free variable that has two bounds, or settings, evenly between them.

    Flows keep their values: those of random voltages would be huge in a stiff branch.
    """
    generator = np.random.default_rng(seed)
    ends = {id(v): (role.values[0], role.values[-1]) for v, role in declared(model, Setting)}
    with undeformed(model):
        for variable in model.component_data_objects(Var, active=True):
            low, high = variable.bounds
            if None in (low, high):
                low, high = ends.get(id(variable), (low, high))
            if not variable.fixed and None not in (low, high):
                variable.set_value(low + (high - low) * generator.random(), skip_validation=True)
    for block in filter(is_opf, model.block_data_objects(active=True)):
        angles = block.homotopy.phasing.value.angles.tolist()
        voltage = {i: (block.vm[i].value, at) for i, at in zip(block.buses, angles, strict=True)}
        FORMULATIONS[block.homotopy.formulation].load_voltage(block, voltage)
