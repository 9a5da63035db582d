import shutil

import pytest
from flow_networks import CASE, RAW, TABLE
from pytest import approx

import pyomo_imbd as imbd
from pyomo_imbd import Branch, Generator, InputError
from pyomo_imbd.examples import example_folder
from pyomo_imbd.formats import contingencies
from pyomo_imbd.formats.contingencies import read_contingencies

LINE, UNIT = "line 1-2 circuit 1", "generator G1 at bus 2"
LEGS = [f"transformer {bus}-11 circuit 1" for bus in (2, 3, 4)]


@pytest.fixture
def listed(tmp_path):
    def read(text, case=RAW, name="list.con"):
        path = tmp_path / ("case.raw" if case is RAW else "case.m")
        path.write_text(case)
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        network, found = read_contingencies(tmp_path / name, imbd.read(path))
        return {label: [each.label for each in group] for label, group in found}, network.notices

    return read


@pytest.mark.parametrize(
    ("statement", "lost"),
    [
        ("OPEN BRANCH FROM BUS 1 TO BUS 2 CIRCUIT 1", [LINE]),
        ("\ttrip line from bus 2 to 1 ckt '1 ' / the old one", [LINE]),
        ("DISCONNECT BRANCH FROM BUS 1 TO BUS 2 /* no circuit */", [LINE]),
        ("OPEN LINE FROM BUS 1 TO BUS 2 CKT 1/old", [LINE]),
        ("OPEN LINE FROM BUS 1 TO BUS 2 CKT at", ["line 1-2 circuit AT"]),
        ("OPEN BRANCH FROM BUS 4 TO BUS 2 TO BUS 3 CKT 1", LEGS),
        ("OPEN THREEWINDING AT BUS 3 TO BUS 2 TO BUS 4", LEGS[1:2]),
        ("REMOVE UNIT G1 FROM BUS 2", [UNIT]),
        ("remove machine \u2018g1\u2019 from bus 2", [UNIT]),
        ("REMOVE LOAD X FROM BUS 3", ["load X at bus 3"]),
        ("REMOVE LOAD FROM BUS 3", ["load 1 at bus 3", "load X at bus 3"]),
        ("REMOVE SHUNT 1 FROM BUS 3", ["fixed shunt 1 at bus 3"]),
        ("DISCONNECT BUS 4", ["bus 4"]),
        ("COM both\nTRIP LINE FROM BUS 1 TO BUS 2\n\nTRIP UNIT G1 AT BUS 2", [LINE, UNIT]),
    ],
)
def test_statements_as_planners_write_them(listed, statement, lost):
    text = f"/PSS(R)E 35\nCONTINGENCY 'O'HARE 1/2' / why\n{statement}\nEND\nEND\n"
    assert listed(text)[0] == {"O'HARE 1/2": lost}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_any_encoding_and_line_end(listed, encoding):
    text = "CONTINGENCY Süd\r\nREMOVE UNIT G1 FROM BUS 2\r\nEND"
    assert listed(text.encode(encoding))[0] == {"Süd": [UNIT]}


@pytest.mark.parametrize(
    "statement",
    [
        "OPEN LINE FROM BUS 2 TO BUS 1 CKT 3",
        "OPEN LINE FROM BUS 1 TO BUS 5",
        "REMOVE UNIT G2 FROM BUS 2",
        "REMOVE LOAD FROM BUS 4",
        "DISCONNECT BUS 5",
    ],
)
def test_what_is_already_out_gets_a_notice(listed, statement):
    text = f"CONTINGENCY A\n{statement}\nEND\nCONTINGENCY B\n{statement}\nTRIP BUS 4\nEND\nEND"
    found, notices = listed(text)
    assert found == {"B": ["bus 4"]}
    remarks = [notice for notice in notices if "already out" in notice]
    assert ["A on line 1" in remarks[0], "B on line 4" in remarks[1]] == [True, True]


@pytest.mark.parametrize(
    ("body", "line", "cause"),
    [
        ("OPEN LINE FROM BUS 1 TO BUS 9\nEND", 2, "there is no bus 9"),
        ("OPEN LINE FROM BUS 1 TO BUS 2 CKT 7\nEND", 2, "the ids there are 1, 3, AT"),
        ("OPEN LINE FROM BUS 1 TO BUS 3\nEND", 2, "no branch with the id '1' between buses 1, 3"),
        ("REMOVE SWSHUNT FROM BUS 3\nEND", 2, "no switched shunt at bus 3"),
        ("OPEN LINE FROM BUS 1 TO BUS 2 CKT 1 NOW\nEND", 2, "is not known"),
        ("SET BUS 2 GENERATION TO 5 MW\nEND", 2, "is not known"),
        ("END\nSINGLE BRANCH IN SUBSYSTEM 'N'", 3, r"\.sub file"),
        ("END\nDISCONNECT BUS 4", 3, "in no block"),
        ("DISCONNECT BUS 4\nCONTINGENCY B", 3, "A, on line 1, has no END"),
        ("DISCONNECT BUS 4", 1, "cut short"),
        ("END\nCONTINGENCY", 3, "no label"),
    ],
)
def test_a_fault_has_its_file_line_and_cause(listed, body, line, cause):
    with pytest.raises(InputError, match=cause) as raised:
        listed(f"CONTINGENCY A\n{body}\n")
    assert (raised.value.path.name, raised.value.line) == ("list.con", line)


