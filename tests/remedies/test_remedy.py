import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pytest
from pytest import approx

import pyomo_imbd as imbd
from pyomo_imbd import Bank, Branch, Bus, Control, Generator, Load, Network, SwitchedShunt
from pyomo_imbd.cli import main
from pyomo_imbd.examples import example_folder
from pyomo_imbd.network.remedies.grid import OperatedGrid
from pyomo_imbd.studies.remedy.limits import Limits, Required
from pyomo_imbd.studies.remedy.outages import Remedying
from pyomo_imbd.studies.remedy.sensitivities import Sensitivities

LOST = "line 1-2 circuit 1"
CASE = example_folder("grid30") / "case.raw"


def corridor(rating=0.6, largest=1.0):
    """Bus 1 sends 90 MW to bus 2 over two lines without losses."""
    units = [
        Generator(1, 0, 2, -3, 3, p=0.9, voltage_set_point=1.0),
        Generator(2, 0, largest, -3, 3, p=0.4, voltage_set_point=1.0),
    ]
    lines = [Branch(1, 2, x=0.01, rating=rating, id=id) for id in "12"]
    return Network([Bus(1, 1, 1, reference=True), Bus(2, 1, 1)], lines, units, [Load(2, 1.3)])


def worst(network):
    flow = imbd.power_flow(network)
    if flow.status != "solved":
        return np.inf
    violations = flow.violations
    return max(violations.amount / np.where(violations.unit == "p.u.", 1, 100), default=0.0)


def test_an_overload_is_moved_between_two_listed_units(tmp_path):
    result = imbd.remedy(corridor(), contingencies=[LOST], out=tmp_path)
    assert result.security["remedied"] == [LOST] and result.security["insecure"] == []
    assert result.contingencies.status[LOST] == "remedied"
    assert list(result.actions) == ["contingency", "kind", "element", "before", "after", "unit"]
    assert np.allclose(result.actions[["before", "after"]], [[90, 60], [40, 70]], atol=0.1)
    loaded = imbd.load_result(tmp_path)
    assert loaded.after(LOST) == result.after(LOST) and worst(loaded.after(LOST)) < 1e-3
    assert "Controls needed most often" in (tmp_path / "report.html").read_text(encoding="utf-8")
    with pytest.raises(imbd.InputError, match="did you mean 'line 1-2 circuit 1'"):
        result.after("line 1-2")


def test_only_what_the_ramp_cannot_cover_is_shed():
    result = imbd.remedy(corridor(), contingencies=[LOST], ramp=0.2)
    assert result.remedies.shed_mw[LOST] == approx(10, abs=0.15)
    assert result.after(LOST).generators[1].p <= 0.6 + 1e-9 and worst(result.after(LOST)) < 1e-3


def test_units_that_fall_short_are_helped_by_the_least_shedding():
    result = imbd.remedy(corridor(rating=9), contingencies=["generator 1 at bus 1"])
    assert list(result.actions.kind) == ["shed"] and result.actions.after[0] == approx(
        100, abs=0.05
    )
    assert worst(result.after("generator 1 at bus 1")) < 1e-3


def test_no_actions_leave_the_outage_and_say_what_remains():
    result = imbd.remedy(corridor(), contingencies=[LOST], max_actions=0)
    assert result.security["insecure"] == [LOST] and result.security["remedied"] == []
    assert result.remedies.remaining[LOST].startswith("overload at line 1-2 circuit 2, 30")


def test_a_blackout_is_not_remedied_by_a_small_island_that_runs_on():
    units = [imbd.Generator(bus, 0, 2, -1, 1, voltage_set_point=1.0) for bus in (1, 3)]
    buses = [imbd.Bus(1, reference=True), imbd.Bus(2), imbd.Bus(3, reference=True)]
    loads = [imbd.Load(2, 1.0), imbd.Load(3, 0.1)]
    network = imbd.Network(buses, [imbd.Branch(1, 2, x=0.01)], units, loads)
    result = imbd.remedy(network, contingencies=units[:1])
    assert result.security["unsolved"] == [units[0].label] and not result.security["remedied"]


