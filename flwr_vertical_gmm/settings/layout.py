"""Which rows and columns the farms make of their series."""

from dataclasses import dataclass, field
from datetime import UTC, datetime

from flwr_vertical_gmm.errors import InputError

EARLIEST_START = "2000-01-01T00:00:00Z"
# The coordinator sets the layout, so it can name no file for a farm to open.
SHARED_STAGES = ("auto", "none", "arcsine", "quantile")


@dataclass
class LayoutSettings:
    """The layout that all farms share. Every party sees it.

    Attributes:
        lags: How many recent values of each farm a sliding window holds.
        horizons: How many steps ahead to forecast.
        periods: Make one row of this many steps, a day in the paper, in place of windows.
        stage: The local stage of each farm that does not choose its own. `auto` is `quantile`
            for sliding windows, and the paper's `none` for periods.
        step: Seconds between rows. None is the data's own step, or an hour in a deployment.
        start: The first training time. Steps and days are counted from it.
        end: The first time after the training period. None is the time of the fit.
    """

    lags: int = 3
    horizons: list[int] = field(default_factory=lambda: [1, 3, 6])
    periods: int | None = None
    stage: str = "auto"
    step: int | None = None
    start: str | None = None
    end: str | None = None

    def __post_init__(self) -> None:
        if self.lags < 1:
            raise InputError(f"lags is {self.lags}. A window needs 1 or more.")
        if not self.horizons or min(self.horizons) < 1:
            raise InputError("horizons count steps ahead. Give whole numbers from 1, as in 1,3.")
        self.horizons = sorted(set(self.horizons))
        if self.periods is not None and self.periods < 2:
            raise InputError(f"periods is {self.periods}. A row needs 2 or more, such as 24.")
        if self.stage not in SHARED_STAGES:
            raise InputError(
                f"The stage for all farms cannot be {self.stage!r}. Give one of "
                f"{', '.join(SHARED_STAGES)}. A file is one farm's own stage: FARM=file:PATH."
            )
        if self.periods is not None and self.stage == "quantile":
            raise InputError("The stage quantile needs sliding windows. Leave out periods.")
        if self.step is not None and self.step < 1:
            raise InputError(f"step is {self.step}. Give seconds, such as 3600.")
        if self.end is not None and seconds(self.end) <= self.start_time:
            raise InputError(
                f"The training period ends ({self.end}) before it starts "
                f"({iso(self.start_time)}). Choose a later end."
            )

    @property
    def step_seconds(self) -> int:
        return self.step or 3600

    @property
    def start_time(self) -> int:
        return seconds(self.start or EARLIEST_START)

    @property
    def end_time(self) -> int:
        return seconds(self.end) if self.end else int(datetime.now(UTC).timestamp())


def seconds(text: str) -> int:
    """An ISO date or time as seconds since 1970. With no offset, it is UTC."""
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(
            f"{text!r} is not a date. Write it as 2024-01-31 or 2024-01-31T12:00Z."
        ) from None
    return int(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())


def iso(time: int) -> str:
    return datetime.fromtimestamp(int(time), UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
