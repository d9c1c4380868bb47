"""A farm's own forecast, for when the joint one is missed or has turned out worse.

It goes to `alone.csv`, which nothing else writes, and the farm's data is read apart from any
session's. So it waits for no message and no fit, and a joint forecast can land at any moment.
"""

import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from queue import SimpleQueue

import numpy as np

from flwr_vertical_gmm.arrays import Integers
from flwr_vertical_gmm.data.availability import Availability
from flwr_vertical_gmm.deploy.node.farm_source import FarmSource, SourceEvents, sources_of
from flwr_vertical_gmm.deploy.node.folder import NodeFolder
from flwr_vertical_gmm.deploy.node.logbook import Logbook
from flwr_vertical_gmm.deploy.node.record import Cause, Why
from flwr_vertical_gmm.deploy.node.sql.sink import Mirrors
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.forecasting.forecast_file import (
    ALONE_FILE,
    FORECAST_FILE,
    LEVELS,
    Quantiles,
    Receipt,
    append_rows,
    forecasts_in,
    read_since,
    rounded_down,
)
from flwr_vertical_gmm.forecasting.forecaster import Forecaster, look_back_seconds
from flwr_vertical_gmm.forecasting.layouts import grid_times, horizons_of, views_at
from flwr_vertical_gmm.forecasting.sums.curves import Curves, as_rows
from flwr_vertical_gmm.forecasting.sums.scenarios import quantiles_of_sum
from flwr_vertical_gmm.forecasting.tracking import Tracks, load_tracks
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.portfolio import Portfolio
from flwr_vertical_gmm.settings import LayoutSettings

# A farm that has nothing to gain stays above this, by the real data, after its first two weeks.
_WORSE_GAIN = -0.05
_WORSE = Why(Cause.WORSE, "Recent joint forecasts were worse than the farm's own.")
_RETRY_SECONDS = 15


