"""Storage, curtailment and ramps, against linear programmes, enumeration and pandapower."""

import itertools
from dataclasses import replace

import feeders
import numpy as np
import pandas as pd
import pytest
from made_results import strict_json
from pytest import approx
from scipy.optimize import Bounds, LinearConstraint, milp

import pyomo_imbd as imbd
from pyomo_imbd.cli import main
from pyomo_imbd.examples import example_folder
from pyomo_imbd.network.links import Links
from pyomo_imbd.studies.schedule import link_rows

BATTERY = {"bus": 2, "power_mw": 10, "capacity_mwh": 20, "initial_mwh": 5}
PRICES = {"generator 1 price": [20, 60, 10, 80], "hours": [1] * 4}


def lossless(*plants, grid=(-100, 100)):
    """A market at bus 1, and 30 MW of load at bus 2. A plant there is its most MW and its price."""
    buses = [imbd.Bus(1, reference=True), imbd.Bus(2)]
    market = imbd.Generator(1, grid[0] / 100, grid[1] / 100, cost=imbd.Polynomial((0, 5000)))
    units = [
        imbd.Generator(2, 0, most / 100, 0, 0, imbd.Polynomial((0, 100 * price)), id=f"G{k}")
        for k, (most, price) in enumerate(plants)
    ]
    return imbd.Network(buses, [imbd.Branch(1, 2, 0, 0.05)], [market, *units], [imbd.Load(2, 0.3)])


def least_cost(prices, hours, efficiencies, free_end=False, plant=(0, 0), ramp=np.inf):
    """Of `BATTERY` and a plant. The variables are charging, discharging, the mode and the plant."""
    count, one = len(hours), np.eye(len(hours))
    so_far, none = np.tril(np.ones((count, count))) * hours, 0 * one
    change, between = np.diff(one, axis=0), ramp * (hours[1:] + hours[:-1]) / 2
    low = np.r_[np.full(count - 1, -5), -5 if free_end else 0]
    rows = [
        (np.hstack([efficiencies[0] * so_far, -so_far / efficiencies[1], none, none]), low, 15),
        (np.hstack([one, none, 10 * one, none]), -np.inf, 10),
        (np.hstack([none, one, -10 * one, none]), -np.inf, 0),
        (change @ np.hstack([-one, one, none, none]), -10 * between, 10 * between),
        (
            change @ np.hstack([none, none, none, one]),
            -(plant[0] or 1) * between,
            (plant[0] or 1) * between,
        ),
    ]
    bill = prices * hours
    found = milp(
        np.r_[bill, -bill, 0 * bill, plant[1] * hours - bill],
        constraints=[LinearConstraint(*row) for row in rows],
        integrality=np.repeat([0, 0, 1, 0], count),
        bounds=Bounds(0, np.repeat([10, 10, 1, plant[0]], count)),
        options={"mip_rel_gap": 0},
    )
    return found.fun + 30 * bill.sum()


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in range(1, 8))]
)
def test_behind_a_lossless_line_the_cost_is_the_linear_programmes(seed):
    random = np.random.default_rng(seed)
    hours, prices = random.choice([0.25, 0.5, 1, 3], 10), random.uniform(5, 90, 10)
    prices[seed : seed + 3] = -random.uniform(10, 40, 3)
    shares, free_end = random.uniform(0.7, 1, 2), seed % 2 == 1
    storage = [BATTERY | {"charge_efficiency": shares[0], "discharge_efficiency": shares[1]}]
    day = {"duration": hours, "generator 1 price": prices}
    plan = imbd.schedule(lossless(), day, storage=storage, free_end=free_end)
    assert plan.objective == approx(least_cost(prices, hours, shares, free_end), rel=1e-5)
    output = np.array([result.generators["p_mw"].iloc[1] for result in plan.results])
    gains = -hours * np.where(output > 0, output / shares[1], output * shares[0])
    assert list(plan.energy.iloc[:, 0]) == approx(list(5 + gains.cumsum()), abs=1e-4)
    assert max(result.optimality_error for result in plan.results) < 1e-4
    assert [result.buses["price"][2] for result in plan.results] == approx(prices, abs=1e-3)


