from math import inf

import pytest
from matpower_samples import read_text

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import read
from pyomo_imbd.network import Bank, Branch, Bus, Control, DcLine, Generator, Load, SwitchedShunt
from pyomo_imbd.network.editing import forget_priors, hold_dispatch


@pytest.fixture
def network(tmp_path):
    return read_text(tmp_path)


def limits(network):
    return [(unit.pmin * 50, unit.pmax * 50) for unit in network.generators]


def test_changes_make_copies_and_add_up(network):
    load = network.find(Load, 30)
    edited = network.change(load, p=2.0).change(load, q=1.0)
    assert (edited.find(Load, 30), network.find(Load, 30)) == (Load(30, 2.0, 1.0), load)


def test_a_renamed_network_is_a_copy_that_later_changes_leave_alone(network):
    name, loads = network.name, network.column("loads", "p")
    renamed = network.replace(name="other", notices=iter(["Renamed."]))
    assert (renamed, renamed.name, renamed.notices) == (network, "other", ("Renamed.",))
    assert 2.0 in renamed.change(network.find(Load, 30), p=2.0).column("loads", "p")
    assert (network.name, list(network.column("loads", "p"))) == (name, list(loads))


def test_a_removed_bus_takes_what_touches_it(network):
    smaller = network.remove(network.find(Bus, 20))
    assert (len(smaller.branches), len(smaller.generators), len(smaller.loads)) == (3, 1, 2)


def test_mistakes_are_named(network):
    assert network.find(Branch, 30, 10, id="2").ratio == 0.975
    for mistake, cause in [
        (lambda: network.find(Branch, 10, 30), "more than one"),
        (lambda: network.find(Generator, 30), "no Generator at 30"),
        (lambda: network.add(Load(99)), "no bus 99"),
        (lambda: network.add(Load(30)), "twice"),
        (lambda: network.remove(Load(10)), "not in this network"),
    ]:
        with pytest.raises(InputError, match=cause):
            mistake()


def test_taps_go_on_every_transformer_and_leave_its_ratio(network):
    tapped = read(network, taps="0.98:1.1:7")
    assert [(d.index, d.prior) for d in tapped.devices] == [(1, 1), (2, 0.975), (3, 1)]
    assert tapped.devices[0].settings.values == pytest.approx([0.98 + k / 50 for k in range(7)])
    assert "outside the declared tap range: 1" in tapped.notices[0]


def test_limits(tmp_path):
    network = read_text(tmp_path, voltage="0,95:1,05", rating="b", line_limits="current")
    assert {(bus.vmin, bus.vmax) for bus in network.buses} == {(0.95, 1.05)}
    assert [b.rating * 50 for b in network.branches[:2]] == [130, inf]
    assert [b.current_limited for b in network.branches] == [True, False, False, False, True]


@pytest.mark.parametrize(
    ("option", "value"),
    [
        *(("taps", v) for v in ("0.9:1.1", "1.1:0.9:3", "0.9:1.1:0", "0.9:1.1:1e9", "nan:1:3", 5)),
        *(("voltage", v) for v in ("low:high", "95:105", (0, 1))),
        ("rating", "D"),
        ("line_limits", "amps"),
        ("dialect", "go2"),
    ],
)
def test_bad_options(tmp_path, option, value):
    with pytest.raises(InputError, match=option):
        read_text(tmp_path, **{option: value})


def test_forgetting_priors_leaves_locked_devices(network):
    network = read(network, taps=(0.9, 1.0, 3)).add(SwitchedShunt(45, Bank(((2, 0.1),)), 0.2))
    network = network.change(network.branches[2], tap_changer=Control((0.9, 1.0), locked=True))
    neutral = forget_priors(network)
    assert [b.ratio for b in neutral.branches] == pytest.approx([1, 0.95, 0.975, 0.95, 1])
    assert neutral.switched_shunts[0].b == 0


def test_the_reference_takes_up_the_losses_within_its_limits(network):
    held = hold_dispatch(network.add(DcLine(10, 45, p=0.1)))
    assert limits(held) == [(0, 150), (40, 40)]
    assert (held.dc_lines[0].pmin, held.dc_lines[0].pmax, held.notices) == (0.1, 0.1, ())


@pytest.mark.parametrize("changes", [{"pmax": 0.5}, {"pmin": 1.1, "pmax": 1.1}])
def test_meaningless_limits_of_the_reference_are_lifted(network, changes):
    held = hold_dispatch(network.change(network.generators[0], **changes))
    assert limits(held) == [(-inf, inf), (40, 40)]
    assert "lifted" in held.notices[0]


def test_each_island_has_something_to_take_up_its_losses(network):
    units = Generator(2, pmax=1, p=0.5), Generator(2, pmax=2, p=0.2, id="2")
    islands = Bus(1, reference=True), Bus(2), Branch(1, 2, x=0.1), Bus(3), DcLine(10, 3, p=0.1)
    held = hold_dispatch(network.add(*islands, *units))
    assert limits(held)[2:] == [(25, 25), (0, 100)]
    assert held.dc_lines[0].pmax == inf
