"""A node's reading of its farm's output and weather, as `node.toml` describes them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.data.fleet import Fleet, load_farm
from flwr_vertical_gmm.data.growing import Watch
from flwr_vertical_gmm.data.weather.feed import WeatherFeed
from flwr_vertical_gmm.data.wording import NODE_TOML, worded
from flwr_vertical_gmm.deploy.node.config import DataConfig
from flwr_vertical_gmm.deploy.node.sql.database import DatabaseError
from flwr_vertical_gmm.deploy.node.sql.source import Query
from flwr_vertical_gmm.errors import InputError

_QUERY, _WEATHER = "query", "weather"
_NO_WEATHER = "The weather cannot be read, so forecasts go without it. Run `vgmm node check`."


@dataclass(frozen=True)
class SourceEvents:
    """`on_read` takes the end of the newest value. `on_problem` takes None once a part works."""

    on_read: Callable[[int], None] = lambda newest: None
    on_problem: Callable[[str, str | None], None] = lambda part, text: None


class FarmSource:
    """Keep one for as long as the node runs: it remembers how its files have been growing."""

    def __init__(
        self, name: str, config: DataConfig, folder: Path, events: SourceEvents | None = None
    ) -> None:
        self._name, self._config, self._folder = name, config, folder
        self._events, self._watch = events or SourceEvents(), Watch()
        self.query = Query(config.sql, folder) if config.sql else None
        self._feed = None
        if config.weather:
            place, delay = self._located(config.weather), config.weather_delay_seconds
            self._feed = WeatherFeed(place, name, delay, config.weather_read)
        self._recent: tuple[int, FarmData] | None = None
        self._fresh = False

    def whole(self) -> Fleet:
        """All of the data, and the assumptions made in reading it. Any fault is an error."""
        fleet = self._output(None)
        if self._feed is None:
            return fleet
        with worded(NODE_TOML):
            runs, notices = self._feed.read()
        farm = replace(fleet.farms[0], weather=runs)
        return replace(fleet, farms=(farm,), notices=fleet.notices + notices)

    def recent(self, since: int) -> FarmData:
        """The data from `since` on, for a forecast. It is read once, until `expire` is called.

        A forecast can do without the weather. If a database is down, it can do with the rows that
        were read last, as when a row is late.
        """
        kept = self._recent[1] if self._recent and self._recent[0] <= since else None
        if kept and self._fresh:
            return kept
        try:
            farm = self._output(since).farms[0]
        except DatabaseError:
            if kept is None:
                raise
            farm = kept
        if self._feed:
            farm = self._with_weather(farm, self._feed, since)
        self._recent, self._fresh = (since, farm), True
        return farm

    def expire(self) -> None:
        self._fresh = False

    def _output(self, since: int | None) -> Fleet:
        config, options = self._config, self._config.read
        if options.stoppages:
            options = replace(options, stoppages=str(self._located(options.stoppages)))
        with worded(NODE_TOML):
            fleet = load_farm(
                self._rows(self.query, since) if self.query else self._located(config.file or ""),
                self._name,
                options,
                capacity=config.capacity_mw,
                capacity_from=config.capacity_mw_from,
                require_timezone=True,
                watch=self._watch,
                since=since,
            )
        farm = replace(fleet.farms[0], share_implied=config.share_implied)
        self._events.on_read(int(farm.times[~np.isnan(farm.power)][-1]) + farm.step)
        return replace(fleet, farms=(farm,))

    def _rows(self, query: Query, since: int | None) -> pd.DataFrame:
        try:
            rows = query.rows(since)
        except DatabaseError as error:
            self._events.on_problem(_QUERY, error.summary)
            raise
        self._events.on_problem(_QUERY, None)
        return rows

    def _with_weather(self, farm: FarmData, feed: WeatherFeed, since: int) -> FarmData:
        try:
            runs, _ = feed.read(since)
        except (InputError, OSError):
            runs = None
        self._events.on_problem(_WEATHER, _NO_WEATHER if runs is None else None)
        return replace(farm, weather=runs)

    def _located(self, text: str) -> Path:
        return self._folder / Path(text).expanduser()
