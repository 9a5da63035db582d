"""`solved.json`, after switching and after edits in Python."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
from pandapower_samples import assert_agrees, by_id, random_net, ring, runpp
from pytest import approx

import pyomo_imbd as imbd
from pyomo_imbd import Branch, Generator, Load, Piecewise, Polynomial

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::DeprecationWarning", "ignore::FutureWarning"
)


def written(result):
    files = result.network.source.solved_files(result.network, result.state)
    return pp.from_json_string(files["solved.json"].decode())


def switched(network, *ids):
    """With these branches open if they were closed, and the other way about."""
    every = *network.branches, *network.open_branches
    closed = [b for b in every if (b in network.branches) != (b.id in ids)]
    return network.replace(branches=closed, open_branches=[b for b in every if b not in closed])


@pytest.fixture
def net():
    """A ring with switches: line0 at both ends, line1 at one, and the cable line3 open at one."""
    net = ring()
    pp.create_line(net, 2, 1, 20, "N2XS(FL)2Y 1x300 RM/35 64/110 kV")
    pp.create_line(net, 0, 1, 30, "149-AL1/24-ST1A 110.0", in_service=False)
    pp.create_transformer(net, 2, 3, "25 MVA 110/20 kV")
    pp.create_switches(net, [0, 1, 1, 1, 0], [0, 0, 1, 3, 4], "l", closed=[1, 1, 1, 0, 0])
    pp.create_switch(net, 3, 1, "t", closed=False)
    pp.create_switch(net, 1, 2, "b", closed=False)
    return net


def test_only_what_has_a_switch_is_switchable(net):
    network = imbd.read(net)
    assert {b.id: b.switchable for b in network.open_branches} == {
        "line3": True,
        "line4": False,
        "trafo1": True,
        "switch6": True,
    }
    assert [b.id for b in network.branches if b.switchable] == ["line0", "line1"]
    net.switch = net.switch.iloc[:0]
    network = imbd.read(net)
    assert all(b.switchable for b in (*network.branches, *network.open_branches))


def test_a_malformed_row_out_of_service_is_passed_over(net):
    net.line.loc[4, "length_km"] = np.nan
    assert "line4" not in [branch.id for branch in imbd.read(net).open_branches]


@pytest.mark.slow
@pytest.mark.parametrize("ids", [["line0"], ["line3"], ["trafo1"], ["switch6", "line4"]])
def test_a_switched_net_has_our_power_flow(net, ids):
    result = imbd.power_flow(switched(imbd.read(net), *ids))
    again = written(result)
    runpp(again)
    assert_agrees(result, again)
    assert {b.id for b in imbd.read(again).branches} == {b.id for b in result.network.branches}


def test_a_line_that_stays_energised_is_named(net):
    with pytest.warns(UserWarning, match="one end only.* line1"):
        again = written(imbd.power_flow(switched(imbd.read(net), "line1")))
    assert again.line.in_service[1] and not again.switch.closed[2]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_written_power_flow_is_the_same_net(seed, tmp_path):
    net = random_net(seed)
    net.gen["min_q_mvar"], net.gen["max_q_mvar"] = [-99.0, -2.0], [99.0, 2.0]
    before = imbd.power_flow(net, out=tmp_path)
    again = pp.from_json(str(tmp_path / "solved.json"))
    assert again.gen.vm_pu.tolist() == net.gen.vm_pu.tolist()
    after = imbd.power_flow(again)
    assert after.state.vm == approx(before.state.vm, abs=1e-7)
    assert after.state.pg == approx(before.state.pg, abs=1e-5)
    assert after.network.column("buses", "vmin") == approx(before.network.column("buses", "vmin"))


@pytest.mark.slow
def test_elements_limits_and_costs_given_in_python_are_written():
    network = imbd.read(ring())
    base, line = network.base_mva, network.find(Branch, 0, 1)
    blocks = Piecewise(((0, 100), (10 / base, 110), (30 / base, 900)))
    network = (
        network.change(line, rating=24 / base, x=line.x * 1.2)
        .change(network.find(Load, 1), p=35 / base)
        .change(network.buses[1], vmin=0.95)
        .change(network.generators[0], cost=Polynomial((5, 30 * base)))
        .remove(network.find(Branch, 1, 2))
        .add(
            imbd.Bus(9),
            imbd.Bus(10, base_kv=20),
            Branch(1, 9, 1e-4, 4e-4, charging=0.5, rating=80 / base, current_limited=True),
            Branch(9, 10, 1e-4, 2e-3, ratio=1.02, shift=0.1, to_shunt=0.1j),
            Generator(9, 0, 30 / base, -5, 5, blocks, voltage_set_point=1.0),
            Generator(10, 0, 4 / base, 0, 1, Polynomial((0, 10, 3))),
            Load(10, 2 / base, p_admittance=1 / base),
            imbd.FixedShunt(2, 0.01, 1.0),
            imbd.SwitchedShunt(1, imbd.Bank(((3, 1.0),))),
        )
    )
    result = imbd.solve(network)
    again = written(result)
    assert_agrees(result, again, within=1e-5)  # Iron losses do not follow the tap here.
    assert by_id(result.branches, "loading_percent")["line0"] == approx(100, abs=1e-3)
    assert imbd.solve(again).objective == approx(result.objective, rel=1e-4)


@pytest.mark.slow
def test_costs_from_a_table_are_written_and_the_study_s_limits_are_not():
    net = ring()
    pp.create_gen(net, 1, 10, 1.0, min_p_mw=0, max_p_mw=40)
    costs = [{"bus": 1, "price": 0.5, "fixed": 7}]
    result = imbd.solve(net, costs=costs, voltage=(0.95, 1.05), hold_dispatch=True)
    again = imbd.read(written(result))
    assert [unit.cost(2) for unit in again.generators] == approx([2, 8])
    assert (again.generators[1].pmax, again.buses[1].vmax) == (40, 1.1)


@pytest.mark.slow
def test_an_idle_generator_is_out_of_service():
    net = ring()
    pp.create_gen(net, 1, 10, 1.0)
    network = imbd.read(net)
    off = network.replace(generators=network.generators[:1], idle_generators=network.generators[1:])
    assert not written(imbd.power_flow(off)).gen.in_service[0]


@pytest.mark.slow
def test_what_a_net_cannot_hold_is_named():
    network = imbd.read(ring())
    limited = [replace(branch, angle_max=3.0) for branch in network.branches]
    with pytest.warns(UserWarning, match="angle_max, as of line 0-1"):
        written(imbd.power_flow(network.replace(branches=limited)))
