"""pypowsybl's security analysis of a RAW file, under the rules of docs/contingencies.md."""

import re
import time

import pandas as pd
import pypowsybl
from pypowsybl import loadflow, security

_PROVIDER = {
    "newtonRaphsonConvEpsPerEq": "1e-7",
    "slackBusPMaxMismatch": "1e-4",
    "slackBusSelectionMode": "NAME",
    "slackDistributionFailureBehavior": "FAIL",
    "reactiveRangeCheckMode": "MIN_MAX",
    "maxOuterLoopIterations": "50",
}


def security_analysis(path, network, contingencies, *, voltages=False):
    """Voltages by label and bus, of the outages that converge, and the processor seconds.

    `network` is the file as we read it. Each contingency is one branch or generator. Without
    `voltages`, none are gathered and the peer's tolerances are its own.
    """
    grid = pypowsybl.network.load(str(path))
    _hold_shunts(grid, network)
    analysis = security.create_analysis()
    ids = [*grid.get_branches().index, *grid.get_generators().index]
    known = {name.replace(" ", ""): name for name in ids}
    for label, (element,) in contingencies:
        if len(element.key) == 2:
            name = "B{}-G{}".format(*element.key)
        else:
            name = "{}-{}-{}-{}".format("T" if element.transformer else "L", *element.key)
        analysis.add_single_element_contingency(known[name], label)
    levels = grid.get_voltage_levels()
    if voltages:
        analysis.add_monitored_elements(voltage_level_ids=list(levels.index))
    buses = grid.get_bus_breaker_view_buses()
    slack = buses["voltage_level_id"][f"B{network.references[0]}"]
    parameters = loadflow.Parameters(
        voltage_init_mode=loadflow.VoltageInitMode.PREVIOUS_VALUES,
        balance_type=loadflow.BalanceType.PROPORTIONAL_TO_GENERATION_P_MAX,
        provider_parameters={**_PROVIDER, "slackBusesIds": slack} if voltages else {},
    )
    began = time.process_time()
    result = analysis.run_ac(grid, parameters)
    seconds = time.process_time() - began
    outcomes = result.post_contingency_results.items()
    found = {label: {} for label, outcome in outcomes if outcome.status.name == "CONVERGED"}
    nominal = levels["nominal_v"].to_dict()
    for (label, *_, level, bus), kv in result.bus_results["v_mag"].dropna().items():
        if label in found and kv > 0 and re.fullmatch(r"B\d+", bus):
            found[label][int(bus[1:])] = kv / nominal[level]
    return found, seconds


def _hold_shunts(grid, network):
    """The peer rounds BINIT to a step, so each switched shunt is replaced by a fixed one."""
    grid.remove_elements([name for name in grid.get_shunt_compensators().index if "SwSH" in name])
    if not network.switched_shunts:
        return
    buses = [f"B{shunt.bus}" for shunt in network.switched_shunts]
    levels = grid.get_bus_breaker_view_buses()["voltage_level_id"][buses].to_numpy()
    kv = grid.get_voltage_levels()["nominal_v"][levels].to_numpy()
    siemens = network.column("switched_shunts", "b") * network.base_mva / kv**2
    ids = pd.Index([f"held {k}" for k in range(len(buses))], name="id")
    places = {"voltage_level_id": levels, "bus_id": buses}
    grid.create_shunt_compensators(
        pd.DataFrame({**places, "model_type": "LINEAR", "section_count": 1}, ids),
        pd.DataFrame({"g_per_section": 0.0, "b_per_section": siemens, "max_section_count": 1}, ids),
    )