@pytest.mark.parametrize("few_ramps", [5000, 0])
def test_ramps_cost_what_the_linear_programme_says(monkeypatch, few_ramps):
    monkeypatch.setattr(link_rows, "_FEW_RAMPS", few_ramps)
    hours, prices = np.array([1, 0.5, 0.5, 2, 1, 1]), np.array([10, 70, 20, 90, 15, 60])
    network, day = (
        lossless((40, 45), grid=(-np.inf, np.inf)),
        {"hours": hours, "generator 1 price": prices},
    )
    plan = imbd.schedule(network, day, storage=[BATTERY], ramp=0.3)
    assert plan.objective == approx(
        least_cost(prices, hours, (1, 1), False, (40, 45), 0.3), rel=1e-5
    )


def test_a_day_that_links_nothing_is_solved_as_without_the_option():
    plain, loose = (imbd.schedule(lossless((40, 45)), PRICES, ramp=ramp) for ramp in (None, 2.0))
    assert plain.objective == loose.objective and plain.energy.shape == (4, 0)


@pytest.mark.parametrize(
    ("keywords", "blamed", "finding"),
    [
        ({"storage": [BATTERY]}, "the energy is to blame", ("MWh", 8)),
        ({"ramp": 0.1}, "a ramp is to blame", ("MW", 15.6)),
    ],
)
def test_the_message_says_which_link_is_to_blame(keywords, blamed, finding):
    network = lossless(grid=(0, 24 if "storage" in keywords else 54))
    none = imbd.schedule(
        network, {"load 2 mw": [24, 32] if "storage" in keywords else [24, 45]}, **keywords
    )
    assert none.status == "infeasible" and blamed in none.message
    assert (none.diagnosis[0].unit, none.diagnosis[0].amount) == (
        finding[0],
        approx(finding[1], abs=1e-3),
    )


def test_a_surplus_is_not_wasted_by_charging_and_discharging_at_once():
    full = [BATTERY | {"initial_mwh": 20, "efficiency": 0.5}]
    none = imbd.schedule(lossless(grid=(31, 100)), [1, 1], storage=full)
    assert none.objective is None and "the energy is to blame" in none.message


def test_the_check_of_the_outputs_finds_each_breach():
    unit = imbd.Generator(2, -0.1, 0.1, id="B", storage=imbd.Storage(0.2, 0.05, 0, 0.5, 0.8))
    links = Links([lossless(grid=(-np.inf, np.inf)).add(unit)] * 2, ramp=0.5, free_end=False)

    def found(*mw):
        return [(b.limit, b.period, approx(b.amount)) for b in links.breaches(np.c_[[*mw]] / 100)]

    assert found(-2.5, 1) == [] and found(-2, 1) == [("energy", 1, 0.25)]
    assert found(-5, 2) == [("ramp", 1, 2)]


def feeder_day(seed):
    network = feeders.feeder(seed, positions=5, banks=1, band=(0.96, 1.04))
    return [feeders.scaled(network, factor) for factor in (0.3, 1.1, 0.6)]


def enumerated(networks, cap):
    """The least losses over all sequences of settings, and of charges in steps of 0.1 MWh."""
    steps, devices = np.linspace(0, 2, 21), networks[0].devices

    def losses(network, gain):
        drawn = gain / 0.95 if gain > 0 else gain * 0.95
        return feeders.losses(network.add(imbd.Load(5, drawn / feeders.BASE, id="B"))).ravel()

    tables = [{k: losses(network, k / 10) for k in range(-20, 21)} for network in networks]
    settings = list(itertools.product(*(range(len(d.settings.values)) for d in devices)))
    home, allowed = [d.settings.values.index(d.home) for d in devices], []
    for path in itertools.product(range(len(settings)), repeat=3):
        moves = abs(np.diff([home, *(settings[k] for k in path)], axis=0))
        if max(moves[:, 0].sum(), (moves[:, 1] > 0).sum()) <= cap:
            allowed.append(path)
    paths = np.transpose(allowed)
    return min(
        sum(
            table[k][at] for table, k, at in zip(tables, (a, b - a, c - b), paths, strict=True)
        ).min()
        for a, b in itertools.product(range(len(steps)), repeat=2)
        for c in (0, b)
    )


