"""The recipe of the AC optimal power flow."""

from __future__ import annotations

from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.core import ConcreteModel

from pyomo_imbd.errors import InputError
from pyomo_imbd.network import Network, parallel
from pyomo_imbd.network.objectives import minimised_in
from pyomo_imbd.opf import branches, buses, costs, devices, generation, losses
from pyomo_imbd.opf.bands import constraint_band
from pyomo_imbd.opf.deformation import Deformation, objective_slack, variable_slack
from pyomo_imbd.opf.formulation import Formulation
from pyomo_imbd.opf.iv import CurrentVoltage
from pyomo_imbd.opf.phasing import Phasing
from pyomo_imbd.opf.polar import Polar
from pyomo_imbd.opf.soft import soften
from pyomo_imbd.options import OBJECTIVES

FORMULATIONS: dict[str, Formulation] = {"polar": Polar(), "iv": CurrentVoltage()}


def build_model(
    network: Network,
    *,
    formulation: str = "polar",
    fixed: bool = False,
    objective: str = "cost",
    soft: bool = False,
    bands: bool = False,
    gang_parallel: bool = False,
    block: Any = None,
    share_devices: Any = None,
) -> Any:
    """The AC-OPF of a network as a `ConcreteModel`, in per unit, with `nu1` = `nu2` = 0.

    `fixed` holds every device at the network's own setting. `objective`, `soft`, `bands` and
    `gang_parallel` are as for `solve`. With `block`, the OPF is built on that block of a larger
    model, which then holds `nu1` and `nu2`. `share_devices` names another such block, whose taps,
    shifts and shunts this one uses.
    """
    if not isinstance(network, Network):
        raise InputError("build_model takes a Network; get one from a file with imbd.read")
    if formulation not in FORMULATIONS:
        raise InputError(f"formulation must be polar or iv, not {formulation!r}")
    if objective not in OBJECTIVES:
        raise InputError(f"objective must be cost or losses, not {objective!r}")
    network = parallel.gang_parallel(network) if gang_parallel else network
    form, minimised = FORMULATIONS[formulation], minimised_in(network, objective)
    m = ConcreteModel(name=network.name) if block is None else block
    with PauseGC():
        nu = Deformation(m)
        m.homotopy.network, m.homotopy.formulation = Shared(network), formulation
        m.homotopy.posing = {"minimised": minimised, "soft": soft, "bands": bands}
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
        if bands:
            constraint_band(m, network, nu, soft)

        costs.objective_cost(m, network)
        objective_slack(m, network, nu)
        if minimised == "generation":
            losses.credit_served_load(m, network, nu)
        if minimised == "losses":
            losses.objective_losses(m, network, nu)
        if soft:
            soften(m, network)
    return m


class Shared:
    """Holds something immutable on a model, so that a clone does not copy it."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __deepcopy__(self, memo: dict[int, Any]) -> Shared:
        return self
