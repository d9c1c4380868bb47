"""A node's reading of its farms' output, weather and availability, as `node.toml` has them."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.data.assembly.plausibility import rechecked
from flwr_vertical_gmm.data.availability import Availability
from flwr_vertical_gmm.data.availability_table import read_availability
from flwr_vertical_gmm.data.bad_rows import CONTEXT_SECONDS
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.data.fleet import Fleet, OneFarm, load_farm
from flwr_vertical_gmm.data.growing import Watch
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.weather.feed import WeatherFeed
from flwr_vertical_gmm.data.wording import node_toml, worded
from flwr_vertical_gmm.deploy.node.farm_folder import FarmFolder
from flwr_vertical_gmm.deploy.node.impossible_values import impossible_values
from flwr_vertical_gmm.deploy.node.lost_history import Loss, trained_seconds
from flwr_vertical_gmm.deploy.node.sql.database import DatabaseError
from flwr_vertical_gmm.deploy.node.sql.source import Queries, Query
from flwr_vertical_gmm.disclosure.equations import DAY
from flwr_vertical_gmm.errors import InputError, RefusalError
from flwr_vertical_gmm.farm_columns import Answer, Table
from flwr_vertical_gmm.federation.node.holdings import FarmHolding
from flwr_vertical_gmm.forecasting.forecast import Forecast
from flwr_vertical_gmm.forecasting.forecast_file import Receipt
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.notices import Caution
from flwr_vertical_gmm.settings import LayoutSettings
from flwr_vertical_gmm.settings.layout import iso

_QUERY, _WEATHER, _AVAILABILITY = "query", "weather", "availability"
_LOGGER, _HISTORY = "logger", "history"
_SHOWN_TIMES = 3
_LOG = logging.getLogger(__name__)
_NO_AVAILABILITY = (
    "The availability cannot be read, so forecasts keep to the last one that could, if any. Run "
    "`vgmm node check`."
)
_NO_WEATHER = "The weather cannot be read, so forecasts go without it. Run `vgmm node check`."


@dataclass(frozen=True)
class SourceEvents:
    """What befalls one farm.

    Attributes:
        on_read: Takes the end of the newest value.
        on_problem: Takes None once that part works.
        on_use: Takes whether the farm could take its part in a fit or a forecast.
    """

    on_read: Callable[[int], None] = lambda newest: None
    on_problem: Callable[[str, str | None], None] = lambda part, text: None
    on_use: Callable[[bool], None] = lambda worked: None
    on_receipt: Callable[[Receipt], None] | None = None


class FarmSource:
    """Keep one for as long as the node runs: it remembers how its files have been growing.

    Attributes:
        availability: The last schedule that could be read.
        logs: Whether old bad rows go to the log too, as nobody reads a running node's notices.
        loss: What the last whole reading lacked of the model's rows.
    """

    def __init__(self, farm: FarmFolder, queries: Queries, events: SourceEvents) -> None:
        self.farm, self.events, self._queries, self._watch = farm, events, queries, Watch()
        self.query, self._feed, config = queries.of_farm.get(farm.name), None, farm.config
        if config.weather:
            place, options = farm.located(config.weather), config.weather_read
            if farm.among_others:  # A sister's runs must not stand in for this farm's.
                options = replace(options, farm=options.farm or farm.name)
            self._feed = WeatherFeed(
                place, farm.name, config.weather_delay_seconds, options, farm.sisters
            )
        self._outages = config.availability_sql and Query(config.availability_sql, farm.node)
        self.availability: Availability | None = None
        self._recent: tuple[int, FarmData] | None = None
        self._fresh = False
        self.loss: Loss | None = None
        self.logs, self._told = False, set[int]()
        self._spell: str | None = None
        # The times of the oldest and the newest row at the last reading for a forecast.
        self._span: tuple[int, int] | None = None
        self._counted: object = None

    def whole(self) -> Fleet:
        """All of the data, and what to know of it. Any fault but a few bad rows is an error."""
        fleet, notices = self._output(None), list[str]()
        if fleet.bad_times:
            notices.append(self._named(_about_bad_rows(fleet.bad_times)))
        if shrunk := self._judge_history(fleet.farms[0]):
            notices.append(self._named(shrunk))
        farm = self._with_availability(fleet.farms[0], None, notices)
        with worded(node_toml(self.farm.table)):
            about_output = rechecked(fleet.notices, [farm])
            if self._feed:
                runs, about_weather = self._feed.read()
                farm, notices = replace(farm, weather=runs), [*about_weather, *notices]
        return replace(fleet, farms=(farm,), notices=(*about_output, *notices))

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
        try:
            farm, problem = self._with_availability(farm, since, []), None
        except (InputError, OSError):
            farm, problem = replace(farm, availability=self.availability), _NO_AVAILABILITY
        self.events.on_problem(_AVAILABILITY, problem)
        self._recent, self._fresh = (since, farm), True
        return farm

    def watch_history(self, model: FarmModel) -> None:
        """Count all rows only if the recent ones hint at a loss, and then only once a day."""
        if self._span is None or self._recent is None:
            return
        first, last = self._span
        least = self.farm.config.min_history * trained_seconds(model)
        # A query is not asked for older rows, but a file's first lines are always read.
        seen_whole = not self.query or first > self._recent[0] - CONTEXT_SECONDS
        if not ((seen_whole and last - first < least) or (self.loss and self.loss.shrunk)):
            self.events.on_problem(_HISTORY, None)
        elif (state := (first // DAY, last // DAY, model.fingerprint)) != self._counted:
            self._counted = state
            with suppress(InputError, OSError):  # A fit or a check names such a fault.
                self._judge_history(self._output(None).farms[0])

    def expire(self) -> None:
        self._fresh = False
        self._queries.expire()

    def _output(self, since: int | None) -> OneFarm:
        config, options = self.farm.config, self.farm.config.read
        if options.stoppages:
            options = replace(options, stoppages=str(self.farm.located(options.stoppages)))
        with worded(node_toml(self.farm.table)):
            fleet = load_farm(
                self._rows(since) if self.query else self.farm.located(config.file or ""),
                self.farm.name,
                options,
                capacity=config.capacity_mw,
                capacity_from=config.capacity_mw_from,
                require_timezone=True,
                watch=self._watch,
                since=since,
                exact=self.farm.among_others,
                impossible=partial(impossible_values, since=since),
            )
        farm = replace(
            fleet.farms[0], share_implied=config.share_implied, forecast_read=config.forecast_read
        )
        newest = int(farm.times[~np.isnan(farm.power)][-1])
        self.events.on_read(newest + farm.step)
        if since is not None:
            self._span = fleet.first, int(farm.times[-1])
        self._tell_bad_rows(fleet.bad_times, newest)
        return replace(fleet, farms=(farm,))

    def _tell_bad_rows(self, times: Sequence[int], newest: int) -> None:
        """Those of the last day are a problem. An older one gets one line in the log."""
        latest = [time for time in times if time > newest - DAY]
        if not latest:
            self._spell = None
        elif self._spell is None or not self._told.issuperset(latest):
            self._spell = _about_bad_rows(latest)
        self.events.on_problem(_LOGGER, self._spell)
        if self.logs and (old := sorted(set(times).difference(self._told, latest))):
            _LOG.warning("%s", self._named(_about_bad_rows(old)))
        self._told.update(times)

    def _judge_history(self, farm: FarmData) -> str | None:
        """The warning, if the whole record has shrunk."""
        self.loss = text = None
        with suppress(InputError, OSError):  # With no model that fits its data, it is a new farm.
            model = FarmModel.load(self.farm.model_file)
            self.loss = Loss.of(farm, model, self.farm.config.min_history)
        if self.loss and self.loss.shrunk:
            text = (
                f"Its history has shrunk to {self.loss.left // DAY:,} days, and its model was "
                f"trained on {self.loss.trained // DAY:,}. Forecasts go on, but a fit that asks "
                "for the lost rows is refused. Restore them, or give a folder or pattern that has "
                "the rotated files too, with names like farm-20260131.csv. To fit on what is left, "
                f"set min_history = 0 under [{self.farm.table}] in node.toml."
            )
        self.events.on_problem(_HISTORY, text)
        return text

    def _named(self, text: str) -> Caution:
        return Caution(f"Farm {self.farm.name!r}: {text}")

    def _rows(self, since: int | None) -> pd.DataFrame:
        try:
            rows = self._queries.rows(self.farm.name, since and since - CONTEXT_SECONDS)
        except DatabaseError as error:
            self.events.on_problem(_QUERY, error.summary)
            raise
        self.events.on_problem(_QUERY, None)
        return rows

    def _with_availability(self, farm: FarmData, since: int | None, notices: list[str]) -> FarmData:
        own, config = self.farm, self.farm.config
        if not (self._outages or config.availability):
            return farm
        source = (
            self._outages.rows(since) if self._outages else own.located(config.availability or "")
        )
        names = {own.name: [own.name, own.name_in_data]}
        options = ReadOptions(timezone=config.read.timezone).overridden_by(config.availability_read)
        with worded(node_toml(own.table)):
            found = read_availability(source, names, options, notices, require_timezone=True)
        farm = replace(farm, availability=found.get(own.name))
        self.availability = farm.availability
        return farm

    def _with_weather(self, farm: FarmData, feed: WeatherFeed, since: int) -> FarmData:
        try:
            runs, _ = feed.read(since)
        except (InputError, OSError):
            runs = None
        self.events.on_problem(_WEATHER, _NO_WEATHER if runs is None else None)
        return replace(farm, weather=runs)


def _about_bad_rows(times: Sequence[int]) -> str:
    shown = ", ".join(map(iso, times[-_SHOWN_TIMES:]))
    if len(times) > _SHOWN_TIMES:
        shown = f"{len(times):,} times from {iso(times[0])} on, lately {shown}"
    return (
        f"Impossible or unreadable rows are taken as gaps, at or next to {shown}. Check the "
        "logger. If the farm has grown or its unit has changed, correct node.toml."
    )


def sources_of(
    farms: Mapping[str, FarmFolder], events: Callable[[str], SourceEvents] | None = None
) -> dict[str, FarmSource]:
    """The sources of one node's farms. `events` gives each farm's by its name."""
    queried = {name: farm.config.sql for name, farm in farms.items() if farm.config.sql}
    queries = Queries(queried, next((farm.node for farm in farms.values()), Path()))
    return {
        name: FarmSource(farm, queries, events(name) if events else SourceEvents())
        for name, farm in farms.items()
    }


class SourceHolding(FarmHolding):
    """A source's farm as the client takes it. The source's events hear how each use went."""

    def __init__(self, source: FarmSource) -> None:
        farm, self._events, self._source = source.farm, source.events, source
        source.logs = True
        super().__init__(
            lambda: source.whole().farms[0],
            farm.forecast_file,
            farm.stage,
            tracking=farm.config.tracking,
            on_receipt=source.events.on_receipt,
            load_since=source.recent,
        )

    def table(self, layout: LayoutSettings) -> Table:
        with self._watched(last=True):
            forecaster, loss = self.forecaster(), self._source.loss
            if not (loss and loss.rules_out(layout)):
                return forecaster.table(layout)
        raise RefusalError(
            f"Farm {self._source.farm.name!r} has lost much of the history that its model was "
            "trained on, and keeps that model. Give the fit a later start, or ask the node's "
            "owner to restore the rows or to lower min_history."
        )

    def current(self, model: FarmModel, times: Integers) -> Floats:
        with self._watched(last=False):
            return super().current(model, times)

    def receive(self, model: FarmModel, answers: Sequence[Answer]) -> Forecast | None:
        with self._watched(last=True):
            forecast = super().receive(model, answers)
        self._source.watch_history(model)
        return forecast

    @contextmanager
    def _watched(self, *, last: bool) -> Iterator[None]:
        try:
            yield
        except Exception:
            self._events.on_use(False)
            raise
        if last:
            self._events.on_use(True)
