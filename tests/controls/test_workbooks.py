"""Tables in workbooks, and the columns for bands and operations."""

import datetime

import openpyxl
import pytest
from pytest import approx
from raw_text import everything

import pyomo_imbd as imbd
from pyomo_imbd.cli import main
from pyomo_imbd.formats import workbook
from pyomo_imbd.formats.controls import controls_table
from pyomo_imbd.formats.profiles import read_profiles
from pyomo_imbd.network import Band

HEADER = ["kind", "bus", "to_bus", "low", "high", "positions"]
TAP = {"kind": "tap", "bus": 1, "to_bus": 2}


@pytest.fixture
def network(tmp_path):
    return everything().read(tmp_path)


def saved(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_gives_what_its_rows_do(network, tmp_path):
    row, prices = ["tap", 1, 2.0, "0,95", 1.025, 7], [["bus", "price"], [1, 1.125], ["*", 40]]
    controls = [["Summer study"], [], HEADER, ["# old", 9], row]
    path = saved(tmp_path / "a.XLSX", notes=[["hello"]], taps=controls, prices=prices)
    rows = {
        "controls": [TAP | {"low": 0.95, "high": 1.025, "positions": 7}],
        "costs": [{"bus": 1, "price": 1.125}, {"bus": "*", "price": 40}],
    }
    assert imbd.read(network, controls=path, costs=path) == imbd.read(network, **rows) != network


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (["tap", 1, 2, 0.9, "=1+0.1"], "line 3, field E3: this formula has no saved value"),
        (["#N/A", 1, 2], "line 3, field kind"),
        (["tap", 1, 2, datetime.date(2030, 9, 1)], "line 3, field low: a number"),
        (["tap", 1, 2, 90, 110, 21], "line 3, field high: a ratio is in per unit"),
    ],
)
def test_a_bad_cell_is_named(row, cause, network, tmp_path):
    with pytest.raises(imbd.InputError, match=cause):
        imbd.read(network, controls=saved(tmp_path / "a.xlsx", taps=[HEADER, [], row]))


def test_what_is_no_workbook_is_refused(network, tmp_path):
    for name, cause in ("a.xlsx", "not an .xlsx workbook"), ("a.ods", "not supported"):
        (tmp_path / name).write_text("kind,bus\n")
        with pytest.raises(imbd.InputError, match=cause):
            imbd.read(network, controls=tmp_path / name)
    with pytest.raises(imbd.InputError, match=r"written as \.xlsx only"):
        controls_table(network, "a.xlsm")


@pytest.mark.parametrize("columns", [slice(2), slice(1, 2)])
def test_a_profile_in_a_workbook_may_have_a_title_like_its_heading(columns, network, tmp_path):
    rows = [["time", "load"], [datetime.time(0), 0.5], [datetime.time(0, 30), 0.75]]
    path = saved(tmp_path / "a.xlsx", day=[["Load"], [], *(row[columns] for row in rows)])
    periods = read_profiles(network, path).networks
    assert [period.loads[0].p / network.loads[0].p for period in periods] == approx([0.5, 0.75])


def test_dates_and_times_come_in_iso_form(tmp_path):
    late = datetime.datetime(2030, 1, 31, 18, 14, 59, 990_000)
    row = [late, late.time(), datetime.timedelta(hours=24)]
    found = workbook.sheets(saved(tmp_path / "a.xlsx", day=[row]))["day"]
    assert found == [(1, ["2030-01-31 18:15:00", "18:15:00", "24:00:00"])]


@pytest.mark.parametrize("name", ["a.xlsx", "a.csv"])
def test_a_written_table_has_all_that_the_devices_do(name, network, tmp_path):
    asked = TAP | {"gang": "'=A1", "max_operations": 3, "band_low": 0.97, "band_on": 4}
    edited = imbd.read(network, controls=[asked])
    control = edited.branches[3].tap_changer
    assert (control.max_operations, control.band) == (3, Band(0.97, 1.02, "voltage", 4))
    (tmp_path / name).write_bytes(controls_table(edited, name))
    assert imbd.read(network, controls=tmp_path / name) == edited


def test_a_user_s_text_stays_text_in_a_workbook(network, tmp_path):
    network = network.change(network.branches[3], name="=1+1\a", id="01")
    (tmp_path / "a.xlsx").write_bytes(controls_table(network, "a.xlsx"))
    row = openpyxl.load_workbook(tmp_path / "a.xlsx").active[2]
    assert [(cell.value, cell.data_type) for cell in (row[3], row[-1])] == [
        ("01", "s"),
        ("=1+1 ", "s"),
    ]


def test_the_command_writes_a_workbook_and_may_write_the_same_again(network, tmp_path):
    command = ["inspect", str(tmp_path / "grid.raw"), "--write-controls", str(tmp_path / "a.xlsx")]
    assert main(command) == main(command) == 0
    assert openpyxl.load_workbook(tmp_path / "a.xlsx").active["A2"].value == "tap"


def test_an_edit_keeps_the_band_until_it_is_taken_away(network):
    def band(**cells):
        return imbd.read(network, controls=[TAP | cells]).branches[3].tap_changer.band

    assert band(low=0.8, positions=5, locked="yes") == Band(0.98, 1.02, "voltage", 2)
    assert band(band_low="none") is None
    assert band(band_low=-5, band_high=5, band_on="mvar") == Band(-0.05, 0.05, "reactive power")
    for cells in {"band_low": 1.5}, {"band_on": 99}, {"band_low": 113, "band_high": 117}:
        with pytest.raises(imbd.InputError, match="field band_"):
            band(**cells)
