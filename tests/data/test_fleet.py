"""Several farms, files and turbines; capacities; and a node's own farm."""

import gzip
import io
import os
import zipfile
from datetime import datetime, time

import numpy as np
import openpyxl
import pandas as pd
import pytest

from flwr_vertical_gmm.data import limits
from flwr_vertical_gmm.data.fleet import load_farm, load_fleet
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.plausibility import suspicious_stretches
from flwr_vertical_gmm.errors import InputError

NAN = np.nan


def table(header, rows, minutes=60, start="2024-01-31T00:00", zone="Z"):
    times = np.datetime64(start) + np.arange(len(rows)) * minutes
    return f"time,{header}\n" + "".join(
        f"{t}{zone},{r}\n" for t, r in zip(times, rows, strict=True)
    )


def check(fleet, **expected):
    np.testing.assert_equal({farm.name: farm.power for farm in fleet.farms}, expected)


WIDE = table("north,south", ["1,10", "2,20"])
TURBINES = table("farm,turbine,power", ["a,1,1", "a,1,2", "a,1,3"]) + table(
    "farm,turbine,power", ["A,2,10", "a,2,20"]
)


def test_a_file_per_farm_with_its_own_options_and_step(write, read):
    write(table("Leistung", [1000, 3000, "", 4000], 30, "2024-01-31T10:00", ""), "f/north.csv")
    folder = write(table("P", [5, 6, 7]), "f/south.csv").parent
    write("notes", "f/README.txt")
    fleet = read(folder, "north:timezone=UTC+10", "north:unit=kW")
    check(fleet, north=[2000, NAN, NAN], south=[5, 6, 7])
    assert [(farm.unit, farm.step) for farm in fleet.farms] == [("kW", 3600), ("MW", 3600)]


@pytest.mark.parametrize("form", ["{farm}_{month}.csv", "{farm}/{month}.csv", "{month} {farm}.csv"])
@pytest.mark.parametrize("pattern", ["", "**/*.csv"])
def test_monthly_files_join_by_farm(write, read, tmp_path, form, pattern):
    for farm, scale in (("f_1", 1), ("f_2", 10)):
        january = table("power_mw", [scale, 2 * scale], start="2024-01-31T22:00")
        february = table("power_kw", [2000 * scale, 3000 * scale], start="2024-01-31T23:00")
        write(january, "[a]/" + form.format(farm=farm, month="2024-01"))
        write(february, "[a]/" + form.format(farm=farm, month="2024-02"))
    check(read(tmp_path / "[a]" / pattern), f_1=[1, 2, 3], f_2=[10, 20, 30])


def test_one_month_settles_the_date_order_of_another(write, megawatts):
    write("time,north\n01/02/2024 00:00,2\n", "f/2024-02.csv")
    folder = write("time,north\n31/01/2024 23:00,1\n", "f/2024-01.csv").parent
    assert megawatts(folder) == {"north": {"2024-01-31T23:00Z": 1, "2024-02-01T00:00Z": 2}}


def test_conflict_between_files_names_both(write, read):
    write(WIDE, "f/a.csv")
    with pytest.raises(InputError, match=r"b.csv, line 3: 'south'.*T01:00Z.*a.csv, line 3"):
        read(write(WIDE.replace(",20", ",21"), "f/b.csv").parent)


def test_options_for_one_farm_of_a_table(read):
    text = table("north,south", ["1,10", "-9999,20"])
    fleet = read(text, "north:missing=-9999", "north:unit=kW")
    check(fleet, north=[1, NAN], south=[10, 20])
    assert [farm.unit for farm in fleet.farms] == ["kW", "MW"]
    check(read(WIDE, "a:power=south", "b:power=2"), a=[10, 20], b=[1, 2])
    with pytest.raises(InputError, match=r"options for 'west', but no such farm.*'north'"):
        read(WIDE, "west:unit=kW")


def test_options_for_a_name_that_is_both_file_and_column_are_refused(write, read):
    with pytest.raises(InputError, match="whole file or for that farm"):
        read(write(WIDE, "north.csv"), "north:unit=kW")


def test_capacities_have_options_of_their_own(read):
    text = "farm;capacity\nnorth;2,500\nsouth;25,000\n"
    with pytest.raises(InputError, match=r"line 2: .*--read capacities:decimal="):
        read(WIDE, capacities=text)
    fleet = read(WIDE, "capacities:decimal=.", "capacities:unit=kW", capacities=text)
    assert [farm.capacity for farm in fleet.farms] == [2.5, 25]


def test_a_file_picks_its_farm_under_another_name(write, read):
    write(WIDE, "f/east.csv")
    folder = write(table("power", [5, 6]), "f/west.csv").parent
    check(read(folder, "east:farm=south"), east=[10, 20], west=[5, 6])
    check(read(folder, "farm=west"), west=[5, 6])


