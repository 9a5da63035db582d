"""What the records of a RAW file mean, in each revision."""

import pickle
from math import inf, radians

import pytest
from pytest import approx
from raw_text import REVISIONS, Raw, everything, read_text

from pyomo_imbd.network import FixedShunt, Load


def notice(network, words):
    (found,) = [text for text in network.notices if words in text]
    return found


@pytest.mark.parametrize("revision", REVISIONS)
def test_every_revision_gives_the_same_network(revision, tmp_path):
    network = everything(revision).read(tmp_path)
    assert network.source.format == f"PSS/E RAW {revision}, psse dialect"
    assert [bus.number for bus in network.buses] == [1, 2, 3, 4, 5, 11]
    first = network.buses[0]
    assert (first.vmin, first.vmax, first.vm, first.va) == (0.9, 1.1, 1.01, radians(-2))
    assert (first.reference, first.base_kv, first.name) == (True, 230, "BUS 1")
    assert network.loads[0] == Load(2, 0.2, 0.05, "1", 0.03, 0.02, 0.05, 0.04)
    assert len(network.loads) == 3
    assert network.fixed_shunts == (FixedShunt(4, 0.01, 0.06),)
    units = [(u.bus, u.pmin, u.pmax, u.qmin, u.qmax, u.cost(1)) for u in network.generators]
    assert units == [(bus, 0.1, 2.0, -1.4, 1.5, 100) for bus in (1, 5)]
    line = network.branches[0]
    assert (line.r, line.x, line.charging, line.rating) == (0.01, 0.1, 0.02, 3.0)
    assert (line.from_shunt, line.to_shunt) == (0.001 + 0.02j, 0.003 - 0.04j)
    assert network.switched_shunts[0].bank.values == (-0.1, -0.05, 0, 0.1, 0.2, 0.3)
    assert [device.kind for device in network.devices] == ["tap", "shift", "tap", "tap", "shunt"]
    assert network.branches[3:] == everything(33).read(tmp_path).branches[3:]


@pytest.mark.parametrize("revision", [29, 30, 32, 33])
def test_an_unstated_revision_is_told_from_the_records(revision, tmp_path):
    _, rest = everything(revision).text().split("\n", 1)
    network = read_text(tmp_path, "0, 100.0\n" + rest)
    assert network.source.revision == revision
    assert network == everything(revision).read(tmp_path)


SAVED_OTHERWISE = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "blanks": lambda text: text.replace(", ", "  ").replace("A  B", "A, B"),
    "tabs": lambda text: text.replace(", ", "\t").replace("A\tB", "A, B"),
    "compact": lambda text: text.replace(", ", ",").replace("A,B", "A, B"),
    "double spaced": lambda text: "\n" + text.replace("\n0\n", "\nTWO\n", 1).replace("\n", "\n\n"),
    "no titles": lambda text: text.replace("A TITLE, WITH 'QUOTES\n0\n", "\n\n"),
    "no Q": lambda text: text.replace("\nQ\n", ""),
    "small q": lambda text: text.replace("\nQ\n", "\nq\nnotes after the end\n"),
    "comments": lambda text: text.replace("\n", " / it's a note, 1, 2\n"),
    "double quotes": lambda text: text.replace("'", '"'),
    "fortran": lambda text: text.replace("0.002,", "2.0D-3,"),
}


@pytest.mark.parametrize("revision", [30, 33, 35])
@pytest.mark.parametrize("way", SAVED_OTHERWISE)
def test_a_file_saved_otherwise_is_the_same_network(way, revision, tmp_path):
    case = everything(revision).bus(7, name="'Málaga €'")
    assert read_text(tmp_path, SAVED_OTHERWISE[way](case.text())) == case.read(tmp_path)


@pytest.mark.parametrize(
    ("written", "name"),
    [("'A, B/C '", "A, B/C"), ("'O''NEIL'", "O'NEIL"), ("'O'NEIL'", "O'NEIL"), ("''", "")],
)
def test_quoted_names(written, name, tmp_path):
    bus = Raw().bus(4, 66.0, name=written).read(tmp_path).buses[3]
    assert (bus.name, bus.base_kv) == (name, 66)


def test_empty_and_missing_fields_take_their_defaults(tmp_path):
    text = "0\n\n\n1,,,3,,,,,,1.05,,,1\n2\n0\n2,,,,,50\n0\n0\n1\n0\n1,2,,,0.1\nQ\n"
    network = read_text(tmp_path, text.replace("0\n", "0,,33\n", 1))
    assert [(bus.vm, bus.vmin, bus.vmax) for bus in network.buses] == [
        (1, 0.9, 1.05),
        (1, 0.9, 1.1),
    ]
    assert network.loads == (Load(2, 0.5),)
    assert (network.generators[0].pmax, network.branches[0].rating) == (approx(99.99), inf)


