"""DC lines, FACTS devices and substations."""

from dataclasses import replace
from math import inf

import numpy as np
import pytest
from pytest import approx
from raw_text import (
    Raw,
    fed,
    mismatch_mva,
    shaken,
    substation,
    with_dc,
    with_facts,
    with_vsc,
    written,
)

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import psse
from pyomo_imbd.network import State
from pyomo_imbd.network.physics import flows


@pytest.mark.parametrize(("mode", "demand"), [(1, 100.4), (1, -100.0), (2, 200.0)])
def test_a_dc_line_carries_its_schedule_however_that_is_given(mode, demand, tmp_path):
    (link,) = with_dc(fed(), mode, demand).read(tmp_path).dc_lines
    assert (link.pmin, link.pmax, link.loss_fixed) == approx((1.004, 1.004, 0.004))
    # The textbook estimate: the power factor is the DC voltage over the no-load voltage.
    power_factor = 500 / (2 * 1.3505 * 1.01 * 230 * 0.9)
    assert link.q_to == approx(-np.tan(np.arccos(power_factor)), rel=0.01)


def test_a_blocked_dc_line_is_left_out(tmp_path):
    assert with_dc(fed(), mode=0).read(tmp_path).dc_lines == ()


def test_the_converters_of_a_solved_sample_balance_their_buses(shared):
    network = psse.read(shared / "cases/formats/powsybl/IEEE300Bus.raw")
    mismatch = flows(network, State.stored_in(network)).mismatch
    assert max(abs(mismatch[network.bus_index[bus]]) for bus in (119, 120)) < 0.01


def test_a_vsc_line_has_its_losses_and_its_reactive_modes(tmp_path):
    (link,) = with_vsc(fed()).read(tmp_path).dc_lines
    assert (link.p, link.loss_fixed) == approx((0.403, 0.006))
    assert (link.q_from_min, link.q_from_max) == approx((0.403 * 0.75,) * 2)
    assert (link.q_to_min, link.q_to_max) == (-0.5, 0.6)


def test_a_link_that_alone_feeds_an_island_follows_its_demand(tmp_path):
    network = with_dc(Raw().generator(1).line(1, 2).load(3, 90.0, 20.0)).read(tmp_path)
    (link,) = network.dc_lines
    assert (link.pmax, link.p - link.loss_fixed, link.q_to) == approx((inf, 0.9, 0.2))


def test_facts_devices(tmp_path):
    network = with_facts(fed()).read(tmp_path)
    source, (link,) = network.generators[-1], network.dc_lines
    assert (source.bus, source.pmax, source.qmin, source.qmax) == (2, 0, -0.5, 0.5)
    assert (link.key, link.p, link.loss_fixed, link.q_to) == ((1, 3, "UPFC"), 0.3, 0, 0.05)
    assert [branch.x for branch in network.branches] == [0.1, 0.1, -0.02]


def test_converters_do_the_same_in_the_written_case(tmp_path):
    case = with_vsc(with_dc(fed())).add("facts", "'STATCOM', 2, 0, 1, 0, 0, 1.0, 50")
    network = case.load(2).load(3).load(1).read(tmp_path)
    state = shaken(network)
    state.qg[-1], state.dc_q_to[1] = 0.3, -0.2
    missing = flows(network, state).mismatch
    loads = [
        replace(load, p=load.p - gap.real, q=load.q - gap.imag)
        for load, gap in zip(network.loads, missing[network.places("loads")], strict=True)
    ]
    again = written(network.replace(loads=loads), state, tmp_path / "out")
    assert mismatch_mva(again) < 1e-6
    assert (again.generators[-1].q, again.dc_lines[1].q_to) == approx((0.3, -0.2))


def test_open_switches_may_cut_off_only_what_is_out_of_service(tmp_path):
    assert len(substation(1).read(tmp_path).loads) == 1
    assert len(substation(0, load_on=0).read(tmp_path).loads) == 0
    with pytest.raises(InputError, match="substation EAST split bus 2"):
        substation(0).read(tmp_path)