def test_repeated_labels_are_kept_apart_and_a_list_has_a_limit(listed, monkeypatch):
    text = "CONTINGENCY A\nDISCONNECT BUS 4\nEND\n" * 3
    assert list(listed(text)[0]) == ["A", "A (2)", "A (3)"]
    monkeypatch.setattr(contingencies, "MOST_CONTINGENCIES", 2)
    with pytest.raises(InputError, match=r"line 7: .* at most 2 "):
        listed(text)
    with pytest.raises(InputError, match="no contingency in this file"):
        listed("COM nothing\nEND\n")


def test_a_change_table_counts_every_row_of_its_case(listed):
    rows = """7 0 CT_TBRCH 2 BR_STATUS CT_REP 0;
        8 0 CT_TBRCH 1 BR_STATUS CT_REP 0;
        9 0.1 CT_TBUS 2 BUS_TYPE CT_REP NONE;
        7 0 CT_TGEN 2 GEN_STATUS CT_REP 0;"""
    found, notices = listed(TABLE.format(rows), CASE, "list.m")
    assert found == {"7": ["line 1-2 circuit 2", "generator 2 at bus 1"], "9": ["bus 2"]}
    assert any("such as 8 on line 5" in notice for notice in notices)
    text = "CONTINGENCY A\nTRIP LINE FROM 2 TO 1 CKT 1\nTRIP LINE FROM 2 TO 1 CKT 3\nEND"
    assert listed(text, CASE)[0] == {"A": ["line 1-2 circuit 3"]}


@pytest.mark.parametrize(
    ("row", "case", "cause"),
    [
        ("1 0 CT_TBRCH 4 BR_STATUS CT_REP 0", CASE, "line 4: there is no row 4"),
        ("1 0 CT_TGEN 0 GEN_STATUS CT_REP 0", CASE, "line 4: there is no row 0"),
        ("1 0 CT_TBRCH 2 RATE_A CT_REL 0.5", CASE, "line 4: .* only take elements out"),
        ("1 0 CT_TBRCH 2 BR_STATUS CT_REP", CASE, "7 columns"),
        ("1 0 CT_TBRCH 2 BR_STATUS CT_REP 0", RAW, "rows of a MATPOWER case"),
    ],
)
def test_faults_in_a_change_table(listed, row, case, cause):
    with pytest.raises(InputError, match=cause):
        listed(TABLE.format(row), case, "list.m")


def test_lists_in_python(tmp_path):
    (tmp_path / "case.raw").write_text(RAW)
    network = imbd.read(tmp_path)
    line, unit = network.find(Branch, 1, 2, id="1"), network.find(Generator, 2)

    def read(given):
        return dict(read_contingencies(given, network).contingencies)

    both = f"{LINE} and {UNIT}"
    assert read([line, UNIT, (LINE, unit)]) == {LINE: (line,), UNIT: (unit,), both: (line, unit)}
    assert read({"both": [line, unit]}) == {"both": (line, unit)}
    assert len(read("all")) == 5 and len(read("all")["transformer 2-3-4 circuit 1"]) == 3
    assert read(list(read("all"))) == read("all")
    assert imbd.power_flow(network, contingencies=[]).security["contingencies"] == 0
    for bad in ([Branch(1, 3)], ["line 1-3"], [(1, 2)], 5):
        with pytest.raises(InputError, match="contingencies"):
            read(bad)


@pytest.mark.parametrize(("r", "shares"), [((3, 1), [3, 1]), ((0.05, 0.04), [4000, 1250])])
def test_an_inl_file_gives_the_shares(tmp_path, r, shares):
    (tmp_path / "case.raw").write_text(RAW)
    (tmp_path / "CASE.INL").write_text("1,1,5,1,0,{},0\n2 'G1' 5 1 0 {} 0\n0\nQ".format(*r))
    network = read_contingencies("all", imbd.read(tmp_path)).network
    assert [unit.participation for unit in network.generators] == approx(shares)


def test_an_inl_file_is_read_only_for_contingencies(tmp_path):
    shutil.copytree(example_folder(), tmp_path, dirs_exist_ok=True)
    (tmp_path / "case.inl").write_text("1,1,5,1,0,1,0\n3,1,5,1,0,1,0\n")
    assert imbd.power_flow(tmp_path).security is None
    with pytest.raises(InputError, match=r"case\.inl, line 2, .* no generator 1 at bus 3"):
        imbd.power_flow(tmp_path, contingencies="all")