def test_a_coarser_farm_within_a_table(read):
    rows = [f"{index},{'' if index % 2 else 7}" for index in range(30)]
    check(read(table("north,south", rows, 30)), north=np.arange(15) * 2 + 0.5, south=[7] * 15)


def test_steps_that_do_not_divide_meet_at_their_multiple(write, read):
    write(table("power", [1, 2, 3], 10), "f/a.csv")
    fleet = read(write(table("power", [1, 2], 15), "f/b.csv").parent)
    check(fleet, a=[2], b=[1.5])
    assert fleet.farms[0].step == 1800


def test_farms_out_of_step_are_refused(write, read):
    write(table("power", [1, 2]), "f/a.csv")
    with pytest.raises(InputError, match=r"b.csv, line 2: .*out of step"):
        read(write(table("power", [1, 2], zone="+05:30"), "f/b.csv").parent)


def test_turbines_are_summed_only_on_request_and_a_gap_stays(read):
    with pytest.raises(InputError, match="sum=true"):
        read(TURBINES)
    check(read(TURBINES, "sum=true"), a=[11, 22, NAN])
    check(read(TURBINES, "sum=true", "absent=zero"), a=[11, 22, 3])
    check(read(TURBINES, "where=turbine=1"), a=[1, 2, 3])
    check(read(WIDE, "sum=true", "farm=all"), all=[11, 22])


def test_an_unnamed_key_is_found_by_what_tells_rows_apart(read):
    text = table("Title,power", ["x,1", "x,2"]) + table("Title,power", ["y,3", "y,4"])
    check(read(text), x=[1, 2], y=[3, 4])
    check(read(text, "sum=true"), export=[4, 6])


def test_extras_and_flags(read):
    text = table("a,a ws,a_cut,b,b_ws,b_cut", ["1,5,no,2,6,0", "3,7,yes,4,,"])
    fleet = read(text, "extras={farm}_ws", "exclude={farm}_cut")
    check(fleet, a=[1, 3], b=[2, 4])
    np.testing.assert_equal([f.extras["{farm}_ws"] for f in fleet.farms], [[5, 7], [6, NAN]])
    np.testing.assert_equal([f.excluded for f in fleet.farms], [[False, True], [False, False]])
    text = table("power,state", ["1,Running", "2,Stopped"])
    assert read(text, "exclude=state=stopped").farms[0].excluded.tolist() == [False, True]
    with pytest.raises(InputError, match=r"line 2: 'Running'.*exclude=state=VALUE"):
        read(text, "exclude=state")


def test_a_sum_averages_extras_and_keeps_any_flag(read):
    header = "turbine,power,ws,cut"
    text = table(header, ["1,1,4,0", "1,2,5,1"]) + table(header, ["2,1,6,0", "2,2,,0"])
    (farm,) = read(text, "sum=true", "extras=ws", "exclude=cut").farms
    np.testing.assert_equal(
        [farm.power, farm.extras["ws"], farm.excluded], [[2, 4], [5, 5], [0, 1]]
    )


def test_group_names_above_repeated_columns(read):
    text = ",north,,south,\n" + table("Power,Speed,Power,Speed", ["1,5,2,6", "3,7,4,8"])
    check(read(text, "power={farm} power"), north=[1, 3], south=[2, 4])


@pytest.mark.parametrize("zone", ["UTC", "Pacific/Auckland"])
def test_frames_and_parquet(tmp_path, zone):
    index = pd.date_range("2024-01-31", periods=3, freq="h", tz="UTC").tz_convert(zone)
    frame = pd.DataFrame({"north": [1.234, NAN, 1 / 3], "south": pd.array([1, None, 3])}, index)
    frame.to_parquet(tmp_path / "a.parquet")
    for source in (frame, frame.reset_index(), frame[::-1], tmp_path / "a.parquet"):
        fleet = load_fleet(source)
        check(fleet, north=[1.234, NAN, 1 / 3], south=[1, NAN, 3])
        assert fleet.farms[0].times[0] == index[0].timestamp()


@pytest.mark.parametrize("frame", [pd.DataFrame(), pd.DataFrame({"time": [None], "a": [NAN]})])
def test_an_empty_frame(frame):
    with pytest.raises(InputError, match="no data"):
        load_fleet(frame)


def test_workbook_with_typed_cells_and_several_sheets(tmp_path, megawatts):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    book.active.append(["Notes about the data"])
    for title in ("one", "two"):
        sheet = book.create_sheet(title)
        sheet.append(["Date", "Time", title])
        sheet.append([datetime(2024, 1, 31), time(0), 1.234])
        sheet.append([datetime(2024, 1, 31), time(1), 2])
        book.save(path)
        expected = {title: {"2024-01-31T00:00Z": 1.234, "2024-01-31T01:00Z": 2}}
        assert megawatts(path, *["sheet=Two"] * (title == "two")) == expected
    with pytest.raises(InputError, match="sheet= one of: 'one', 'two'"):
        megawatts(path)


