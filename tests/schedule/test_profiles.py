"""The profiles: tables as people save them, DataFrames, and pandapower's series."""

import datetime as dt
import random
from dataclasses import replace

import pandas as pd
import pytest
from pytest import approx

import pyomo_imbd as imbd
from pyomo_imbd.formats.profiles import read_profiles
from pyomo_imbd.formats.psse.stored_state import HELD

GRID = imbd.example("grid6")
LOAD = sum(load.p for load in GRID.loads)


@pytest.fixture
def periods_of(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "day.csv").write_bytes(text.encode(encoding))
        return read_profiles(GRID, tmp_path / "day.csv")

    return read


def figures(periods):
    return [
        (network.interval_hours, round(sum(load.p for load in network.loads) / LOAD, 9))
        for network in periods.networks
    ]


@pytest.mark.parametrize(
    "times",
    [
        ("2024-07-17 23:00", "2024-07-17 23:30", "2024-07-18 00:00"),
        ("2024-07-17T23:00:00Z", "2024-07-17T23:30:00Z", "2024-07-18T00:00:00Z"),
        ("17.07.2024 23:00", "17.07.2024 23:30", "17.07.2024 24:00"),
        ("7/17/24 11:00 PM", "7/17/24 11:30 PM", "7/18/24 12:00 AM"),
        ("17 Jul 2024 23:00", "17 Jul 2024 23:30", "18 Jul 2024 0:00"),
        ("23:00", "23:30", "00:00"),
        ("0", "0.5", "1"),
        ("00:00-00:30", "00:30-01:00", "01:00-01:30"),
        ("22:30 - 23:00", "23:00 - 23:30", "23:30 - 24:00"),
        ("00:00-00:29", "00:30-00:59", "01:00-01:29"),
        ("2024-07-17 04:00-05:00", "2024-07-17 04:30-05:00", "2024-07-17 05:00-05:00"),
        ("0000", "0030", "0100"),
        ("930", "1000", "1030"),
        ("9.30", "10.00", "10.30"),
        ("9h30", "10h00", "10h30"),
        ("0 days 23:30:00", "1 days 00:00:00", "1 days 00:30:00"),
        ("2024-10-27 02:30 UTC+2", "2024-10-27 02:00 UTC+1", "2024-10-27 02:30 UTC+1"),
        ("2024-03-10 01:30 EST", "2024-03-10 03:00 EDT", "2024-03-10 03:30 EDT"),
        ("45490.958333", "45490.979167", "45491"),
        ("2024-03-31 01:00+01:00", "2024-03-31 01:30+01:00", "2024-03-31 03:00+02:00"),
    ],
    ids=lambda times: times[0],
)
def test_times_are_read_as_people_write_them(periods_of, times):
    rows = (f"{time},{load}\n" for time, load in zip(times, (0.8, 0.9, 1), strict=True))
    assert figures(periods_of("time,load\n" + "".join(rows))) == [(0.5, 0.8), (0.5, 0.9), (0.5, 1)]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("load\n0.8\n1.25\n", "utf-8"),
        ("Load\r\n\r\nHour;Load\r\n1;0,8\r\n2;1,25\r\n;\r\n", "utf-8-sig"),
        ("Date\tTime\tLoad\n17/07/2024\t9:00\t80%\n17/07/2024\t10:00\t125%\n", "utf-16"),
    ],
)
def test_however_the_table_was_saved(periods_of, text, encoding):
    assert figures(periods_of(text, encoding)) == [(1, 0.8), (1, 1.25)]


def test_a_workbook_and_pythons_tables_give_the_same(tmp_path):
    times = pd.date_range("2024-07-17", periods=2, freq="15min", name="time")
    frame = pd.DataFrame({"load": [0.8, 1.25]}, times)
    frame.to_excel(tmp_path / "day.xlsx")
    columns = {"load": [0.8, 1.25], "hours": [0.25, 0.25]}
    for profiles in (tmp_path / "day.xlsx", frame, frame["load"], frame.reset_index(), columns):
        assert figures(read_profiles(GRID, profiles)) == [(0.25, 0.8), (0.25, 1.25)]


def test_columns_give_one_elements_power_output_and_price(periods_of):
    text = "load,Load 6 (MW),generator 5 available,gen 5 price\n0.5,120,40,-3\n"
    (network,) = periods_of(text).networks
    first, _, last = network.loads
    assert (first.p, last.p, last.q) == approx((GRID.loads[0].p / 2, 1.2, GRID.loads[2].q / 2))
    unit = network.generators[1]
    assert (unit.pmax, unit.cost.slopes[0]) == approx((0.4, -3 * network.base_mva))


