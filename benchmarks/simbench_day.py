"""Schedule the taps of SimBench's 1-MV-rural--0-sw for the least losses, and print one JSON line.

python benchmarks/simbench_day.py imbd|potpourri PERIODS

The periods are spread evenly over the year's first day. The time counts from the loaded net, and
includes working out the series and the solver's processes. opf-potpourri needs `ipopt` on the PATH.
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

MOST_OPERATIONS, QUARTERS = 4, 96


def loaded(periods):
    net = simbench.get_simbench_net("1-MV-rural--0-sw")
    net.trafo["tap_changer_type"] = "Ratio"  # without it, pandapower ignores the positions
    for name, table in net.profiles.items():
        net.profiles[name] = table.iloc[: QUARTERS : QUARTERS // periods].reset_index(drop=True)
    return net


def series_of(net):
    series = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    return {key: frame for key, frame in series.items() if frame.shape[1]}


def with_imbd(schedule, net, periods):
    """The status, the tap positions, and each period's voltages as the tool has them."""
    times = pd.date_range("2016-01-01", periods=periods, freq=f"{1440 // periods}min")
    series = {key: frame.set_axis(times) for key, frame in series_of(net).items()}
    plan = schedule(net, series, max_operations=MOST_OPERATIONS, jobs=1)
    taps = [plan.settings.filter(regex=f"trafo{k}$").iloc[:, 0] for k in net.trafo.index]
    positions = (np.transpose(taps) - 1) * 100 / net.trafo["tap_step_percent"].to_numpy()
    return plan.status, positions, [result.buses["vm"] for result in plan.results]


def with_potpourri(model_of, net, periods):
    import pyomo.environ as pyo

    opf = model_of(net, toT=periods, fromT=0)
    opf.add_OPF(free_slack_vm=False)
    opf.enable_oltc(mode="discrete", max_operations=MOST_OPERATIONS)
    m = opf.model
    m.imported = pyo.Objective(expr=sum(m.pG.values()))
    results = opf.solve_oltc_round_and_fix(solver="ipopt", print_solver_output=False)
    places = opf.bus_lookup[net.bus.index]
    voltages = [pd.Series([m.v[b, t].value for b in places], net.bus.index) for t in m.T]
    status = "solved" if pyo.check_optimal_termination(results) else "failed"
    return status, opf.tap_schedule().to_numpy(), voltages


def confirmed(net, positions, voltages):
    """By pandapower's power flow, at each period's series and whole positions."""
    net, series, whole = deepcopy(net), series_of(net), np.round(positions)
    losses, apart, beyond = [], [], []
    for period, own in enumerate(voltages):
        for (table, column), frame in series.items():
            net[table][column] = frame.iloc[period]
        net.trafo["tap_pos"] = whole[period]
        pp.runpp(net, numba=False)
        vm, flows = net.res_bus["vm_pu"], pd.concat([net.res_line, net.res_trafo])
        losses.append(flows["pl_mw"].sum())
        apart.append((vm - own).abs().max())
        outside = np.maximum(vm - net.bus["max_vm_pu"], net.bus["min_vm_pu"] - vm)
        beyond.append(max(outside.max(), flows["loading_percent"].max() / 100 - 1, 0))
    return {
        "losses MWh": 24 * np.mean(losses),
        "operations": int(abs(np.diff(whole, axis=0, prepend=0)).sum(axis=0).max()),
        "voltages apart": max(apart),
        "beyond limits": max(beyond),
    }


def main(tool, periods):
    if tool == "imbd":
        from pyomo_imbd import schedule

        run = partial(with_imbd, schedule)
    else:
        from potpourri.models_multi_period.ACOPF_multi_period import ACOPF_multi_period

        run = partial(with_potpourri, ACOPF_multi_period)
    net = loaded(periods)
    began = sum(os.times()[:4])
    status, positions, voltages = run(net, periods)
    seconds = sum(os.times()[:4]) - began
    return {"status": status, "processor seconds": seconds, **confirmed(net, positions, voltages)}


if __name__ == "__main__":
    with redirect_stdout(sys.stderr):
        row = main(sys.argv[1], int(sys.argv[2]))
    print(json.dumps(row))
