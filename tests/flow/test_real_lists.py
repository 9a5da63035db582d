"""Subsystems, monitored elements and the statements of utilities' lists, on a small RAW case."""

import re
from dataclasses import replace

import pytest
from pytest import approx

import pyomo_imbd as imbd
from pyomo_imbd import Branch, Generator, InputError, Load
from pyomo_imbd.formats.contingencies import read_study
from pyomo_imbd.network.outages import Analysis
from pyomo_imbd.options.criteria import Assessing

RAW = """0,100,33,0,0,60


1,'A',230,3,1,1,1
2,'B',230,2,1,2,1
3,'C',230,2,2,2,7
4,'TAP',230,1,2,3,1
5,'E',69,1,2,3,1
6,'F',69,1,2,3,1
0
2,'1',1,1,1,60,10
5,'1',1,1,1,20,5
5,'2',1,1,1,0,0,10,2
6,'1',1,1,1,30,10
0
0
1,'1',50,0,99,-99,1,0,200,0,1,0,0,1,1,100,300,0
2,'1',40,0,99,-99,1,0,100,0,1,0,0,1,1,100,100,0
3,'1',30,0,99,-99,1,0,100,0,1,0,0,1,1,100,60,0
0
1,2,'1',0,0.1,0,20,30,90
1,3,'1',0,0.1,0,20,0,90
2,4,'1',0,0.05,0,90,90,90
4,3,'1',0,0.05,0,90,90,90
3,5,'1',0,0.1,0,40,45,90
2,6,'1',0,0.1,0,90,90,90
5,6,'1',0,0.1,0,20,20,25,0,0,0,0,0
0
0
0
0
'LINK 1',1,0.5
1,2,2,-10,1
3,1,2,200,1
0
0
0
2,3,'&1',1,4
0
Q
"""
SUB = """/PSS(R)E 35
SUBSYSTEM 'West 1'
  AREA 1
END
system east
  JOIN 'HIGH'
    AREA 2
    KVRANGE 100 500
  END
  BUS 5
END
END
"""


@pytest.fixture
def files(tmp_path):
    """Keywords, where a text of several lines becomes a file."""
    (tmp_path / "case.raw").write_text(RAW)

    def written(**keywords):
        for name, text in keywords.items():
            if isinstance(text, str) and "\n" in text:
                keywords[name] = tmp_path / f"study.{name[:3]}"
                keywords[name].write_text(text)
        return {"case": tmp_path / "case.raw", **keywords}

    return written


def study(files, contingencies="all", **keywords):
    given = files(contingencies=contingencies, **keywords)
    return read_study(given.pop("contingencies"), imbd.read(given.pop("case")), Assessing(**given))


def after(files, statements, **keywords):
    found = study(files, f"CONTINGENCY A\n{statements}\nEND\nEND\n", **keywords)
    state = imbd.power_flow(found.network).state
    analysis = Analysis(found.network, state, scheduled=True, tolerance=1e-9)
    return found.network, state, analysis.after(*found.contingencies)


def ends(labels):
    return [re.search(r"\d-\d|\d$", label)[0] for label in labels]


@pytest.mark.parametrize(
    ("scope", "buses", "lost"),
    [
        ({"areas": "1"}, (1, 2), ["1-2", "1-3", "2-4", "2-6", "1-3", "1", "2"]),
        ({"areas": [2], "min_kv": 100}, (3, 4), ["1-3", "2-4", "4-3", "3-5", "1-3", "3"]),
        ({"areas": 2, "zones": (2, 1)}, (3,), ["1-3", "4-3", "3-5", "1-3", "3"]),
        ({"sub": "SUBSYSTEM X\nBUS 6\nEND\n"}, (6,), ["2-6"]),
    ],
)
def test_a_scope_chooses_what_is_watched_and_what_all_takes_out(files, scope, buses, lost):
    found = study(files, **scope)
    assert found.criteria.buses == buses
    assert ends(each.label for each in found.contingencies) == lost


@pytest.mark.parametrize(
    ("body", "buses"),
    [
        ("AREA 1\nOWNER 7", (1, 2, 3)),
        ("JOIN\nAREA 1\nAREA 2\nZONE 2\nEND", (2, 3)),
        ("JOIN AREA 2 KV 69 END\nJOIN G BUSES 1 1\nEND", (1, 5, 6)),
        ("ZONES 2 3\nSKIP BUS 4", (2, 3, 5, 6)),
    ],
)
def test_selectors_add_up_and_a_join_narrows(files, body, buses):
    assert study(files, sub=f"SUBSYSTEM X\n{body}\nEND\nEND").criteria.buses == buses


