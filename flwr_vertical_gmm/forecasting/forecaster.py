"""One farm's side of forecasting: its series into columns, and the answers into forecasts."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.farm_columns import Answer, Table
from flwr_vertical_gmm.forecasting import layouts, training_table
from flwr_vertical_gmm.forecasting.anchors import at_all_horizons
from flwr_vertical_gmm.forecasting.capacity import PEAK_SECONDS, outgrown
from flwr_vertical_gmm.forecasting.denoising import denoised, is_noisy
from flwr_vertical_gmm.forecasting.forecast import Block, Forecast
from flwr_vertical_gmm.forecasting.scale import Scale
from flwr_vertical_gmm.forecasting.series import Series, on_grid, training_part
from flwr_vertical_gmm.forecasting.stages.choice import (
    Stage,
    StageChoice,
    chosen_stage,
    fitted_stage,
    gives_scores,
)
from flwr_vertical_gmm.forecasting.stages.history import LOOK_BACK_SECONDS, OLDEST_READING_SECONDS
from flwr_vertical_gmm.forecasting.stale import diluted, fresh_shares, widened
from flwr_vertical_gmm.forecasting.tracking import Tracks, tracked
from flwr_vertical_gmm.forecasting.training_table import BRIDGED_STEPS, is_trained
from flwr_vertical_gmm.mixture.conditional import ConditionalMixture
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.settings.layout import LayoutSettings


def look_back_seconds(layout: LayoutSettings) -> int:
    """How much of a farm's data before an issue time goes into that time's forecast."""
    steps = max(layout.lags, layout.periods or 0, max(layout.horizons), 25) + BRIDGED_STEPS
    return OLDEST_READING_SECONDS + LOOK_BACK_SECONDS + PEAK_SECONDS + steps * layout.step_seconds


class Forecaster:
    """Keeps nothing between calls: all that it learns goes into `Table.local` or `Tracks`.

    Args:
        farm: The farm's own series, at the layout's step or a finer one.
        stage: The farm's local stage. None is the layout's.
        tracking: Whether to correct forecasts by how the earlier ones turned out.
    """

    def __init__(self, farm: FarmData, stage: StageChoice = None, tracking: bool = True) -> None:
        self.farm, self.stage, self.tracking = farm, stage, tracking

    def table(self, layout: LayoutSettings) -> Table:
        """Fit the local stage on the training period, and make the farm's columns."""
        stage = chosen_stage(self.farm, self.stage, layout)
        return training_table.new_table(self.farm, stage, layout)

    def current(self, model: FarmModel, times: Integers) -> Floats:
        """(n, width) the given columns at each issue time. All else is NaN, as is a gap."""
        layout, times, stage = model.layout, np.asarray(times, dtype=np.int64), self._stage(model)
        own = next(part for part in model.parts if part.name == model.name)
        found, views = np.full((len(times), own.width), np.nan), layouts.views_at(layout, times)
        if is_trained(model.local):
            row_times = times - views * layout.step_seconds
            values = training_table.columns(
                stage, model.local, self.series(model), row_times, layout, known=False
            )
            for index, view in enumerate(own.views):
                given = np.ix_(views == index, view.given)
                found[given] = values[given]
        return found

    def forecast(
        self, model: FarmModel, answers: Sequence[Answer], *, exact_too: bool = False
    ) -> Forecast:
        """The answers in the farm's unit. Tracking starts afresh at the first of them.

        `exact_too` also tracks answers without noise, as a baseline's are.
        """
        series = self.series(model)
        blocks = list(self._joint_blocks(model, series, answers))
        if blocks and (self.can_track(model) if exact_too else self.tracks(model, answers)):
            blocks = tracked(blocks, series, "", None)[0]
        return _forecast(blocks, series, model.layout)

    def follow(
        self, model: FarmModel, answers: Sequence[Answer], tracks: Tracks | None
    ) -> tuple[Forecast, Tracks | None]:
        """The forecasts that continue `tracks`, and the tracks after them, if they have moved."""
        series = self.series(model)
        blocks = list(self._joint_blocks(model, series, answers))
        if not (blocks and self.tracks(model, answers)):
            return _forecast(blocks, series, model.layout), None
        subject = _subject(model, blocks[0].scale)
        own = [each._replace(mixture=_standard(each.scale)) for each in blocks]
        alone = tracked(own, series, subject, tracks.alone if tracks else None)[1]
        blocks, joint = tracked(blocks, series, subject, tracks.joint if tracks else None)
        return _forecast(blocks, series, model.layout), Tracks(joint, alone)

    def can_track(self, model: FarmModel) -> bool:
        """Whether the farm wants tracking, and its model's stage allows it."""
        return self.tracking and gives_scores(self._stage(model)) and not _of_first_release(model)

    def tracks(self, model: FarmModel, answers: Sequence[Answer]) -> bool:
        """Whether these answers get tracked. An exact conditional distribution is left as it is."""
        return self.can_track(model) and any(is_noisy(model, each) for each in answers[:1])

    def alone(self, model: FarmModel, times: Integers) -> Forecast:
        """The farm's own quantile forecast, tracked as the joint one would be."""
        series = self.series(model)
        block = self._own_block(model, series, times, 0)[0]
        blocks = [block.take(block.scale.known)]
        if self.can_track(model):
            blocks = tracked(blocks, series, "", None)[0]
        return _forecast(blocks, series, model.layout)

    def why_none(self, model: FarmModel) -> str:
        """Why an answer gave the farm no forecast."""
        if not is_trained(model.local):
            return "it had too few rows in the training period. Fit again once it has more."
        if _of_first_release(model):
            return "it had no current value, which a model of release 0.1 needs. Fit again."
        days = OLDEST_READING_SECONDS // 86_400
        return f"it has had no reading for over {days} days. Check its data."

    def notes(self, model: FarmModel, times: Integers) -> list[str]:
        """What the farm's owner should know about the forecasts of these issue times."""
        if not is_trained(model.local):
            return [f"Farm {self.farm.name!r} gets no forecasts: {self.why_none(model)}"]
        series, horizons = self.series(model), layouts.horizons_of(model.layout, 0)
        return [
            *outgrown(series.farm, series.capacity, times, followed=series.changing),
            *self._stage(model).notes(model.local, series, times, horizons),
        ]

    def series(self, model: FarmModel) -> Series:
        """The farm's whole series, on the model's step and per unit of capacity."""
        series = Series(on_grid(self.farm, model.layout), float(model.local["capacity"]))
        if (unit := str(model.local["unit"])) != self.farm.unit:
            raise series.error(
                f"its model was fitted in {unit}, but its data is in {self.farm.unit}. "
                f"Give the data in {unit}, or fit again."
            )
        if _of_first_release(model):
            return series
        return replace(series, bridge=BRIDGED_STEPS, changing=True)

    def training(self, model: FarmModel) -> Series:
        """The part of the series that the model was fitted on."""
        series, layout = self.series(model), model.layout
        bridge = series.bridge * (layout.gaps == "fill")
        return replace(series, farm=training_part(series.farm, layout), bridge=bridge)

    def fitted_table(self, model: FarmModel) -> Table:
        """The training rows under the model's own local stage, which is not fitted again."""
        stage, training = self._stage(model), self.training(model)
        table = training_table.fitted_table(stage, model.local, training, model.layout)
        return replace(table, views=next(p.views for p in model.parts if p.name == model.name))

    def _stage(self, model: FarmModel) -> Stage:
        return fitted_stage(self.farm, self.stage, model.local)

    def _joint_blocks(
        self, model: FarmModel, series: Series, answers: Sequence[Answer]
    ) -> Iterator[Block]:
        """A block for each answer, but for the times at which the stage has no forecast."""
        if not (answers and is_trained(model.local)):
            return
        times = np.unique(np.concatenate([answer.times for answer in answers]))
        current, scores = self.current(model, times), gives_scores(self._stage(model))
        for view in sorted({answer.view for answer in answers}):
            own, shares = self._own_block(model, series, times, view)
            for answer in (each for each in answers if each.view == view):
                places = np.searchsorted(times, answer.times)
                mixture = denoised(model, answer, current[places])
                mixture = at_all_horizons(mixture, model.local, own.horizons, scores=scores)
                block = Block(
                    answer.times,
                    own.horizons,
                    diluted(mixture, shares[places]),
                    own.scale.take(places),
                    answer.missing,
                    None if own.capacities is None else own.capacities[places],
                )
                if (known := block.scale.known).any():
                    yield block if known.all() else block.take(known)

    def _own_block(
        self, model: FarmModel, series: Series, times: Integers, view: int
    ) -> tuple[Block, Floats]:
        """Standard normal columns on the stage's scale, whose knots are NaN where it has none.

        With it come the `fresh_shares`, which are 1 where the farm has a current value.
        """
        stage, horizons = self._stage(model), layouts.horizons_of(model.layout, view)
        scale = stage.scale(model.local, series, times, horizons)
        shares = np.ones(scale.knots.shape[:2])
        if series.bridge and (lost := ~scale.known).any():
            held = stage.scale(model.local, replace(series, stale=True), times[lost], horizons)
            wide = widened(held, model.local, series, times[lost], horizons)
            scale.knots[lost], shares[lost] = wide.knots, fresh_shares(held, wide)
        capacities = series.capacity_ahead(times, horizons)
        return Block(times, horizons, _standard(scale), scale, (), capacities), shares


