"""What a node holds, and where its forecasts go."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

import numpy as np
from numpy.typing import ArrayLike

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.farm_columns import Answer, Table
from flwr_vertical_gmm.forecasting.forecast import Forecast
from flwr_vertical_gmm.forecasting.forecast_file import Receipt, append_forecast
from flwr_vertical_gmm.forecasting.forecaster import Forecaster, look_back_seconds
from flwr_vertical_gmm.forecasting.tracking import Tracks, load_tracks, running_scores, save_tracks
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.settings import LayoutSettings

if TYPE_CHECKING:
    from flwr_vertical_gmm.forecasting.stages.choice import StageChoice

_LOG = logging.getLogger(__name__)
# A note that has not held for so long is news again.
_NEW_SPELL_SECONDS = 2 * 86_400
_NOBODY = "no farm had a current value, so every farm's row is probably late."
_USED_UP = (
    "a farm has answered as many different questions about it as its limit max_answers allows."
)


class Holding(Protocol):
    """A node's data. Most messages need none of it, so load it only when a method is called."""

    def table(self, layout: LayoutSettings) -> Table:
        """The training columns. Called once for each fit."""

    def current(self, model: FarmModel, times: Integers) -> Floats:
        """(n, width) the columns at each issue time, NaN where there is no value."""

    def receive(self, model: FarmModel, answers: Sequence[Answer]) -> Forecast | None:
        """Take the node's own forecasts. Totals and scenarios are made of what it returns."""


