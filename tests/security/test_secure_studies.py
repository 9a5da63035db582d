"""The secure dispatch with the other options, on custom models, and where it cannot succeed."""

import json
from dataclasses import replace

import pyomo.environ as pyo
import pytest
from secure_networks import OUTAGES, meshed, statuses

import pyomo_imbd as imbd
from pyomo_imbd.cli import main
from pyomo_imbd.examples import example_folder
from pyomo_imbd.studies.security import search
from pyomo_imbd.subproblems.stopping import Stopper

LINE = "line 1-2 circuit 1"


def twin_lines(*units, load=1.0, x=0.05, **limits):
    """Two lines from a cheap unit to a load, and those `units` beside the load."""
    return imbd.Network(
        [imbd.Bus(1, reference=True), imbd.Bus(2)],
        [imbd.Branch(1, 2, 0.0, x, id=circuit, **limits) for circuit in "12"],
        [imbd.Generator(1, 0, 5, cost=imbd.Polynomial((0, 1000))), *units],
        [imbd.Load(2, load, 0.0)],
    )


def unit_at_load(pmax, price, **more):
    return imbd.Generator(2, 0, pmax, cost=imbd.Polynomial((0, price)), **more)


@pytest.mark.slow
def test_a_secure_optimum_is_left_as_it_is():
    network = meshed(rating=5, emergency_vmin=0.8)
    result, plain = imbd.solve(network, contingencies=OUTAGES), imbd.solve(network)
    assert (result.status, result.objective) == ("solved", plain.objective)
    assert result.cost_of_security == 0
    assert list(result.contingencies.status) == ["secure"] * 4
    assert plain.cost_of_security is None


@pytest.mark.parametrize("price", [3_000, 1_000_000])
@pytest.mark.slow
def test_an_outage_is_secured_however_dear_that_is(price):
    network = twin_lines(unit_at_load(1, price), rating=0.7)
    result = imbd.solve(network, contingencies=[LINE])
    assert result.status == "solved"
    assert result.state.pg[1] == pytest.approx(0.3, abs=2e-3)
    assert result.binding_outages.price[LINE] == pytest.approx((price - 1000) / 100, rel=0.02)


@pytest.mark.slow
def test_an_outage_that_cannot_be_secured_has_the_least_violation(tmp_path):
    network = twin_lines(unit_at_load(0.1, 3000), rating=0.7)
    result = imbd.solve(network, contingencies=[LINE], out=tmp_path)
    assert (result.status, result.security["insecure"]) == ("violating", [LINE])
    assert result.contingencies.overload_mva[LINE] == pytest.approx(20, abs=0.1)
    assert LINE in result.message
    assert imbd.load_result(tmp_path).to_dict() == result.to_dict()


@pytest.mark.slow
@pytest.mark.parametrize("price", [3_000, 1_000_000])
def test_a_slight_violation_is_not_taken_for_the_noise_of_a_large_one(price, monkeypatch):
    """Bus 3 has no unit, so the loss of a line to it leaves 300 MVA too much."""
    monkeypatch.setattr(search, "CHEAP_VARIABLES", 0)
    network = twin_lines(unit_at_load(1, price), rating=0.95)
    feeders = [imbd.Branch(1, 3, 0.0, 0.005, rating=3.1, id=circuit) for circuit in "12"]
    network = network.add(imbd.Bus(3), *feeders, imbd.Load(3, 6.1, 0.0))
    network = network.change(network.generators[0], pmax=10)
    result = imbd.solve(network, contingencies=[LINE, feeders[0]])
    assert result.security["insecure"] == [feeders[0].label]
    assert result.state.pg[1] == pytest.approx(0.05, abs=2e-3)


@pytest.mark.slow
def test_a_collapse_is_averted_where_no_voltage_limit_warns_of_it():
    network = twin_lines(unit_at_load(2, 3000, qmin=0, qmax=0), load=2.0, x=0.35)
    network = network.change(network.buses[1], emergency_vmin=0.7)
    result = imbd.solve(network, contingencies=[LINE])
    nose = 1.1**2 / (2 * 0.35)
    assert result.status == "solved" and 0.99 * nose < result.state.pg[0] <= nose


