import numpy as np
import pytest

from tests.data.exports import (
    CHICAGO,
    NAN,
    VIENNA,
    check,
    remedies,
    start_of,
    told,
    wind,
)

SPRING, AUTUMN = (
    ("2023-03-11", "2023-03-12", "2023-03-13"),
    ("2023-11-04", "2023-11-05", "2023-11-06"),
)
HOURS = list(range(1, 25))


def numbered(days, numbers, header="Day,Hour Ending", usual=HOURS, form="{}"):
    """Three days, the middle one with `numbers`. None stands for an hour with no row."""
    rows = [(day, n) for day, own in zip(days, (usual, numbers, usual), strict=True) for n in own]
    power = wind(len(rows))
    lines = [
        f"{day},{form.format(n) if isinstance(n, int) else n},{value}\n"
        for (day, n), value in zip(rows, power, strict=True)
        if n is not None
    ]
    expected = np.where([n is None for _, n in rows], NAN, power)
    return f"{header},Output MW\n" + "".join(lines), expected


@pytest.mark.parametrize(
    ("days", "numbers"),
    [
        (SPRING, [1, 2, *HOURS[3:]]),
        (SPRING, [1, *HOURS[2:]]),
        (SPRING, HOURS[:23]),
        (AUTUMN, [1, 2, 2, *HOURS[2:]]),
        (AUTUMN, [1, 1, *HOURS[1:]]),
        (AUTUMN, [1, 2, None, *HOURS[2:]]),
        (AUTUMN, [1, 2, "02X", *HOURS[2:]]),
        (AUTUMN, [1, 2, "2*", *HOURS[2:]]),
        (AUTUMN, [1, "2A", "2B", *HOURS[2:]]),
        (AUTUMN, [1, 2, 25, *HOURS[2:]]),
        (AUTUMN, [*HOURS, 25]),
    ],
)
@pytest.mark.parametrize("form", ["{}", "HE{:02}"])
def test_hours_across_a_clock_change(read, days, numbers, form):
    text, expected = numbered(days, numbers, form=form)
    fleet = read(text, CHICAGO)
    check(fleet, export=expected)
    assert start_of(fleet) == days[0] + ("T06:00" if days is SPRING else "T05:00")


@pytest.mark.parametrize(
    ("days", "numbers"),
    [
        (SPRING, [1, 2, *HOURS[3:]]),
        (SPRING, [1, *HOURS[2:]]),
        (AUTUMN, [1, 2, 2, *HOURS[2:]]),
        (AUTUMN, [1, 2, "02:00 DST", *HOURS[2:]]),
        (AUTUMN, [1, 2, None, *HOURS[2:]]),
    ],
)
def test_hours_ending_written_as_clock_times(read, days, numbers):
    text, expected = numbered(days, numbers, form="{:02}:00")
    check(read(text, CHICAGO), export=expected)


def test_a_file_may_skip_one_number_in_spring_and_repeat_it_in_autumn(read):
    spring, early = numbered(SPRING, [1, *HOURS[2:]])
    autumn, late = numbered(AUTUMN, [1, 2, 2, *HOURS[2:]])
    (farm,) = read(spring + autumn, CHICAGO).farms
    np.testing.assert_array_equal(farm.power[: len(early)], early)
    np.testing.assert_array_equal(farm.power[-len(late) :], late)


def test_spring_shows_that_hour_25_is_the_repeated_one(read):
    autumn, power = numbered(AUTUMN, [*HOURS, 25])
    (farm,) = read(numbered(SPRING, [1, 2, *HOURS[3:]])[0] + autumn, CHICAGO).farms
    np.testing.assert_array_equal(farm.power[-49:-45], power[[24, 25, 48, 26]])


@pytest.mark.parametrize("flags", ["NNYNN", "11000"], ids=["second pass", "summer time"])
@pytest.mark.parametrize("form", ["{}", "{:02}:00"])
def test_a_flag_settles_rows_in_any_order(read, flags, form):
    rows = [
        f"2023-11-05,{form.format(hour)},{flag},{value}\n"
        for value, (hour, flag) in enumerate(zip((1, 2, 2, 3, 4), flags, strict=True))
    ]
    text = "Day,Hour Ending,DSTFlag,north\n" + "".join(rows[k] for k in (3, 2, 0, 4, 1))
    check(read(text, CHICAGO), north=[0, 1, 2, 3, 4])


def test_quarter_hours_by_the_clock(read):
    usual = list(range(1, 97))
    days = ("2023-10-28", "2023-10-29", "2023-10-30")
    text, expected = numbered(days, usual[:12] + usual[8:], "Date,Period", usual)
    check(read(text, VIENNA), export=expected)


def test_a_long_day_with_the_usual_numbers_can_be_read_either_way(read):
    text, expected = numbered(AUTUMN, [*HOURS, None])
    (note,) = told(read(text, CHICAGO), "numbered by the clock")
    check(read(text, CHICAGO, *remedies(note)), export=expected)


def test_a_row_per_day_with_an_empty_skipped_hour(read):
    power = wind(23)
    cells = [*power[:2], "", *power[2:]]
    text = f"Date,{','.join(f'H{n}' for n in HOURS)}\n2023-03-12,{','.join(map(str, cells))}\n"
    check(read(text, CHICAGO), export=power)


def test_a_filled_in_hour_is_dropped_on_request(read, refusal):
    text, power = numbered(SPRING, HOURS)
    drop, fixed = remedies(refusal(text, CHICAGO))
    check(read(text, CHICAGO, drop), export=np.delete(power, 26))
    check(read(text, fixed), export=power)
    check(read(text, CHICAGO, drop, "numbering=elapsed"), export=np.delete(power, 47))


def test_hours_from_zero_may_count_elapsed_time(read, refusal):
    text, power = numbered(SPRING, range(23), "Day,Hour", range(24))
    check(read(text, CHICAGO, remedies(refusal(text, CHICAGO))[-1]), export=power)


@pytest.mark.parametrize("name", ["HOURENDING", "Hour Ending (1-24)", "OPR_HR"])
def test_names_of_the_hour_column(read, name):
    text, power = numbered(SPRING, [1, 2, *HOURS[3:]], f"Day,{name}")
    check(read(text, CHICAGO), export=power)
