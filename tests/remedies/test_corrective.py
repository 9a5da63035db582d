from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linprog

import pyomo_imbd as imbd
from pyomo_imbd import Branch, Bus, Generator, Load, Network, Polynomial
from pyomo_imbd.studies.remedy import dispatch
from pyomo_imbd.studies.remedy.cuts import CorrectiveScreening
from pyomo_imbd.studies.security.decomposition import Decomposition

LOST = ["line 1-2 circuit 1"]


def corridor():
    """Power at 10 per MWh comes over two lines of 60 MW, to 130 MW of load beside a unit at 30."""
    units = [
        Generator(bus, 0, 2, -3, 3, Polynomial((0.0, price)), voltage_set_point=1.0)
        for bus, price in ((1, 1000.0), (2, 3000.0))
    ]
    lines = [Branch(1, 2, x=0.01, rating=0.6, id=id) for id in "12"]
    return Network([Bus(1, 1, 1, reference=True), Bus(2, 1, 1)], lines, units, [Load(2, 1.3)])


@pytest.mark.slow
@pytest.mark.parametrize(("ramp", "sent"), [(0.0, 60), (0.1, 80), (None, 120)])
def test_the_corridor_carries_one_rating_and_the_ramp(ramp, sent, tmp_path):
    result = imbd.solve(corridor(), contingencies=LOST, corrective=True, ramp=ramp, out=tmp_path)
    assert result.status == "solved" and result.security["remedied"] == LOST * (ramp != 0)
    assert result.objective == approx(10 * sent + 30 * (130 - sent), abs=3)
    assert result.cost_of_security == approx(20 * (120 - sent), abs=3)
    assert set(result.actions.kind) <= {"redispatch"}
    after = imbd.power_flow(imbd.load_result(tmp_path).after(LOST[0]))
    assert after.generators.p_mw.iloc[0] == approx(60, abs=0.1)


@pytest.mark.slow
def test_a_unit_is_held_back_for_its_room_to_ramp():
    """Bus 2 needs 90 MW of its own after the outage, and gets 5 and 20 of them by ramping."""
    network = corridor().replace(loads=[Load(2, 1.5)])
    network = network.change(network.generators[0], pmax=4.0)
    network = network.add(Generator(2, 0, 0.5, -3, 3, Polynomial((0.0, 2000.0)), id="2"))
    result = imbd.solve(network, contingencies=LOST, corrective=True, ramp=0.1)
    assert result.status == "solved"
    assert result.generators.p_mw.tolist() == approx([85, 20, 45], abs=0.15)
    assert result.binding_outages.price.tolist() == approx([30 - 10], rel=0.02)


def mesh(seed):
    """Short lossless lines between buses at 1 p.u., so that a DC power flow is nearly exact."""
    random = np.random.default_rng(seed)
    ends = [*((k, (k + 1) % 6) for k in range(6)), (0, 3), (1, 4)]
    lines = [
        Branch(*pair, x=random.uniform(0.005, 0.02), rating=random.uniform(0.5, 0.8))
        for pair in ends
    ]
    units = [
        Generator(
            k, 0, random.uniform(0.9, 2), -3, 3, Polynomial((0.0, price)), voltage_set_point=1
        )
        for k, price in enumerate(random.uniform(1000, 5000, 6))
    ]
    loads = [Load(k, random.uniform(0.3, 0.9)) for k in range(6)]
    return Network([Bus(k, 1, 1, reference=k == 0) for k in range(6)], lines, units, loads)


def least_cost_by_blocks(network, ramp):
    """One linear program, with a dispatch for the intact grid and one for each line that is out."""
    column, count = network.column, len(network.branches) + 1
    incidence = np.eye(6)[column("branches", "from_bus", int)]
    incidence -= np.eye(6)[column("branches", "to_bus", int)]
    load, largest = column("loads", "p"), column("generators", "pmax")
    rows, limits = [], []
    for k, block in enumerate(np.eye(count)):
        by_angle = incidence * ((np.arange(1, count) != k) / column("branches", "x"))[:, None]
        factors = by_angle @ np.linalg.pinv(incidence.T @ by_angle)
        for sign in (1, -1):
            rows += [
                np.kron(block, sign * factors),
                np.kron(block - np.eye(count)[0], sign * np.eye(6)),
            ]
            limits += [column("branches", "rating") + sign * factors @ load, ramp * largest]
    prices = np.zeros(6 * count)
    prices[:6] = [unit.cost.coefficients[1] for unit in network.generators]
    balance = np.kron(np.eye(count), np.ones(6)), np.full(count, load.sum())
    bounds = np.c_[np.zeros(6 * count), np.tile(largest, count)]
    return linprog(prices, np.vstack(rows), np.concatenate(limits), *balance, bounds).fun


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_cost_is_that_of_one_model_with_a_block_for_each_outage(seed, monkeypatch):
    monkeypatch.setattr(dispatch, "_LONG_LIST", 30 * (seed % 2))
    network = mesh(seed)
    result = imbd.solve(network, contingencies=network.branches, corrective=True, ramp=0.1)
    least, preventive = (least_cost_by_blocks(network, ramp) for ramp in (0.1, 0))
    assert result.status == "solved" and result.cost_of_security > 0 and least < 0.99 * preventive
    assert result.objective == approx(least, rel=1e-3)
    for label in result.security["remedied"]:
        sent = result.after(label).column("generators", "p") - result.state.pg
        assert (abs(sent) <= 0.1 * network.column("generators", "pmax") + 1e-6).all()