@pytest.mark.parametrize(
    "text",
    [
        "farm,capacity_mw\nnorth,2.5\nsouth,25\n",
        "north,2.5\nsouth,25\n",
        "Fleet\nYear;2024\n\nName;Region;Turbines;Rated (kW)\n"
        "NORTH;x;1;2.500,0\nSouth;y;10;25.000,0\n",
        "capacity\tsite\nkW\t\n2500\tnorth\n25000\tsouth\n27500\tTotal\n".encode("utf-16"),
        "farm,capacity\nnorth,2500 kW\nsouth,25 MW\nsouth,25 MW\nother,\n",
    ],
)
def test_capacities(read, text):
    assert [farm.capacity for farm in read(WIDE, capacities=text).farms] == [2.5, 25]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("farm,capacity\nnorth,2\nNorth,3\n", "line 3: .*another capacity.*line 2"),
        ("farm,capacity\nnorth,0\n", "line 2: .*positive"),
        ("farm,capacity\nnorth,2\nsouth,big\n", "line 3: 'big'"),
        ("farm,capacity\nnorth,2,5\n", "line 2: it has more cells"),
        ("farm,capacity\neast,2\n", "lists 'east', but the data has 'north'"),
        ("farm,capacity\n", "no line has a name and a capacity"),
    ],
)
def test_bad_capacities(read, text, message):
    with pytest.raises(InputError, match=f"capacities.csv.*{message}"):
        read(WIDE, capacities=text)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1000, 2000, 3000, 4000], "line 2: .*wrong unit"),
        ([1, 2, -77, 4], "line 4: .*sentinel"),
        (np.arange(1, 201) / 1e5, "wrong unit"),
    ],
)
def test_values_far_from_the_capacity(read, values, message):
    with pytest.raises(InputError, match=message):
        read(table("north", values), capacities="north,10\n")


def test_slightly_negative_and_above_capacity_are_kept(read):
    check(read(table("north", [-0.1, 10.4]), capacities="north,10\n"), north=[-0.1, 10.4])


def test_suspicious_stretches(read):
    (farm,) = read(table("north", [1, *[2] * 7, 3, *[0] * 80])).farms
    assert list(suspicious_stretches(farm)) == [
        "frozen at 2 MW for 7 h from 2024-01-31T01:00Z",
        "standing at 0 MW for 80 h from 2024-01-31T09:00Z",
    ]
    assert "never falls" in next(suspicious_stretches(read(table("north", range(99))).farms[0]))


def test_a_node_states_its_zone_and_keeps_its_unit(write):
    path = write(table("Energy (kWh)", [500, 1500], 30, zone=""))
    with pytest.raises(InputError, match=r"line 2: .*no time zone"):
        load_farm(path, "north", require_timezone=True)
    options = ReadOptions(timezone="UTC")
    fleet = load_farm(path, "north", options, capacity=4, step=3600, require_timezone=True)
    check(fleet, north=[2000])
    assert (fleet.farms[0].unit, fleet.farms[0].capacity) == ("kW", 4000)


def test_a_node_takes_its_own_farm_and_never_another(write):
    check(load_farm(write(WIDE), "South"), South=[10, 20])
    check(load_farm(write(WIDE), "mine", ReadOptions(farm="north")), mine=[1, 2])
    with pytest.raises(InputError, match=r"no farm 'west'.*'north', 'south'"):
        load_farm(write(WIDE), "west")


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", content)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("limit", "pack", "what"),
    [
        ("FILE_BYTES", bytes, "bytes in a file"),
        ("UNPACKED_BYTES", gzip.compress, "unpacked bytes"),
        ("UNPACKED_BYTES", zipped, "unpacked bytes"),
        ("COLUMNS", bytes, "columns"),
        ("CELLS", bytes, "cells"),
    ],
)
def test_limits(read, monkeypatch, limit, pack, what):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(InputError, match=f"export.csv: .*limit of 2 {what}"):
        read(pack(WIDE.encode()))


def test_a_mistyped_year_cannot_exhaust_memory(read):
    with pytest.raises(InputError, match=r"line 5 has 2094.*past the limit of 10,000,000"):
        read(table("north", [1, 2, 3], 1) + "2094-01-31T00:03Z,4\n")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="this system has no named pipes")
def test_a_pipe_is_refused_rather_than_awaited(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="pipe or a device"):
        load_fleet(tmp_path / "pipe")