def test_a_spare_line_is_closed_only_where_that_is_allowed():
    spare = Branch(1, 2, x=0.01, rating=0.6, id="3")
    network = corridor().replace(open_branches=[spare])
    assert "switch" not in set(imbd.remedy(network, contingencies=[LOST]).actions.kind)
    result = imbd.remedy(network, contingencies=[LOST], switchable="all")
    assert result.actions.values.tolist() == [[LOST, "switch", spare.label, 0, 1, "closed"]]
    assert [branch.id for branch in result.after(LOST).branches] == ["2", "3"]


def test_a_weak_line_is_opened_in_the_intact_grid():
    network = corridor(rating=1.0)
    network = network.change(network.branches[0], rating=0.1)
    result = imbd.remedy(network, switchable="all")
    assert result.status == "solved" and result.actions.element.tolist() == [LOST]
    assert [branch.id for branch in result.after().open_branches] == ["1"]


def test_the_criteria_say_what_is_to_be_mended():
    network = corridor(rating=0.4).add(Bus(3, area=2), Branch(2, 3, x=0.01, rating=9))
    stub = ["line 2-3 circuit 1"]
    assert imbd.remedy(network, contingencies=stub).security["remedied"] == stub
    assert imbd.remedy(network, contingencies=stub, new_only=True).actions.empty
    assert imbd.remedy(network, contingencies=[LOST], areas=[2]).actions.empty
    worse = imbd.remedy(network, contingencies=[LOST], new_only=True)
    assert worse.after(LOST).generators[0].p == approx(0.45, abs=0.006)


def substations(seed):
    """Three tap changers and two banks on a ring. The source's voltage is fixed."""
    random = np.random.default_rng(seed)
    taps = Control.evenly(0.95, 1.05, 5)
    buses = [
        Bus(1, 1, 1, reference=True),
        Bus(2, 0.85, 1.1),
        *(Bus(k, 0.97, 1.03) for k in (3, 4, 5)),
    ]
    branches = [Branch(1, 2, 0.01, random.uniform(0.06, 0.12), id=id) for id in "12"]
    for k in (3, 4, 5):
        ratio = random.choice(taps.values[1:4])
        branches.append(
            Branch(2, k, 0.002, random.uniform(0.05, 0.1), ratio=ratio, tap_changer=taps)
        )
    branches += [Branch(3, 4, 0.1, 0.4), Branch(4, 5, 0.1, 0.4)]
    loads = [Load(k, random.uniform(0.1, 0.3), random.uniform(0, 0.12)) for k in (3, 4, 5)]
    banks = [SwitchedShunt(k, Bank(((2, random.uniform(0.04, 0.1)),))) for k in (3, 5)]
    source = Generator(1, 0, 5, -5, 5, voltage_set_point=1.0)
    return Network(buses, branches, [source], loads, switched_shunts=banks)


def fewest_by_enumeration(network, most):
    fields = {"tap": "ratio", "shunt": "b"}
    for count in range(most + 1):
        for devices in combinations(network.devices, count):
            for values in product(*(set(d.settings.values) - {d.prior} for d in devices)):
                changed = network
                for device, value in zip(devices, values, strict=True):
                    changed = changed.change(device.element, **{fields[device.kind]: value})
                if (state := imbd.power_flow(changed).state) is not None:
                    low, high = (network.column("buses", name) for name in ("vmin", "vmax"))
                    if np.maximum(low - state.vm, state.vm - high).max() <= 1e-3:
                        return count
    return None


@pytest.mark.slow
def test_the_lists_are_as_short_as_enumeration_finds():
    extra = []
    for network in map(substations, range(20)):
        result = imbd.remedy(network, contingencies=[LOST])
        assert worst(result.after(LOST)) <= 1e-3
        if count := len(result.actions):
            assert "shed" not in set(result.actions.kind)
            fewer = fewest_by_enumeration(network.remove(network.branches[0]), count - 1)
            extra.append(0 if fewer is None else count - fewer)
    assert len(extra) >= 15 and max(extra) <= 1 and np.mean(extra) <= 0.1


