"""The tables of portfolios and of availability, as people write them."""

import pandas as pd
import pytest

from flwr_vertical_gmm import InputError, Portfolio, ReadOptions, load_fleet
from flwr_vertical_gmm.data.availability import ALWAYS_KNOWN, NO_END
from flwr_vertical_gmm.data.availability_table import read_availability
from flwr_vertical_gmm.data.portfolios import read_portfolios
from flwr_vertical_gmm.settings.layout import seconds
from flwr_vertical_gmm.simulation.fleet import with_availability

FARMS = ["north", "South Hill"]
HEADER = "farm,start,end,available_mw"
SIX, NINE = seconds("2024-03-01T06:00Z"), seconds("2024-03-01T09:00Z")


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "table.csv").write_text(text)
        return tmp_path / "table.csv"

    return save


def outages(source, notices=None, timezone=None, **more):
    names, notices = {farm: [farm] for farm in FARMS}, [] if notices is None else notices
    return read_availability(source, names, ReadOptions(timezone=timezone), notices, **more)


@pytest.mark.parametrize(
    "text",
    [
        "portfolio,farm,weight\ncoast,north,\ncoast,South Hill,0.5\n",
        "Our book\n\nWind farm;Share;Portfolio\nNORTH;1;coast\n\nsouth_hill;0,5;coast\n",
        "portfolio\tfarm\tweight\n# ours\ncoast\tnorth\t1\ncoast\tSouth Hill\t.5",
    ],
)
def test_portfolios_read_alike(saved, text):
    found = read_portfolios(saved(text), ReadOptions(), [], FARMS)
    assert found == [Portfolio("coast", {"north": 1, "South Hill": 0.5})]


def test_one_line_names_the_receiver_for_its_portfolio():
    table = pd.DataFrame(
        {"portfolio": ["a", "a", "b"], "farm": [*FARMS, "north"], "receiver": [None, "T", None]}
    )
    assert [each.receiver for each in read_portfolios(table, ReadOptions(), [])] == ["T", ""]


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("", "no lines"),
        ("a,nort,1,", "line 2: the data has no farm 'nort'"),
        ("a,north,1,\na,North,2,", "line 3: 'north' is in 'a' twice"),
        ("a,north,0,", "line 2.*weight of 'north' cannot be 0"),
        ("a,north,-1,", "cannot be -1"),
        ("a,north,NaN,", "cannot be nan"),
        ("a,north,50%,", "in percent"),
        (",north,1,", "lacks its portfolio"),
        ("a,north,1,X\na,South Hill,1,Y", "another receiver"),
        ("a,north,1,\na.,South Hill,1,", "another spelling"),
        ("a,north,1,\nA,South Hill,1,", "another spelling"),
    ],
)
def test_a_faulty_portfolio_is_named(saved, lines, words):
    with pytest.raises(InputError, match=words):
        read_portfolios(saved(f"portfolio,farm,weight,receiver\n{lines}"), ReadOptions(), [], FARMS)


@pytest.mark.parametrize(
    ("text", "timezone"),
    [
        (f"{HEADER}\nnorth,2024-03-01T06:00Z,2024-03-01T10:00+01:00,12.5", None),
        (f"{HEADER}\nNorth,2024-03-01 07:00,2024-03-01 10:00,12.5", "Europe/Vienna"),
        (
            "Site;From (UTC+1);To;Available (kW)\nnorth;1 Mar 2024 07:00;1 Mar 2024 10:00;12500",
            None,
        ),
        (
            "farm,Start date,Start time,End date,End time,available\n"
            "north,2024-03-01,07:00,2024-03-01,10:00,12.5",
            "Europe/Vienna",
        ),
        ("farm,start,end,available\n,,,kW\nnorth,2024-03-01T06:00Z,2024-03-01T09:00Z,12500", None),
        (f"{HEADER},Time zone\nnorth,2024-03-01 15:00,2024-03-01 18:00,12.5,Asia/Tokyo", None),
    ],
)
def test_availability_reads_alike(saved, text, timezone):
    ((farm, found),) = outages(saved(text), timezone=timezone).items()
    assert (farm, *found.starts, *found.ends, *found.megawatts) == ("north", SIX, NINE, 12.5)
    assert (*found.known_at, *found.limits) == (ALWAYS_KNOWN, False)


