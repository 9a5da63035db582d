import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields, replace

import gocase
import numpy as np
import outages as judge
import pytest
from flow_networks import dispatched
from pytest import approx

import pyomo_imbd as imbd
from pyomo_imbd import Branch, Bus, Generator, Load
from pyomo_imbd.examples import example_folder
from pyomo_imbd.network import State, physics
from pyomo_imbd.network.grid import TABLES
from pyomo_imbd.network.outages import Analysis, Contingency, every_single_outage, slopes, updating
from pyomo_imbd.network.powerflow import solve_power_flow
from pyomo_imbd.workers import screening


def each_element(network):
    elements = [element for table in TABLES for element in getattr(network, table)]
    pairs = zip(network.branches, network.branches[2:], strict=False)
    return [Contingency(group[0].label, group) for group in (*zip(elements), *pairs)]


def what_remains(network, outage):
    """The network without what is out, holding the outage's state."""
    named = {(type(each), each.key) for each in outage.contingency.elements}
    after = outage.state.store_in(network)
    gone = [e for table in TABLES for e in getattr(after, table) if (type(e), e.key) in named]
    dead = [bus for bus in after.buses if bus.vm == 0 and bus not in gone]
    return after.remove(*gone, *dead)


@pytest.mark.slow
@pytest.mark.parametrize("study", [imbd.power_flow, imbd.solve], ids=["stored", "optimal"])
def test_every_outage_agrees_with_the_independent_checker(study, tmp_path):
    folder = example_folder()
    assert study(folder, out=tmp_path).status == "solved"
    result = imbd.power_flow(tmp_path / "solved.raw", contingencies="all")
    case = gocase.read(folder)
    point = judge.read_point(case, tmp_path / "solution_BASECASE.txt")
    outs = [([k], []) for k in range(len(case.branch.key))]
    outs += [([], [k]) for k in range(len(case.gen.key))]
    for out, row in zip(outs, result.contingencies.itertuples(), strict=True):
        grid = judge.Grid(case, point, *out)
        assert row.splitting == (grid.islands() > 1)
        if row.splitting:
            continue
        solved = grid.solve()
        assert (row.status == "unsolved") == (solved is None)
        if solved:
            voltage, flow = grid.violations(solved[0])
            assert row.voltage_violation == approx(voltage.max() * (voltage.max() > 1e-3), abs=1e-5)
            assert row.worst_violation == approx(max(voltage.max(), flow.max()), abs=1e-5)
            assert row.total_violation == approx(voltage.sum() + flow.sum(), abs=1e-4)
    assert result.security["insecure"] and result.security["unsolved"]


