"""Which rows and columns the farms make of their series."""

from dataclasses import dataclass, field
from datetime import UTC, datetime

from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.settings.horizons import MOST_HORIZONS, Gate, steps_ahead

EARLIEST_START = "2000-01-01T00:00:00Z"
# The coordinator sets the layout, so it can name no file for a farm to open.
SHARED_STAGES = ("auto", "none", "arcsine", "quantile")
# A month of 5-minute steps. A farm looks up every step of a window, so this bounds its memory.
_LONGEST_HORIZON = 8928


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
        gaps: `fill` trains on every row that any farm has. `drop` trains on those that all have
            whole, as the paper's protocol always does.
        leads: The horizons as a text with ranges and durations, such as `1-36` or `30min,2h`.
            It replaces `horizons`, which then follows the step.
        day_ahead: A gate time and its zone, such as `12:00 Europe/Berlin`. Forecasts are then
            issued once a day, for every interval of the next local day. It replaces `horizons`.
        anchors: The most horizons that get a column in the mixture. Each farm derives its other
            horizons from these.

    Examples:
        >>> from flwr_vertical_gmm import LayoutSettings
        >>> LayoutSettings(step=1800, leads="1-3,6h").horizons
        [1, 2, 3, 12]
    """

    lags: int = 3
    horizons: list[int] = field(default_factory=lambda: [1, 3, 6])
    periods: int | None = None
    stage: str = "auto"
    step: int | None = None
    start: str | None = None
    end: str | None = None
    gaps: str = "fill"
    leads: str | None = None
    day_ahead: str | None = None
    anchors: int = 4

    def __post_init__(self) -> None:
        if self.lags < 1:
            raise InputError(f"lags is {self.lags}. A window needs 1 or more.")
        if self.step is not None and self.step < 1:
            raise InputError(f"step is {self.step}. Give seconds, such as 3600.")
        self.horizons = self._checked_horizons()
        if self.anchors < 1:
            raise InputError(f"anchors is {self.anchors}. Give 1 or more.")
        if self.periods is not None and self.periods < 2:
            raise InputError(f"periods is {self.periods}. A row needs 2 or more, such as 24.")
        if self.stage not in SHARED_STAGES:
            raise InputError(
                f"The stage for all farms cannot be {self.stage!r}. Give one of "
                f"{', '.join(SHARED_STAGES)}. A file is one farm's own stage: FARM=file:PATH."
            )
        if self.periods is not None and self.stage == "quantile":
            raise InputError("The stage quantile needs sliding windows. Leave out periods.")
        if self.gaps not in ("fill", "drop"):
            raise InputError(f"gaps cannot be {self.gaps!r}. Give fill or drop.")
        if self.end is not None and seconds(self.end) <= self.start_time:
            raise InputError(
                f"The training period ends ({self.end}) before it starts "
                f"({iso(self.start_time)}). Choose a later end."
            )

    def _checked_horizons(self) -> list[int]:
        horizons = self.horizons
        if self.day_ahead is not None:
            if self.leads is not None or self.periods is not None:
                raise InputError(
                    "The day ahead sets its own horizons. Leave out horizons and periods."
                )
            if self.step_seconds > 43_200:
                raise InputError("The day ahead needs a step of 12 hours or less. Shorten it.")
            horizons = Gate.of(self.day_ahead).horizons(self.step_seconds)
        elif self.leads is not None:
            # Until the step is known, a duration need not be a whole number of steps.
            horizons = steps_ahead(self.leads, self.step_seconds, exact=self.step is not None)
        if not horizons or min(horizons) < 1:
            raise InputError("horizons count steps ahead. Give whole numbers from 1, as in 1,3.")
        if len(horizons) > MOST_HORIZONS or max(horizons) > _LONGEST_HORIZON:
            raise InputError(
                f"There can be at most {MOST_HORIZONS:,} horizons, up to {_LONGEST_HORIZON:,} "
                "steps ahead. Ask for fewer, or choose a longer step."
            )
        return sorted(set(horizons))

    def require_whole_steps(self) -> None:
        """Refuse a horizon that does not suit the step, taking an unset step as an hour."""
        if self.leads is not None:
            steps_ahead(self.leads, self.step_seconds)

    @property
    def step_seconds(self) -> int:
        """The step, or an hour if none is set."""
        return self.step or 3600

    @property
    def start_time(self) -> int:
        """`start` in UTC seconds since 1970."""
        return seconds(self.start or EARLIEST_START)

    @property
    def end_time(self) -> int:
        """`end` in UTC seconds since 1970, or the present if none is set."""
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