def test_an_empty_end_lasts_and_a_last_day_counts_whole(saved):
    lines = "north,2024-03-01,,0,2024-02-27,export limit\nnorth,2024-03-01,2024-03-02,0,,turbines"
    found = outages(saved(f"{HEADER},known_at,kind\n{lines}"))["north"]
    assert found.ends.tolist() == [NO_END, seconds("2024-03-03")]
    assert found.known_at.tolist() == [seconds("2024-02-28"), ALWAYS_KNOWN]
    assert found.limits.tolist() == [True, False]


def test_a_header_alone_and_an_empty_query_are_no_outages(saved):
    assert outages(saved(HEADER)) == outages(pd.DataFrame(columns=HEADER.split(","))) == {}


def test_every_assumption_gets_a_note(saved):
    outages(saved(f"{HEADER},remark\nnorth,2024-03-01 06:00,2024-03-01 09:00,5,x"), notices := [])
    for words in ("read as UTC", "no column kind", "no column known_at", "no use for 'remark'"):
        assert words in " ".join(notices)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("farm,start,end,unavailable_mw\nnorth,2024-03-01T06:00Z,,5", "no line names the columns"),
        ("farm,start,end,availability %\nnorth,2024-03-01T06:00Z,,5", "not a power"),
        (f"{HEADER}\nnorth,2024-03-01T06:00Z,2024-03-01T05:00Z,0", "line 2: .*does not end after"),
        (f"{HEADER}\nnorth,2024-03-01T06:00Z,,", "not a power of 0 or more"),
        (f"{HEADER}\nnorth,2024-03-01T06:00Z,,-1", "not a power of 0 or more"),
        (f"{HEADER}\nnort,2024-03-01T06:00Z,,0", "no farm 'nort'"),
        (f"{HEADER}\n,2024-03-01T06:00Z,,0", "no farm ''"),
        (f"{HEADER},kind\nnorth,2024-03-01T06:00Z,,0,planned", "no clear kind"),
        (f"{HEADER}\nnorth,2024-03-01 06:00,,0", "no time zone"),
    ],
)
def test_a_faulty_schedule_is_named(saved, text, words):
    with pytest.raises(InputError, match=words):
        outages(saved(text), known=FARMS, require_timezone=True)


def test_a_fault_in_another_farms_line_is_passed_over(saved):
    file = saved(f"{HEADER}\nother,soon,,tbc\nnorth,2024-03-01T06:00Z,,0")
    assert outages(file)["north"].starts.tolist() == [SIX]


def test_an_end_that_is_no_time_names_no_option_that_would_do_nothing(saved):
    with pytest.raises(InputError, match=r"is not a time.*or remove the row\.$"):
        outages(saved(f"{HEADER}\nnorth,2024-03-01T06:00Z,tbc,0"))


@pytest.mark.parametrize(
    ("lines", "warnings"),
    [
        ("2024-03-02,2024-03-03,25,limit,", 0),
        ("2024-03-02,2024-03-03,25,turbines,", 1),
        ("2024-03-02,2024-03-03,45,limit,", 1),
        ("2024-02-01,,0,,\nnorth,2024-02-02,,50,,2024-02-01", 1),
    ],
)
def test_output_that_stays_at_a_listed_limit_is_not_suspicious(saved, lines, warnings):
    times = pd.date_range("2024-03-01", periods=200, freq="h", tz="UTC")
    power = pd.Series(range(200), times) % 47
    power["2024-03-02":"2024-03-03"] = 25
    fleet = load_fleet(power.to_frame("north (MW)"), {"north": 50})
    file = saved(f"{HEADER},kind,known_at\nnorth,{lines}")
    notices = with_availability(fleet.farms, fleet.notices, file, ReadOptions(), FARMS)[1]
    assert sum("frozen at" in each for each in fleet.notices) == 1
    assert sum("frozen" in each.lower() for each in notices) == 2 * warnings


def test_an_option_names_a_column_and_an_idle_one_gets_a_warning(saved):
    options, notices = ReadOptions(farm_column="WP", rename=["Buch=portfolio", "x=y"], sum=True), []
    found = read_portfolios(saved("Buch;WP\ncoast;north\n"), options, notices, FARMS)
    assert found == [Portfolio("coast", {"north": 1})]
    assert ["sum=True" in notices[0], "x=y" in notices[1], len(notices)] == [True, True, 2]