FEEDER_BATTERY = [{"bus": 5, "power_mw": 3, "capacity_mwh": 2, "efficiency": 0.95}]


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "cap"), [(0, 1), (1, 2), (2, 3)])
def test_with_taps_the_losses_are_near_those_of_enumeration(seed, cap):
    networks = feeder_day(seed)
    plan = imbd.schedule(networks, storage=FEEDER_BATTERY, max_operations=cap, objective="losses")
    assert plan.status == "solved" and plan.operations.max() <= cap
    assert plan.objective == approx(enumerated(networks, cap), rel=0.005)


@pytest.mark.slow
def test_soft_limits_break_before_the_energy_does_and_workers_agree():
    network = feeders.feeder(0, positions=3, banks=1)
    head = network.branches[0]
    twins = network.add(replace(head, id="2"))
    asked = {"storage": FEEDER_BATTERY, "soft": True, "gang_parallel": True, "max_operations": 2}
    plan = imbd.schedule(twins, [0.3, 2.5], **asked)
    assert plan.status == "violating" and list(plan.energy.iloc[:, 0]) == approx([2, 0], abs=1e-4)
    assert imbd.schedule(twins, [0.3, 2.5], jobs=2, **asked).objective == approx(plan.objective)


def test_a_stop_gives_the_linked_schedule_so_far():
    stages = []

    def interrupt(step):
        if "stage2" in stages and step.stage == "search":
            raise KeyboardInterrupt
        stages.append(step.stage)

    asked = {"time_limit": 1e4, "callback": interrupt, "on_interrupt": "return"}
    network = feeders.feeder(0, banks=0, band=(0.9, 1.1))
    plan = imbd.schedule(network, [0.3, 1], storage=FEEDER_BATTERY, **asked)
    assert (plan.status, plan.stopped, plan.operations.sum()) == ("solved", "interrupt", 0)
    assert plan.energy.iloc[0, 0] > 0.1


def test_the_charge_is_saved_drawn_and_reported(tmp_path):
    day = PRICES | {"generator 2 available": [0, 35, 50, 0]}
    plan = imbd.schedule(lossless((50, 0), grid=(0, 100)), day, storage=[BATTERY], out=tmp_path)
    assert plan.curtailed_mwh == approx(10, abs=1e-3) and "Curtailed" in str(plan)
    loaded = imbd.load_result(tmp_path)
    assert loaded.energy.equals(plan.energy) and loaded.to_dict() == plan.to_dict()
    held = list(plan.energy.iloc[:, 0])
    assert list(pd.read_csv(tmp_path / "energy.csv").iloc[:, 1]) == approx(held)
    assert list(imbd.plot.schedule(plan).axes[-1].lines[0].get_ydata()) == approx([5, *held])
    assert "stored_mwh" in (tmp_path / "report.html").read_text().replace(" ", "_").lower()
    assert not any("single solve" in notice for notice in plan.notices)
    assert any("single solve" in notice for notice in imbd.solve(plan.results[0].network).notices)


@pytest.mark.slow
def test_the_command_takes_a_table_as_a_spreadsheet_saves_it(tmp_path, capfd):
    (tmp_path / "day.csv").write_text("hour,load\n0,0.6\n1,1\n")
    table = "Batteries\n\nBus;Power (MW);Capacity [MWh];SOC %;Round trip (%)\n6;20;40,5;50;81\n"
    (tmp_path / "storage.csv").write_text(table)
    files = ["--profiles", str(tmp_path / "day.csv"), "--storage", str(tmp_path / "storage.csv")]
    more = [
        "--free-end",
        "--ramp",
        "90%",
        "--max-operations",
        "0",
        "--json",
        "--out",
        str(tmp_path / "out"),
    ]
    assert main(["schedule", str(example_folder("grid6")), *files, *more]) == 0
    assert strict_json(capfd.readouterr().out)["status"] == "solved"
    plan = imbd.load_result(tmp_path / "out")
    assert sum(r.generators["p_mw"].iloc[-1] for r in plan.results) == approx(0.9 * 20.25, abs=1e-3)


