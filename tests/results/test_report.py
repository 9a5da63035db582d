"""What `report.html` holds. `test_report_in_browser.py` opens it."""

import base64
import html
import re
import sys
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from made_results import as_stored, infeasible, solution, solved, two_buses

import pyomo_imbd as imbd
from pyomo_imbd.cli import main
from pyomo_imbd.examples import example_folder
from pyomo_imbd.results import encoding, report
from pyomo_imbd.results.plots import charts, svg
from pyomo_imbd.results.report import excerpts, verdict
from pyomo_imbd.results.report.pictures import SWITCH
from pyomo_imbd.results.solution import Part
from pyomo_imbd.results.table import Table

STORED = Path(__file__).parent / "stored" / "bee3abe"


@pytest.fixture
def with_pictures(monkeypatch):
    monkeypatch.delenv(SWITCH)


def page_of(result, folder):
    result.save(folder)
    return (folder / "report.html").read_text("utf-8")


def words_of(page):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page.partition("<body>")[2])).split())


def tables_in(page):
    return re.findall(r'data-table="(\w+)"', page)


def column(name, /, **columns):
    (excerpt,) = excerpts.of({"any": Table(columns)})
    place = [each.name for each in excerpt.columns].index(name)
    return [row[place].text for row in excerpt.rows]


@pytest.mark.parametrize("name", ["secure", "voltvar", "blocks", "schedule", "sweep"])
def test_a_study_has_one_report_with_its_summary_and_links_to_its_files(name, tmp_path):
    result = imbd.load_result(STORED / name)
    page, summary = page_of(result, tmp_path), result.summary()
    assert list(tmp_path.rglob("*.html")) == [tmp_path / "report.html"]
    for text in (summary.title, *(text for _, text in summary.rows), *summary.notices):
        assert " ".join(text.split()) in words_of(page)
    assert set(tables_in(page)) == {name for name, rows in result.tables().items() if len(rows)}
    links = re.findall(r'(?:href|src)="([^#"][^"]*)"', page)
    files = [link for link in links if not link.startswith("data:")]
    assert files and all((tmp_path / link.replace("%2C", ",")).exists() for link in files)


@pytest.mark.slow
def test_the_runs_that_a_sweep_saves_as_they_end_have_no_report(tmp_path):
    imbd.sweep(imbd.example("grid6"), k_adj=[0.1], fixed=True, jobs=1, out=tmp_path)
    assert list(tmp_path.rglob("*.html")) == [tmp_path / "report.html"]
    assert imbd.load_result(tmp_path).asked == "sweep(case, k_adj=[0.1], fixed=True, jobs=1)"


def test_it_says_what_was_asked_also_after_loading(tmp_path, capfd):
    case, out = example_folder("grid6"), tmp_path / "my study"
    assert main(["flow", str(case), "--no-reactive-limits", "--out", str(out)]) == 0
    page = page_of(imbd.load_result(out), tmp_path / "again")
    assert f"--no-reactive-limits --out '{out}'" in words_of(page)
    assert "grid6: 6 buses" in words_of(page)
    imbd.power_flow(case, voltage=(0.9, 1.1), out=out)
    assert "power_flow(case, voltage=[0.9, 1.1])" in words_of((out / "report.html").read_text())


def test_a_new_part_appears_before_the_grids_own_tables(tmp_path, monkeypatch):
    @dataclass(frozen=True)
    class Wear(Part):
        key = "wear"

        def rows(self, solution):
            yield "Wear", "seven contacts"

        def tables(self, solution):
            return {"worn_contacts": Table({"contact": ["left"], "heat_mwh": np.array([1234.56])})}

    monkeypatch.setitem(encoding.RECORDS, "Wear", Wear)
    page = page_of(imbd.Result(solution().with_parts(Wear())), tmp_path)
    assert tables_in(page)[0] == "worn_contacts"
    assert "Wear seven contacts" in words_of(page)
    assert "Contact Heat, MWh left 1,234.6" in words_of(page)


def test_the_rows_that_matter_come_first():
    names = list("abcd")
    loading = np.array([50, np.nan, 120, 99.0])
    assert column("name", name=names, loading_percent=loading) == list("cdab")
    voltages = {"vm": [1.0, 1.09, 0.85, 0.93], "vmin": [0.9] * 4, "vmax": [1.1] * 4}
    assert column("name", name=names, **voltages) == list("cbda")
    assert column("name", name=names, new=[False, True, False, True]) == list("bdac")
    outages = {
        "status": ["secure", "insecure", "insecure", "unsolved"],
        "new_violations": [0, 0, 1, 0],
        "total_violation": [0, 0.9, 0.1, np.nan],
    }
    assert column("name", name=names, **outages) == list("dcba")


def test_of_too_many_columns_those_that_change_are_shown():
    still = {f"tap {k}": [1.0, 1.0] for k in range(40)}
    assert column("busy", period=[0, 1], **still, busy=[1, 2]) == ["1", "2"]


def test_numbers_are_rounded_but_no_small_finding_becomes_zero():
    assert column("x", x=[1234.567, np.inf, np.nan, -1e-9]) == ["1,234.6", "∞", "", "0.0"]
    assert column("x", x=[250.0, 2e-5], unit=["MVA", "p.u."]) == ["250.0", "2e-05"]
    assert column("bus", bus=np.array([100234])) == ["100234"]


