"""Writing a solution into the RAW file that it came from."""

import warnings
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from raw_text import REVISIONS, Raw, everything, read_text, shaken, written

from pyomo_imbd import network as grid
from pyomo_imbd.formats.psse import records
from pyomo_imbd.network import State
from pyomo_imbd.network.physics import flows

pytestmark = pytest.mark.filterwarnings("ignore:solved.raw moves the control bands")

seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)


def assert_same_balance(network, state, again):
    """Each bus lacks the same power in the written case, so a solution would still be one."""
    before = dict(zip(network.bus_index, flows(network, state).mismatch, strict=True))
    after = flows(again, State.stored_in(again)).mismatch
    assert len(again.buses) == len(network.buses)
    assert after == approx([before[number] for number in again.bus_index], abs=1e-6, rel=1e-10)


def fields_of(network, state):
    text = network.source.solved_files(network, state)["solved.raw"].decode()
    return [[field.strip() for field in line.split(",")] for line in text.splitlines()]


@st.composite
def cases(draw):
    case = everything(draw(st.sampled_from(REVISIONS)))
    kv = {1: 230.0, 2: 115.0, 3: 13.8, 4: 115.0, 5: 230.0}
    for k in range(draw(st.integers(1, 4))):
        buses = draw(st.permutations(list(kv)))[: draw(st.integers(2, 3))]
        units = [draw(st.integers(1, most)) for most in (3, 2, 2)]
        windings = []
        for bus in buses:
            one, code = kv[bus] if units[0] == 2 else 1.0, draw(st.integers(-3, 3))
            winding = {"v": draw(st.floats(0.9, 1.1)) * one, "cod": code, "bus": bus}
            winding["limits"] = (-20, 20) if abs(code) == 3 else (0.9 * one, 1.1 * one)
            winding["nominal"] = kv[bus] * draw(st.sampled_from([0, 0.95, 1.05]))
            windings.append(winding | {"table": draw(st.integers(0, 1))})
        x = draw(st.sampled_from([1e-5, 1e-3, 0.1]))
        z = (0, x, 80, 0, 1.5 * x, 70, 0, 2 * x, 60)[: 3 if len(buses) == 2 else 9]
        case.transformer(buses, *windings, z=z, units=units, mag=(0.001, 0.002), name=f"X{k}")
    return case.text().replace(", ", draw(st.sampled_from([", ", ",", "\t"])))


@pytest.mark.slow
@seeded
@given(text=cases(), seed=st.integers(0, 99), dialect=st.sampled_from(["psse", "go1", "go2"]))
def test_a_written_state_is_read_back(text, seed, dialect, tmp_path_factory):
    folder = tmp_path_factory.mktemp("case")
    network = read_text(folder, text, dialect=dialect)
    state = shaken(network, seed)
    again = written(network, state, folder, dialect=dialect)
    assert again.source.format == network.source.format
    assert_same_balance(network, state, again)
    for name in ("vm", "va", "pg", "qg", "tap", "shift", "shunt"):
        assert getattr(State.stored_in(again), name) == approx(getattr(state, name), abs=1e-11)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_everything_else_is_kept_as_it_was(encoding, tmp_path):
    case = everything().bus(7, name="'Málaga'").add("zone", "  1 ,'Côte'   / a note")
    text = case.text().replace("0.8\n", "0.8  / checked\n").replace("\n", "\r\n")
    network = read_text(tmp_path, text.encode(encoding))
    content = network.source.solved_files(network, shaken(network))["solved.raw"]
    assert content.decode(encoding).encode(encoding) == content
    changed = set()
    for old, new in zip(text.split("\r\n"), content.decode(encoding).split("\r\n"), strict=True):
        pairs = list(zip(old.split(","), new.split(","), strict=True))
        changed.add((len(pairs), tuple(k for k, (a, b) in enumerate(pairs) if a != b)))
    solved_fields = {13: {7, 8}, 28: {2, 3, 6}, 17: {0, 2, 10, 11}, 11: {9, 10}, 14: {4, 5, 9}}
    assert all(set(places) <= solved_fields.get(size, set()) for size, places in changed)
    assert {size for size, places in changed if places} == set(solved_fields)


def test_set_points_and_bands_are_moved_to_the_solution(tmp_path):
    network = everything().bus(7, kind=2).generator(7, remote=4).read(tmp_path)
    state = shaken(network)
    state.vm[[1, 3]] = 1.04, 0.96
    rows, inflow = fields_of(network, state), 100 * flows(network, state).from_end

    def numbers(element, *places):
        return [float(rows[element.origin - 1][place]) for place in places]

    def band(middle, half):
        return approx([middle + half, middle - half])

    assert [numbers(unit, 6)[0] for unit in network.generators] == approx(state.vm[[0, 4, 3]])
    assert numbers(network.branches[3], 10, 11) == band(state.vm[1], 0.02)
    assert numbers(network.branches[4], 10, 11) == band(inflow[4].real, 0.02)
    assert numbers(network.branches[6], 10, 11) == band(inflow[6].imag, 5)
    assert numbers(network.switched_shunts[0], 4, 5) == band(state.vm[3], 0.02)