@pytest.mark.parametrize("revision", [33, 35])
def test_ratings(revision, tmp_path):
    case = Raw(revision, flags="1, 0").line(1, 2).line(1, 3, rating=0.0).transformer((2, 3))
    branches = case.read(tmp_path, rating="C").branches
    assert [(b.rating, b.current_limited) for b in branches] == [(9, 0), (inf, 0), (7.5, 1)]
    by_go_rules = case.read(tmp_path, dialect="go2").branches
    assert [branch.current_limited for branch in by_go_rules] == [True, True, False]


def test_infinite_limits_are_no_limits(tmp_path):
    text = Raw().generator(1).line(1, 2, rating=1e38).text()
    network = read_text(tmp_path, text.replace("150.0, -140.0", "Inf, -1.7976931348623157E308"))
    (unit,), (line,) = network.generators, network.branches
    assert (unit.qmin, unit.qmax, unit.pmax, line.rating) == (-inf, inf, 2, inf)


def test_an_id_used_in_three_sections_gives_three_branches(tmp_path):
    case = Raw(34).line(1, 2).switch(1, 2).switch(1, 2, "2", on=0).transformer((1, 2))
    branches = case.read(tmp_path).branches
    assert [(b.id, b.x) for b in branches] == [("1", 0.1), ("1S", 0), ("1T", 0.08)]


def test_distributed_generation_lowers_a_load_while_it_runs(tmp_path):
    case = Raw(34).load(2, embedded=(8, 1, 1)).load(3, embedded=(8, 1, 0))
    assert [(load.p, load.q) for load in case.read(tmp_path).loads] == [(0.12, 0.04), (0.2, 0.05)]


def test_a_power_factor_sets_the_reactive_limits_of_a_renewable_machine(tmp_path):
    case = Raw().generator(1, wind=(2, 0.8)).generator(1, name="2", wind=(3, -0.8))
    within, fixed = case.read(tmp_path).generators
    assert within.capability == (approx((-0.75, 1, 0)), approx((-0.75, -1, 0)))
    assert fixed.q_per_p == approx(-0.75)


def test_shunt_modes(tmp_path):
    blocks = ((1, 10.0), (1, 25.0), (0, 0.0), (1, 99.0))
    case = Raw(35).shunt(1, blocks).shunt(1, blocks, order=1, name="2")
    case.shunt(2, blocks, mode=2).shunt(2, blocks, off=[0], name="2").shunt(3, blocks, 7.0, mode=0)
    network = case.read(tmp_path)
    ordered, free, smooth, partly, locked = (shunt.bank for shunt in network.switched_shunts)
    assert ordered.values == (0, 0.1, 0.35)
    assert free.values == (0, 0.1, 0.25, 0.35)
    assert smooth.nearest(0.123) == 0.123
    assert partly.values == (0, 0.25)
    assert locked.locked and network.switched_shunts[4].b == 0.07
    assert ": 1 (bus 3)" in notice(network, "locked")


def test_a_bank_of_eight_blocks_of_nine_steps_is_ordinary(tmp_path):
    blocks = [(9, round(1.37**k, 3)) for k in range(8)]
    bank = Raw().shunt(2, blocks, order=1).read(tmp_path).switched_shunts[0].bank
    assert bank.nearest(1.234) == approx(1.234, abs=1e-4)


def test_notices(tmp_path):
    case = everything().generator(5, p=500.0, name="3").add("zone", "1, 'NORTH'")
    network = case.transformer((2, 3), {"cod": -1}).read(tmp_path)
    assert network.notices[0] == "Read as PSS/E RAW 33, psse dialect."
    assert "losses" in notice(network, "1 per MWh")
    assert ": 1 (6)" in notice(network, "type 4")
    assert "generator 3 at bus 5" in notice(network, "outside PB to PT")
    assert ": 1 (transformer 2-3 circuit 1)" in notice(network, "negative COD")
    assert "zone" in notice(network, "Not used")


def test_a_network_keeps_its_source_when_pickled(tmp_path):
    network = everything().read(tmp_path)
    copy = pickle.loads(pickle.dumps(network))
    assert copy == network and copy.source.paths == (tmp_path / "grid.raw",)
