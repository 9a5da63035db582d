"""What planners' RAW files hold: odd records, jumpers, set points, bands and unmodelled devices."""

import re
from math import inf

import pytest
from pytest import approx
from raw_text import (
    LIGHTER,
    SOLVED,
    UNMODELLED,
    Raw,
    everything,
    fed,
    jumpered,
    mismatch_mva,
    read_text,
    solved,
    with_dc,
    with_unmodelled,
    with_vsc,
    written,
)

import pyomo_imbd as imbd
from pyomo_imbd.formats import psse
from pyomo_imbd.network import Band, State
from pyomo_imbd.network.physics import flows

OPTIMUM = 76.0409


def noticed(network, words):
    return any(re.search(words, notice) for notice in network.notices)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0, 100.0, 33", "1, 100.0, 33"),
        ("'B2'", "'6' MILL     '"),
        ("'B2'", "'6' X 8' MILL'"),
        ("'B2'", "'PIER 6''"),
        ("0 / END OF LOAD DATA, BEGIN BUS DATA", "'0'"),
        ("0.005,0.05\n", "0.005,0.05\n2,77,'1',0.006,0.06,0,0,0,0,0,0,0,0,0\n"),
        ("1,0\n", "1,0\n2,77,0,'1',1,1,1,0,0,2,'T',0\n0,0.1\n1\n1\n"),
        ("999,0\n", "999,0\n3,'1',40,10,50,-50,1.0,0,100,0,1,0,0,1,1,100,80,0\n"),
    ],
)
def test_an_odd_file_has_the_plain_one_s_optimum(old, new, tmp_path):
    text = solved().text()
    assert old in text
    network = read_text(tmp_path, text.replace(old, new))
    assert mismatch_mva(network) < 1e-4
    assert imbd.solve(network).objective == approx(OPTIMUM, abs=1e-4)


@pytest.mark.parametrize("degrees", [150, 180])
def test_a_radial_shift_changes_no_flow(degrees, tmp_path):
    shifted = [*SOLVED["transformer"][:2], f"1,0,{degrees}", "1,0"]
    result = imbd.solve(solved(transformer=shifted).read(tmp_path))
    assert result.objective == approx(OPTIMUM, abs=1e-4)


def test_an_apostrophe_stays_in_its_name_and_blanks_still_separate(tmp_path):
    assert Raw().bus(4, name="'6' MILL  '").read(tmp_path).buses[3].name == "6' MILL"
    assert everything().read(tmp_path) == read_text(
        tmp_path, everything().text().replace(", ", " ")
    )


def test_a_true_change_case_is_refused(tmp_path):
    for case in solved(bus=[]), solved().load(9):
        with pytest.raises(imbd.InputError, match="only holds changes"):
            read_text(tmp_path, "1" + case.text()[1:])


def test_a_machine_on_a_load_bus_is_named_and_stays_out_of_the_written_case(tmp_path):
    network = solved().generator(3).read(tmp_path)
    assert len(network.generators) == 1 and noticed(network, "type 1.*generator 1 at bus 3, 30 MW")
    network = network.add(imbd.Generator(3, id="9"))
    again = written(network, State.stored_in(network), tmp_path / "out")
    assert [unit.key for unit in again.generators] == [(1, "1"), (3, "9")]


def test_records_that_repeat_an_id_all_count(tmp_path):
    halves = {
        "branch": ["1,2,'1',9,9,0,0,0,0,0,0,0,0,0", *["1,2,'1',0.01,0.1"] * 2],
        "transformer": ["2,3,0,'1'", "0.004,0.16,100", "1,0,0", "1,0"] * 2,
        "load": [*LIGHTER, "3,'1',1,1,1,60,20"],
    }
    network = solved(**halves).read(tmp_path)
    assert [branch.id for branch in network.branches] == ["1", "1#2"] * 2
    assert mismatch_mva(network) < 1e-4 and noticed(network, "repeat an id.*: 3 ")
    assert written(network, State.stored_in(network), tmp_path / "out") == network
    with pytest.raises(imbd.InputError, match="duplicate load"):
        solved(**halves).read(tmp_path, dialect="go2")


