"""One farm's side of forecasting: its series into columns, and the answers into forecasts."""

from collections.abc import Sequence

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.forecasting import layouts
from flwr_vertical_gmm.forecasting.denoising import denoised
from flwr_vertical_gmm.forecasting.forecast import Block, Forecast, take_cases
from flwr_vertical_gmm.forecasting.series import Series, capacity_of, on_grid, training_part
from flwr_vertical_gmm.forecasting.stages.base import Stage
from flwr_vertical_gmm.forecasting.stages.choice import (
    StageChoice,
    chosen_stage,
    fitted_stage,
    stage_record,
)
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
        stage = chosen_stage(self.farm, self.stage, layout)
        part = training_part(on_grid(self.farm, layout), layout)
        training = Series(part, capacity_of(part))
        local: Arrays = {
            **stage_record(stage),
            "capacity": np.array(training.capacity),
            "unit": np.array(part.unit),
            **stage.fit(training, _row_times(training, layout), layout),
        }
        return _table(stage, local, training, layout)

    def current(self, model: FarmModel, times: Integers) -> Floats:
        """(n, width) the given columns at each issue time. All else is NaN, as is a gap."""
        layout, times = model.layout, np.asarray(times, dtype=np.int64)
        stage = fitted_stage(self.farm, self.stage, model.local)
        views = layouts.views_at(layout, times)
        row_times = times - views * layout.step_seconds
        values = _columns(stage, model.local, self.series(model), row_times, layout, known=False)
        given = np.zeros(values.shape, dtype=bool)
        for index, view in enumerate(layouts.views_of(layout, values.shape[1])):
            given[np.ix_(views == index, view.given)] = True
        return np.where(given, values, np.nan)

    def forecast(self, model: FarmModel, answers: Sequence[Answer]) -> Forecast:
        """The answers in the farm's unit, but for times at which its stage lacks its inputs."""
        stage = fitted_stage(self.farm, self.stage, model.local)
        series, blocks = self.series(model), []
        times = np.unique(np.concatenate([np.empty(0, np.int64), *(a.times for a in answers)]))
        current = self.current(model, times)
        scales = {
            view: stage.scale(model.local, series, times, layouts.horizons_of(model.layout, view))
            for view in {answer.view for answer in answers}
        }
        for answer in answers:
            places = np.searchsorted(times, answer.times)
            scale = scales[answer.view].take(places)
            known = scale.known
            mixture = take_cases(denoised(model, answer, current[places]), known)
            horizons = layouts.horizons_of(model.layout, answer.view)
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

    def training(self, model: FarmModel) -> Series:
        """The part of the series that the model was fitted on."""
        series = self.series(model)
        return Series(training_part(series.farm, model.layout), series.capacity)

    def fitted_table(self, model: FarmModel) -> Table:
        """The training rows under the model's own local stage, which is not fitted again."""
        stage = fitted_stage(self.farm, self.stage, model.local)
        return _table(stage, model.local, self.training(model), model.layout)


def _table(stage: Stage, local: Arrays, training: Series, layout: LayoutSettings) -> Table:
    times = _row_times(training, layout)
    values = _columns(stage, local, training, times, layout, known=True)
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


def _columns(
    stage: Stage,
    local: Arrays,
    series: Series,
    times: Integers,
    layout: LayoutSettings,
    *,
    known: bool,
) -> Floats:
    """Whole rows, in the order of `layouts.views_of`. `known` says if a window's outcomes are."""
    given = stage.given(local, series, times, layout)
    if layout.periods is not None:
        return np.hstack([stage.targets(local, series, times, np.arange(layout.periods)), given])
    if known:
        return np.hstack([given, stage.targets(local, series, times, np.array(layout.horizons))])
    return np.hstack([given, np.full((len(times), len(layout.horizons)), np.nan)])


def _row_times(training: Series, layout: LayoutSettings) -> Integers:
    first, last = layouts.row_span(layout)
    times = training.unbroken(first, last)
    times = times[np.flatnonzero((times - layout.start_time) % layouts.row_seconds(layout) == 0)]
    if not len(times):
        raise training.error(
            f"it has no whole row of {last - first + 1} steps of {layout.step_seconds} s between "
            f"{iso(layout.start_time)} and {iso(layout.end_time)}. Choose a training period that "
            "its data covers, or a shorter row."
        )
    return times