@pytest.mark.slow
def test_a_lost_unit_leaves_the_response_and_the_ramp():
    """The lines carry 120 MW at most, so a third unit must give 30 once the second is lost.

    It gets a fifth of the lost 30 MW by itself, and 5 more by ramping.
    """
    network = corridor().replace(loads=[Load(2, 1.5)])
    network = network.add(Generator(2, 0, 0.5, -3, 3, Polynomial((0.0, 9000.0)), id="2"))
    network = network.change(network.generators[1], pmax=0.3, cost=Polynomial((0.0, 500.0)))
    lost = [network.generators[1]]
    result = imbd.solve(network, contingencies=lost, corrective=True, ramp=0.1)
    assert result.status == "solved"
    assert result.generators.p_mw.tolist() == approx([101, 30, 19], abs=0.15)


@pytest.mark.slow
def test_ctrl_c_in_the_search_keeps_the_remedies_at_the_plain_optimum(monkeypatch):
    def interrupted(self, places):
        raise KeyboardInterrupt

    monkeypatch.setattr(CorrectiveScreening, "analyse", interrupted)
    network = mesh(0)
    options = {"corrective": True, "ramp": 0.1, "on_interrupt": "return"}
    result = imbd.solve(network, contingencies=network.branches, **options)
    assert (result.stopped, result.status, result.cost_of_security) == ("interrupt", "violating", 0)
    assert result.security["remedied"] and result.security["insecure"]


@pytest.mark.slow
def test_the_preventive_search_is_given_up_only_where_it_is_far_dearer(monkeypatch):
    def solved():
        seen = []
        result = imbd.solve(corridor(), callback=seen.append, **options)
        assert [step.objective for step in seen] == result.path.objective.tolist()
        return result.objective, len(seen)

    options = {"contingencies": LOST, "corrective": True, "ramp": 0.25}
    cost, steps = solved()
    monkeypatch.setattr(dispatch, "_FAR_DEARER", 10.0)
    cost_in_full, steps_in_full = solved()
    assert cost == cost_in_full == approx(10 * 110 + 30 * 20, abs=3) and steps < steps_in_full


@pytest.mark.slow
def test_a_time_limit_ends_the_dispatch_with_every_outage_analysed(monkeypatch):
    """The clock runs out as the search for a dispatch begins."""
    start_at = Decomposition.start_at

    def late(self, plain):
        self.stopper.began -= 3600
        return start_at(self, plain)

    monkeypatch.setattr(Decomposition, "start_at", late)
    network = mesh(0)
    options = {"corrective": True, "ramp": 0.1, "time_limit": 3600}
    result = imbd.solve(network, contingencies=network.branches, **options)
    assert (result.stopped, result.status) == ("time limit", "violating")
    assert result.security["remedied"] and not result.security["unsolved"]
    assert result.objective == approx(imbd.solve(network).objective)


@pytest.mark.slow
def test_processes_and_a_cluster_give_the_answers_of_one_process():
    from distributed import LocalCluster

    network = mesh(1)
    options = {"contingencies": network.branches, "ramp": 0.1}

    def answers(**workers):
        solved = imbd.solve(network, corrective=True, **options, **workers)
        mended = imbd.remedy(imbd.solve(network).state.store_in(network), **options, **workers)
        secure = imbd.solve(network, contingencies=network.branches, **workers)
        assert len(solved.actions) and len(mended.actions) and secure.objective > solved.objective
        actions = [each.to_dict()["actions"] for each in (solved, mended)]
        return solved.objective, secure.objective, actions

    alone = answers(jobs=1)
    assert answers(jobs=2) == alone
    shape = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", scheduler_port=0, silence_logs=50, **shape) as cluster:
        assert answers(scheduler=cluster.scheduler_address) == alone


@pytest.mark.slow
def test_shedding_is_no_correction():
    network = corridor()
    network = network.change(network.generators[1], pmax=0.5)
    result = imbd.solve(network, contingencies=LOST, corrective=True)
    assert result.status == "violating" and result.security["insecure"] == LOST


@pytest.mark.slow
def test_workers_give_the_same_preventive_dispatch():
    network, lines = imbd.example("grid30"), ["line 1-3 circuit 1", "line 5-6 circuit 1"]
    here = imbd.solve(network, contingencies=lines, fixed=True)
    with ThreadPoolExecutor(2) as pool:
        there = imbd.solve(network, contingencies=lines, fixed=True, executor=pool)
    assert here.cost_of_security > 0 and there.objective == approx(here.objective, rel=1e-9)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"corrective": True}, "give contingencies"),
        ({"jobs": 2}, "give contingencies"),
        ({"contingencies": LOST, "ramp": 0.1}, "give corrective"),
    ],
)
def test_an_option_that_would_do_nothing_is_refused(keywords, cause):
    with pytest.raises(imbd.InputError, match=cause):
        imbd.solve(corridor(), **keywords)
