"""`reconfigure`, against the power flow of every spanning tree."""

import itertools
import json
import math
from dataclasses import replace

import numpy as np
import pytest

import pyomo_imbd as imbd
from pyomo_imbd import Branch, Bus, Generator, Load
from pyomo_imbd.cli import main
from pyomo_imbd.network.switching import every_branch, with_states
from pyomo_imbd.network.violations import broken_limits, severity
from pyomo_imbd.studies.reconfigure.feeder import Feeder
from pyomo_imbd.studies.reconfigure.sweeps import Sweeps

KINDS = "plain", "two sources", "varying loads", "regulating unit", "limits", "meshed", "rigid loop"
RING = """function mpc = ring
mpc.baseMVA = 10;
mpc.bus = [1 3 0 0 0 0 1 1 0 11 1 1.1 0.9; 2 1 1 0 0 0 1 1 0 11 1 1.1 0.9;
           3 1 1 0 0 0 1 1 0 11 1 1.1 0.9];
mpc.gen = [1 0 0 9 -9 1 10 1 9 0];
mpc.branch = [1 2 0.02 0.02 0 0 0 0 0 0 1 -360 360; 2 3 0.02 0.02 0 0 0 0 0 0 1 -360 360;
              1 3 0.02 0.02 0 0 0 0 0 0 0 -360 360];
"""


def feeder(seed, kind="plain", size=10, ties=3):
    random, sources = np.random.default_rng(seed), 2 if kind == "two sources" else 1
    u, is_tight = random.uniform, kind == "limits"

    def branch(*ends):
        ends = map(int, random.permutation(ends))
        rating = u(0.25, 0.9) if is_tight else math.inf
        return Branch(*ends, u(0.01, 0.05), u(0.01, 0.05), u(0, 0.01), rating)

    pairs = [(int(random.integers(max(k - 3, 0), k)), k) for k in range(sources, size)]
    others = [pair for pair in itertools.combinations(range(size), 2) if pair not in pairs]
    closed = [branch(*pair) for pair in pairs]
    opened = [branch(*others[k]) for k in random.choice(len(others), ties, replace=False)]
    loads = [Load(k, u(0, 0.15), u(0, 0.08)) for k in range(sources, size)]
    units = [Generator(k, voltage_set_point=1.02 - 0.02 * k) for k in range(sources)]
    if kind == "varying loads":
        loads = [replace(each, p_current=u(0, 0.05), q_admittance=u(0, 0.05)) for each in loads]
        closed[3] = replace(closed[3], ratio=0.97, shift=0.5, from_shunt=0.002 - 0.01j)
        units.append(Generator(size - 2, p=0.3, q=0.05))
    if kind == "regulating unit":
        units.append(Generator(size - 1, 0, 1, -0.5, 0.5, p=0.2, voltage_set_point=1.0))
    if kind == "meshed":
        closed, opened = closed + opened[1:], opened[:1]
    if kind == "rigid loop":
        closed[1] = replace(closed[1], switchable=False)
        closed.append(replace(closed[1], id="2", r=0.08))
    buses = [Bus(k, 0.985 if is_tight else 0.7, 1.2, reference=k < sources) for k in range(size)]
    return imbd.Network(buses, closed, units, loads, base_mva=10, open_branches=opened)


def merit(flow):
    """Limits first, at the study's own rate."""
    broken = [b for b in broken_limits(flow.network, flow.state) if "output" not in b.limit]
    return flow.losses_mw / flow.network.base_mva + 1000 * severity(broken)


def radial_forms(network, most=math.inf):
    sources = {bus.number for bus in network.buses if bus.reference}
    keys = [branch.key for branch in every_branch(network) if branch.switchable]
    first = {branch.key for branch in network.open_branches}
    edges = len({frozenset(branch.key[:2]) for branch in every_branch(network)})
    for opened in itertools.combinations(keys, edges - len(network.buses) + len(sources)):
        form = with_states(network, {key: key not in opened for key in keys})
        is_radial = all(len(sources.intersection(island)) == 1 for island in form.islands)
        if is_radial and len(first ^ set(opened)) <= most:
            yield form


def least_merit(network, most=math.inf):
    flows = map(imbd.power_flow, radial_forms(network, most))
    return min(merit(flow) for flow in flows if flow.state is not None)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2))])
def test_it_finds_the_best_spanning_tree(seed, kind):
    network = feeder(seed, kind)
    found = imbd.reconfigure(network)
    assert merit(found) == pytest.approx(least_merit(network), rel=1e-5)
    assert found.status == ("violating" if len(found.violations) else "solved")
    assert found.objective == pytest.approx(imbd.power_flow(found.network).losses_mw)
    assert len(found.network.islands) == sum(bus.reference for bus in network.buses)
    assert any("not radial" in notice for notice in found.notices) == (kind == "meshed")
    assert any("no switch" in notice for notice in found.notices) == (kind == "rigid loop")


@pytest.mark.parametrize("kind", KINDS)
def test_the_sweeps_agree_with_the_power_flow_that_they_start_from(kind):
    network = feeder(3, kind)
    graph = Feeder(network, {b.key for b in every_branch(network) if b.switchable})
    flow = imbd.power_flow(graph.configured(opened := graph.nearest_radial(None)))
    estimate = Sweeps(graph, flow.network, flow.state).estimate(opened)
    assert 10 * estimate.losses == pytest.approx(flow.losses_mw, rel=1e-6)
    broken = severity(list(broken_limits(flow.network, flow.state)))
    assert estimate.severity == pytest.approx(broken, rel=0.01)