class FarmHolding:
    """A wind farm's series.

    Args:
        load: Returns the farm's data, newest rows included.
        forecast_file: Each forecast is added to this file, once for each issue time.
        stage: The farm's local stage. None is the layout's. It may also be a fitted forecaster of
            your own, with the `levels` and `predict` of `OutsideForecast`. That is not stored with
            the model, so give it again when forecasting.
        tracking: Whether to correct forecasts by how the recent ones turned out. What that needs
            is kept in `tracking.npz`, beside the forecast file.
        on_receipt: Is told what each batch of issue times gave, once that is on disk.
        load_since: Returns the farm's data from at least this time on, in UTC seconds since 1970.
            Forecasts then use it in place of `load`, and need not read years of data.

    Examples:
        >>> import numpy as np
        >>> from flwr_vertical_gmm import FarmData, FarmHolding, LayoutSettings
        >>> times = np.arange("2024-01-01", "2024-01-03", dtype="datetime64[h]")
        >>> farm = FarmData("north", times, np.linspace(0, 40, 48), step=3600)
        >>> holding = FarmHolding(lambda: farm, "forecast.csv", stage="none")
        >>> holding.table(LayoutSettings(lags=2, horizons=[1])).values.shape
        (46, 3)
    """

    def __init__(
        self,
        load: Callable[[], FarmData],
        forecast_file: str | Path,
        stage: "StageChoice" = None,
        tracking: bool = True,
        on_receipt: Callable[[Receipt], None] | None = None,
        load_since: Callable[[int], FarmData] | None = None,
    ) -> None:
        self._load, self._stage, self._tracking = load, stage, tracking
        self._on_receipt, self._load_since = on_receipt, load_since
        self.forecast_file = Path(forecast_file)
        self._asked: dict[int, str] = {}
        # For each kind of note, the latest issue time that it held for.
        self._noted: dict[type[str], int] = {}

    def forecaster(self) -> Forecaster:
        """The farm's own side of forecasting, on all of its data."""
        return Forecaster(self._load(), self._stage, self._tracking)

    def table(self, layout: LayoutSettings) -> Table:
        """The training columns."""
        return self.forecaster().table(layout)

    def current(self, model: FarmModel, times: Integers) -> Floats:
        """(n, width) the columns at each issue time, NaN where there is no value."""
        asked = np.asarray(times).tolist()
        values = self._recent(model, asked).current(model, times)
        # Each time with the reason that will hold if it gets no answer.
        own = next(part for part in model.parts if part.name == model.name)
        known = np.count_nonzero(np.isfinite(values), axis=1)
        # `values` holds given columns alone, and every view has equally many.
        reasons = [_USED_UP if whole else _NOBODY for whole in known == len(own.views[0].given)]
        self._asked = dict(zip(asked, reasons, strict=True))
        return values

    def forecast(self, model: FarmModel, answers: Sequence[Answer]) -> Forecast:
        """The whole distributions, for a `receive` of your own. Each call moves the track on."""
        forecast, tracks = self._follow(self._recent(model, _times(answers)), model, answers)
        if tracks is not None:
            save_tracks(self.forecast_file, tracks)
        return forecast

    def receive(self, model: FarmModel, answers: Sequence[Answer]) -> Forecast | None:
        """Add the forecasts to the file. Totals and scenarios are made of what it returns."""
        answered, asked = _times(answers), self._asked
        forecaster = self._recent(model, answered or list(asked))
        forecast, tracks = self._follow(forecaster, model, answers)
        rows = append_forecast(self.forecast_file, forecast)
        # The track goes last: after a crash before this, the repeat finds it as it was.
        if tracks is not None:
            save_tracks(self.forecast_file, tracks)
        issued, self._asked = np.unique(forecast.issue_times), {}
        self._log_news(forecaster.notes(model, issued), answered or list(asked))
        if self._on_receipt is not None:
            declined = {time: asked[time] for time in sorted(asked.keys() - set(answered))}
            if len(unserved := np.setdiff1d(np.array(answered, dtype=np.int64), issued)):
                declined |= forecaster.why_unserved(model, unserved)
            stale = sorted(time for time, names in forecast.missing.items() if model.name in names)
            scores = running_scores(self.forecast_file) if self._tracking else (None, None)
            self._on_receipt(Receipt(rows, issued.tolist(), stale, declined, *scores))
        return forecast

    def abandon(self) -> list[int]:
        """Forget the issue times that were last asked for and not received. Returns them."""
        asked, self._asked = self._asked, {}
        return list(asked)

    def _log_news(self, notes: Sequence[str], times: list[int]) -> None:
        """A live node forecasts one time after another, and must not repeat a note at each."""
        for note in notes if times else ():
            latest = self._noted.get(type(note))
            if latest is None or min(times) > latest + _NEW_SPELL_SECONDS:
                _LOG.warning("%s", note)
            self._noted[type(note)] = max([*times, latest or 0])

    def _recent(self, model: FarmModel, times: list[int]) -> Forecaster:
        if self._load_since is None or not times:
            return self.forecaster()
        since = min(times) - look_back_seconds(model.layout)
        return Forecaster(self._load_since(since), self._stage, self._tracking)

    def _follow(
        self, forecaster: Forecaster, model: FarmModel, answers: Sequence[Answer]
    ) -> tuple[Forecast, Tracks | None]:
        tracks = load_tracks(self.forecast_file) if self._tracking else None
        return forecaster.follow(model, answers, tracks)


class ArrayHolding:
    """Any numbers (rows, columns). It only fits.

    Args:
        values: The node's columns. Row i is the same case on every node.

    Examples:
        >>> from flwr_vertical_gmm import ArrayHolding, LayoutSettings
        >>> ArrayHolding([[1.0, 2.0], [3.0, 4.0]]).table(LayoutSettings()).slots.tolist()
        [0, 1]
    """

    def __init__(self, values: ArrayLike) -> None:
        self._values = values

    def table(self, layout: LayoutSettings) -> Table:
        """The values as they are."""
        values = np.asarray(self._values, dtype=np.float64)
        return Table(values, np.arange(len(values)), len(values))

    def current(self, model: FarmModel, times: Integers) -> Floats:
        """Refused: an array has no times."""
        raise InputError("A plain array has no times to forecast for. Use a FarmHolding.")

    def receive(self, model: FarmModel, answers: Sequence[Answer]) -> None:
        """Refused: an array gets no forecasts."""
        raise InputError("A plain array has no place for forecasts. Use a FarmHolding.")


def _times(answers: Sequence[Answer]) -> list[int]:
    return [time for answer in answers for time in answer.times.tolist()]