@pytest.mark.parametrize(
    ("text", "line", "message"),
    [
        ("time,load\n01/02/2024,1\n01/03/2024,1\n", 2, "day or the month first"),
        ("time,load\n0:00,1\n1:00,1\n2:00,1\n4:00,1\n5:00,1\n", 5, "gap of 2 h after '2:00'"),
        ("time,load\n0:00,1\n1:00,\n", 3, "the cell is empty"),
        ("time,load\n2024-10-27 02:00,1\n2024-10-27 02:00,1\n", 3, "not later"),
        ("time,load\nnoonish,1\n", 2, "a time such as"),
        ("time,load\n03:00,1\n02:00,1\n01:00,1\n", 3, "not later"),
        ("time,load\n16:00,1\n08:00,1\n00:00,1\n", 4, "not later"),
        ("hours,load\n" + "".join(f"{k},1\n" for k in range(1, 25)), 2, "counted the hours"),
        ("time,load\n0,1\n15,1\n30,1\n", 3, "hours or another unit"),
        ("time,load\n0,1\n0.041667,1\n0.083333,1\n", 3, "hours or another unit"),
        ("time,load\n0:00-1:00,1\n3:00-4:00,1\n", 2, "end where the next begins"),
        ("time,load\n2024-03-10 01:00 AKST,1\n2024-03-10 03:00 AKDT,1\n", 3, "zone AKDT"),
        ("load_kw,generator 5 mw\n900,1\n", 1, "a factor"),
        ("generator 5 available %\n50\n", 1, "mw, available or price"),
        ("load\n-1\n", 2, "0 or more"),
        ("load (MW)\n900\n", 1, "a factor"),
        ("load 99 mw\n1\n", 1, "bus 99 has no load"),
        ("generator 5 colour\n1\n", 1, "mw, available or price"),
        ("load 6 mw,load 6 p\n1,2\n", 1, "twice"),
    ],
)
def test_a_fault_is_named_with_its_line(periods_of, text, line, message):
    with pytest.raises(imbd.InputError, match=message) as caught:
        periods_of(text)
    assert (caught.value.line, caught.value.path.name) == (line, "day.csv")


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        (",load\n2024-10-27 00:00:00,0.8\n2024-10-27 00:15:00,0.9\n", 0.25),
        ("period,load\n00:00,0.8\n00:15,0.9\n", 0.25),
        ("time (min),load\n0,0.8\n15,0.9\n", 0.25),
        ("duration_min,load\n15,0.8\n15,0.9\n", 0.25),
        ("time,load %\n00:00,80\n01:00,90\n", 1),
        ("time,load\n0000,0.8\n0100,0.9\n", 1),
        ("time,load\n22:00-23:00,0.8\n23:00-24:00,0.9\n", 1),
        ("Datum;Uhrzeit;load\n17.07.2024;23:45;0,8\n18.07.2024;00:00;0,9\n", 0.25),
        ("day,load\n1,0.8\n2,0.9\n", 24),
    ],
)
def test_times_count_under_any_heading_and_units_are_heeded(periods_of, text, hours):
    periods = periods_of(text)
    assert figures(periods) == [(hours, 0.8), (hours, 0.9)] and not periods.notices


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        ("period,load\n0,1\n15,1\n", "each row counts as an hour"),
        ("time,load\n0,1\n6,1\n", "no unit"),
        ("hour,load\n0,85\n1,90\n", "put % in its heading"),
        ("hour,load (%)\n0,0.85\n1,0.9\n", "1 counts as 100 %"),
        ("hour,load (A)\n0,1\n1,1\n", "(A) is not a known unit"),
    ],
)
def test_what_is_assumed_is_said(periods_of, text, notice):
    (said,) = periods_of(text).notices
    assert notice in said


def test_a_workbooks_midnight_is_the_end_of_its_day(tmp_path):
    from openpyxl import Workbook

    book = Workbook()
    for row in [("time", "load"), (22 / 24, 1), (23 / 24, 1), (1, 1)]:
        book.active.append(row)
        book.active.cell(book.active.max_row, 1).number_format = "h:mm"
    book.save(tmp_path / "day.xlsx")
    assert read_profiles(GRID, tmp_path / "day.xlsx").hours == [1, 1, 1]


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(["2024-07-17 00:00", "2024-07-17 00:15"], name="Time"),
        pd.Index(["00:00", "00:15"]),
        pd.Index([dt.time(0, 0), dt.time(0, 15)], name="snapshot"),
        pd.Index([0, 15], name="minutes"),
        pd.to_timedelta([0, 15], "min"),
        pd.period_range("2024-07-17", periods=2, freq="15min"),
        pd.MultiIndex.from_product([["2024-07-17"], ["00:00", "00:15"]]),
    ],
)
def test_an_index_of_times_is_never_dropped(index):
    assert read_profiles(GRID, pd.DataFrame({"load": 0.8}, index)).hours == [0.25, 0.25]


def test_the_load_factor_leaves_a_held_converter_alone():
    converter = replace(GRID.loads[0], id="DC", origin=HELD)
    profiles = {"load": [0.5], f"load {converter.bus} factor": [0.5]}
    (network,) = read_profiles(GRID.add(converter), profiles).networks
    assert (network.loads[0].p, network.loads[-1].p) == (converter.p / 4, converter.p)