def test_a_jumper_carries_what_its_far_bus_draws(tmp_path):
    network = jumpered().read(tmp_path)
    assert mismatch_mva(network) < 1e-4 and noticed(network, "Jumpers.*3-4")
    assert imbd.solve(network).objective == approx(OPTIMUM, abs=1e-4)


def test_what_is_a_jumper(tmp_path):
    def is_tie(text):
        return read_text(tmp_path, text).branches[1].is_tie

    assert not is_tie(jumpered(x=2e-4).text())
    assert not is_tie(jumpered(angle=-5.003).text())
    assert is_tie(jumpered(34, x=2e-4).text().replace("THRSHZ=0.0001", "THRSHZ=0.0003"))
    assert not is_tie(jumpered(34).text().replace("THRSHZ=0.0001", "THRSHZ=0"))


def test_revision_36(tmp_path):
    case = Raw(36).line(1, 2, bypassed=1).line(1, 2, name="2").switch(2, 3)
    case.add("droop", "'D', 1").add("interface", "'NORTH', 1, 1, 100")
    case.generator(1, wind=(0, 1.0, "'D'"))
    network = case.read(tmp_path)
    assert [(b.is_tie, b.rating) for b in network.branches] == [(True, 3), (False, 3), (True, 0.9)]
    assert network.generators[0].voltage_set_point == 1.01
    assert noticed(network, "interfaces are dropped") and noticed(network, "droop")


@pytest.mark.parametrize("section", UNMODELLED)
def test_what_is_not_modelled_is_held_at_its_stored_injection(section, tmp_path):
    assert with_unmodelled(solved(), section, on=0).read(tmp_path) == solved().read(tmp_path)
    network = with_unmodelled(solved(load=LIGHTER), section).read(tmp_path)
    assert noticed(network, "not modelled.*RING at bus 3 draws 60.0 MW, 20.0 Mvar")
    result = imbd.solve(network)
    assert result.objective == approx(OPTIMUM, abs=1e-4)
    again = written(network, result.state, tmp_path / "out")
    assert [load.p for load in again.loads] == approx([load.p for load in network.loads], abs=1e-6)


@pytest.mark.parametrize(("section", "p"), [("mtdc", 0.55), ("gne", 0), ("motor", 0.55)])
def test_a_flat_start_does_not_let_a_held_device_cancel_its_bus_s_load(section, p, tmp_path):
    network = with_unmodelled(fed().load(2).load(3), section).read(tmp_path)
    assert network.loads[-1].p == approx(p) and noticed(network, "stored state is not solved")


def test_an_island_fed_by_a_multi_terminal_line_alone_is_served(tmp_path):
    case = solved().add("bus", "4,'B4',115,1,1,1,1,1,0").load(4, 30.0, 5.0)
    case.add("mtdc", "'RING', 1, 0, 0, 1", "4,4,9,8,0,1,115,1,1,1,1,0.1,-30")
    network = case.read(tmp_path)
    assert mismatch_mva(network) < 1e-4 and imbd.solve(network).status == "solved"


def test_a_commutating_capacitor_gets_a_notice(tmp_path):
    text = with_dc(fed()).text().replace("0.8, 0.01", "0.8, 0.01, 0, 0, 0, '1', 8")
    assert noticed(read_text(tmp_path, text), "XCAP.*: 2 ")
    assert not noticed(with_dc(fed()).read(tmp_path), "XCAP")


def test_a_complex_correction_holds_its_transformer(tmp_path):
    case = Raw(34).transformer((1, 2), {"cod": 1, "table": 4}).table(4, [(1, 1 + 0.1j)])
    network = case.read(tmp_path)
    (branch,) = network.branches
    assert complex(branch.r, branch.x) == approx((0.002 + 0.08j) * (1 + 0.1j))
    assert not network.devices and noticed(network, "complex .* held")