def test_a_power_flow_that_converges_is_not_all_green_where_limits_break():
    def tones(figures):
        return {tile.label: tile.tone for tile in verdict.tiles(figures)}

    security = {"contingencies": 3, "splitting": 0, "insecure": [], "unsolved": ["a"]}
    figures = {"status": "solved", "objective": 1.0, "violations": [{}], "security": security}
    assert tones(figures) == {"Status": "good", "Violations": "bad", "Outages that fail": "bad"}
    assert tones(infeasible().to_dict()) == {"Status": "bad"}
    assert tones(solved(stopped="time limit").to_dict())["Status"] == "doubtful"
    assert "Violations" not in tones(solved(difference="a flow differs").to_dict())


@pytest.mark.slow
def test_a_page_stays_small_whatever_its_result_holds():
    result, rows = solved(notices=[f"{k}{'<' * 9000}" for k in range(3000)]), 30_000
    tables = {
        "buses": Table({"bus": np.arange(rows), "name": ["&" * 5000] * rows}),
        "settings": Table({f"tap {k}": np.ones(100) for k in range(5000)}),
    }
    page = report.page(result, tables, ["buses.csv"]).decode()
    assert len(page) < 3e6
    assert (
        "200 of 30,000 rows. The first 20 are printed. The whole table is in buses.csv"
        in words_of(page)
    )
    assert "Columns left out: 4,976" in words_of(page)
    assert "And 2,800 more" in words_of(page)


def test_without_matplotlib_it_says_why_there_are_no_pictures(with_pictures, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    page = page_of(solved(), tmp_path)
    assert "no pictures, because matplotlib is not installed" in page
    assert "<img" not in page


def test_a_large_grid_has_its_pictures_without_matplotlib(with_pictures, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setattr("pyomo_imbd.results.result._MOST_BUSES_MAPPED", 0)
    page = page_of(solved(two_buses(name="<a&b>\x1b")), tmp_path)
    voltages, settings = (
        list(ElementTree.fromstring(base64.b64decode(picture)).itertext())
        for picture in re.findall(r'src="data:image/svg\+xml;base64,([^"]*)"', page)
    )
    assert {r"<a&b>\x1b: voltage profile", "70", "3", " At a limit (1)"} <= set(voltages)
    assert "Tap changers: 1 of 1 moved" in settings


def drawing_of(values, low, high):
    dots = charts.Dots("Value", np.array(values, float), 4, "blue")
    limits = (np.broadcast_to(np.array(limit, float), len(values)) for limit in (low, high))
    return svg.drawing(charts.Chart("Title", [charts.Panel("Range", *limits, [dots], "Unit")]))


def test_dots_stand_level_with_the_labels_of_their_values():
    drawing = ElementTree.fromstring(drawing_of([0.96, np.nan, 1.04], 0.95, 1.05))
    heights = {
        text.text: float(re.findall(r"[\d.]+", text.get("transform"))[1])
        for text in drawing.iterfind("{*}text[@text-anchor='end']")
    }
    points = dict.fromkeys(drawing.find("{*}polyline").get("points").split())
    dots = [float(point.split(",")[1]) for point in points]
    assert dots == pytest.approx([heights["0.96"], heights["1.04"]], abs=4)
    assert dots[0] > dots[1]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [0.0, 1.0, np.nan])
def test_a_drawing_needs_no_spread_of_values(value):
    assert b"nan" not in drawing_of([value] * 3, value, value)


def test_a_drawing_does_not_grow_with_the_grid():
    values = np.linspace(0.9, 1.1, 100_000)
    assert len(drawing_of(values, values - 0.1, values + 0.1)) < 60_000


@pytest.mark.slow
def test_a_picture_that_fails_costs_only_itself(with_pictures, tmp_path, monkeypatch):
    import matplotlib.pyplot as plt

    monkeypatch.setattr(imbd.plot, "network", lambda result: 1 / 0)
    before, page = plt.get_fignums(), page_of(as_stored(imbd.example("grid6")), tmp_path)
    assert "The picture 'network' could not be drawn: division by zero" in words_of(page)
    (picture,) = re.findall(r'src="data:image/png;base64,([^"]*)"', page)
    assert base64.b64decode(picture).startswith(b"\x89PNG")
    assert plt.get_fignums() == before
    assert imbd.load_result(tmp_path).status == "solved"


def test_ctrl_c_while_drawing_keeps_the_study(with_pictures, tmp_path, monkeypatch):
    def interrupted(result):
        raise KeyboardInterrupt

    monkeypatch.setattr(imbd.plot, "voltages", interrupted)
    with pytest.raises(KeyboardInterrupt):
        solved().save(tmp_path)
    assert imbd.load_result(tmp_path).status == "solved"
    assert "drawing them was interrupted" in (tmp_path / "report.html").read_text("utf-8")


def test_a_report_that_fails_keeps_the_study_and_leaves_no_stale_page(tmp_path, monkeypatch):
    infeasible().save(tmp_path)
    monkeypatch.setattr(excerpts, "of", lambda tables: 1 / 0)
    with pytest.warns(UserWarning, match="report.html is not written, since division"):
        solved().save(tmp_path)
    assert imbd.load_result(tmp_path).status == "solved"
    assert not (tmp_path / "report.html").exists()
