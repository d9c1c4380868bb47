import pandas as pd
import pytest

from flwr_vertical_gmm.data.fleet import load_fleet
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.notices import Caution
from tests.data.exports import (
    CLEAN,
    VIENNA,
    WIDE,
    remedies,
    timed,
    told,
    valued,
)


@pytest.mark.parametrize(
    "item",
    [
        *("day_first=true", "repeated_hour=gap", "skipped_hour=drop", "numbering=clock"),
        *("sum=true", "absent=zero", "empty=zero", "missing=-9999", "missing=off", "sheet=1"),
        *("north:absent=zero", "day_start=06:00"),
    ],
)
def test_an_option_with_no_effect_gets_a_warning(read, item):
    (text,) = told(read(CLEAN, item), "had no effect")
    assert remedies(text) == [item] and isinstance(text, Caution)


@pytest.mark.parametrize(
    ("text", "items"),
    [
        (timed("01/02/2024 00:00", "01/02/2024 01:00"), ["day_first=true", VIENNA, "stamps=end"]),
        (
            timed("2024-10-27 01:00", "2024-10-27 02:00", "2024-10-27 03:00", "2024-10-27 04:00"),
            [VIENNA, "repeated_hour=gap"],
        ),
        (WIDE, ["sum=true", "absent=zero", "separator=,", "header=1", "encoding=cp1252"]),
        (valued("1", "-9999,00", "OFF"), ["missing=-9999", "missing=off"]),
        (CLEAN, ["parts=most", "sum=false"]),
    ],
)
def test_an_option_with_an_effect_gets_none(read, text, items):
    assert not told(read(text, *items), "had no effect")


def test_options_that_the_kind_of_source_or_time_makes_idle(read):
    frame = pd.DataFrame(
        {"north": [1, 2]}, pd.date_range("2024-01-31", periods=2, tz="UTC", freq="h")
    )
    options = ReadOptions(timezone="UTC", separator=";", header=2, encoding="cp1252")
    assert len(told(load_fleet(frame, options=options), "had no effect")) == 4
    periods = timed("2024-01-31;1", "2024-01-31;2", header="Date;Hour")
    assert told(read(periods, "stamps=end"), "stamps=end had no effect")


def test_options_for_a_farm_or_a_file_that_they_do_not_reach(read):
    assert told(read(WIDE, "farm=north", "south:unit=kW"), "for 'south' had no effect")
    assert told(read(WIDE, "capacities:sum=true", capacities="north,5\n"), "sum=true had no effect")


def test_options_under_a_farms_new_name_reach_it(read):
    assert read(CLEAN, "farm=moor", "moor:unit=kW").farms[0].unit == "kW"