@pytest.mark.parametrize(
    ("heading", "row", "line", "cause"),
    [
        ("initial_mwh", "2,10,20,21", 2, "21 MWh is outside its limits"),
        ("soc", "2,10,20,50", 2, "outside its limits"),
        ("efficiency", "2,10,20,95", 2, "at most 1, not 95"),
        ("charge_efficiency", "2,10,20,0", 2, "above 0"),
        ("min_mwh", "2,10,20,30", 2, "least charge"),
        ("mvar", "9,10,20,1", 2, "no bus 9"),
        ("mvar", "2,-10,20,1", 2, "0 or more"),
        ("initial (kWh)", "2,10,20,1", 1, "MW, MWh and Mvar"),
        ("soc,initial_mwh", "2,10,20,0.5,5", 2, "only one of"),
    ],
)
def test_a_bad_row_is_named(tmp_path, heading, row, line, cause):
    (tmp_path / "storage.csv").write_text(f"bus,power_mw,capacity_mwh,{heading}\n{row}\n")
    with pytest.raises(imbd.InputError, match=cause) as caught:
        imbd.schedule(lossless(), [1], storage=tmp_path / "storage.csv")
    assert (caught.value.path.name, caught.value.line) == ("storage.csv", line)


@pytest.fixture
def net():
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110.0)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, 1.02, min_p_mw=0), "ext_grid", 50)
    pp.create_line(net, 0, 1, 40, "149-AL1/24-ST1A 110.0")
    pp.create_load(net, 1, 20, 5)
    free = {"controllable": True, "min_q_mvar": 0, "max_q_mvar": 0}
    pp.create_storage(net, 1, 0, 10, soc_percent=0, min_p_mw=-5, max_p_mw=5, **free)
    pp.create_sgen(net, 1, 8, **free)
    return net


@pytest.mark.slow
def test_a_nets_battery_gives_only_what_its_sun_has_stored(net):
    import pandapower as pp

    plan = imbd.schedule(net, {("sgen", "p_mw"): pd.DataFrame({0: [0.0, 3, 30, 0]})})
    outputs = np.array([result.generators["p_mw"] for result in plan.results])
    assert list(outputs[:, 1]) == approx([0, 3, 25, 0], abs=0.02)  # with the line's losses
    assert list(plan.energy.iloc[:, 0])[2:] == approx([5, 0], abs=0.02)
    assert plan.curtailed_mwh == approx(5, abs=0.02)
    assert not any("held at their p_mw" in notice for notice in plan.notices)
    for bought, sun, battery in outputs:
        net.sgen["p_mw"], net.storage["p_mw"] = sun, -battery
        pp.runpp(net, numba=False)
        assert net.res_ext_grid["p_mw"][0] == approx(bought, abs=1e-5)
    net.storage["soc_percent"] = 120.0
    with pytest.raises(imbd.InputError, match="storage0 at bus 1: the charge of 12 MWh"):
        imbd.schedule(net, [1])


CASE = """function mpc = two
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.1 0.9; 2 1 30 0 0 0 1 1 0 110 1 1.1 0.9];
mpc.gen = [1 0 0 99 -99 1 100 1 100 -100];
mpc.branch = [1 2 0 0.05 0 0 0 0 0 0 1 -360 360];
mpc.gencost = [2 0 0 2 50 0];
mpc.storage = [
    2 0 0 5 20 10 10 0.8 0.9 10 -5 5 0 0 0 0 1;
];
"""


def test_powermodels_storage_is_scheduled_and_written_back(tmp_path):
    (tmp_path / "two.m").write_text(CASE)
    plan = imbd.schedule(tmp_path / "two.m", PRICES)
    prices = np.array(PRICES["generator 1 price"], float)
    assert plan.objective == approx(least_cost(prices, np.ones(4), (0.8, 0.9)), rel=1e-5)
    plan.results[0].save(tmp_path / "out")
    _, battery = imbd.read(tmp_path / "out/solved.m").generators
    assert battery.storage and battery.p == approx(plan.results[0].state.pg[1]) and battery.p < 0
    (tmp_path / "two.m").write_text(CASE.replace("0.8", "80"))
    with pytest.raises(imbd.InputError, match=r"two.m, line 8.*not 80"):
        imbd.read(tmp_path / "two.m")