@pytest.mark.slow
@pytest.mark.parametrize("scheduled", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_any_outage_leaves_a_power_flow_of_what_remains(seed, scheduled):
    network = dispatched(seed)
    before = solve_power_flow(network).state
    analysis = Analysis(network, before, scheduled=scheduled, tolerance=1e-9)
    assert analysis.after(Contingency("", ())).state.vm == approx(before.vm)
    found = [outage for outage in map(analysis.after, each_element(network)) if outage.state]
    assert len(found) > 0.85 * len(each_element(network))
    for outage in found:
        rest = what_remains(network, outage)
        flow = physics.flows(rest, State.stored_in(rest))
        assert abs(flow.mismatch).max() < 1e-7 and flow.tie_gap.max(initial=0) < 1e-8
        for unit in rest.generators:
            assert unit.pmin - 1e-6 <= unit.p <= unit.pmax + 1e-6
            assert unit.qmin - 1e-5 <= unit.q <= unit.qmax + 1e-5
        lost = (
            physics.demand(network, before.vm).sum()
            - physics.demand(
                rest, before.vm[[network.bus_index[bus.number] for bus in rest.buses]]
            ).sum()
        )
        assert outage.grid.load_lost == approx(lost.real)


def test_updating_the_factors_finds_what_newtons_method_does(monkeypatch):
    network = dispatched(1)
    analysis = Analysis(network, solve_power_flow(network).state, tolerance=1e-9)
    quick = list(map(analysis.after, each_element(network)))
    monkeypatch.setattr(updating, "MOST_STEPS", 1)
    for outage in quick:
        slow = analysis.after(outage.contingency)
        assert slow.status == outage.status
        assert slow.state is None or slow.state.vm == approx(outage.state.vm, abs=1e-7)


def test_ordinary_outages_need_no_factorisation_of_their_own(monkeypatch):
    network = imbd.example()
    analysis = Analysis(network, solve_power_flow(network).state)
    monkeypatch.setattr("pyomo_imbd.network.outages.analysis.newton", None)
    for contingency in every_single_outage(network):
        if contingency.label != "transformer 2-7 circuit 1":  # It has no power flow.
            assert analysis.after(contingency).status != "unsolved"


@pytest.mark.slow
@pytest.mark.parametrize(
    "lost",
    [(Branch, 2, 3), (Branch, 4, 5), (Branch, 2, 10), (Generator, 4), (imbd.SwitchedShunt, 5)],
)
def test_the_slopes_are_those_of_finite_differences(lost):
    network = dispatched(2)
    network = network.change(network.find(Branch, 4, 5), rating=0.5)
    state = solve_power_flow(network).state
    contingency = Contingency("", (network.find(*lost),))
    analysis = Analysis(network, state, tolerance=1e-12)
    outage = analysis.after(contingency)
    limits = [limit for limit, _ in outage.broken(-np.inf)]
    found = slopes(analysis, outage, limits)
    assert {limit.kind for limit in limits} == {"thermal", "low voltage", "high voltage"}

    def excesses(name, change):
        moved = replace(state, **{name: getattr(state, name) + change})
        excess = Analysis(network, moved, tolerance=1e-11).after(contingency).excess
        return np.array([excess[kind][place] for kind, place in limits])

    rng = np.random.default_rng(0)
    for name in (field.name for field in fields(State) if field.name != "tie_flow"):
        change = 1e-5 * rng.normal(size=len(getattr(state, name)))
        expected = (excesses(name, change) - excesses(name, -change)) / 2
        predicted = [getattr(slope, name) @ change for slope in found]
        assert predicted == approx(expected, rel=1e-3, abs=1e-9), name


def three_units(**third):
    """Lossless, so that the shares can be worked out by hand."""
    return imbd.Network(
        [Bus(1, reference=True), Bus(2), Bus(3), Bus(4)],
        [Branch(1, 2, x=0.02), Branch(2, 3, x=0.02), Branch(1, 3, x=0.02), Branch(3, 4, x=0.02)],
        [
            Generator(1, 0, 3, p=1),
            Generator(2, 0, 1, p=0.5),
            Generator(4, **{"pmax": 1, "p": 0.8} | third),
        ],
        [Load(3, 2.1), Load(4, 0.2)],
    )


def test_lost_power_is_shared_within_limits():
    network = three_units()
    state = solve_power_flow(network).state

    def after(network, bus):
        return Analysis(network, state).after(Contingency("", (network.find(Generator, bus),)))

    assert after(network, 4).state.pg == approx([1.6, 0.7, 0], abs=1e-5)
    keen = after(three_units(participation=3), 2)
    assert keen.state.pg == approx([1.3, 0, 1], abs=1e-5) and list(keen.real_sides) == [0, 0, 1]
    short = after(network, 1)
    assert short.status == "unsolved" and "30.0 MW short" in short.message


def test_an_outage_that_splits_the_grid_reports_what_it_cuts_off():
    result = imbd.power_flow(three_units(pmin=0.5), contingencies={"spur": "line 3-4 circuit 1"})
    row = result.contingencies.loc["spur"]
    assert (row.status, row.splitting, row.buses_cut_off) == ("secure", True, 1)
    assert (row.load_lost_mw, row.generation_lost_mw) == approx((20, 80))
    assert result.security == {"contingencies": 1, "splitting": 1, "insecure": [], "unsolved": []}


def test_a_feeder_lives_on_where_its_source_still_serves_load():
    network = three_units().replace(generators=[Generator(4)])
    table = imbd.power_flow(network, contingencies="all").contingencies
    assert list(table["status"]) == ["secure"] * 4 + ["unsolved"]
    assert list(table["load_lost_mw"]) == approx([0, 0, 0, 210, 230])
    bare = imbd.power_flow(network.remove(network.find(Load, 4)), contingencies="all")
    assert bare.security["unsolved"] == ["line 3-4 circuit 1", "generator 1 at bus 4"]


@pytest.mark.parametrize("scheduled", [False, True])
def test_an_island_without_reactive_range_spoils_only_its_own_outages(scheduled):
    rigid = Generator(5, 0, 1, 0.1, 0.1, p=0.5, q=0.1)
    network = three_units().add(Bus(5, reference=True), rigid, Load(5, 0.5, 0.1))
    analysis = Analysis(network, solve_power_flow(network).state, scheduled=scheduled)
    assert analysis.after(Contingency("", (network.branches[0],))).status == "secure"
    assert analysis.after(Contingency("", (network.find(Load, 5),))).status == "unsolved"


def test_emergency_limits_apply_and_else_the_normal_ones():
    network = three_units()
    line, lost = network.find(Branch, 1, 3), ["line 2-3 circuit 1"]
    normal = imbd.power_flow(network.change(line, rating=1.2), contingencies=lost)
    row = normal.contingencies.iloc[0]
    assert (row.overloaded_branch, row.new_violations) == (line.label, 1)
    assert row.overload_mva == approx(30, abs=0.1)
    assert any("no emergency rating" in notice for notice in normal.notices)
    rated = network.change(line, rating=1.2, emergency_rating=1.6)
    assert imbd.power_flow(rated, contingencies=lost).security["insecure"] == []


def test_what_an_outage_adds_is_told_from_what_the_intact_grid_breaks(tmp_path):
    network = three_units()
    network = network.change(network.find(Branch, 1, 3), rating=1.2)
    network = network.change(network.find(Branch, 3, 4), rating=0.1)
    lost = ["line 2-3 circuit 1", "line 1-2 circuit 1"]
    imbd.power_flow(network, contingencies=lost, out=tmp_path)
    result = imbd.load_result(tmp_path)
    table, added = result.contingencies, "overload at line 1-3 circuit 1, 30 MVA"
    assert set(table["overloaded_branch"]) == {"line 3-4 circuit 1"}
    assert list(table["worst_new_violation"]) == [added, ""]
    line = f"{lost[0]}: overload at line 1-3 circuit 1, from 69 to 125 % of 120 MVA"
    assert line in str(result) and lost[1] not in str(result)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Column .* is deprecated")
def test_a_raw_case_agrees_with_pypowsybl(shared):
    from powsybl_peer import security_analysis

    path = shared / "cases/formats/powsybl/Illinois200.RAW"
    network = imbd.read(path)
    state = solve_power_flow(network).state
    listed = every_single_outage(network)[::4]
    theirs, _ = security_analysis(path, network, listed, voltages=True)
    analysis, compared = Analysis(network, state, scheduled=True), 0
    for outage in map(analysis.after, listed):
        if outage.state and (voltages := theirs.get(outage.contingency.label)):
            ours = outage.state.vm[[network.bus_index[bus] for bus in voltages]]
            assert ours == approx(list(voltages.values()), abs=1e-5), outage.contingency.label
            compared += 1
    assert compared >= len(listed) - 1


def test_the_plot_shows_the_outages_that_fail():
    from matplotlib import pyplot

    result = imbd.power_flow(imbd.example(), contingencies="all")
    figure = imbd.plot.contingencies(result)
    labels = [label.get_text() for label in figure.axes[1].get_xticklabels()]
    assert sorted(labels) == sorted(result.security["insecure"] + result.security["unsolved"])
    tallest = max(bar.get_height() for bar in figure.axes[1].containers[0])
    assert tallest == approx(result.contingencies["voltage_violation"].max())
    pyplot.close(figure)
    with pytest.raises(imbd.InputError, match="no outages to draw"):
        imbd.plot.contingencies(imbd.power_flow(imbd.example()))


def test_workers_give_the_same_table_with_progress(capsys):
    network = imbd.example("grid6")
    alone = imbd.power_flow(network, contingencies="all").contingencies
    with ThreadPoolExecutor(2) as pool:
        pooled = imbd.power_flow(network, contingencies="all", executor=pool, progress=True)
    assert pooled.contingencies.equals(alone)
    assert f"[{len(alone)}/{len(alone)}] outages" in capsys.readouterr().err


def test_a_batch_that_the_cluster_gives_up_is_unsolved_and_the_rest_are_kept(monkeypatch):
    from distributed import KilledWorker

    network, screen = imbd.example("grid6"), screening._screen
    alone = imbd.power_flow(network, contingencies="all").contingencies

    def fatal(*arguments):
        if arguments[-1][0].label == alone.index[0]:
            raise KilledWorker("task", None, 3)
        return screen(*arguments)

    monkeypatch.setattr(screening, "_screen", fatal)
    with ThreadPoolExecutor(1) as pool:
        table = imbd.power_flow(network, contingencies="all", executor=pool).contingencies
    assert table["status"].iloc[0] == "unsolved" and "worker died" in table["message"].iloc[0]
    assert table.iloc[1:].equals(alone.iloc[1:])


@pytest.mark.slow
def test_a_cluster_loses_a_worker_and_no_outage(tmp_path):
    from distributed import Client, LocalCluster

    def arm(mark):
        """The first worker to reach an outage dies there."""
        from pyomo_imbd.network.outages import Analysis

        after = Analysis.after

        def fatal(self, contingency):
            if contingency.elements and not os.path.exists(mark):
                os.mkdir(mark)
                os._exit(1)
            return after(self, contingency)

        Analysis.after = fatal

    network, mark = imbd.example(), str(tmp_path / "killed")
    shape = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(host="127.0.0.1", scheduler_port=0, silence_logs=50, **shape) as cluster,
        Client(cluster) as client,
    ):
        client.run(arm, mark, workers=list(client.nthreads())[:1])
        result = imbd.power_flow(network, contingencies="all", scheduler=cluster.scheduler_address)
    assert os.path.exists(mark)
    assert result.contingencies.equals(imbd.power_flow(network, contingencies="all").contingencies)


