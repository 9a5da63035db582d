"""The recipe of the AC optimal power flow."""

from __future__ import annotations

from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.core import ConcreteModel

from pyomo_imbd.errors import InputError
from pyomo_imbd.network import Network
from pyomo_imbd.opf import branches, buses, costs, devices, generation
from pyomo_imbd.opf.deformation import Deformation, objective_slack, variable_slack
from pyomo_imbd.opf.formulation import Formulation
from pyomo_imbd.opf.iv import CurrentVoltage
from pyomo_imbd.opf.phasing import Phasing
from pyomo_imbd.opf.polar import Polar

FORMULATIONS: dict[str, Formulation] = {"polar": Polar(), "iv": CurrentVoltage()}


def build_model(
    network: Network,
    *,
    formulation: str = "polar",
    fixed: bool = False,
    block: Any = None,
    share_devices: Any = None,
) -> Any:
    """The AC-OPF of a network as a `ConcreteModel`, in per unit, with `nu1` = `nu2` = 0.

    `fixed` holds every device at the network's own setting. With `block`, the OPF is built on
    that block of a larger model, which then holds `nu1` and `nu2`. `share_devices` names another
    such block, whose taps, shifts and shunts this one uses.
    """
    if not isinstance(network, Network):
        raise InputError("build_model takes a Network; get one from a file with imbd.read")
    if formulation not in FORMULATIONS:
        raise InputError(f"formulation must be polar or iv, not {formulation!r}")
    form = FORMULATIONS[formulation]
    m = ConcreteModel(name=network.name) if block is None else block
    with PauseGC():
        nu = Deformation(m)
        m.homotopy.network, m.homotopy.formulation = Shared(network), formulation
        phasing = Phasing.of(network, fixed)
        m.homotopy.phasing = Shared(phasing)

        buses.variable_voltage(m, network, nu)
        form.variable_phase(m, network, phasing.angles)
        branches.variable_flow(m, network)
        generation.variable_output(m, network, nu)
        generation.variable_dc_flow(m, network, nu)
        devices.variable_setting(m, network, fixed, share_devices)
        settings = devices.expression_setting(m, network, nu, fixed, phasing.idle)
        variable_slack(m)

        branches.constraint_ohm(m, network, form, nu, settings, phasing.idle)
        buses.constraint_balance(m, network, form, nu, settings)
        branches.constraint_thermal(m, network, form)
        branches.constraint_angle(m, network, form, nu, phasing)
        generation.constraint_capability(m, network, nu)

        costs.objective_cost(m, network)
        objective_slack(m, network, nu)
    return m


class Shared:
    """Holds something immutable on a model, so that a clone does not copy it."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __deepcopy__(self, memo: dict[int, Any]) -> Shared:
        return self
