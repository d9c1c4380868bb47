"""What a node holds, and where its forecasts go."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

import numpy as np
from numpy.typing import ArrayLike

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.settings import LayoutSettings
from flwr_vertical_gmm.tables import Answer, Table

if TYPE_CHECKING:
    from flwr_vertical_gmm.forecasting.stages.choice import StageChoice


class Holding(Protocol):
    """A node's data. Most messages need none of it, so load it only when a method is called."""

    def table(self, layout: LayoutSettings) -> Table:
        """The training columns. Called once for each fit."""

    def current(self, model: FarmModel, times: Integers) -> Floats:
        """(n, width) the columns at each issue time, NaN where there is no value."""

    def receive(self, model: FarmModel, answers: Sequence[Answer]) -> None:
        """Take the node's own forecasts."""


class FarmHolding:
    """A wind farm's series.

    Args:
        load: Returns the farm's data, newest rows included.
        forecast_file: Each forecast is added to this file, once for each issue time.
        stage: The farm's local stage. None is the layout's.
    """

    def __init__(
        self, load: Callable[[], FarmData], forecast_file: str | Path, stage: "StageChoice" = None
    ) -> None:
        self._load, self._stage = load, stage
        self.forecast_file = Path(forecast_file)

    def forecaster(self) -> Forecaster:
        return Forecaster(self._load(), self._stage)

    def table(self, layout: LayoutSettings) -> Table:
        return self.forecaster().table(layout)

    def current(self, model: FarmModel, times: Integers) -> Floats:
        return self.forecaster().current(model, times)

    def receive(self, model: FarmModel, answers: Sequence[Answer]) -> None:
        from flwr_vertical_gmm.forecasting.forecast_file import append_forecast

        append_forecast(self.forecast_file, self.forecaster().forecast(model, answers))


class ArrayHolding:
    """Any numbers (rows, columns). Row i is the same case on every node. It only fits."""

    def __init__(self, values: ArrayLike) -> None:
        self._values = values

    def table(self, layout: LayoutSettings) -> Table:
        values = np.asarray(self._values, dtype=np.float64)
        return Table(values, np.arange(len(values)), len(values))

    def current(self, model: FarmModel, times: Integers) -> Floats:
        raise InputError("A plain array has no times to forecast for. Use a FarmHolding.")

    def receive(self, model: FarmModel, answers: Sequence[Answer]) -> None:
        raise InputError("A plain array has no place for forecasts. Use a FarmHolding.")