def test_what_is_not_listed_does_not_move_and_a_gang_moves_as_one():
    network = substations(1)
    taps = replace(network.branches[2].tap_changer, gang="pair")
    for branch in network.branches[2:4]:
        network = network.change(branch, ratio=1.05, tap_changer=taps)
    network = network.change(network.branches[4], ratio=0.9837)
    result = imbd.remedy(network, max_actions=2)
    ratios = [branch.ratio for branch in result.after().branches[2:5]]
    assert ratios[0] == ratios[1] < 1.05 and ratios[2] == 0.9837 and len(result.actions) == 2


def test_the_slopes_are_those_of_the_power_flow():
    network = imbd.example("grid30")
    network = imbd.power_flow(network).state.store_in(network)
    grid = OperatedGrid(network, False, None)
    start = grid.flow(grid.start)
    limits = Limits(grid, Required.intact(network, imbd.network.criteria.Criteria()), start)
    sensitivities = Sensitivities(limits, start)
    for kind in ("tap", "shunt", "voltage", "redispatch", "shed"):
        for k in [k for k, lever in enumerate(grid.levers) if lever.kind == kind][:2]:
            step = -1e-5 * np.eye(len(grid.levers))[k]
            measured = limits.excess(grid.flow(grid.start + step)) - limits.excess(start)
            assert np.allclose(sensitivities.effect(step), measured, rtol=0.01, atol=2e-7), kind


@pytest.mark.slow
def test_the_bundled_case_on_the_command_line_and_on_workers(capsys):
    assert main(["remedy", str(CASE), "--contingencies", "all", "--ramp", "10%", "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    with ThreadPoolExecutor(2) as pool:
        result = imbd.remedy(CASE, contingencies="all", ramp=0.1, executor=pool)
    assert answer["actions"] == result.to_dict()["actions"] and "Needed most" in str(result)
    before = imbd.power_flow(CASE, contingencies="all").security
    assert before["unsolved"] and {*before["insecure"], *before["unsolved"]} == {
        *answer["security"]["remedied"]
    }
    assert max(worst(result.after(label)) for label in answer["security"]["remedied"]) <= 1e-3


def test_a_time_limit_and_ctrl_c_keep_what_was_found(monkeypatch):
    both = [LOST, "line 1-2 circuit 2"]
    late = imbd.remedy(corridor(), contingencies=both, time_limit=1e-9)
    assert late.stopped == "time limit" and late.security["insecure"] == both
    remedy = Remedying.remedy

    def interrupted(self, contingency):
        if contingency.label != LOST:
            raise KeyboardInterrupt
        return remedy(self, contingency)

    monkeypatch.setattr(Remedying, "remedy", interrupted)
    result = imbd.remedy(corridor(), contingencies=both, on_interrupt="return")
    assert result.stopped == "interrupt" and result.security["remedied"] == [LOST]


@pytest.mark.slow
def test_pandapower_confirms_the_remedies(tmp_path):
    pandapower = pytest.importorskip("pandapower")
    net = pytest.importorskip("pandapower.networks").create_cigre_network_mv()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
    net.switch["closed"] = True
    steps = {"tap_min": -9, "tap_max": 9, "tap_neutral": 0, "tap_pos": 0, "tap_step_percent": 1.25}
    net.trafo = net.trafo.assign(tap_side="hv", tap_changer_type="Ratio", **steps)
    network = imbd.read(net)
    lines = [branch for branch in network.branches if not branch.is_transformer]
    result = imbd.remedy(network, contingencies=lines)
    assert len(result.security["remedied"]) >= 3
    for label in result.security["remedied"]:
        imbd.power_flow(result.after(label), out=tmp_path)
        changed = pandapower.from_json(str(tmp_path / "solved.json"))
        pandapower.runpp(changed, numba=False)
        assert changed.res_bus.vm_pu.dropna().between(0.949, 1.051).all()
        assert changed.line.in_service.sum() < len(net.line)
