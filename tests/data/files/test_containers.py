import os
from datetime import datetime, time

import openpyxl
import pandas as pd
import pytest

from flwr_vertical_gmm.data.fleet import load_fleet
from flwr_vertical_gmm.errors import InputError
from tests.data.exports import (
    CLEAN,
    NAN,
    check,
)


@pytest.mark.parametrize(
    ("name", "encoding"), [("Ветропарк Северный", "cp1251"), ("Côte d'Opale", "cp1252")]
)
def test_legacy_code_pages(read, name, encoding):
    assert read(CLEAN.replace("north", name).encode(encoding)).farms[0].name == name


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


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="this system has no named pipes")
def test_a_pipe_is_refused_rather_than_awaited(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="pipe or a device"):
        load_fleet(tmp_path / "pipe")