def test_a_mon_file_says_what_is_watched(files):
    mon = """MONITOR BRANCHES IN SUBSYSTEM EAST
    MONITOR TIES FROM SUBSYSTEM 'west 1' TO KV 69
    MONITOR BRANCHES
      2 1
    END
    MONITOR VOLTAGE RANGE SUBSYSTEM 'EAST' 0.995 1.05
    MONITOR VOLTAGE DEVIATION BUS 4 0.0001
    END"""
    criteria = study(files, sub=SUB, mon=mon).criteria
    assert [key[:2] for key in criteria.branches] == [(1, 2), (2, 6), (3, 5), (4, 3)]
    result = imbd.power_flow(**files(sub=SUB, mon=mon, contingencies=["line 1-3 circuit 1"]))
    rows = result.outage_violations
    assert rows[["kind", "element", "limit"]].values.tolist() == [["low voltage", "bus 5", 0.995]]
    assert "line 1-3 circuit 1" not in set(result.violations["element"])


def test_a_con_file_uses_subsystems(files):
    con = """SINGLE BRANCH IN SUBSYSTEM EAST
    SINGLE TIE FROM SUBSYSTEM 'WEST 1'
    SINGLE MACHINE IN AREA 2
    DOUBLE UNIT IN SUBSYSTEM 'WEST 1'
    SKIP
     4 TO 2 CIRCUIT 1
    END
    END"""
    labels = [each.label for each in study(files, con, sub=SUB).contingencies]
    assert ends(labels[:-1]) == ["4-3", "3-5", "1-3", "2-6", "3"]
    assert labels[-1] == "generator 1 at bus 1 and generator 1 at bus 2"


@pytest.mark.parametrize(("letter", "limits"), [("A", [20, 20]), ("b", [30, 20]), ("C", [90, 90])])
def test_the_emergency_rating_is_the_files(files, letter, limits):
    found = study(files, emergency_rating=letter)
    assert 100 * found.criteria.emergency_ratings(found.network)[:2] == approx(limits)


@pytest.mark.parametrize(
    ("statements", "loads"),
    [
        ("SET BUS 6 LOAD TO 15 MW", [Load(6, -0.15, -0.05)]),
        ("INCREASE BUS 5 LOAD BY 50%", [Load(5, 0.1, 0.025, p_current=0.05, q_current=0.01)]),
        ("REDUCE BUS 6 LOAD BY 4 MVAR", [Load(6, 0, -0.04)]),
        ("SET BUS 4 LOAD TO 5 MW\nRAISE BUS 4 LOAD BY 100 PERCENT", [Load(4, 0.1)]),
        ("MOVE 6 MW LOAD FROM BUS 6 TO BUS 4", [Load(6, -0.06, -0.02), Load(4, 0.06, 0.02)]),
        ("MOVE 10 PERCENT ACTIVE LOAD FROM BUS 6 TO BUS 5", [Load(6, -0.03), Load(5, 0.03)]),
    ],
)
def test_load_is_set_and_moved(files, statements, loads):
    network, _, outage = after(files, statements)
    edited = outage.state.store_in(network).add(*(replace(load, id="X") for load in loads))
    expected = imbd.power_flow(edited).state
    assert is_same(outage.state, expected)


def is_same(one, other):
    return all(getattr(one, n) == approx(getattr(other, n), abs=1e-7) for n in ("vm", "pg", "qg"))


def test_a_load_that_is_moved_or_fed_another_way_is_not_lost(files):
    lose = "OPEN LINE FROM BUS 2 TO BUS 6\n"
    remedies = "", "MOVE 100% LOAD FROM BUS 6 TO BUS 5", "CLOSE LINE FROM BUS 6 TO BUS 5 CKT 1"
    con = "".join(f"CONTINGENCY {k}\n{lose}{text}\nEND\n" for k, text in enumerate(remedies))
    result = imbd.power_flow(**files(contingencies=con))
    assert result.contingencies["load_lost_mw"].tolist() == approx([30, 0, 0])
    network = result.network
    rest = imbd.power_flow(network.add(*network.open_branches).remove(network.find(Branch, 2, 6)))
    (row,) = result.outage_violations.itertuples()
    assert (row.contingency, row.element, row.before, row.new) == ("2", "line 5-6 circuit 1", 0, 1)
    assert row.after == approx(rest.branches["loading_percent"][5, 6, "1"] * 0.2, rel=1e-4)


def test_a_dispatch_block_says_who_makes_up_for_a_unit(files):
    trip = "REMOVE UNIT 1 FROM BUS 2 DISPATCH\n{}\nEND"
    _, before, outage = after(files, trip.format("BUS 1 75\nBUS 3 25"))
    first, _, third = outage.state.pg - before.pg
    assert first == approx(3 * third) and first + third == approx(0.4, abs=1e-3)
    outage = after(files, trip.format("SUBSYSTEM EAST"), sub=SUB)[2]
    assert outage.state.pg[2] == approx(0.6) and outage.state.pg[0] > before.pg[0] + 0.09


