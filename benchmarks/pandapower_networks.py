"""Solve each network that comes with pandapower, of up to 3,000 buses.

    python benchmarks/pandapower_networks.py --log pandapower.jsonl

Where the state that `runpp` finds is within the net's limits, the net has a solution, and must be
solved at no greater cost. The limits are checked on pandapower's own tables. The other nets are
solved too with --all.
"""

import inspect
import logging
import random
import sys
import warnings
from functools import partial

import harness
import numpy as np
import pandapower
import pandapower.networks
from harness import shown

import pyomo_imbd as imbd
from pyomo_imbd.network import State, physics

MOST_BUSES = 3_000
# In each limit's own unit: p.u., percent, MW or Mvar.
ROUNDING = 1e-6
ALLOWED_GAP = 1e-4
VARIANTS = {
    "create_cigre_network_mv": [{"with_der": "pv_wind"}, {"with_der": "all"}],
    "create_dickert_lv_network": [{"feeders_range": "long", "customer": "multiple"}],
    "create_synthetic_voltage_control_lv_network": [
        {"network_class": name} for name in ("rural_2", "village_1", "village_2", "suburb_1")
    ],
    "lv_schutterwald": [{"include_heat_pumps": True}],
    "mv_oberrhein": [{"scenario": "generation"}, {"include_substations": True}],
}


def makers():
    """Each function of `pandapower.networks` that needs no argument, and its variants."""
    found = {}
    for name, make in inspect.getmembers(pandapower.networks, inspect.isfunction):
        needs_input = any(
            p.default is p.empty and p.kind is not p.VAR_KEYWORD
            for p in inspect.signature(make).parameters.values()
        )
        if make.__module__.startswith("pandapower.networks") and not needs_input:
            found[name] = make
            for options in VARIANTS.get(name, ()):
                found[":".join([name, *map(str, options.values())])] = partial(make, **options)
    return found


def broken_limits(net):
    """The tables in which the power flow's results break a limit."""

    def breaks(table, quantity, low=-np.inf, high=np.inf):
        rows, values = net[table], net[f"res_{table}"][quantity]
        if table in ("sgen", "load", "storage"):
            values = values.where(rows.get("controllable", values * 0).eq(True))
        limits = rows.reindex(columns=[f"min_{quantity}", f"max_{quantity}"]).astype(float)
        lows, highs = limits.iloc[:, 0].fillna(low), limits.iloc[:, 1].fillna(high)
        if table == "bus":  # pandapower fills in 0 and 2 where no limit is given
            lows, highs = lows.replace(0, low), highs.replace(2, high)
        return (rows.in_service & ((values < lows - ROUNDING) | (values > highs + ROUNDING))).any()

    checks = [("bus", "vm_pu", 0.9, 1.1)]
    checks += [(table, "loading_percent") for table in ("line", "trafo", "trafo3w")]
    sources = "ext_grid", "gen", "sgen", "load", "storage"
    checks += [(table, power) for table in sources for power in ("p_mw", "q_mvar")]
    return sorted({check[0] for check in checks if breaks(*check)})


def solve(make, even_if_broken):
    random.seed(0)  # the Kerber networks draw their cables
    net = make()
    row = {"buses": len(net.bus)}
    if len(net.bus) > MOST_BUSES:
        return row | {"status": "too large"}
    try:
        network = imbd.read(net)
    except imbd.InputError as error:
        return row | {"status": "refused", "message": str(error)}
    try:
        pandapower.runpp(net, numba=False)
        row["breaks"] = broken_limits(net)
        flowing = imbd.read(net)
        row["flow_cost"] = physics.cost(flowing, State.stored_in(flowing))
    except pandapower.LoadflowNotConverged:
        row["breaks"] = ["no power flow"]
    if row["breaks"] and not even_if_broken:
        return row | {"status": "not tried"}
    result = imbd.solve(network)
    return {
        "status": result.status,
        "objective": result.objective,
        **row,
        "message": result.message,
    }


def report(rows):
    harness.print_table(
        ("Network", "Buses", "`runpp` breaks", "Status", "Cost of `runpp`", "Cost"),
        [
            (
                row["case"],
                shown(row.get("buses"), ","),
                ", ".join(row.get("breaks", ())),
                row["status"],
                shown(row.get("flow_cost"), ".6g"),
                shown(row.get("objective"), ".6g"),
            )
            for row in rows
        ],
    )
    within = [row for row in rows if row.get("breaks") == []]
    solved = [row for row in within if row["status"] == "solved"]
    dearer = [
        r for r in solved if r["objective"] - r["flow_cost"] > ALLOWED_GAP * abs(r["flow_cost"])
    ]
    return harness.print_conditions(
        [
            (f"The {len(within)} networks within limits are solved", solved == within),
            ("None of them costs more than its power flow", not dearer),
            ("No run crashed or timed out", all("buses" in row for row in rows)),
        ]
    )


def main():
    parser = harness.parser(__doc__, timeout=600)
    parser.add_argument("--all", action="store_true", help="also solve nets that break a limit")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    networks = makers()
    names = harness.chosen(networks, options.cases)
    with harness.open_log(options.log) as log:
        for name in () if options.report else names:
            run = partial(solve, networks[name], options.all)
            harness.record(log, {"case": name}, run, options.timeout)
        return report([row for name in names for row in log.rows(case=name)])


if __name__ == "__main__":
    sys.exit(main())
