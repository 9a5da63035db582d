"""Trace each difference from pandapower's power flow with reactive limits.

    python benchmarks/pandapower_limits.py

With `enforce_q_lims`, `runpp` clips static generators, and never lets a unit that has reached a
limit regulate again. Where its voltages are not ours, this counts both. It then runs `runpp`
inside a loop that does neither, which must find our voltages.
"""

import logging
import sys
import warnings
from copy import deepcopy
from functools import partial

import harness
import numpy as np
import pandapower
from pandapower_networks import makers

import pyomo_imbd as imbd

AGREEMENT, ROUNDS = 1e-6, 50
runpp = partial(pandapower.runpp, numba=False, tolerance_mva=1e-9, max_iteration=30)


def plants(net):
    """The regulating units of each bus but a slack's, with their sums of reactive power."""
    slacks = [*net.ext_grid.bus[net.ext_grid.in_service], *net.gen.bus[net.gen.slack]]
    units = net.gen[net.gen.in_service & ~net.gen.bus.isin(slacks)].assign(q=net.res_gen.q_mvar)
    units = units.fillna({"min_q_mvar": -np.inf, "max_q_mvar": np.inf}).groupby("bus")
    return units[["min_q_mvar", "max_q_mvar", "q"]].sum().assign(target=units.vm_pu.first())


def should_regulate(plant, side, vm):
    return (side * (vm[plant.index] - plant.target) > 1e-8) & (plant.min_q_mvar < plant.max_q_mvar)


def with_release(net, plant, side):
    """The voltages once no plant is beyond a limit, or on one with its voltage past its target."""
    for _ in range(ROUNDS):
        trial = deepcopy(net)
        held = trial.gen[trial.gen.in_service & trial.gen.bus.isin(side.index[side != 0])]
        q = np.where(side[held.bus] > 0, held.max_q_mvar, held.min_q_mvar)
        trial.gen.loc[held.index, "in_service"] = False
        pandapower.create_sgens(trial, held.bus.tolist(), (held.p_mw * held.scaling).to_numpy(), q)
        runpp(trial)
        q, vm = plants(trial).q.reindex(plant.index), trial.res_bus.vm_pu
        after = side.mask(should_regulate(plant, side, vm), 0)
        after = after.mask(q > plant.max_q_mvar + 1e-7, 1).mask(q < plant.min_q_mvar - 1e-7, -1)
        if after.equals(side):
            break
        side = after
    return vm


def trace(make):
    net = make()
    if not len(net.gen) or "min_q_mvar" not in net.gen:
        return {}
    ours = imbd.power_flow(net)
    try:
        runpp(net, enforce_q_lims=True)
    except pandapower.LoadflowNotConverged:
        return {}
    if (difference := (ours.buses.vm - net.res_bus.vm_pu).abs().max()) <= AGREEMENT:
        return {}
    plant = plants(net)
    side = 1 * (plant.q > plant.max_q_mvar - 1e-6) - 1 * (plant.q < plant.min_q_mvar + 1e-6)
    side = side.mask(plant.min_q_mvar == plant.max_q_mvar, 1)
    return {
        "difference": difference,
        "stuck": int(should_regulate(plant, side, net.res_bus.vm_pu).sum()),
        "clipped": int(
            (abs(net.res_sgen.q_mvar - net.sgen.q_mvar * net.sgen.scaling) > 1e-9)[
                net.sgen.in_service
            ].sum()
        ),
        "left": (ours.buses.vm - with_release(net, plant, side)).abs().max(),
    }


def main():
    options = harness.parser(__doc__, timeout=300).parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    networks = makers()
    names = harness.chosen(networks, options.cases)
    with harness.open_log(options.log) as log:
        for name in () if options.report else names:
            harness.record(log, {"case": name}, partial(trace, networks[name]), options.timeout)
        rows = [row for name in names for row in log.rows(case=name)]
    differing = [row for row in rows if "difference" in row]
    harness.print_table(
        ("Network", "Difference, p.u.", "Plants left on a limit", "Clipped", "Without both, p.u."),
        [
            (r["case"], f"{r['difference']:.0e}", r["stuck"], r["clipped"], f"{r['left']:.0e}")
            for r in differing
        ],
    )
    return harness.print_conditions(
        [
            ("Every difference is traced", all(row["left"] <= AGREEMENT for row in differing)),
            ("No run crashed or timed out", not any("status" in row for row in rows)),
        ]
    )


if __name__ == "__main__":
    sys.exit(main())
