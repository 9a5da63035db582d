import re
from math import radians

import numpy as np
import pandas as pd
import pytest
from matpower_samples import mismatch_mva, read_text

from pyomo_imbd.errors import InputError
from pyomo_imbd.formats import read
from pyomo_imbd.formats.controls import controls_csv
from pyomo_imbd.network import Bank, Branch, Control, SwitchedShunt

# A file as users keep it. It must give this result in every release.
STORED = """\
kind,bus,to_bus,id,low,high,positions,values,blocks,switching,setting,locked,gang,note
tap,10,30,,0.9,1.1,17,,,,,,pair,both units
tap,20,45,1,,,,0.95 1 1.025,,,1.025,yes,,
shift,20,45,1,-10,10,21,,,,,no,,
shunt,45,,C1,,,,,2x-5 3x2.5,ordered,2.5,,,
shunt,30,,fixed,-4,8,4,,,,,,,
"""


@pytest.fixture
def network(tmp_path):
    return read_text(tmp_path)


@pytest.fixture
def apply(network, tmp_path):
    def apply(text, to=network):
        (tmp_path / "controls.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        return read(to, controls=tmp_path / "controls.csv")

    return apply


def test_the_stored_format(apply):
    network = apply(STORED)
    _, one, two, shifter, _ = network.branches
    assert one.tap_changer == two.tap_changer == Control.evenly(0.9, 1.1, 17, gang="pair")
    assert (shifter.tap_changer, shifter.ratio) == (Control((0.95, 1, 1.025), locked=True), 1.025)
    assert shifter.phase_shifter.values == pytest.approx([radians(d) for d in range(-10, 11)])
    assert network.switched_shunts == (
        SwitchedShunt(45, Bank(((2, -0.1), (3, 0.05)), "ordered"), 0.05, "C1"),
        SwitchedShunt(30, Bank(((1, -0.08), (2, 0.08))), 0.16, "fixed"),
    )
    assert [shunt.b for shunt in network.fixed_shunts] == [0, 0]


@pytest.mark.parametrize(
    "resaved",
    [
        STORED.replace(",", ";").replace(".", ",").encode("cp1252"),
        STORED.replace(",", "\t").replace(".", ",").replace("\n", "\r\n").encode("utf-16"),
        # A spreadsheet gives numbers its own decimal mark, and leaves lists as they are.
        re.sub(r"(?<=;)([0-9]+)\.([0-9]+)(?=;)", r"\1,\2", STORED.replace(",", ";")),
        "sep=;\nMy controls;;\n\n" + STORED.replace(",", " ; ") + ";;;\n# the end\n",
        STORED.replace("kind,bus,to_bus,id,low", 'Type,"From Bus",TO,Ckt,Min (p.u.)'),
        STORED.replace("tap,", "Tap changer,").replace("yes", "TRUE").replace("x-5", " X \u22125"),
    ],
)
def test_how_it_was_saved_does_not_matter(apply, resaved):
    assert apply(resaved) == apply(STORED)


def test_rows_from_python(network, apply, tmp_path):
    expected = apply(STORED)
    assert read(network, controls=pd.read_csv(tmp_path / "controls.csv")) == expected
    row = {"kind": "shunt", "bus": 45, "blocks": [(2, -5), (3, 2.5)], "locked": True}
    (shunt,) = read(network, controls=[row]).switched_shunts
    assert shunt.bank == Bank(((2, -0.1), (3, 0.05)), locked=True)


def test_empty_cells_keep_what_a_device_has(apply):
    rows = "kind,bus,to_bus,id,positions,locked,gang\ntap,10,30,01,5,yes,none\ntap,45,20,,,no,"
    _, one, two, shifter, _ = apply(rows, to=apply(STORED)).branches
    assert one.tap_changer == Control.evenly(0.9, 1.1, 5, locked=True)
    assert two.tap_changer.gang == "pair"
    assert shifter.tap_changer == Control((0.95, 1, 1.025))


def test_making_a_fixed_shunt_switchable_keeps_the_power_flow(network):
    row = {"kind": "shunt", "bus": 30, "id": "fixed", "blocks": "4x4"}
    assert mismatch_mva(read(network, controls=[row])) == pytest.approx(mismatch_mva(network))


@pytest.mark.parametrize("seed", range(20))
def test_the_starting_table_changes_nothing_and_declares_everything(network, apply, seed):
    random = np.random.default_rng(seed)
    values = tuple(np.sort(random.uniform(-0.5, 0.5, random.integers(1, 6))).tolist())
    blocks = tuple((int(random.integers(9)), random.normal()) for _ in range(3))
    flags = {"locked": bool(seed % 2), "gang": random.choice(["=1+1", "'-", "a,b;c", ""]).item()}
    edited = network.change(
        network.find(Branch, 20, 45),
        tap_changer=Control.evenly(random.uniform(0.8, 1), 1.1, int(random.integers(1, 40))),
        phase_shifter=Control(values, continuous=seed % 3 == 0, **flags),
    ).add(SwitchedShunt(45, Bank(blocks, "ordered"), random.normal(), "@A"))
    table = controls_csv(edited)
    assert apply(table, to=edited) == edited
    assert controls_csv(apply(table)) == table
    assert b",=" not in table


def test_a_gang_of_unlike_devices_is_refused(apply):
    rows = (
        "kind,bus,to_bus,id,low,high,positions,gang\ntap,10,30,1,.9,1.1,5,A\ntap,10,30,2,.9,1.1,7,A"
    )
    with pytest.raises(InputError, match="line 3, field gang"):
        apply(rows)


@pytest.mark.parametrize(
    ("old", "new", "line", "field"),
    [
        ("kind,", "sort,", 1, "kind"),
        ("locked", "lockd", 1, "lockd"),
        ("high", "high (kV)", 1, "high (kV)"),
        ("high", "low", 1, "low"),
        ("tap,10", "valve,10", 2, "kind"),
        ("tap,10", "tap,11", 2, "bus"),
        ("tap,10,30", "tap,10,45", 2, "to_bus"),
        ("tap,10,30,", "tap,10,30,3", 2, "id"),
        ("0.9,1.1", "NaN,1.1", 2, "low"),
        ("0.9,1.1", "1.2,1.1", 2, "low"),
        ("0.9,1.1", "0,1.1", 2, "low"),
        ("0.9,1.1", "0,9,1,1", 2, "15"),
        (",17,", ",,", 2, "positions"),
        (",17,", ",1e9,", 2, "positions"),
        (",17,", ",2.5,", 2, "positions"),
        ("both units", '"both units', 2, None),
        ("yes", "maybe", 3, "locked"),
        ("shift,20", "tap,20", 4, "id"),
        ("-10,10,21", ",,", 4, "low"),
        ("2x-5 3x2.5", "5 Mvar", 5, "blocks"),
        ("2x-5 3x2.5", "", 5, "low"),
        ("2x-5 3x2.5,ordered", "999x1 999x2 999x3 999x4,any", 5, "blocks"),
        ("-4,8,4", "-4,8,3", 6, "positions"),
    ],
)
def test_bad_input_is_refused_with_its_line_and_field(apply, old, new, line, field):
    with pytest.raises(InputError, match=r"controls\.csv") as refusal:
        apply(STORED.replace(old, new, 1))
    assert (refusal.value.line, refusal.value.field) == (line, field)


@pytest.mark.parametrize("case", ["go/ieee14", "go/617"])
def test_the_starting_table_of_a_raw_case(shared, apply, case):
    network = read(shared / "cases" / case)
    assert apply(controls_csv(network), to=network) == network
