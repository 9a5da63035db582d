"""The profiles: tables as people save them, DataFrames, and pandapower's series."""

import pandas as pd
import pytest
from pytest import approx

import pyomo_imbd as imbd
from pyomo_imbd.formats.profiles import read_profiles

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


def test_a_doubtful_date_that_changes_no_duration_is_a_notice(periods_of):
    periods = periods_of("time,load\n01/02/2024 00:00,1\n01/02/2024 02:00,1\n")
    assert figures(periods) == [(2, 1), (2, 1)] and "day or the month first" in periods.notices[0]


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
