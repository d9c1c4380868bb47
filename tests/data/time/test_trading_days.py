import re

import pandas as pd
import pytest

from tests.data.exports import (
    check,
    remedies,
    start_of,
    table,
    told,
    wind,
)

POWER = wind(96)


def trading(first, header="Trading Date,Time", cells="{date},{clock}", late=0):
    """Two trading days of half hours from the time `first`, dated 15 and 16 January."""
    rows = []
    for index, value in enumerate(POWER):
        moment = pd.Timestamp(first) + pd.Timedelta(minutes=30 * index + late)
        date, period = f"2024-01-{15 + index // 48}", index % 48 + 1
        row = cells.format(date=date, clock=f"{moment:%H:%M}", period=period, moment=moment)
        rows.append(f"{row},{value}\n")
    return f"{header},north\n" + "".join(rows)


def reversed_rows(text):
    header, *rows = text.splitlines(keepends=True)
    return header + "".join(reversed(rows))


@pytest.mark.parametrize("order", [str, reversed_rows])
@pytest.mark.parametrize(
    ("form", "options"),
    [
        ({}, []),
        ({}, ["day_start=08:00"]),
        ({"header": "Time", "cells": "{date} {clock}"}, []),
        ({"late": 30}, ["stamps=end"]),
        ({"late": 30}, ["stamps=end", "day_start=08:00"]),
        ({"header": "Date,Period", "cells": "{date},{period}"}, ["day_start=8"]),
    ],
)
def test_a_day_from_eight_to_eight(read, order, form, options):
    fleet = read(order(trading("2024-01-15 08:00", **form)), *options)
    check(fleet, north=POWER)
    assert start_of(fleet) == "2024-01-15T08:00"


def test_a_day_that_starts_in_the_evening_takes_a_choice(read, refusal):
    text = trading("2024-01-14 23:00")
    fleets = [read(text, remedy) for remedy in remedies(refusal(text))]
    assert [start_of(fleet) for fleet in fleets] == ["2024-01-15T23:00", "2024-01-14T23:00"]
    for fleet in fleets:
        check(fleet, north=POWER)


@pytest.mark.parametrize("cells", ["{date},{period},{moment}", "{date},{period},{moment}Z"])
def test_periods_that_another_column_contradicts_are_refused(read, refusal, cells):
    text, stated = trading("2024-01-15 08:00", "Date,Period,When", cells), "time=Date,Period"
    found = remedies(refusal(text, stated))
    assert [start_of(read(text, stated, remedy)) for remedy in found] == ["2024-01-15T08:00"] * 2


@pytest.mark.parametrize("late", [0, 30])
def test_periods_that_another_column_confirms_are_read(read, late):
    text = trading("2024-01-15 00:00", "Date,Period,When", "{date},{period},{moment}", late)
    assert start_of(read(text, "time=Date,Period")) == "2024-01-15T00:00"


def test_a_trading_date_with_no_sign_of_its_start_gets_a_note(read):
    text = trading("2024-01-15 08:00", "Trading Date,Period", "{date},{period}")
    (note,) = told(read(text), "taken to start at midnight")
    assert start_of(read(text, *remedies(note))) == "2024-01-15T08:00"


def test_a_gas_day_of_numbered_hours(read):
    rows = [f"2024-01-15,{(hour + 6) % 24 + 1},{POWER[hour]}\n" for hour in range(24)]
    fleet = read("Day,Hour Ending,north\n" + "".join(rows))
    check(fleet, north=POWER[:24])
    assert start_of(fleet) == "2024-01-15T06:00"


def test_whole_times_are_never_moved(read):
    fleet = read(table("north", POWER, 30), "day_start=08:00")
    check(fleet, north=POWER)
    assert told(fleet, "day_start=08:00 had no effect")


def test_a_late_correction_is_no_trading_day(megawatts):
    values = megawatts(
        table("north", [1, 2, 3], start="2024-01-31T19:00") + "2024-01-31T03:00Z,4\n"
    )
    assert values["north"]["2024-01-31T03:00Z"] == 4


def test_a_clock_is_held_only_to_the_date_in_another_column(read, refusal):
    stated = "time=Date,Time"
    header, *rows = trading("2024-01-15 08:00", "Date,Time,When", "{date},{clock},{moment}").split(
        "\n"
    )
    text = "\n".join([header, *sorted(rows)])
    for remedy in remedies(refusal(text, stated)):
        check(read(text, stated, remedy), north=POWER)
    elsewhere = re.sub(r" (\d\d):", lambda hour: f" {int(hour[1]) // 2:02}:", text)
    assert start_of(read(elsewhere, stated)) == "2024-01-15T00:00"


@pytest.mark.parametrize("options", [[], ["day_start=06:00"]])
def test_a_trading_day_with_24_00_in_its_middle(read, options):
    rows = [f"2024-01-{15 + k // 24},{(k + 6) % 24 + 1:02}:00,{POWER[k]}\n" for k in range(48)]
    fleet = read("Day,Time,north\n" + "".join(rows), *options)
    check(fleet, north=POWER[:48])
    assert start_of(fleet) == "2024-01-15T06:00"