def spelled_day(pick):
    """The text of one day's table, the length of its periods, and their load factors."""
    minutes, first = pick([15, 30, 60]), dt.datetime(2024, pick([3, 7]), pick([5, 17]))
    step, count = dt.timedelta(minutes=minutes), 1440 // minutes
    starts = [first + k * step for k in range(count)]
    date = pick(["", "%Y-%m-%d ", "%Y-%m-%dT", "%d.%m.%Y ", "%m/%d/%y ", "%d %b %Y ", "%Y/%m/%d "])
    clock = pick(["%H:%M", "%H:%M:%S", "%I:%M %p", "%H%M", "%H.%M", "%Hh%M"])
    zone = pick(["", "", "", "Z", "+02:00", "-05:00", " UTC+2", " CET"])
    names = ["time", "Timestamp", "", "period", "Zeit", "snapshot", "Start (UTC)", "date", "hour"]
    unit, seconds = pick([("h", 3600), ("min", 60), ("s", 1), ("days", 86400)])
    in_unit = pick(["{} ({})", "{} [{}]", "{}_{}", "{} in {}"])
    dash = pick(["-", " - ", "\u2013", " to "])

    def each(form, later=0):
        return [f"{at + later * step:{form}}" for at in starts]

    ends = each(pick(["", date]) + clock, 1)
    columns = pick(
        [
            {pick(names): each(date + clock + zone)},
            {pick(names): [a + dash + b for a, b in zip(each(date + clock), ends, strict=True)]},
            {pick(["date", "Datum"]): each(date[:-1] or "%F"), pick(["time", "Zeit"]): each(clock)},
            {pick(["start", "from"]): each(date + clock), pick(["end", "to"]): ends},
            {in_unit.format("time", unit): [k * minutes * 60 / seconds for k in range(count)]},
            {in_unit.format(pick(["duration", "hours"]), unit): [minutes * 60 / seconds] * count},
        ]
    )
    factors = [(60 + k % 40) / 100 for k in range(count)]
    heading, form = pick(
        [("load", "{:.2f}"), ("Load (p.u.)", "{:.2f}"), ("load", "{:.0%}"), ("load %", "{:.0%}")]
        + [(name, "{1:.0f}") for name in ("load %", "Load [%]", "load_pct", "load in percent")]
    )
    columns[heading] = [form.format(factor, 100 * factor) for factor in factors]
    rows = [columns, *zip(*columns.values(), strict=True)]
    return (
        "\n".join(map(pick([",", ";", "\t"]).join, (map(str, r) for r in rows))),
        minutes,
        factors,
    )


@pytest.mark.slow
def test_a_day_in_any_spelling_is_the_clean_day_or_a_message(periods_of):
    pick, outcomes = random.Random(0).choice, []
    for _ in range(200):
        text, minutes, factors = spelled_day(pick)
        try:
            periods = periods_of(text)
        except imbd.InputError:
            outcomes.append(False)
        else:
            assert figures(periods) == [(approx(minutes / 60), f) for f in factors], text
            outcomes.append(True)
    assert sum(outcomes) > 0.8 * len(outcomes)


def test_a_doubtful_date_that_changes_no_duration_is_a_notice(periods_of):
    periods = periods_of("time,load\n01/02/2024 00:00,1\n01/02/2024 02:00,1\n")
    assert figures(periods) == [(2, 1), (2, 1)] and "day or the month first" in periods.notices[0]


@pytest.mark.slow
def test_pandapowers_power_flow_confirms_a_schedule_of_its_series(tmp_path):
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    high, low = (pp.create_bus(net, kv, min_vm_pu=0.98, max_vm_pu=1.02) for kv in (110, 20))
    pp.create_ext_grid(net, high)
    pp.create_transformer(net, high, low, "25 MVA 110/20 kV")
    pp.create_load(net, low, 1, 0)
    pp.create_sgen(net, low, 0)
    values = {("load", "p_mw"): [2, 20], ("load", "q_mvar"): [1, 9], ("sgen", "p_mw"): [6, 0]}
    series = {key: pd.DataFrame(column) for key, column in values.items()}
    plan = imbd.schedule(net, series, max_operations=4)
    assert plan.status == "solved" and plan.operations.sum() > 0
    for period, result in enumerate(plan.results):
        for (table, column), numbers in values.items():
            net[table][column] = float(numbers[period])
        net.trafo["tap_pos"] = round((plan.settings.iloc[period, 0] - 1) / 0.015)
        pp.runpp(net, numba=False)
        assert list(net.res_bus["vm_pu"]) == approx(list(result.buses["vm"]), abs=1e-6)
    plan.results[0].save(tmp_path)
    assert pp.from_json(tmp_path / "solved.json").load["p_mw"][0] == 2
    series["load", "p_mw"].iloc[1] = None
    with pytest.raises(imbd.InputError, match="gap at 1"):
        imbd.schedule(net, series)