def test_zcod_1_corrects_the_impedance_between_two_buses_and_holds_the_transformer(tmp_path):
    case = Raw(35).table(4, [(0.9, 1.0), (1.1, 2.0)])
    case.transformer((1, 2, 3), {"cod": 1, "table": 4}, z=(0, 0.1, 100) * 3, zcod=1)
    network = case.read(tmp_path)
    one, two, three = (leg.x for leg in network.branches)
    assert (one + two, two + three, three + one) == approx((0.15, 0.1, 0.1))
    assert not network.devices and noticed(network, "ZCOD 1 are held")


def test_set_points_bands_and_emergency_limits(tmp_path):
    case = with_vsc(everything()).generator(5, name="3", remote=4).generator(5, name="4", remote=6)
    case.transformer((2, 3), {"cod": 1, "bus": 3, "band": (0.51, 1.5)}).line(2, 3, rating=0)
    network = case.read(tmp_path)
    held = [(u.voltage_set_point, u.regulated_bus, u.reactive_share) for u in network.generators]
    assert held == [(1.02, None, 1), (1.02, None, 1), (1.02, 4, 1), (1.02, None, 1)]
    assert (network.dc_lines[0].from_set_point, network.dc_lines[0].to_set_point) == (None, 1.02)
    assert (network.buses[0].emergency_vmin, network.buses[0].emergency_vmax) == (0.8, 1.2)
    assert [branch.emergency_rating for branch in network.branches[2:5]] == [9, None, 7.5]
    assert [device.settings.band for device in network.devices] == [
        Band(0.98, 1.02, "voltage", 2),
        Band(0.98 / 100, 1.02 / 100, "real power"),
        Band(-0.05, 0.05, "reactive power"),
        Band(0.98, 1.02, "voltage", 3),
        None,
        Band(0.99, 1.03, "voltage", 4),
    ]
    lifted = imbd.read(tmp_path / "grid.raw", rating="none").branches
    assert {(branch.rating, branch.emergency_rating) for branch in lifted} == {(inf, None)}


@pytest.mark.parametrize(
    ("machines", "named"),
    [
        ([SOLVED["generator"][0].replace("999,0", "0,0")], "real power limits not filled in"),
        ([SOLVED["generator"][0].replace("999,-999", "0,0")], "reactive limits not filled in"),
        ([], "with no machine"),
    ],
)
def test_what_a_swing_bus_lacks_is_named(machines, named, tmp_path):
    network = solved(generator=machines).read(tmp_path)
    result = imbd.solve(network)
    assert result.status == "infeasible" and named in result.diagnosis[0].kind
    assert noticed(network, f"(?i){named}")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "mva"),
    [
        ("sample_ztable_v36.raw", 1.1),
        ("ieee9_v36_labeled.raw", 3),
        ("IEEE_118_bus.RAW", 0.1),
        ("ACTIVSg2000.RAW", 0.09),
        ("alberta_2013_FLL.raw", 10),
        ("wecc240.raw", 5),
    ],
)
def test_a_planning_case_balances(name, mva, shared):
    assert mismatch_mva(psse.read(shared / f"cases/planning/{name}")) < mva


@pytest.mark.parametrize(("revision", "also"), [(33, {153, 3006, 154, 205}), (35, set())])
def test_the_older_samples_balance_but_for_the_records_that_they_lack(revision, also, shared):
    """They have the voltages of revision 36's, but neither its machines at bus 3018 nor its
    transformers 3001-3002-3011 and 3008-3012-3010. Revision 33 has no distributed generation.
    """
    network = psse.read(shared / f"cases/planning/sample_v{revision}.raw")
    mismatch = 100 * abs(flows(network, State.stored_in(network)).mismatch)
    off = {bus for bus, mva in zip(network.bus_index, mismatch, strict=True) if mva > 5}
    assert off == {3018, 3001, 3002, 3011, 3008, 3010} | also