@pytest.mark.parametrize("most", [0, 1, 2, 4])
def test_max_switches_caps_the_changes(most):
    network = feeder(5)
    found = imbd.reconfigure(network, max_switches=most)
    assert len(found.switching) == len(found.opened) + len(found.closed) == most - most % 2
    assert merit(found) == pytest.approx(least_merit(network, most), rel=1e-5)


def test_too_few_switches_to_open_every_loop_is_infeasible():
    found = imbd.reconfigure(feeder(0, "meshed"), max_switches=1)
    assert found.status == "infeasible" and "takes 2 switches" in found.message


def test_only_the_listed_branches_move_and_only_for_a_gain():
    line = {"r": 0.02, "x": 0.02}
    closed = [
        Branch(0, 1, **line),
        Branch(1, 2, **line),
        Branch(0, 3, **line),
        Branch(3, 4, **line),
    ]
    buses, source = [Bus(k, reference=k == 0) for k in range(5)], Generator(0, voltage_set_point=1)
    ring = imbd.Network(buses, closed, [source], open_branches=[tie := Branch(2, 4, **line)])
    assert imbd.reconfigure(ring.add(Load(1, 0.3), Load(3, 0.3))).switching.empty
    lopsided = ring.add(Load(1, 0.9), Load(2, 0.3))
    assert imbd.reconfigure(lopsided).opened == [closed[1].label]
    assert imbd.reconfigure(lopsided, switchable=[tie, closed[0], closed[2]]).switching.empty


def test_a_case_whose_own_flow_collapses_is_still_mended():
    weak, strong = Branch(0, 1, 1.0, 1.0), Branch(0, 1, 0.01, 0.01, id="2")
    parts = [Bus(0, reference=True), Bus(1)], [weak], [Generator(0, voltage_set_point=1)]
    network = imbd.Network(*parts, [Load(1, 1.0)], open_branches=[strong])
    found = imbd.reconfigure(network)
    assert found.status == "solved" and found.before is None and found.closed == [strong.label]
    assert imbd.reconfigure(network, max_switches=0).status == "failed"


def test_a_time_limit_gives_a_radial_network_no_worse_than_the_cases():
    found = imbd.reconfigure(feeder(0), time_limit=1e-6)
    assert found.stopped == "time limit" and found.losses_mw <= found.before.losses_mw


@pytest.mark.slow
def test_the_published_feeder_goes_round_through_pandapower(tmp_path):
    pandapower = pytest.importorskip("pandapower")
    found = imbd.reconfigure(pytest.importorskip("pandapower.networks").case33bw(), out=tmp_path)
    assert found.before.losses_mw == pytest.approx(0.202677, abs=1e-6)
    assert found.losses_mw == pytest.approx(0.139551, abs=1e-6)
    net = pandapower.from_json(str(next(tmp_path.glob("solved*.json"))))
    pandapower.runpp(net, numba=False)
    assert net.res_line.pl_mw.sum() == pytest.approx(0.139551, abs=1e-6)
    loaded = imbd.load_result(tmp_path)
    assert loaded.to_dict() == found.to_dict() and len(loaded.switching) == 8
    assert loaded.before.losses_mw == found.before.losses_mw and loaded.moves.empty


@pytest.mark.slow
def test_only_a_pandapower_nets_switches_move():
    net = pytest.importorskip("pandapower.networks").case33bw()
    net.line["in_service"] = True
    for line in (6, 10, 32, 33, 34, 35, 36):
        bus = net.line.from_bus[line]
        pytest.importorskip("pandapower").create_switch(net, bus, line, "l", closed=line < 32)
    found = imbd.reconfigure(net)
    assert found.switching.query("action == 'open'").from_bus.tolist() == [6, 10]


def test_the_command_lists_what_to_switch(tmp_path, capsys):
    (case := tmp_path / "ring.m").write_text(RING)
    assert main(["reconfigure", str(case), "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert [answer["opened"], answer["closed"]] == [["line 2-3 circuit 1"], ["line 1-3 circuit 1"]]
    assert answer["after"]["losses_mw"] < answer["before"]["losses_mw"]


@pytest.mark.slow
def test_the_pictures_show_branches_that_are_in_only_one_of_the_networks():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    found = imbd.reconfigure(feeder(0, "limits"))
    drawn = {c.get_label(): c for c in imbd.plot.switching(found).axes[0].collections}
    assert len(drawn["Opened"].get_segments()) == len(found.opened) > 0
    loadings = imbd.plot.before_after(found).axes[1].get_xticklabels()
    assert len(loadings) == len(found.branches) + len(found.opened)
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kilowatts"),
    [("formats/matpower/case33bw.m", 139.551), ("feeders/case118zh.m", 869.730)],
)
def test_it_finds_the_published_least_losses(shared, name, kilowatts):
    found = imbd.reconfigure(shared / f"cases/{name}")
    assert 1000 * found.losses_mw == pytest.approx(kilowatts, abs=5e-4)


@pytest.mark.slow
def test_two_substations_stay_apart(shared):
    found = imbd.reconfigure(shared / "cases/feeders/case70da.m")
    assert found.status == "solved" and len(found.before.violations) > 0
    assert sorted(found.network.references) == [1, 70] and len(found.branches) == 68