def _of_first_release(model: FarmModel) -> bool:
    """Such a model forecasts as it did then: untracked, at one capacity, with no gap bridged."""
    return int(model.local.get("stage_version", 1)) == 1


def _standard(scale: Scale) -> ConditionalMixture:
    times, targets, _ = scale.knots.shape
    return ConditionalMixture(np.ones((times, 1)), np.zeros((times, 1, targets)), np.eye(targets))


def _forecast(blocks: Sequence[Block], series: Series, layout: LayoutSettings) -> Forecast:
    if layout.day_ahead is not None:
        blocks = [each for block in blocks for each in _next_days(block, layout)]
    return Forecast(blocks, series.farm.step, series.capacity, series.farm.unit)


def _next_days(block: Block, layout: LayoutSettings) -> Iterator[Block]:
    """The block cut to each issue time's next local day."""
    ranges = np.column_stack(layouts.delivery_day(layout, block.times)) - block.horizons[0]
    for first, last in np.unique(ranges, axis=0).tolist():
        if first <= last:
            yield block.take((ranges == (first, last)).all(axis=1), slice(max(first, 0), last + 1))


def _subject(model: FarmModel, scale: Scale) -> str:
    """A routine refit keeps the track: all of this stays the same."""
    layout, members = model.layout, [part.name for part in model.parts]
    grid = [layout.step_seconds, layout.start_time % layout.step_seconds, layout.horizons]
    return json.dumps([model.name, str(model.local["unit"]), members, grid, scale.scores.tolist()])
