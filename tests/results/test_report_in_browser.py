"""Each kind of report in headless Chromium. With IMBD_REQUIRE_BROWSER, a missing one fails."""

import os
import shutil
from pathlib import Path

import pytest
from made_results import infeasible, solved, two_buses

import pyomo_imbd as imbd
from pyomo_imbd.results.blocks import BlockResults
from pyomo_imbd.results.report.pictures import SWITCH
from pyomo_imbd.results.sweep import Run, Sweep

pytestmark = pytest.mark.slow

STORED = Path(__file__).parent / "stored" / "bee3abe"
HOSTILE = "</title></td><script>document.title=1</script><img src=x onerror=f()>\"'{{7*7}}$x$"
FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--disable-dev-shm-usage"),
]
CELLS = """
    const heading = arguments[0], rows = heading.closest("table").tBodies[0].rows;
    return [...rows].map((row) => [...row.cells].map((cell) => cell.textContent));
"""


@pytest.fixture(scope="module")
def browser():
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        is_required = os.environ.get("IMBD_REQUIRE_BROWSER", "0") not in ("", "0")
        (pytest.fail if is_required else pytest.skip)("chromium or chromedriver is not on PATH")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = program
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in [*FLAGS, *["--no-sandbox"] * is_root]:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chromium:
        yield chromium


def show(browser, result, folder):
    result.save(folder)
    browser.get((folder / "report.html").as_uri())
    assert browser.title == result.summary().title
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []


def sorted_by(browser, heading):
    """Click, and return that column. The rows must stay whole."""
    before = browser.execute_script(CELLS, heading)
    heading.find_element("tag name", "button").click()
    after = browser.execute_script(CELLS, heading)
    assert sorted(after) == sorted(before)
    return [row[heading.get_property("cellIndex")] for row in after]


def study(kind):
    if kind == "comparison":
        return imbd.compare(STORED / "flow", STORED / "secure")
    return infeasible() if kind == "failed" else imbd.load_result(STORED / kind)


@pytest.mark.parametrize(
    "kind",
    ["solve", "flow", "secure", "voltvar", "blocks", "schedule", "sweep", "failed", "comparison"],
)
def test_it_opens_shows_its_pictures_and_sorts(kind, browser, tmp_path, monkeypatch):
    monkeypatch.delenv(SWITCH)
    show(browser, result := study(kind), tmp_path)
    widths = browser.execute_script("return [...document.images].map((one) => one.naturalWidth)")
    assert len(widths) == len(result.pictures())
    assert all(widths)
    heading = browser.find_element("css selector", ".sortable th.n")
    for way in ("ascending", "descending"):
        numbers = [float(text.replace(",", "")) for text in sorted_by(browser, heading) if text]
        assert numbers == sorted(numbers, reverse=way == "descending")
        assert heading.get_attribute("aria-sort") == way
    assert browser.get_log("browser") == []


def test_the_drawings_of_a_large_grid_show(browser, tmp_path, monkeypatch):
    monkeypatch.delenv(SWITCH)
    monkeypatch.setattr("pyomo_imbd.results.result._MOST_BUSES_MAPPED", 0)
    show(browser, solved(two_buses(name=HOSTILE)), tmp_path)
    widths = browser.execute_script("return [...document.images].map((one) => one.naturalWidth)")
    assert [bool(width) for width in widths] == [True, True]
    assert browser.get_log("browser") == []


def test_numbers_sort_by_value_and_names_as_people_count(browser, tmp_path):
    costs = {"b10": 1e4, "b9": -900.0, "a": 95.0}
    blocks = {
        name: solved(two_buses(generators=[imbd.Generator(70, cost=imbd.Polynomial((cost,)))]))
        for name, cost in costs.items()
    }
    show(browser, BlockResults({"none": infeasible(), **blocks}, None), tmp_path)
    name, cost = browser.find_elements("css selector", ".sortable th")[:2]
    assert sorted_by(browser, cost) == ["-900.00", "95.00", "10,000.00", ""]
    assert sorted_by(browser, cost) == ["10,000.00", "95.00", "-900.00", ""]
    assert sorted_by(browser, name) == ["a", "b9", "b10", "none"]


def test_on_paper_no_table_is_cut_off_at_the_side(browser, tmp_path):
    show(browser, study("secure"), tmp_path)
    a4 = {"width": 1030, "height": 700, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", a4)
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    try:
        tables = browser.find_elements("css selector", ".sortable")
        assert 900 < max(table.size["width"] for table in tables) <= a4["width"]
    finally:
        browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


@pytest.mark.parametrize("kind", ["result", "blocks", "sweep", "comparison"])
def test_names_stay_text(kind, browser, tmp_path, monkeypatch):
    buses = [imbd.Bus(70, 0.9, 1.045, True, name=HOSTILE), imbd.Bus(3, name="\udcff\x1b")]
    one = solved(two_buses(name=HOSTILE, buses=buses), message=HOSTILE, notices=[HOSTILE])
    one.asked = HOSTILE
    if kind == "result":
        monkeypatch.delenv(SWITCH)
    result = {
        "result": one,
        "blocks": BlockResults({HOSTILE: one}, 1.0),
        "sweep": Sweep([Run(HOSTILE, None, one)]),
        "comparison": imbd.compare(one, solved()),
    }[kind]
    show(browser, result, tmp_path)
    assert browser.find_element("tag name", "main").text.count(HOSTILE) >= 2
    assert len(browser.find_elements("tag name", "script")) == 1
    pictures = [image.get_attribute("alt") for image in browser.find_elements("tag name", "img")]
    assert len(pictures) == (len(one.pictures()) if kind == "result" else 0)
    assert all(text.startswith(HOSTILE) for text in pictures)
    assert browser.get_log("browser") == []
