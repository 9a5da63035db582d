"""Schedule a day of SimBench's 1-MV-rural--2-sw with its batteries, and print one JSON line.

python benchmarks/simbench_storage.py imbd|unlinked|potpourri

It is the day with the highest generation, in 96 periods, at a made-up price with two peaks. The
static generators may be curtailed. The 90 storage units begin half full, may charge as fast as they
discharge, and give no reactive power. `unlinked` is the same day without them.
"""

import json
import os
import sys
from contextlib import redirect_stdout
from copy import deepcopy
from functools import partial

import numpy as np
import pandapower as pp
import pandas as pd
import simbench
from simbench_day import MOST_OPERATIONS, QUARTERS, series_of

HOURS = 24 / QUARTERS
PRICES = 50 - 30 * np.cos(np.arange(QUARTERS) * HOURS * np.pi / 6 - 0.5)


def loaded():
    net = simbench.get_simbench_net("1-MV-rural--2-sw")
    first = int(series_of(net)["sgen", "p_mw"].sum(axis=1).idxmax()) // QUARTERS * QUARTERS
    for name, table in net.profiles.items():
        net.profiles[name] = table.iloc[first : first + QUARTERS].reset_index(drop=True)
    net.trafo["tap_changer_type"] = "Ratio"  # without it, pandapower ignores the positions
    for table in (net.sgen, net.storage):
        table["controllable"], table["min_q_mvar"], table["max_q_mvar"] = True, 0.0, 0.0
    net.storage["max_p_mw"], net.storage["soc_percent"] = -net.storage["min_p_mw"], 50.0
    return net


def with_imbd(schedule, net):
    """The status, and by period the tap positions, the voltages and each table's `p_mw`."""
    net, times = deepcopy(net), pd.date_range("2016-01-01", periods=QUARTERS, freq="15min")
    cost = pp.create_poly_cost(net, net.ext_grid.index[0], "ext_grid", PRICES[0])
    series = series_of(net) | {("poly_cost", "cp1_eur_per_mw"): pd.DataFrame({cost: PRICES})}
    series = {key: frame.set_axis(times) for key, frame in series.items()}
    plan = schedule(net, series, max_operations=MOST_OPERATIONS, jobs=1)
    taps = [plan.settings.filter(regex=f"trafo{k}$").iloc[:, 0] for k in net.trafo.index]
    positions = (np.transpose(taps) - 1) * 100 / net.trafo["tap_step_percent"].to_numpy()
    outputs = pd.DataFrame([each.generators["p_mw"].droplevel("bus") for each in plan.results])

    def of(table):
        return (
            outputs.reindex(columns=[f"{table}{k}" for k in net[table].index]).fillna(0).to_numpy()
        )

    voltages = [result.buses["vm"] for result in plan.results]
    return plan.status, positions, voltages, {"sgen": of("sgen"), "storage": -of("storage")}


def with_potpourri(model_of, batteries_of, net):
    """Its batteries are alike and placed at random, so each is then given its unit's data."""
    import pyomo.environ as pyo

    units, own = net.storage, deepcopy(net)
    own.storage["in_service"] = False
    opf = model_of(own, toT=QUARTERS, fromT=0)
    m = opf.model

    class Batteries(batteries_of):
        def get_parameters(self, model):
            power, capacity = (units[name] / net.sn_mva for name in ("max_p_mw", "max_e_mwh"))
            columns = {"Pmax": power, "Pmin": -power, "Sinv": 2 * power, "Cap": capacity}
            columns |= {"Eff": units["efficiency_percent"], "SOC_init": units["soc_percent"] / 100}
            for name, column in (columns | {"SOCmin": 0 * power, "SOCmax": 0 * power + 1}).items():
                model.add_component(
                    f"BAT_{name}", pyo.Param(model.BAT, initialize=dict(enumerate(column)))
                )

    batteries = Batteries(opf.net, T=QUARTERS, scenario=0, soc_min=0.0)
    batteries.random_indexes = opf.bus_lookup[units["bus"]].tolist()
    batteries.get_all(m)
    opf.add_OPF(free_slack_vm=False)
    opf.enable_oltc(mode="discrete", max_operations=MOST_OPERATIONS)
    m.BAT_Q.fix(0)
    m.qsG.fix(0)
    for leg in (m.BAT_Pchg, m.BAT_Pdis):  # its energy balance leaves out the first period
        leg[:, m.T.first()].fix(0)
    m.bill = pyo.Objective(expr=sum(PRICES[t] * power for (_, t), power in m.pG.items()))
    results = opf.solve_oltc_round_and_fix(solver="ipopt", print_solver_output=False)
    places = opf.bus_lookup[net.bus.index]
    voltages = [pd.Series([m.v[b, t].value for b in places], net.bus.index) for t in m.T]
    powers = {
        table: net.sn_mva * np.array([[pyo.value(power[k, t]) for k in index] for t in m.T])
        for table, power, index in [("sgen", m.psG, m.sG), ("storage", m.BAT_P, m.BAT)]
    }
    status = "solved" if pyo.check_optimal_termination(results) else "failed"
    return status, opf.tap_schedule().to_numpy(), voltages, powers


def confirmed(net, positions, voltages, powers):
    """By pandapower's power flow in each period, and by adding up each unit's energy."""
    net, series, whole = deepcopy(net), series_of(net), np.round(positions)
    bought, apart, beyond = [], [], []
    for period, own in enumerate(voltages):
        for (table, column), frame in series.items():
            net[table][column] = powers[table][period] if table in powers else frame.iloc[period]
        net.trafo["tap_pos"] = whole[period]
        pp.runpp(net, numba=False)
        vm, flows = net.res_bus["vm_pu"], pd.concat([net.res_line, net.res_trafo])
        bought.append(net.res_ext_grid["p_mw"].sum())
        apart.append((vm - own).abs().max())
        outside = np.maximum(vm - net.bus["max_vm_pu"], net.bus["min_vm_pu"] - vm)
        beyond.append(max(outside.max(), flows["loading_percent"].max() / 100 - 1, 0))
    drawn, unused = powers["storage"], series["sgen", "p_mw"].to_numpy() - powers["sgen"]
    share, most = (net.storage[name].to_numpy() for name in ("efficiency_percent", "max_e_mwh"))
    held = most / 2 + HOURS * np.where(drawn > 0, drawn * share, drawn / share).cumsum(axis=0)
    overdrawn = max(-held.min(), (held - most).max(), (most / 2 - held[-1]).max(), -unused.min())
    return {
        "objective": HOURS * float(PRICES @ bought),
        "curtailed MWh": HOURS * unused.sum(),
        "operations": int(abs(np.diff(whole, axis=0, prepend=0)).sum(axis=0).max()),
        "voltages apart": max(apart),
        "beyond limits": max(*beyond, overdrawn),
    }


def main(tool):
    if tool == "potpourri":
        from potpourri.models_multi_period.ACOPF_multi_period import ACOPF_multi_period
        from potpourri.technologies.battery import Battery_multi_period

        run = partial(with_potpourri, ACOPF_multi_period, Battery_multi_period)
    else:
        from pyomo_imbd import schedule

        run = partial(with_imbd, schedule)
    net = loaded()
    net.storage["in_service"] = tool != "unlinked"
    began = sum(os.times()[:4])
    status, *found = run(net)
    seconds = sum(os.times()[:4]) - began
    return {"status": status, "processor seconds": seconds, **confirmed(net, *found)}


if __name__ == "__main__":
    with redirect_stdout(sys.stderr):
        row = main(sys.argv[1])
    print(json.dumps(row))
