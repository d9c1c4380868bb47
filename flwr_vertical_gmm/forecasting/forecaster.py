"""One farm's side of forecasting: its series into columns, and the answers into forecasts."""

from collections.abc import Sequence

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.forecasting import layouts
from flwr_vertical_gmm.forecasting.forecast import Block, Forecast, take_cases
from flwr_vertical_gmm.forecasting.series import Series, capacity_of, on_grid, training_part
from flwr_vertical_gmm.forecasting.stages.choice import StageChoice, chosen_stage, fitted_stage
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.settings.layout import LayoutSettings, iso
from flwr_vertical_gmm.tables import Answer, Arrays, Table


class Forecaster:
    """Keeps nothing between calls: all that it learns goes into `Table.local`.

    Args:
        farm: The farm's own series, at the layout's step or a finer one.
        stage: The farm's local stage. None is the layout's.
    """

    def __init__(self, farm: FarmData, stage: StageChoice = None) -> None:
        self.farm, self.stage = farm, stage

    def table(self, layout: LayoutSettings) -> Table:
        """Fit the local stage on the training period, and make the farm's columns."""
        stage = chosen_stage(self.farm.name, self.stage, layout)
        part = training_part(on_grid(self.farm, layout), layout)
        training = Series(part, capacity_of(part))
        times = _row_times(training, layout)
        local: Arrays = {
            "stage": np.array(stage.name),
            "capacity": np.array(training.capacity),
            "unit": np.array(part.unit),
            **stage.fit(training, times, layout),
        }
        values = stage.columns(local, training, times, layout)
        whole = ~np.isnan(values).any(axis=1)
        if not whole.any():
            raise training.error(
                "no training row has all of its extra columns. Fill them, or leave some out."
            )
        return Table(
            values[whole],
            (times[whole] - layout.start_time) // layouts.row_seconds(layout),
            layouts.grid_size(layout),
            layouts.views_of(layout, values.shape[1]),
            local,
        )

    def current(self, model: FarmModel, times: Integers) -> Floats:
        """(n, width) the given columns at each issue time. All else is NaN, as is a gap."""
        layout, times = model.layout, np.asarray(times, dtype=np.int64)
        stage = fitted_stage(self.farm.name, self.stage, model.local)
        views = layouts.views_at(layout, times)
        row_times = times - views * layout.step_seconds
        values = stage.columns(model.local, self.series(model), row_times, layout)
        given = np.zeros(values.shape, dtype=bool)
        for index, view in enumerate(layouts.views_of(layout, values.shape[1])):
            given[np.ix_(views == index, view.given)] = True
        return np.where(given, values, np.nan)

    def forecast(self, model: FarmModel, answers: Sequence[Answer]) -> Forecast:
        """The answers in the farm's unit, but for times at which its stage lacks its inputs."""
        stage = fitted_stage(self.farm.name, self.stage, model.local)
        series, blocks = self.series(model), []
        for answer in answers:
            horizons = layouts.horizons_of(model.layout, answer.view)
            scale = stage.scale(model.local, series, answer.times, horizons)
            known = scale.known
            mixture = take_cases(answer.mixture, known)
            blocks.append(
                Block(answer.times[known], horizons, mixture, scale.take(known), answer.missing)
            )
        return Forecast(blocks, series.farm.step, series.capacity, series.farm.unit)

    def series(self, model: FarmModel) -> Series:
        """The farm's whole series, on the model's step and per unit of the model's capacity."""
        series = Series(on_grid(self.farm, model.layout), float(model.local["capacity"]))
        if (unit := str(model.local["unit"])) != self.farm.unit:
            raise series.error(
                f"its model was fitted in {unit}, but its data is in {self.farm.unit}. "
                f"Give the data in {unit}, or fit again."
            )
        return series


def _row_times(training: Series, layout: LayoutSettings) -> Integers:
    first, last = layouts.row_span(layout)
    times = training.unbroken(first, last)
    times = times[(times - layout.start_time) % layouts.row_seconds(layout) == 0]
    if not len(times):
        raise training.error(
            f"it has no whole row of {last - first + 1} steps of {layout.step_seconds} s between "
            f"{iso(layout.start_time)} and {iso(layout.end_time)}. Choose a training period that "
            "its data covers, or a shorter row."
        )
    return times
