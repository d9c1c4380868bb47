import pytest

from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.notices import Caution
from tests.data.exports import (
    VIENNA,
    check,
    remedies,
    start_of,
    timed,
    told,
)


def test_unknown_zone_suggests_a_known_one(read):
    with pytest.raises(InputError, match="such as Pacific/Auckland"):
        read(timed("2024-01-31 00:00", "2024-01-31 01:00"), "timezone=auckland")


def july(header="Time", title="", suffix=""):
    times = (f"2024-07-15 {hour}:00{suffix}" for hour in (12, 13, 14, 15))
    return (title and title + "\n") + timed(*times, header=header)


@pytest.mark.parametrize(
    ("text", "start"),
    [
        *((july(f"Time (UTC{dash}05:00)"), "17:00") for dash in "\u2212\u2013\u2014\u2011\uff0d"),
        *((july(suffix=f":00{dash}05:00"), "17:00") for dash in "\u2212\u2013\u2011"),
        (july(suffix=" UTC\u20135"), "17:00"),
        (july("Time (UTC \u2013 5)"), "17:00"),
        (july("Time (UTC+1h)"), "11:00"),
        (july("Time (UTC+5.5)"), "06:30"),
        (july("Time (UTC\u00b100:00)"), "12:00"),
        (july("Time (+02:00)"), "10:00"),
        (july("Time (US/Eastern)"), "16:00"),
        (july("Time (Etc/GMT+5)"), "17:00"),
        (july("Time (CET / CEST)"), "10:00"),
        (july("Time CET-CEST (UTC+1/UTC+2)"), "10:00"),
        (july("Time (UTC+01:00, Europe/Berlin)"), "10:00"),
        (july("Time (CPT)"), "17:00"),
        (july("Time (UTC+1, no DST)"), "11:00"),
        (july("Time (UTC) - start"), "12:00"),
        (july("Time (Tokyo Standard Time)"), "03:00"),
        (july("Time (UTC+01:00) Brussels, Copenhagen, Madrid, Paris"), "10:00"),
        (july(title="Time zone: (UTC+01:00) Amsterdam, Berlin, Bern, Rome"), "10:00"),
        (july(title="Time zone: (UTC+00:00) Dublin, Edinburgh, Lisbon, London"), "11:00"),
        (july(title="Time zone: (UTC\u221206:00) Central Time (US & Canada)"), "17:00"),
        (july(title="Time zone: (UTC-07:00) Arizona"), "19:00"),
        (july(title="Time zone: (UTC+10:00) Brisbane"), "02:00"),
        (july(title="Time zone: (UTC) Coordinated Universal Time"), "12:00"),
        (july(title="(UTC+01:00) Amsterdam, Berlin"), "10:00"),
        (july(title="Time zone: Greenwich Mean Time"), "12:00"),
        (july(title="All times UTC+2"), "10:00"),
        (july("Time;Time zone", suffix=";UTC\u221205:00"), "17:00"),
        (july("Time (UTC);Time zone", suffix=";Asia/Tokyo"), "12:00"),
        (july("Time;UTC offset", suffix=";2"), "10:00"),
    ],
)
def test_labels(read, text, start):
    fleet = read(text)
    assert start_of(fleet) == f"2024-07-15T{start}"
    check(fleet, north=[1.5, 2.5, 3.5, 4.5])


@pytest.mark.parametrize(
    "text",
    [
        july("Time (UTC+1/+2)"),
        july("Time (UTC+01:00/UTC+02:00)"),
        july("Time (GMT+1, GMT+2 in summer)"),
        july("Time (UTC+1 with daylight saving)"),
        july("Time (UTC+1 DST)"),
        july("Time (UTC+25)"),
        july("time_utc_plus_1"),
        july("Time (IST)"),
        july("Time CST"),
        july("Time (WAT)"),
        july("Time (Eastern)"),
        july("Time (W. Europe Standard Time)"),
        july(title="Time zone: W. Europe Standard Time"),
        july(title="Time zone: Romance Standard Time"),
        july(title="Time zone: GMT Standard Time"),
        july(title="Time zone: Central European Time"),
        july(title="Time zone: (UTC+01:00) Somewhere"),
        july(title="Time zone: Narnia"),
        july(title="Time zone: UTC+1\nTimes are in UTC+2"),
        july("Time;Time zone", suffix=";W. Europe Standard Time"),
    ],
)
def test_an_unclear_label_is_refused_until_the_zone_is_given(read, refusal, text):
    assert "--timezone" in refusal(text)
    assert start_of(read(text, VIENNA)) == "2024-07-15T10:00"


@pytest.mark.parametrize("header", ["Time (local)", "START", "Time (DT)", "Standard time"])
def test_other_words_are_no_zone(read, header):
    assert told(read(july(header)), "no zone and were read as UTC")


def test_both_readings_of_a_standard_time_can_be_chosen(read, refusal):
    text = july(title="Time zone: W. Europe Standard Time")
    fleets = [read(text, remedy) for remedy in remedies(refusal(text))]
    assert [start_of(fleet)[11:] for fleet in fleets] == ["10:00", "11:00"]
    assert not any(isinstance(each, Caution) for fleet in fleets for each in fleet.notices)


@pytest.mark.parametrize(
    "zone", ["W. Europe Standard Time", "(UTC+01:00) Amsterdam, Berlin", "UTC\uff0b2"]
)
def test_the_option_takes_the_same_names(read, zone):
    assert start_of(read(july(), f"timezone={zone}")) == "2024-07-15T10:00"


@pytest.mark.parametrize(
    ("text", "contradicts"),
    [
        (july("Time (UTC)"), True),
        (july("HourUTC"), True),
        (july(suffix="Z"), True),
        (july(suffix="-05:00"), True),
        (july("Time (UTC-6/-5)"), True),
        (july(title="Time zone: Europe/London"), True),
        (july("Time (UTC+1/+2)"), False),
        (july("Time (CET)"), False),
        (july(suffix="+02:00"), False),
    ],
)
def test_an_option_that_contradicts_the_label_gets_a_warning(read, text, contradicts):
    assert any(isinstance(each, Caution) for each in read(text, VIENNA).notices) == contradicts


@pytest.mark.parametrize(
    "title",
    [
        "SiteID;7;Site Timezone;-6;Data Timezone;-7;Longitude;-105.2",
        "latitude;utc_offset_seconds;timezone;timezone_abbreviation\n41.3;-25200;America/Denver;MST\n",
        "Source;Time Zone;Local Time Zone\nNSRDB;-7;-6",
        "Time zone: -7",
    ],
)
def test_an_offset_that_is_stated_as_a_number(read, title):
    assert start_of(read(july(title=title))) == "2024-07-15T19:00"


def test_the_headers_zone_serves_the_rows_that_have_none(read):
    clocks = ("01:00", "02:00 (CEST)", "02:00 (CET)", "03:00")
    fleet = read(timed(*(f"27/10/2024 {each}" for each in clocks), header="MTU (CET/CEST)"))
    assert start_of(fleet) == "2024-10-26T23:00"
    check(fleet, north=[1.5, 2.5, 3.5, 4.5])