def patience(layout: LayoutSettings, overdue: int) -> int:
    """How long after its interval ends the joint forecast is waited for.

    By default that is 5 minutes, enough for the service's delay and one time-out. At half a step,
    half of the first interval that is forecast has passed.
    """
    return min(overdue // 3, layout.step_seconds // 2)


@dataclass
class _Watched:
    """One farm.

    Attributes:
        wanted: The issue times whose joint forecast is known to be of no use.
        settled: The recent issue times that need nothing more.
    """

    wanted: dict[int, Why] = field(default_factory=dict)
    settled: set[int] = field(default_factory=set)
    next_try: float = 0.0


class Fallback:
    """One thread calls `act`. Any other may tell it how the joint forecasts went."""

    def __init__(
        self,
        logbook: Logbook,
        mirrors: Mirrors | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._logbook, self._mirrors, self._clock = logbook, mirrors, clock
        self._failures: SimpleQueue[tuple[str, Collection[int], Why, float]] = SimpleQueue()
        self._schedules: dict[str, Availability | None] = {}
        self._farms: dict[str, _Watched] = {}
        self._reading: tuple[NodeFolder, dict[str, FarmSource]] | None = None

    def failed(self, farm: str, times: Collection[int], why: Why) -> None:
        """With no `times`, the node never learned them, and all that are awaited count."""
        self._failures.put((farm, times, why, self._clock()))

    def received(self, farm: str, receipt: Receipt, schedule: Availability | None) -> None:
        """`schedule` is the last that could be read, in case none can be next time."""
        self._schedules[farm] = schedule
        for issued, reason in receipt.declined.items():
            self.failed(farm, [issued], Why(Cause.DECLINED, reason))
        if receipt.issued and (receipt.gain or 0) < _WORSE_GAIN:
            self.failed(farm, receipt.issued[-1:], _WORSE)

    def act(self, node: NodeFolder, model: FarmModel, served: Collection[str]) -> None:
        """Write what is due for the farms that `model` has `served`."""
        if self._mirrors:
            self._mirrors.follow(
                {k: partial(forecasts_in, e.output, name=ALONE_FILE) for k, e in node.farms.items()}
            )
        served = [farm for farm in served if farm in node.farms]
        self._farms = {farm: self._farms.get(farm, _Watched()) for farm in served}
        self._take_in(model.layout, patience(model.layout, node.config.overdue_seconds))
        due = [k for k, e in self._farms.items() if e.wanted and self._clock() >= e.next_try]
        if not due:
            return
        node, made = self._afresh(node), set[int]()
        for farm in due:
            self._farms[farm].next_try = self._clock() + _RETRY_SECONDS
            with self._apart(farm, "own forecast"):
                made |= self._write_farm(node, farm)
        with suppress(InputError, OSError):  # The status names a damaged list of portfolios.
            for each in node.portfolios().values() if made else ():
                if each.receiver == node.identity.name and each.weights.keys() <= set(served):
                    with self._apart(None, f"own forecast of the total {each.name!r}"):
                        self._write_total(node, model, each, made)

    def _take_in(self, layout: LayoutSettings, wait: int) -> None:
        now, step = self._clock(), layout.step_seconds
        # Those that have ended, and forecast something that has not.
        oldest = int(now) - step * (1 + int(horizons_of(layout, 0).max())) + 1
        grid = grid_times(layout, oldest, int(now) - step)
        useful = grid[views_at(layout, grid) >= 0].tolist()
        awaited = {farm: self._logbook.awaited(farm, useful, step) for farm in self._farms}
        for farm, own in self._farms.items():
            own.settled.intersection_update(useful)
            if own.next_try:  # An old time that was asked for by hand gets one try.
                own.wanted = {t: why for t, why in own.wanted.items() if t in useful}
            late = {t: text for t, text in awaited[farm].items() if t + step + wait <= now}
            own.wanted = {t: Why(Cause.OVERDUE, text) for t, text in late.items()} | own.wanted
        while not self._failures.empty():
            farm, times, why, when = self._failures.get()
            if farm in self._farms:
                ended = [t for t in times or awaited[farm] if t + step <= when]
                own = self._farms[farm]
                own.wanted, own.next_try = dict.fromkeys(ended, why) | own.wanted, 0.0
        for farm, own in self._farms.items():
            # The local stage has seen the rows that follow an earlier time.
            first = layout.end_time - step
            own.wanted = {
                t: e for t, e in own.wanted.items() if t >= first and t not in own.settled
            }
            if not own.wanted:
                own.next_try = 0.0
                self._logbook.problem(farm, "own forecast", None)

    def _write_farm(self, node: NodeFolder, name: str) -> set[int]:
        """Returns the issue times that were added."""
        own, farm = self._farms[name], node.farms[name]
        model, tracks = FarmModel.load(farm.model_file), _tracks(farm.forecast_file)
        joint, step = _issued(farm.forecast_file, own.wanted), model.layout.step_seconds
        judged = tracks is not None and tracks.can_judge(model.layout)
        own.settled |= {t for t, e in own.wanted.items() if t in joint and e != _WORSE}
        own.wanted = {
            t: why for t, why in own.wanted.items() if (judged if why == _WORSE else t not in joint)
        }
        if not own.wanted:
            return set()
        times = np.array(sorted(own.wanted))
        forecaster = self._forecaster(name, model, times)
        # A time is written once, so a late row is worth waiting for while there is time.
        ends = times + step + patience(model.layout, node.config.overdue_seconds)
        ready = (forecaster.series(model).last_reading(times) == times) | (ends <= self._clock())
        own.next_try = ends[~ready].min(initial=int(own.next_try))
        forecast = forecaster.alone(model, times[ready], tracks) if ready.any() else None
        rows = _appended(farm.output, Quantiles.of(forecast)) if forecast else None
        reasons = {t: own.wanted.pop(t) for t in times[ready].tolist()}
        own.settled |= reasons.keys()
        added = set(rows.issue_times.tolist() if rows else ())
        if self._mirrors and rows and added:
            self._mirrors.offer(name, rows)
        self._logbook.made_alone(name, {t: reasons[t] for t in added})
        if none := reasons.keys() - set(forecast.issue_times.tolist() if forecast else ()):
            self._logbook.none_alone(name, none, forecaster.why_none(model))
        return added

    def _write_total(
        self, node: NodeFolder, model: FarmModel, portfolio: Portfolio, made: set[int]
    ) -> None:
        """A total of the node's own farms needs nobody else either."""
        weights, folder = portfolio.weights, node.total_folder(portfolio.name)
        made = made.difference(*(self._farms[farm].wanted for farm in weights))
        if not (made := made and made - _issued(folder / FORECAST_FILE, made)):
            return
        times, curves = np.array(sorted(made)), dict[str, Curves]()
        others = tuple(part.name for part in model.parts if part.name not in weights)
        for name in weights:
            farm = node.farms[name]
            own = FarmModel.load(farm.model_file)
            forecast = self._forecaster(name, own, times).alone(
                own, times, _tracks(farm.forecast_file)
            )
            found = Curves.of(forecast, model.layout, times)
            curves[name] = replace(found, missing=dict.fromkeys(made, others))
        ceilings = np.sum([weights[name] * curves[name].available for name in weights], axis=0)
        quantiles = quantiles_of_sum(model, curves, weights, LEVELS)
        quantiles = np.minimum(quantiles, rounded_down(ceilings)[..., None])
        rows = _appended(folder, as_rows(model.layout, times, quantiles))
        self._logbook.total_alone(portfolio.name, np.unique(rows.issue_times).tolist())

    def _afresh(self, node: NodeFolder) -> NodeFolder:
        """No message may come to make the node take up a mended `node.toml`."""
        with suppress(InputError, OSError):
            if (newest := NodeFolder.open(node.path)).farms.keys() == node.farms.keys():
                node = newest
        if self._reading is None or self._reading[0] != node:
            book, earlier = self._logbook, self._reading[1] if self._reading else {}
            self._schedules = {k: e.availability for k, e in earlier.items()} | self._schedules
            self._reading = (
                node,
                sources_of(
                    node.farms,
                    lambda farm: SourceEvents(
                        partial(book.data_read, farm), partial(book.problem, farm)
                    ),
                ),
            )
        for farm, source in self._reading[1].items():
            source.availability = self._schedules.pop(farm, source.availability)
            source.expire()
        return node

    def _forecaster(self, name: str, model: FarmModel, times: Integers) -> Forecaster:
        assert self._reading is not None
        source = self._reading[1][name]
        data = source.recent(int(times[0]) - look_back_seconds(model.layout))
        return Forecaster(data, source.farm.stage, source.farm.config.tracking)

    @contextmanager
    def _apart(self, farm: str | None, part: str) -> Iterator[None]:
        """One farm's fault stops no other. An error's own text may quote data."""
        problem = None
        try:
            yield
        except _UnwrittenError as error:
            problem = f"The {part} cannot be written. {error}"
        except Exception as error:
            problem = f"The {part} failed with {type(error).__name__}. Run `vgmm node check`."
        self._logbook.problem(farm, part, problem)


class _UnwrittenError(Exception):
    """Its text is about a file, and holds no value."""


def _appended(folder: Path, rows: Quantiles) -> Quantiles:
    try:
        return append_rows(folder / ALONE_FILE, rows) if len(rows.values) else rows
    except (InputError, OSError) as error:
        raise _UnwrittenError(error) from None


def _issued(file: Path, times: Collection[int]) -> set[int]:
    """A joint file that cannot be read is as good as none."""
    try:
        return set(read_since(file, min(times) - 1).issue_times.tolist())
    except (InputError, OSError):
        return set()


def _tracks(forecast_file: Path) -> Tracks | None:
    """The status names a file that cannot be read, and a forecast can do without."""
    try:
        return load_tracks(forecast_file)
    except (InputError, OSError):
        return None
