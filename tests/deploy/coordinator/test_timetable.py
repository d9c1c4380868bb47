"""Which issue times a forecast run serves."""

import pytest

from flwr_vertical_gmm import LayoutSettings
from flwr_vertical_gmm.deploy.coordinator import timetable
from flwr_vertical_gmm.deploy.coordinator.records import Served
from flwr_vertical_gmm.settings.layout import iso, seconds


@pytest.mark.parametrize(
    ("start", "now", "newest"),
    [
        (None, "11:59:59", "10:00:00"),
        (None, "12:00:00", "11:00:00"),
        ("2020-01-01T00:30Z", "12:00:00", "10:30:00"),
    ],
)
def test_an_issue_time_is_due_once_its_interval_has_ended(start, now, newest):
    found = timetable.newest_issue_time(LayoutSettings(start=start), seconds(f"2024-03-01T{now}"))
    assert iso(found) == f"2024-03-01T{newest}Z"


def test_catching_up_goes_back_a_week_at_most():
    until = seconds("2024-03-10")
    assert timetable.first_owed(None, until) == until
    assert timetable.first_owed(Served(until - 7200, {}), until) == until - 7199
    assert iso(timetable.first_owed(Served(0, {}), until)) == "2024-03-03T00:00:00Z"


@pytest.mark.parametrize(
    ("first", "until", "advances"),
    [(None, 36_000, True), (7200, 36_000, True), (10_800, 36_000, False), (0, 0, False)],
)
def test_a_batch_by_hand_does_not_make_the_service_skip_a_time(first, until, advances):
    assert timetable.advances(Served(3600, {}), first, until, LayoutSettings()) == advances


def test_a_day_ahead_layout_has_one_issue_time_a_day():
    layout = LayoutSettings(day_ahead="12:00 Europe/Berlin")
    gates = [seconds(each) for each in ("2024-03-30T10:00", "2024-03-31T09:00")]  # Summer begins.
    assert timetable.issue_times(layout, gates[0], gates[1] + 7200) == gates
    assert timetable.newest_issue_time(layout, gates[1] + 3599) == gates[0]
    assert timetable.newest_issue_time(layout, gates[1] + 3600) == gates[1]
    assert timetable.advances(Served(gates[0], {}), gates[1], gates[1], layout)