@pytest.mark.slow
def test_a_voltage_collapse_is_averted():
    network = twin_lines(unit_at_load(2, 3000, qmin=0, qmax=0), load=2.0, x=0.35)
    assert statuses(imbd.solve(network), labels=[LINE]) == ["unsolved"]
    result = imbd.solve(network, contingencies=[LINE])
    assert result.status == "solved"
    # With no reactive power at the far end:  p = v2 sqrt(v1^2 - v2^2) / x
    assert result.state.pg[0] == pytest.approx(0.9 * (1.1**2 - 0.9**2) ** 0.5 / 0.35, rel=5e-3)


def test_a_lack_of_generation_is_named():
    network = twin_lines(unit_at_load(0.5, 3000))
    result = imbd.solve(network, contingencies="all")
    assert result.status == "violating"
    assert result.security["unsolved"] == ["generator 1 at bus 1"]
    assert result.cost_of_security == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize(
    "options",
    [{"formulation": "iv"}, {"objective": "losses"}, {"soft": True}, {"relaxed": True}],
    ids=str,
)
@pytest.mark.slow
def test_other_options_combine(options):
    result = imbd.solve(
        meshed(emergency_vmin=0.85, qmax=0.6), contingencies=OUTAGES[:1], fixed=True, **options
    )
    assert result.status == ("relaxed" if "relaxed" in options else "solved")
    assert statuses(result, labels=OUTAGES[:1]) == ["secure"]


@pytest.mark.slow
def test_a_held_dispatch_still_makes_up_for_an_outage():
    network = meshed(rating=1.6)
    result = imbd.solve(network, contingencies=OUTAGES, hold_dispatch=True)
    assert result.status == "solved"
    assert result.state.pg[1:] == pytest.approx([0.3, 0.6])
    assert statuses(result, network) == ["secure"] * 4


@pytest.mark.slow
def test_a_custom_model_keeps_its_own_parts_and_gains_none():
    m = imbd.build_model(meshed(emergency_vmin=0.85), fixed=True)
    m.contract = pyo.Constraint(expr=m.qg[2, "1"] == 0.1)
    m.pd[4] = 0.4
    m.cost.deactivate()
    m.profit = pyo.Objective(expr=10_000 - m.cost.expr, sense=pyo.maximize)
    before = [c.name for c in m.component_objects()], m.profit.expr
    result = imbd.solve(m, contingencies=OUTAGES)
    assert (result.status, statuses(result)) == ("solved", ["secure"] * 4)
    assert before[0] == [c.name for c in m.component_objects()]
    assert before[1] is m.profit.expr
    assert m.qg[2, "1"].value == result.state.qg[1] == pytest.approx(0.1)
    assert result.model_objective == pytest.approx(pyo.value(m.profit))
    plain = imbd.solve(m, start="flat")
    assert result.cost_of_security == pytest.approx(result.objective - plain.objective, rel=1e-3)
    assert result.cost_of_security > 0


def test_a_model_of_blocks_is_refused():
    m = pyo.ConcreteModel()
    m.hour = pyo.Block()
    imbd.build_model(meshed(), block=m.hour)
    with pytest.raises(imbd.InputError, match="one OPF"):
        imbd.solve(m, contingencies="all")


@pytest.mark.parametrize("stop", ["time limit", "interrupt"])
@pytest.mark.slow
def test_a_stop_returns_an_analysed_point(stop, monkeypatch):
    def end_after_a_round(step):
        if step.stage == "security" and not rounds:
            rounds.append(step)
            if stop == "interrupt":
                raise KeyboardInterrupt
            monkeypatch.setattr(Stopper, "seconds_left", -1.0)

    rounds = []
    options = {"time_limit": 1e4, "callback": end_after_a_round, "on_interrupt": "return"}
    result = imbd.solve(meshed(), contingencies=OUTAGES, **options)
    assert (result.status, result.stopped) == ("violating", stop)
    assert list(result.contingencies.status) == statuses(result)
    assert result.max_violation < 1e-6


def test_an_infeasible_case_stays_infeasible():
    network = meshed()
    network = network.replace(generators=[replace(u, pmax=0.5) for u in network.generators])
    assert imbd.solve(network, contingencies="all").status == "infeasible"