def test_a_band_is_kept_while_the_solution_is_in_it_and_else_moved_with_a_warning(tmp_path):
    case = Raw().generator(1).transformer((1, 2), {"cod": 1, "bus": 2, "band": (0.98, 1.0)})
    network = case.shunt(2).read(tmp_path)
    state = State.stored_in(network)
    state.vm[1] = 0.995
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        again = written(network, state, tmp_path / "inside")
    assert [d.settings.band for d in again.devices] == [d.settings.band for d in network.devices]
    state.vm[1] = 1.02
    with pytest.warns(UserWarning, match=r": 1 \(transformer 1-2 .* 0.98 to 1, now 1.01 to 1.03"):
        written(network, state, tmp_path / "outside")


def test_plants_with_opposite_outputs_each_hold_their_own_bus(tmp_path):
    case = Raw().bus(4, kind=2).bus(5, kind=2).bus(6, kind=2)
    network = (
        case.generator(4, remote=2).generator(5, remote=2).generator(6, remote=5).read(tmp_path)
    )
    state = shaken(network)
    assert [fields_of(network, state)[unit.origin - 1][7] for unit in network.generators] == [
        *"225"
    ]
    state.qg[0] *= -1
    rows = [fields_of(network, state)[unit.origin - 1] for unit in network.generators]
    assert [row[7] for row in rows] == ["0", "0", "0"]
    assert [float(row[6]) for row in rows] == approx(state.vm[3:])


@pytest.mark.parametrize(
    ("line", "edited"),
    [
        ("1,'A B',2,3", "1,'A B',0.5,3"),
        ("1,'A,B',2,3", "1,'A,B',0.5,3"),
        ("1,,,", "1,,0.5,"),
        ("1,'A',2", "1,'A',0.5"),
        ("1,'A'", "1,'A',0.5"),
        ("1,'A',2/ one, two", "1,'A',0.5/ one, two"),
        (" 1 'A' , 2 , 3 ", " 1 'A' , 0.5 , 3 "),
    ],
)
def test_only_the_field_that_is_replaced_changes(line, edited):
    assert records.replace(line, {2: 0.5}) == edited


def test_records_that_stop_short_are_filled_in(tmp_path):
    text = "0,100,33\n\n\n1 'A' 10 3 / first\n2,\n0\n0\n0\n1\n0\n1 2 1 0 0.1\nQ\n"
    network = read_text(tmp_path, text)
    network = network.replace(switched_shunts=[grid.SwitchedShunt(2, grid.Bank(((2, 0.1),)))])
    state = shaken(network)
    assert_same_balance(network, state, written(network, state, tmp_path))


def change(table, place, **changes):
    def edit(network):
        elements = list(getattr(network, table))
        elements[place] = replace(elements[place], **changes)
        return network.replace(**{table: elements})

    return edit


def drop(table, place):
    def edit(network):
        elements = list(getattr(network, table))
        del elements[place]
        return network.replace(**{table: elements})

    return edit


def add(**tables):
    return lambda network: network.replace(
        **{table: (*getattr(network, table), new) for table, new in tables.items()}
    )


TAPS = grid.Control.evenly(0.9, 1.1, 5)
BANK = grid.Bank(((3, 0.05),))
EDITS = {
    "load changed": change("loads", 0, p=0.5, q_admittance=0.2),
    "load moved": change("loads", 1, bus=5),
    "shunt changed": change("fixed_shunts", 0, b=0.3),
    "line changed": change("branches", 0, x=0.05),
    "line given taps": change("branches", 0, tap_changer=TAPS),
    "transformer changed": change("branches", 3, x=0.2),
    "leg changed": change("branches", 6, x=0.2),
    "leg given taps": change("branches", 5, tap_changer=TAPS),
    "line out": drop("branches", 0),
    "transformer out": drop("branches", 4),
    "leg out": drop("branches", 5),
    "load out": drop("loads", 0),
    "generator out": drop("generators", 1),
    "fixed shunt out": drop("fixed_shunts", 0),
    "switched shunt out": drop("switched_shunts", 0),
    "new generator": add(generators=grid.Generator(3, p=0.2, id="peaker")),
    "new shunt": add(switched_shunts=grid.SwitchedShunt(3, BANK)),
    "second shunt": add(switched_shunts=grid.SwitchedShunt(4, BANK, id="2")),
    "new DC line": add(dc_lines=grid.DcLine(1, 4, p=0.3, loss_share=0.1, q_to=0.1)),
    "new bus": add(
        buses=grid.Bus(8, name="O'Neil"),
        branches=grid.Branch(8, 2, 0.01, 0.1, 0.02),
        fixed_shunts=grid.FixedShunt(8, b=0.1),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("revision", [29, 33, 35])
@pytest.mark.parametrize("edit", EDITS)
def test_an_edited_network_is_written_as_it_was_solved(edit, revision, tmp_path):
    network = EDITS[edit](everything(revision).read(tmp_path))
    state = shaken(network, seed=3)
    assert_same_balance(network, state, written(network, state, tmp_path))
