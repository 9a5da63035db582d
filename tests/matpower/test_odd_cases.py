"""Three buses, with one oddity each."""

import pytest
from pytest import approx

import pyomo_imbd as imbd

CASE = """function mpc = small
mpc.baseMVA = 100;
mpc.bus = [
 1 3 0 0 0 0 1 1 0 138 1 1.05 0.95;
 2 2 20 5 0 0 1 1 0 138 1 1.05 0.95;
 3 1 120 30 0 0 1 1 0 138 1 1.05 0.95;
];
mpc.gen = [1 70 0 90 -90 1.02 100 1 200 0; 2 70 0 90 -90 1.01 100 1 200 0];
mpc.branch = [
 1 2 0.01 0.08 0.02 250 0 300 0 0 1;
 1 3 0.01 0.09 0.02 250 0 0 0 0 1;
 2 3 0.005 0.10 0 250 0 0 1 0 1;
];
mpc.gencost = [2 0 0 3 0.02 20 0; 2 0 0 3 0.03 35 0];
"""


@pytest.fixture
def read(tmp_path):
    def with_statement(statement=""):
        (tmp_path / "small.m").write_text(CASE + statement)
        return imbd.read(tmp_path / "small.m")

    return with_statement


@pytest.mark.parametrize(
    ("statement", "notice"),
    [
        ("mpc.bus(2, 2) = 3;", "reference buses are freed: 1 (the first is bus 2)"),
        ("mpc.if.map = [1 1; 1 2]; mpc.if.lims = [1 -80 80];", "interface flows are dropped"),
    ],
)
def test_a_limit_that_is_dropped_is_named(read, statement, notice):
    result = imbd.solve(read(statement))
    assert result.objective == approx(3218.86, abs=0.01)
    assert [notice in text for text in result.notices] == [True]


@pytest.mark.parametrize("formulation", ["polar", "iv"])
def test_the_reference_keeps_its_angle_and_no_price_changes(read, formulation):
    plain, turned = (
        imbd.solve(read(statement), formulation=formulation).buses
        for statement in ("", "mpc.bus(1, 9) = 30;")
    )
    assert turned.pop("va_deg").tolist() == approx((plain.pop("va_deg") + 30).tolist(), abs=1e-4)
    assert turned.price.tolist() == approx(plain.price.tolist(), abs=1e-3)


def test_a_vector_group_s_shift_changes_no_flow(read):
    radial = """mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.1 0.9; 2 1 9 4 0 0 1 1 -150 20 1 1.1 0.9];
    mpc.gen = [1 9 4 900 -900 1 100 1 900 0]; mpc.gencost = [2 0 0 2 50 0];
    mpc.branch = [1 2 0.012 0.48 0 0 0 0 1 150 1];"""
    assert imbd.solve(read(radial)).objective == approx(450.498, abs=1e-3)


def test_voltage_limits_of_zero_are_the_defaults(read):
    network = read("mpc.bus(:, 12:13) = 0;")
    assert {(bus.vmin, bus.vmax) for bus in network.buses} == {(0.9, 1.1)}
    assert network.notices == ("Voltage limits of 0 are taken as 0.9 to 1.1: 3.",)


@pytest.mark.parametrize("times", ["2, 1", "[size(mpc.gen, 1) 1]"])
def test_repmat(read, times):
    network = read(f"mpc.gencost = repmat([2 0 0 3 0.02 20 0], {times});")
    assert [unit.cost for unit in network.generators] == [read().generators[0].cost] * 2


def test_a_function_that_is_not_known_gets_a_remedy(read):
    with pytest.raises(imbd.InputError, match=r"kron.*savecase"):
        read("mpc.gencost = kron([1; 1], [2 0 0 3 0.02 20 0]);")


def test_set_points_and_emergency_ratings(read):
    assert [unit.voltage_set_point for unit in read().generators] == [1.02, 1.01]
    assert read("mpc.bus(2, 2) = 1;").generators[1].voltage_set_point is None
    assert [branch.emergency_rating for branch in read().branches] == [3, None, None]


def test_an_error_in_writing_the_case_does_not_lose_the_tables(read, tmp_path, monkeypatch):
    def fail(*_):
        raise OverflowError("a number is too large")

    network = read()
    monkeypatch.setattr(type(network.source), "solved_files", fail)
    with pytest.warns(UserWarning, match="not written, since a number is too large"):
        result = imbd.solve(network, out=tmp_path / "out")
    assert imbd.load_result(tmp_path / "out").objective == result.objective
    assert (tmp_path / "out" / "buses.csv").exists()
