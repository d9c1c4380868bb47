"""`status.json`: how a node has fared, kept across restarts. It never leaves the node's folder."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from flwr_vertical_gmm.forecasting.layouts import grid_times, views_at
from flwr_vertical_gmm.formats import Format
from flwr_vertical_gmm.settings.layout import LayoutSettings, iso

STATUS_FILE = "status.json"
NOT_RUNNING = "The node was not running."
_FORMAT = Format("record of a node", 1, "The node starts a new one by itself.", private=True)
_MOST_MISSED = 200
_LONGEST_ABSENCE = 366 * 86_400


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
class NodeRecord:
    """Times are UTC seconds. No text holds a value of the farm.

    Attributes:
        connection_problem: None while the node is connected.
        newest_row: The end of the newest interval that had a value, when the data was last read.
        newest_forecast: The latest issue time that has a forecast.
        watched_until: Each issue time up to here has a forecast, or was counted as missed.
        issued: The issue times after `watched_until` that have a forecast.
        missed: Why each of the latest issue times without a forecast has none.
        problems: What is wrong for now, by the part of the node that it concerns.
        counts: How often each kind of event has happened.
    """

    connection_problem: str | None = "The node has not connected yet."
    newest_row: int | None = None
    newest_forecast: int | None = None
    watched_until: int | None = None
    issued: list[int] = field(default_factory=list)
    missed: dict[int, str] = field(default_factory=dict)
    problems: dict[str, str] = field(default_factory=dict)
    last_refusal: tuple[int, str] | None = None
    counts: dict[str, int] = field(default_factory=dict)

    @classmethod
    def load(cls, folder: Path) -> "NodeRecord":
        path = folder / STATUS_FILE
        return _FORMAT.load(path, cls) if path.exists() else cls()

    def save(self, folder: Path) -> None:
        _FORMAT.write(folder / STATUS_FILE, asdict(self))

    def count(self, event: str, times: int = 1) -> None:
        self.counts[event] = self.counts.get(event, 0) + times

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
