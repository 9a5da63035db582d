"""Transformers, against their description in kV and ohms."""

from itertools import product
from math import hypot, radians

import numpy as np
import pytest
from pytest import approx
from raw_text import Raw

from pyomo_imbd.network import State
from pyomo_imbd.network.physics import flows

BUS_KV, NOMINAL_KV, TAPPED_KV = (230.0, 115.0), (220.0, 121.0), (225.5, 118.58)
MVA, R, X, G, B = 60.0, 0.004, 0.11, 0.001, -0.006


@pytest.mark.parametrize(("cw", "cz", "cm"), list(product((1, 2, 3), (1, 2, 3), (1, 2))))
def test_all_units_describe_one_transformer(cw, cz, cm, tmp_path):
    unit = {1: BUS_KV, 2: (1, 1), 3: NOMINAL_KV}[cw]
    near, far = (
        {"v": kv / per, "nominal": nominal}
        for kv, per, nominal in zip(TAPPED_KV, unit, NOMINAL_KV, strict=True)
    )
    near |= {"angle": 30.0, "cod": 1, "limits": (203.5 / unit[0], 247.5 / unit[0]), "n": 9}
    z = {1: (R * 100 / MVA, X * 100 / MVA), 2: (R, X), 3: (R * MVA * 1e6, hypot(R, X))}[cz]
    siemens = complex(G, B) * MVA / NOMINAL_KV[0] ** 2
    on_system = siemens * BUS_KV[0] ** 2 / 100
    mag = {1: (on_system.real, on_system.imag), 2: (G * MVA * 1e6, hypot(G, B))}[cm]
    case = Raw().transformer((1, 2), near, far, z=(*z, MVA), units=(cw, cz, cm), mag=mag)
    network = case.read(tmp_path)

    high, low = 1.01 * np.exp(1j * radians(-2)) * np.array(BUS_KV)
    induced = high / np.exp(1j * radians(30)) * TAPPED_KV[1] / TAPPED_KV[0]
    current = (induced - low) / (complex(R, X) * TAPPED_KV[1] ** 2 / MVA)
    flow = flows(network, State.stored_in(network))
    entering = induced * current.conjugate() + abs(high) ** 2 * siemens.conjugate()
    assert 100 * flow.from_end[0] == approx(entering)
    assert 100 * flow.to_end[0] == approx(-low * current.conjugate())
    (tap,) = network.devices
    assert tap.settings.values[4] == approx(tap.prior)
    assert tap.settings.values[0] / tap.prior == approx(203.5 / 225.5)


def three_winding(z=(0, 0.1, 50, 0, 0.05, 25, 0, 0.4, 100, 1.03, -5.0), **more):
    return Raw().transformer((1, 2, 3), {}, {}, {"cod": 1}, z=z, units=(1, 2, 1), **more)


def test_a_star_can_have_a_leg_without_impedance_or_with_a_negative_one(tmp_path):
    network = three_winding(mag=(0.001, -0.01)).read(tmp_path)
    assert [leg.x for leg in network.branches] == approx([0.2, 0.0, 0.2])
    assert [leg.is_tie for leg in network.branches] == [False, True, False]
    assert [leg.from_shunt for leg in network.branches] == [0.001 - 0.01j, 0, 0]
    assert [device.key for device in network.devices] == [(3, 11, "1")]
    star = network.buses[-1]
    assert (star.star, star.vm, star.va) == (True, 1.03, radians(-5))
    negative = three_winding((0, 0.1, 100, 0, 0.1, 100, 0, 0.3, 100)).read(tmp_path)
    assert [leg.x for leg in negative.branches] == approx([0.15, -0.05, 0.15])


@pytest.mark.parametrize(
    ("status", "buses"), [(0, []), (1, [1, 2, 3]), (2, [1, 3]), (3, [1, 2]), (4, [2, 3])]
)
def test_each_winding_has_its_status(status, buses, tmp_path):
    network = three_winding(on=status).read(tmp_path)
    assert [leg.from_bus for leg in network.branches] == buses
    assert len(network.buses) == 3 + bool(buses)


def test_a_star_point_takes_no_bus_s_number(tmp_path):
    network = three_winding().bus(11).bus(999997, kind=4).read(tmp_path)
    assert network.buses[-1].number > 999997


@pytest.mark.parametrize(
    ("dialect", "moving"),
    [
        ("psse", {1: "tap", 2: "tap", 3: "shift"}),
        ("go2", {-3: "shift", -1: "tap", 1: "tap", 3: "shift"}),
        ("go1", {}),
    ],
)
def test_which_codes_move(dialect, moving, tmp_path):
    case = Raw()
    for code in range(-5, 6):
        case.transformer((1, 2), {"cod": code}, name=code)
    devices = case.read(tmp_path, dialect=dialect).devices
    assert {int(device.element.id): device.kind for device in devices} == moving


def test_a_locked_control_keeps_its_positions(tmp_path):
    control = Raw().transformer((1, 2), {"cod": -1}).read(tmp_path).branches[0].tap_changer
    assert control.locked and len(control.values) == 33


@pytest.mark.parametrize(
    "oddity",
    [{"n": 0}, {"n": 1}, {"limits": (0, 0)}, {"limits": (1.1, 0.9)}, {"limits": (207, 253)}],
)
def test_a_control_without_a_usable_range_stays_put(oddity, tmp_path):
    network = Raw().transformer((1, 2), {"v": 1.02, "cod": 1, **oddity}).read(tmp_path)
    assert not network.devices and network.branches[0].ratio == 1.02
    assert any("no usable" in notice for notice in network.notices)


def test_a_ratio_outside_its_9999_positions_is_kept_as_the_prior(tmp_path):
    network = Raw().transformer((1, 2), {"v": 1.15, "cod": 1, "n": 9999}).read(tmp_path)
    (tap,) = network.devices
    assert (tap.prior, tap.home, len(tap.settings.values)) == (1.15, 1.1, 9999)
    assert any("outside RMI to RMA" in notice for notice in network.notices)


@pytest.mark.parametrize("revision", [33, 34, 35])
@pytest.mark.parametrize("points", [2, 5, 6, 7, 11])
def test_correction_tables_follow_the_winding_s_ratio_or_angle(revision, points, tmp_path):
    def table(low, high):
        return list(zip(np.linspace(low, high, points), np.linspace(1, 2, points), strict=True))

    case = Raw(revision).table(1, table(0.9, 1.1)).table(2, table(-40, 0))
    case.transformer((1, 2), {"v": 1.05, "cod": 1, "table": 1}, {"v": 0.8})
    case.transformer((1, 3), {"angle": -10, "cod": 3, "limits": (-30, 30), "table": 2})
    case.transformer((2, 3), {"angle": -30, "table": 2})
    branches = case.read(tmp_path).branches
    assert [b.correction.factor(b.ratio, b.shift) for b in branches] == approx([1.75, 1.75, 1.25])


def test_a_complex_correction_turns_the_impedance_of_a_fixed_transformer(tmp_path):
    case = Raw(35).table(1, [(0.9, 1 + 0.2j), (1.1, 1)]).transformer((1, 2), {"table": 1})
    (branch,) = case.read(tmp_path).branches
    assert complex(branch.r, branch.x) == approx((0.002 + 0.08j) * (1 + 0.1j))