def test_dc_lines_and_multi_section_lines_go_by_name(files):
    network, _, outage = after(files, "BLOCK VSCDC 'link 1'\nTRIP LINE FROM 3 TO 2 CKT &1")
    lost = [network.find(Branch, 2, 4), network.find(Branch, 4, 3), network.buses[3]]
    assert list(outage.contingency.elements) == [*network.dc_lines, *lost]
    assert outage.state.dc_p == approx([0]) and not outage.splits


@pytest.mark.parametrize(
    ("keywords", "line", "cause"),
    [
        ({"areas": "1,9"}, None, "no area 9 in service; the case has 1, 2"),
        ({"areas": "north"}, None, "whole numbers"),
        ({"areas": 1, "zones": 3}, None, "holds no bus: area 1, zone 3"),
        ({"min_kv": 400}, None, "holds no bus"),
        ({"emergency_voltage": "90:110"}, None, "in per unit"),
        ({"sub": "SUBSYSTEM X\nAREA 9\nEND"}, 2, "no area 9"),
        ({"sub": "SUBSYSTEM X\nAREA 1\n"}, 1, "cut short"),
        ({"sub": "SUBSYSTEM X\nEXCEPT BUS 1\nEND"}, 2, "not known"),
        ({"sub": "SUBSYSTEM X\nKVRANGE 300 400\nEND"}, None, "holds no bus"),
        ({"sub": SUB, "mon": "\nMONITOR BRANCHES IN SUBSYSTEM N"}, 2, "has WEST 1, EAST"),
        ({"mon": "MONITOR VOLTAGE RANGE ALL BUSES 1.1 0.9\n"}, 1, "low to high"),
        ({"mon": "MONITOR INTERFACE X\n1 2\nEND\n"}, 1, "interface"),
        ({"mon": "COM nothing\nEND\n"}, None, "watches nothing"),
        ({"contingencies": "CONTINGENCY A\nBLOCK TWOTERMDC 'LINK 1'\nEND"}, 2, "no two-terminal"),
        ({"contingencies": "CONTINGENCY A\nMOVE 31 MW LOAD FROM 6 TO 5\nEND"}, 2, "load of 30"),
        ({"contingencies": "CONTINGENCY A\nTRIP BUS 6 DISPATCH\nBUS 5 1\nEND\nEND"}, 3, "no gen"),
    ],
)
def test_bad_input_has_its_line_and_cause(files, keywords, line, cause):
    with pytest.raises(InputError, match=cause) as raised:
        study(files, **keywords)
    assert raised.value.line == line


def test_what_cannot_be_applied_is_listed_and_never_secure(files, tmp_path):
    con = """CONTINGENCY GONE
    TRIP UNIT 1 FROM BUS 3
    TRIP UNIT 9 FROM BUS 2 DISPATCH
      BUS 1 100
    END
    END
    CONTINGENCY FINE
    TRIP UNIT 1 FROM BUS 3
    END
    SINGLE BRANCH IN SUBSYSTEM NOWHERE"""
    imbd.power_flow(**files(contingencies=con, skip_unknown=True), out=tmp_path / "out")
    result = imbd.load_result(tmp_path / "out")
    assert result.contingencies["status"].to_dict() == {"FINE": "secure"}
    assert result.security["skipped"] == ["GONE", "SINGLE BRANCH IN SUBSYSTEM NOWHERE"]
    assert result.skipped_contingencies["line"].tolist() == [3, 10]
    assert "2 more skipped" in str(result)
    gone = imbd.power_flow(**files(contingencies=[Generator(6), "bus 6"], skip_unknown=True))
    assert gone.security["skipped"] == ["generator 1 at bus 6"]


def test_criteria_are_saved_compared_and_refused_where_they_would_do_nothing(files, tmp_path):
    asked = {"contingencies": "all", "areas": 2, "max_voltage_change": 0.001, "new_only": True}
    result = imbd.power_flow(**files(**asked), out=tmp_path / "out")
    loaded = imbd.load_result(tmp_path / "out")
    assert loaded.to_dict() == result.to_dict() and len(loaded.to_dict()["criteria"]) == 3
    assert not any("criteria" in notice for notice in imbd.compare(result, loaded).notices)
    plain = imbd.power_flow(**files(contingencies="all"))
    assert any("different criteria" in notice for notice in imbd.compare(plain, loaded).notices)
    for function, option in ((imbd.power_flow, {"new_only": True}), (imbd.solve, {"areas": 1})):
        with pytest.raises(InputError, match="give contingencies too"):
            function(**files(**option))
