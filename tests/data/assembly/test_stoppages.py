import re

import numpy as np
import pytest

from tests.data.exports import (
    CLEAN,
    VIENNA,
    table,
    wind,
)


def hours_excluded(farm):
    return np.flatnonzero(farm.excluded).tolist()


@pytest.mark.parametrize("key", ["stoppages", "exclude"])
@pytest.mark.parametrize(
    ("stops", "hours"),
    [
        ("start,end,cause\n2024-01-31 03:10,2024-01-31 05:00,grid\n", [3, 4]),
        ("2024-01-31 03:00,2024-01-31 04:01\n2024-01-31 03:30,2024-01-31 03:40\n", [3, 4]),
        ("Ende;Beginn\n31.01.2024 05:00;31.01.2024 03:00\n", [3, 4]),
        ("StartTime,StopTime,MWh\n2024-01-31T04:00+01:00,2024-01-31T06:00+01:00,3\n", [3, 4]),
        ("from (UTC+1),to (UTC+1)\n2024-01-31 04:00,2024-01-31 06:00\n", [3, 4]),
        ("Start date,Start time,End date,End time\n2024-01-30,22:00,2024-01-31,02:00\n", [0, 1]),
        ("Date,From,To\n2024-01-30,22:00,02:00\n", [0, 1]),
        ("start,end\n2024-01-31 06:00,\n", [6, 7]),
        ("start,end\n2024-01-31 01:00,2024-01-31 02:00\n2024-01-31 06:00,\n", [1, 6, 7]),
        ("start,end\n2024-01-30,2024-01-31\n", list(range(8))),
        ("time_on,time_off,stop_reason\n2024-01-31 03:00,2024-01-31 05:00,grid\n", [3, 4]),
        ("start,end,site no\n2024-01-31 03:00,2024-01-31 05:00,12\n", [3, 4]),
        ("start_utc,end_utc,timezone\n2024-01-31 03:00,2024-01-31 05:00,Asia/Tokyo\n", [3, 4]),
        ("start,end\n", []),
    ],
)
def test_intervals_that_overlap_a_stoppage_are_excluded(read, write, key, stops, hours):
    (farm,) = read(table("north", wind(8)), f"{key}={write(stops, 'stops.csv')}").farms
    assert hours_excluded(farm) == hours
    np.testing.assert_array_equal(farm.power, wind(8))


def test_stoppages_are_on_the_outputs_clock_and_for_their_own_farm(read, write):
    folder = write(table("north,south", ["1,2"] * 4, zone=""), "f/export.csv").parent
    lines = ["North,2024-01-31 01:00,2024-01-31 02:00", ",2024-01-31 03:00,2024-01-31 04:00"]
    stops = write("\n".join(["Wind farm,start,end", *lines]), "f/stops.csv")
    fleet = read(folder, VIENNA, f"stoppages={stops}")
    assert list(map(hours_excluded, fleet.farms)) == [[1, 3], [3]]


@pytest.mark.parametrize(
    ("stops", "message"),
    [
        ("start,end\n2024-01-31 03:00,2024-01-31 02:00\n", "line 2: .*ends before it starts"),
        ("start,minutes\n2024-01-31 03:00,20\n", "no clear columns of starts and ends"),
        (
            "start,end\n2024-01-31 03:00,2024-01-31 04:00\nsoon,2024-01-31 05:00\n2024-01-31 "
            "06:00,\n",
            "line 3",
        ),
        ("start (IST),end\n2024-01-31 03:00,2024-01-31 04:00\n", "'IST', which is unknown"),
    ],
)
def test_bad_stoppages(refusal, write, stops, message):
    assert re.search(
        f"stops.csv.*{message}", refusal(CLEAN, f"stoppages={write(stops, 'stops.csv')}")
    )


def test_offsets_do_not_give_the_zone_of_the_stoppages(read, refusal, write):
    text = table("north", wind(4), zone="+01:00")
    stops = (
        f"stoppages={write('start,end' + chr(10) + '2024-01-31 01:00,2024-01-31 02:00', 's.csv')}"
    )
    assert "has no time zone" in refusal(text, stops)
    assert hours_excluded(read(text, stops, VIENNA).farms[0]) == [1]