def test_a_part_with_its_own_source_is_solved_and_checked():
    network = three_units().add(Bus(5), Branch(4, 5, x=0.02, rating=0.3), Load(5, 0.4))
    row = imbd.power_flow(network, contingencies=["line 3-4 circuit 1"]).contingencies.iloc[0]
    assert (row.splitting, row.buses_cut_off, row.load_lost_mw) == (True, 0, 0)
    assert (row.status, row.overload_mva) == ("insecure", approx(10, abs=0.01))


def test_lost_load_and_lost_generation_do_not_cancel():
    shed = Generator(5, -0.1, 0, p=-0.1, q_per_p=0.0)
    spur = Bus(5), Branch(3, 5, x=0.02), Load(5, 0.3, embedded=0.05), Load(5, -0.2, id="PV"), shed
    result = imbd.power_flow(three_units().add(*spur), contingencies=["line 3-5 circuit 1"])
    row = result.contingencies.iloc[0]
    assert (row.load_lost_mw, row.generation_lost_mw) == approx((45, 25))


def test_a_point_past_the_nose_is_not_a_solution():
    """A capacitor of 6 p.u. puts even the lower branch of the nose curve at a normal voltage."""
    network = imbd.Network(
        [Bus(1, reference=True), Bus(2, 0.8, 2.0)],
        [Branch(1, 2, x=0.1)],
        [Generator(1, voltage_set_point=1.0)],
        [Load(2, 9.3), Load(2, 0.01, id="2")],
        [imbd.FixedShunt(2, b=6.0)],
    )
    # (1 - B X)^2 V^4 - V^2 + (P X)^2 = 0
    low, high = np.sqrt(np.sort(np.roots([0.4**2, -1, 0.931**2])))
    outcomes = []
    for vm in (low, high):
        at = {"vm": np.array([1, vm]), "va": np.array([0, -np.arcsin(0.931 / vm)])}
        state = replace(State.stored_in(network), pg=np.array([9.31]), **at)
        outcomes.append(Analysis(network, state).after(Contingency("", (network.loads[1],))))
    assert 0.9 < low < 1.1 and "unstable side" in outcomes[0].message
    assert outcomes[1].state.vm[1] == approx(high, abs=0.01)


def test_ctrl_c_keeps_the_finished_outages(monkeypatch, tmp_path):
    whole, after = imbd.power_flow(three_units(), contingencies="all").contingencies, Analysis.after

    def interrupted(self, contingency):
        if contingency.label == whole.index[2]:
            raise KeyboardInterrupt
        return after(self, contingency)

    monkeypatch.setattr(Analysis, "after", interrupted)
    imbd.power_flow(three_units(), contingencies="all", out=tmp_path)
    result = imbd.load_result(tmp_path)
    assert result.stopped == "interrupt" and result.contingencies[:2].equals(whole[:2])
    assert result.security["unsolved"] == list(whole.index[2:]) and "5 not analysed" in str(result)
