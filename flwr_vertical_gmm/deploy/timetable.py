"""Which issue times are due. An issue time is the start of the newest interval that has ended."""

from flwr_vertical_gmm.deploy.records import Served
from flwr_vertical_gmm.settings import LayoutSettings

CATCH_UP_SECONDS = 7 * 86_400


def newest_issue_time(layout: LayoutSettings, now: float) -> int:
    step = layout.step_seconds
    return int(now) - (int(now) - layout.start_time) % step - step


def first_owed(served: Served | None, until: int) -> int:
    """Where a batch that ends at `until` begins. The very first one has that time alone."""
    return until if served is None else max(served.until + 1, until - CATCH_UP_SECONDS)


def advances(served: Served | None, first: int | None, until: int, layout: LayoutSettings) -> bool:
    """Whether all up to `until` now counts as served. A stated `first` may have left a gap."""
    if served is None:
        return True
    return until > served.until and (first is None or first <= served.until + layout.step_seconds)
