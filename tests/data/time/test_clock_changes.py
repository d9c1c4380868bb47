import numpy as np
import pytest

from tests.data.exports import (
    VIENNA,
    check,
    remedies,
    start_of,
    table,
    timed,
    told,
)


@pytest.mark.parametrize(
    ("clocks", "options", "expected"),
    [
        (["01:00", "02:00", "02:00", "03:00"], [], [1.5, 2.5, 3.5, 4.5]),
        (["03:00", "02:00", "02:00", "01:00"], [], [4.5, 3.5, 2.5, 1.5]),
        (["2B:00", "01:00", "03:00", "2A:00"], [], [2.5, 4.5, 1.5, 3.5]),
        (["02:00 CET", "01:00 CEST", "03:00 CET", "02:00 CEST"], [], [2.5, 4.5, 1.5, 3.5]),
        (["02:00", "03:00", "01:00", "02:00"], ["repeated_hour=order"], [3.5, 1.5, 4.5, 2.5]),
        (
            ["01:00", "02:00", "03:00", "04:00"],
            ["repeated_hour=gap"],
            [1.5, np.nan, np.nan, 3.5, 4.5],
        ),
        (["02:00", "02:00", "03:00", "04:00"], ["stamps=end"], [1.5, 2.5, 3.5, 4.5]),
        (["02:00", "03:00", "03:00", "04:00"], ["stamps=end"], [1.5, 2.5, 3.5, 4.5]),
    ],
)
def test_clocks_go_back(read, clocks, options, expected):
    (farm,) = read(timed(*(f"2024-10-27 {each}" for each in clocks)), VIENNA, *options).farms
    assert farm.times[0] == np.datetime64("2024-10-26T23:00:00").astype(int)
    np.testing.assert_array_equal(farm.power, expected)


def test_an_empty_row_may_stand_in_the_skipped_hour(megawatts):
    text = "time,north\n2024-03-31 01:00,1\n2024-03-31 02:00,\n2024-03-31 03:00,2\n"
    assert megawatts(text, VIENNA) == {"north": {"2024-03-31T00:00Z": 1, "2024-03-31T01:00Z": 2}}


def padded(values):
    return table("north", values, 30, "2024-03-31T00:00", zone="")


@pytest.mark.parametrize("filling", [[3, 4], [5, 6]])
def test_a_skipped_hour_that_copies_its_neighbour_is_left_out(read, filling):
    fleet = read(padded([1, 2, 3, 4, *filling, 5, 6]), VIENNA)
    check(fleet, north=[1, 2, 3, 4, 5, 6])
    assert told(fleet, "line 6: .*left out")


@pytest.mark.parametrize("values", [[1, 2, 3, 4, 0, 0, 5, 6], [1, 2, 7, 7, 7, 7, 7, 7]])
def test_any_other_value_in_the_skipped_hour_takes_a_choice(read, refusal, values):
    drop, fixed = remedies(refusal(padded(values), VIENNA))
    check(read(padded(values), VIENNA, drop), north=values[:4] + values[6:])
    check(read(padded(values), fixed), north=values)
    assert start_of(read(padded(values), fixed)) == "2024-03-30T23:00"


def test_a_growing_file_can_be_read_all_through_the_repeated_hour(read):
    clocks = ["01:00", "01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
    for count in range(2, len(clocks) + 1):
        fleet = read(timed(*(f"2024-10-27 {each}" for each in clocks[:count])), VIENNA)
        check(fleet, north=np.arange(count) + 1.5)
