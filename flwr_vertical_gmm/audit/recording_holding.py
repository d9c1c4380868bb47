"""A farm in an audit, which keeps the truth that the attempts are scored against."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.audit.model_methods import Strand
from flwr_vertical_gmm.farm_columns import Answer, Table
from flwr_vertical_gmm.forecasting import layouts
from flwr_vertical_gmm.forecasting.forecast import Forecast
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.settings import LayoutSettings


@dataclass(eq=False)
class RecordingHolding:
    """A farm's holding that remembers what it put in and what it got.

    Attributes:
        times: The issue times.
        values: (n, width) its columns at those times.
        output: (n,) its output then, per unit of capacity.
        batches: Its answers, for each time that the forecasts were asked for.
        in_totals: Whether it goes on to its forecasts, as a portfolio needs.
    """

    forecaster: Forecaster
    training: Table
    times: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    values: Floats = field(init=False, repr=False)
    output: Floats = field(init=False, repr=False)
    batches: list[list[Answer]] = field(default_factory=list)
    in_totals: bool = False

    def table(self, layout: LayoutSettings) -> Table:
        return self.training

    def current(self, model: FarmModel, times: Integers) -> Floats:
        self.times, self.values = times, self.forecaster.current(model, times)
        self.output = self.forecaster.series(model).output(times, [0])[:, 0]
        return self.values

    def receive(self, model: FarmModel, answers: Sequence[Answer]) -> Forecast | None:
        self.batches.append(list(answers))
        return self.forecaster.forecast(model, answers) if self.in_totals else None

    def strands(self, layout: LayoutSettings, first: int) -> list[Strand]:
        """Which of its columns, counted from `first`, hold one series. The model shows that."""
        columns = tuple(range(first, first + self.training.values.shape[1]))
        if layout.periods or str(self.training.local["stage"]) not in ("none", "arcsine"):
            return [Strand((each,)) for each in columns]
        ahead = [int(step) for step in layouts.anchors(layout)]
        series = columns[: layout.lags] + columns[-len(ahead) :]
        offsets = (*range(1 - layout.lags, 1), *ahead)
        return [Strand(series, offsets), *(Strand((c,)) for c in columns if c not in series)]

    @property
    def implied(self) -> slice:
        """Among its given columns, those of its implied output. Its present departure follows."""
        return slice(-1 - len(self.training.local.get("implied_horizons", ())), -1)

    @property
    def spans(self) -> Floats:
        """What stands for capacity in each column: 1 for plain output, and else its range."""
        if str(self.training.local["stage"]) == "none" and not self.forecaster.farm.extras:
            return np.ones(self.training.values.shape[1])
        spans: Floats = np.ptp(self.training.values, axis=0)
        return np.where(spans > 0, spans, 1.0)
