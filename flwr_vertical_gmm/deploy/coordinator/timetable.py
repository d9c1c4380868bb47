"""Which issue times are due. An issue time is the start of the newest interval that has ended.

Not every interval has one: a day-ahead layout has one a day.
"""

from flwr_vertical_gmm.deploy.coordinator.records import Served
from flwr_vertical_gmm.forecasting.layouts import grid_times, views_at
from flwr_vertical_gmm.settings import LayoutSettings

CATCH_UP_SECONDS = 7 * 86_400


def issue_times(layout: LayoutSettings, first: int, last: int) -> list[int]:
    times = grid_times(layout, first, last)
    return [int(time) for time in times[views_at(layout, times) >= 0]]


def newest_issue_time(layout: LayoutSettings, now: float) -> int:
    step = layout.step_seconds
    ended = int(now) - (int(now) - layout.start_time) % step - step
    longest_gap = 2 * 86_400 if layout.day_ahead else step
    return issue_times(layout, ended - longest_gap, ended)[-1]


def first_owed(served: Served | None, until: int) -> int:
    """Where a batch that ends at `until` begins. The very first one has that time alone."""
    return until if served is None else max(served.until + 1, until - CATCH_UP_SECONDS)


def advances(served: Served | None, first: int | None, until: int, layout: LayoutSettings) -> bool:
    """Whether all up to `until` now counts as asked for. A stated `first` may have left a gap."""
    if served is None:
        return True
    return until > served.until and (
        first is None or newest_issue_time(layout, first - 1 + layout.step_seconds) <= served.until
    )