@pytest.mark.slow
def test_the_command_gives_the_verdict_and_the_prices(capsys, tmp_path):
    (tmp_path / "one.con").write_text("CONTINGENCY A\nOPEN LINE FROM BUS 1 TO BUS 3\nEND\nEND\n")
    listed = "--contingencies", str(tmp_path / "one.con")
    assert main(["solve", str(example_folder()), *listed, "--fixed", "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert answer["status"] == "solved"
    assert answer["security"] == {
        "contingencies": 1,
        "splitting": 0,
        "insecure": [],
        "unsolved": [],
    }
    assert answer["cost_of_security"] > 0
    assert {each["contingency"] for each in answer["binding_outages"]} == {"A"}


@pytest.mark.slow
def test_voltvar_secures_the_grid_with_voltages_and_devices():
    network = meshed(rating=1.6)
    units = [replace(unit, voltage_set_point=1.0) for unit in network.generators]
    buses = [replace(bus, emergency_vmax=1.04) for bus in network.buses]
    network = network.replace(generators=units, buses=buses)
    assert "insecure" in statuses(imbd.voltvar(network), network)
    result = imbd.voltvar(network, contingencies=OUTAGES)
    assert (result.status, statuses(result, network)) == ("solved", ["secure"] * 4)
    assert result.state.pg[1:] == pytest.approx([0.3, 0.6])
    assert result.cost_of_security > 0


@pytest.mark.slow
def test_voltvar_analyses_the_cases_own_state_where_it_keeps_that(monkeypatch):
    monkeypatch.setattr("pyomo_imbd.studies.voltvar._is_no_worse", lambda *given: False)
    network = twin_lines(rating=0.7)
    result = imbd.voltvar(network, contingencies=[LINE])
    assert "the case's own state" in result.message
    assert (result.status, result.security["insecure"]) == ("violating", [LINE])


@pytest.mark.slow
def test_no_soft_limit_is_broken_for_an_outage():
    network = meshed(emergency_vmin=1.03)
    result = imbd.solve(network, contingencies=OUTAGES[2:3], soft=True, fixed=True)
    assert (result.status, len(result.violations)) == ("violating", 0)


@pytest.mark.slow
def test_a_unit_that_takes_no_share_is_dispatched_for_the_reserve():
    network = twin_lines(unit_at_load(0.6, 3000), unit_at_load(1, 5000, id="2", participation=0.0))
    result = imbd.solve(network, contingencies=["generator 1 at bus 1"])
    assert result.status == "solved"
    assert result.state.pg == pytest.approx([0.6, 0.0, 0.4], abs=2e-3)
    assert list(result.binding_outages.price) == pytest.approx([40], rel=0.02)


def test_a_branch_that_is_switched_out_is_no_outage():
    m = imbd.build_model(twin_lines(unit_at_load(2, 3000)))
    m.in_service[1, 2, "1"] = 0
    result = imbd.solve(m, contingencies=[LINE, "generator 1 at bus 1"])
    assert (result.status, list(result.contingencies.index)) == ("solved", ["generator 1 at bus 1"])
    assert any("switched out: 1" in notice for notice in result.notices)


@pytest.mark.slow
def test_a_violation_too_slight_for_a_relaxed_round_is_still_mended(monkeypatch):
    monkeypatch.setattr(search, "SMALL_MODEL", search.SMALL_MODEL._replace(relaxed_tolerance=1.0))
    network = twin_lines(unit_at_load(1, 3000), rating=0.99)
    idle = imbd.SwitchedShunt(1, bank=imbd.Bank(((1, 0.1),)))
    result = imbd.solve(network.replace(switched_shunts=[idle]), contingencies=[LINE])
    assert (result.status, result.adjusted) == ("solved", 0)


def test_a_soft_limit_is_kept_however_dear_that_is():
    """Only 0.2 % of what the dear unit makes is taken off line 1-3, which is weak."""
    lines = [(1, 2, 4e-4, 5.0), (1, 3, 0.1, 0.4999), (2, 3, 0.1, 5.0), (1, 4, 0.1, 1.0)]
    network = imbd.Network(
        [imbd.Bus(number, 0.999, 1.0, reference=number == 1) for number in (1, 2, 3, 4)],
        [imbd.Branch(i, k, x=x, rating=limit, emergency_rating=5.0) for i, k, x, limit in lines],
        [
            imbd.Generator(1, pmax=2, cost=imbd.Polynomial((0, 1000))),
            unit_at_load(2, 3000),
            *(imbd.Generator(bus, pmax=0) for bus in (3, 4)),
        ],
        [imbd.Load(3, 0.9985), imbd.Load(4, 0.1)],
    )
    with_hard_limits = imbd.solve(network)
    result = imbd.solve(network, contingencies=["line 2-3 circuit 1"], soft=True)
    assert with_hard_limits.state.pg[1] > 0.1
    assert (result.status, len(result.violations)) == ("solved", 0)
    assert result.objective == pytest.approx(with_hard_limits.objective, rel=1e-3)
