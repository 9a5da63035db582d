from concurrent.futures import ThreadPoolExecutor

import pytest
from pytest import approx

import pyomo_imbd as imbd
from pyomo_imbd import Branch, Bus, Generator, Load, Network, Polynomial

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
