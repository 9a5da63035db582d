import pytest
from pytest import approx

import pyomo_imbd as imbd
from pyomo_imbd import Branch, Bus, Generator, Load, Network, Polynomial

pytestmark = pytest.mark.slow
LOST = ["line 1-2 circuit a"]


def corridor():
    """Cheap power crosses two circuits. Bus 3, in another area, is behind a weak spur."""
    buses = [Bus(k, 0.9, 1.1, k == 1, base_kv=138, area=1 + (k == 3)) for k in (1, 2, 3)]
    lines = [Branch(1, 2, 0, 0.2, rating=0.6, id=id) for id in "ab"]
    units = [
        Generator(1, 0, 3, -2, 2, Polynomial((0, 1000)), p=0.5, voltage_set_point=1.0),
        Generator(2, 0, 3, 0, 0, Polynomial((0, 3000)), p=0.5, participation=0.0),
    ]
    spur = Branch(2, 3, 0, 0.01, rating=0.5, emergency_rating=0.1)
    return Network(buses, [*lines, spur], units, [Load(2, 0.8), Load(3, 0.2)])


@pytest.mark.parametrize("criteria", [{"new_only": True}, {"emergency_rating": "A"}])
def test_a_standing_overload_need_not_stop_the_dispatch(criteria):
    assert imbd.solve(corridor(), contingencies=LOST).status == "violating"
    result = imbd.solve(corridor(), contingencies=LOST, **criteria)
    assert result.status == "solved" and result.outage_violations.empty
    assert result.generators["p_mw"].iloc[0] == approx(59.7, abs=0.4)
    assert imbd.voltvar(corridor(), contingencies=LOST, **criteria).security["insecure"] == []


def test_what_is_not_watched_costs_nothing():
    network = corridor()
    result = imbd.solve(network, contingencies=LOST, areas=[2], new_only=True)
    assert (result.status, result.cost_of_security) == ("solved", 0)


def test_the_largest_change_of_voltage_binds():
    asked = {"contingencies": LOST, "new_only": True, "max_voltage_change": 0.002}
    result = imbd.solve(corridor(), **asked)
    assert result.status == "solved"
    assert "largest voltage drop" in set(result.binding_outages["kind"])
    held = result.state.store_in(result.network)
    held = held.change(held.generators[0], voltage_set_point=result.state.vm[0])
    after = imbd.power_flow(held.remove(held.branches[0])).state
    assert 0.0015 < (result.state.vm - after.vm).max() < 0.003


def test_a_list_may_move_load_and_close_a_branch(tmp_path):
    network = corridor().replace(open_branches=[Branch(1, 3, 0, 0.2, rating=2)])
    block = "CONTINGENCY {}\nOPEN LINE FROM 1 TO 2 CKT a\n{}\nEND\n"
    text = block.format("A", "RAISE BUS 2 LOAD BY 10 MW") + block.format(
        "B", "CLOSE LINE FROM 1 TO 3"
    )
    (tmp_path / "list.con").write_text(text)
    result = imbd.solve(network, contingencies=tmp_path / "list.con", emergency_rating="A")
    assert result.status == "solved" and any("close a branch" in n for n in result.notices)
    assert result.generators["p_mw"].iloc[0] == approx(49.7, abs=0.4)


def test_voltvar_spends_its_one_move_on_the_area_that_is_watched():
    buses = [Bus(1, reference=True, area=1), *(Bus(k, 0.97, 1.05, area=k) for k in (2, 3))]
    taps = imbd.Control.evenly(0.9, 1.1, 21)
    feeders = [Branch(1, k, 0.01, 0.1, tap_changer=taps) for k in (2, 3)]
    buses += [
        Bus(k, 0.9, 1.0, area=2) for k in range(4, 12)
    ]  # These keep the plant at its voltage.
    feeders += [Branch(1, k, 0, 0.01) for k in range(4, 12)]
    loads = [Load(2, 0.5, 0.3), Load(3, 0.8, 0.6)]
    network = Network(buses, feeders, [Generator(1, 0, 5, p=1.3, voltage_set_point=1.0)], loads)
    for areas, left in ((None, "bus 2"), ([2], "bus 3")):
        result = imbd.voltvar(network, max_moves=1, areas=areas)
        (row,) = result.violations.itertuples()
        assert (row.element, row.new) == (left, False) and row.before == approx(row.after, abs=1e-4)
