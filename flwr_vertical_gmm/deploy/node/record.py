"""`status.json`: how a node has fared, kept across restarts. It never leaves the node's folder."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from enum import Enum
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from flwr_vertical_gmm.forecasting.layouts import grid_times, views_at
from flwr_vertical_gmm.formats import VERSION_KEY, Format, as_dataclass
from flwr_vertical_gmm.settings.layout import LayoutSettings, iso

STATUS_FILE = "status.json"
NOT_RUNNING = "The node was not running."
_FORMAT = Format("record of a node", 3, "The node starts a new one by itself.", private=True)
FARM_EVENTS = ("forecasts", "missed")
_MOST_MISSED = 200
_LONGEST_ABSENCE = 366 * 86_400


class Cause(Enum):
    """Why a farm needed its own forecast, as the metrics name it."""

    REFUSED = "refused"
    DECLINED = "declined"
    CLOSED = "closed"
    OVERDUE = "overdue"
    WORSE = "worse"


class Why(NamedTuple):
    cause: Cause
    text: str


class Span(NamedTuple):
    """Issue times that share a reason. It prints as the times."""

    times: list[int]
    reason: str = ""

    def __str__(self) -> str:
        first, last = iso(min(self.times)), iso(max(self.times))
        return first if first == last else f"{len(self.times):,} issue times, {first} to {last}"


def spans(reasons: Mapping[int, str]) -> list[Span]:
    grouped = groupby(sorted(reasons), reasons.__getitem__)
    return [Span(list(times), reason) for reason, times in grouped]


@dataclass
class Tally:
    """What is noted alike of a node and of each of its farms. No text holds a farm's value.

    Attributes:
        problems: What is wrong for now, by the part that it concerns.
        counts: How often each kind of event has happened.
    """

    problems: dict[str, str] = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=dict)

    def count(self, event: str, times: int = 1) -> None:
        self.counts[event] = self.counts.get(event, 0) + times


@dataclass
class FarmRecord(Tally):
    """Times are UTC seconds.

    Attributes:
        newest_row: The end of the newest interval that had a value, when the data was last read.
        newest_forecast: The latest issue time that has a forecast.
        watched_until: Each issue time up to here has a forecast, or was counted as missed.
        issued: The issue times after `watched_until` that have a forecast.
        missed: Why each of the latest issue times without a forecast has none.
        alone: Why each of the latest issue times in `alone.csv` is there.
        alone_counts: How many issue times it has had, by the `Cause`.
    """

    newest_row: int | None = None
    newest_forecast: int | None = None
    watched_until: int | None = None
    issued: list[int] = field(default_factory=list)
    missed: dict[int, str] = field(default_factory=dict)
    alone: dict[int, str] = field(default_factory=dict)
    alone_counts: dict[str, int] = field(default_factory=dict)

    def add_forecasts(self, times: Iterable[int]) -> None:
        times = set(times)
        self.newest_forecast = max(filter(None, [self.newest_forecast, *times]), default=None)
        self.missed = {time: why for time, why in self.missed.items() if time not in times}
        if self.watched_until is not None:
            self.issued = sorted(t for t in times.union(self.issued) if t > self.watched_until)

    def add_missed(self, reasons: Mapping[int, str]) -> list[Span]:
        """Returns what is news."""
        news = {time: why for time, why in reasons.items() if self.missed.get(time) != why}
        self.count("missed", len(news.keys() - self.missed.keys()))
        self.missed = dict(sorted((self.missed | news).items())[-_MOST_MISSED:])
        return spans(news)

    def add_alone(self, reasons: Mapping[int, Why]) -> list[Span]:
        for cause, _ in reasons.values():
            self.alone_counts[cause.value] = self.alone_counts.get(cause.value, 0) + 1
        texts = {time: why.text for time, why in reasons.items()}
        self.alone = dict(sorted((self.alone | texts).items())[-_MOST_MISSED:])
        return spans(texts)

    def awaits(self, time: int) -> bool:
        """Whether that issue time is owed a joint forecast, and has none."""
        if self.watched_until is None:
            return False
        return time in self.missed or (time > self.watched_until and time not in self.issued)

    def take_overdue(self, layout: LayoutSettings, now: float, grace: int) -> list[int]:
        """The issue times that ended over `grace` seconds ago with no word, each only once.

        The first call starts the watch: nothing that was due before it is owed.
        """
        step = layout.step_seconds
        if self.watched_until is None:
            self.watched_until = int(now) - step
        until = int(now) - step - grace
        first = max(self.watched_until + 1, until - _LONGEST_ABSENCE)
        times = grid_times(layout, first, until)
        if not len(times):
            return []
        known = {*self.issued, *self.missed}
        self.watched_until = int(times[-1])
        self.issued = [time for time in self.issued if time > until]
        return [time for time in times[views_at(layout, times) >= 0].tolist() if time not in known]


@dataclass
class NodeRecord(Tally):
    """`connection_problem` is None while the node is connected. `totals` are by portfolio."""

    connection_problem: str | None = "The node has not connected yet."
    last_refusal: tuple[int, str] | None = None
    farms: dict[str, FarmRecord] = field(default_factory=dict)
    totals: dict[str, FarmRecord] = field(default_factory=dict)

    @classmethod
    def load(cls, folder: Path, name: str) -> "NodeRecord":
        """`name` is the node's. Version 1 knew only the farm of that name."""
        if not (path := folder / STATUS_FILE).exists():
            return cls()
        with _FORMAT.opened(path) as fields:
            if fields[VERSION_KEY] == 1:
                counts = fields["counts"]
                own = {event: counts.pop(event) for event in FARM_EVENTS if event in counts}
                fields["farms"] = {name: fields | {"counts": own, "problems": {}}}
            return as_dataclass(cls, fields)

    def save(self, folder: Path) -> None:
        _FORMAT.write(folder / STATUS_FILE, asdict(self))

    def keep_farms(self, names: Iterable[str]) -> None:
        """Forget the farms that the node has dropped. Their counts stay in the node's."""
        kept = {name: self.farms.pop(name, FarmRecord()) for name in names}
        for dropped in self.farms.values():
            for event, count in dropped.counts.items():
                self.count(event, count)
        self.farms = kept

    def total(self, event: str) -> int:
        return sum(each.counts.get(event, 0) for each in (self, *self.farms.values()))
