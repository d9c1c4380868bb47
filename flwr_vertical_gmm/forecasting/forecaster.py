"""One farm's side of forecasting: its series into columns, and the answers into forecasts."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from secrets import SystemRandom

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.farm_columns import Answer, Table
from flwr_vertical_gmm.forecasting import layouts, stale, training_table
from flwr_vertical_gmm.forecasting.anchors import at_all_horizons
from flwr_vertical_gmm.forecasting.capacity import PEAK_SECONDS, outgrown
from flwr_vertical_gmm.forecasting.corrections import is_damaged, is_possible
from flwr_vertical_gmm.forecasting.denoising import denoised, is_noisy
from flwr_vertical_gmm.forecasting.forecast import Block, Forecast
from flwr_vertical_gmm.forecasting.outages import Restriction, contradictions, unhindered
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
from flwr_vertical_gmm.forecasting.stages.outside import OutsideForecast
from flwr_vertical_gmm.forecasting.tracking import Tracks, tracked
from flwr_vertical_gmm.forecasting.training_table import BRIDGED_STEPS, is_trained
from flwr_vertical_gmm.mixture.conditional import ConditionalMixture
from flwr_vertical_gmm.mixture.moments import overall
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.settings.layout import LayoutSettings

_IMPOSSIBLE = "the answer cannot be right, so a node may be faulty. Tell the coordinator."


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
            row_times, series = times - views * layout.step_seconds, self.series(model)
            values = training_table.columns(
                stage, model.local, series, row_times, layout, known=False
            )
            for index, view in enumerate(own.views):
                given = np.ix_(views == index, view.given)
                found[given] = values[given]
        return found

    def forecast(self, model: FarmModel, answers: Sequence[Answer]) -> Forecast:
        """The answers in the farm's unit. Tracking starts afresh at the first of them."""
        blocks = self.joint_blocks(model, answers)
        forecast = self.finished(model, blocks, track=self.tracks(model, answers))
        return self._with_stand_in(forecast, model, answers)

    def finished(self, model: FarmModel, blocks: Sequence[Block], *, track: bool) -> Forecast:
        """The forecast of these blocks, which may come from the models before this one too."""
        series = self.series(model)
        if blocks and track:
            blocks = tracked(blocks, series, "", None)[0]
        return _forecast(blocks, series, model.layout)

    def follow(
        self, model: FarmModel, answers: Sequence[Answer], tracks: Tracks | None
    ) -> tuple[Forecast, Tracks | None]:
        """The forecasts that continue `tracks`, and the tracks after them, if they have moved."""
        series, blocks = self.series(model), self.joint_blocks(model, answers)
        if not (blocks and self.tracks(model, answers)):
            forecast = _forecast(blocks, series, model.layout)
            return self._with_stand_in(forecast, model, answers), None
        subject, tracks = _subject(model, blocks[0].scale), tracks and tracks.healed()
        own = [each._replace(mixture=_standard(each.scale)) for each in blocks]
        alone = tracked(own, series, subject, tracks.alone if tracks else None)[1]
        blocks, joint = tracked(blocks, series, subject, tracks.joint if tracks else None)
        forecast = _forecast(blocks, series, model.layout)
        return self._with_stand_in(forecast, model, answers), Tracks(joint, alone)

    def can_track(self, model: FarmModel) -> bool:
        """Whether the farm wants tracking, and its model's stage allows it."""
        return self.tracking and gives_scores(self._stage(model)) and not _of_first_release(model)

    def tracks(self, model: FarmModel, answers: Sequence[Answer]) -> bool:
        """Whether these answers get tracked. An exact conditional distribution is left as it is."""
        return self.can_track(model) and any(is_noisy(model, each) for each in answers[:1])

    def alone(self, model: FarmModel, times: Integers, tracks: Tracks | None = None) -> Forecast:
        """The farm's own forecast, tracked as the joint one would be. `tracks` do not move."""
        if not is_trained(model.local):
            return self.finished(model, [], track=False)
        if not gives_scores(self._stage(model)):
            return self.forecast(model, list(self._own_answers(model, times)))
        series, blocks = self.series(model), self.own_blocks(model, times)
        if self.can_track(model):
            track = tracks.alone if tracks and not is_damaged(tracks.alone.means) else None
            if track and track.latest in times:
                track = track.reopened()
            blocks = tracked(blocks, series, _subject(model, blocks[0].scale), track)[0]
        return _forecast(blocks, series, model.layout)

    def own_blocks(self, model: FarmModel, times: Integers) -> list[Block]:
        """The local stage's own forecasts, at those of the times for which it has any."""
        block = self._own_block(model, self.series(model), times, 0, [])[0]
        return [block.take(block.scale.known)]

    def joint_blocks(self, model: FarmModel, answers: Sequence[Answer]) -> list[Block]:
        """A block for each answer, but for the times at which it or the stage is no forecast."""
        trained = answers and is_trained(model.local)
        with np.errstate(over="ignore", invalid="ignore"):  # A wild answer is left out below.
            return list(self._joint_blocks(model, self.series(model), answers)) if trained else []

    def why_none(self, model: FarmModel) -> str:
        """Why an answer gave the farm no forecast."""
        if not is_trained(model.local):
            return "it had too few rows in the training period. Fit again once it has more."
        if _of_first_release(model):
            return "it had no current value, which a model of release 0.1 needs. Fit again."
        days = OLDEST_READING_SECONDS // 86_400
        return f"it has had no reading for over {days} days. Check its data."

    def why_unserved(self, model: FarmModel, times: Integers) -> dict[int, str]:
        """Why each of these issue times got an answer, and no forecast."""
        reasons = dict.fromkeys(times.tolist(), self.why_none(model))
        if is_trained(model.local):
            reasons |= dict.fromkeys(self.own_blocks(model, times)[0].times.tolist(), _IMPOSSIBLE)
        return reasons

    def notes(self, model: FarmModel, times: Integers) -> list[str]:
        """What the farm's owner should know about the forecasts of these issue times."""
        if not is_trained(model.local):
            return [f"Farm {self.farm.name!r} gets no forecasts: {self.why_none(model)}"]
        series, horizons = self.series(model), layouts.horizons_of(model.layout, 0)
        return [
            *outgrown(series.farm, series.capacity, times, followed=series.changing),
            *contradictions(self.metered(model), times),
            *self._stage(model).notes(model.local, series, times, horizons),
        ]

    def metered(self, model: FarmModel) -> FarmData:
        """What the farm delivered, on the model's step."""
        return on_grid(self.farm, model.layout)

    def series(self, model: FarmModel) -> Series:
        """What the whole farm could have produced, on the model's step and per unit of capacity."""
        series = Series(unhindered(self.metered(model)), float(model.local["capacity"]))
        if (unit := str(model.local["unit"])) != self.farm.unit:
            raise series.error(
                f"its model was fitted in {unit}, but its data is in {self.farm.unit}. "
                f"Give the data in {unit}, or fit again."
            )
        if _of_first_release(model):
            return series
        # A model of release 0.2 has no such line, and forecasts after a gap as it did then.
        minds_gaps = stale.LEVEL_LINE in model.local
        return replace(series, bridge=BRIDGED_STEPS, changing=True, minds_gaps=minds_gaps)

    def training(self, model: FarmModel) -> Series:
        """The part of the series that the model was fitted on."""
        series, layout = self.series(model), model.layout
        bridge = series.bridge * (layout.gaps == "fill")
        return replace(
            series, farm=training_part(self.farm, layout), bridge=bridge, minds_gaps=False
        )

    def fitted_table(self, model: FarmModel) -> Table:
        """The training rows under the model's own local stage, which is not fitted again."""
        stage, training = self._stage(model), self.training(model)
        table = training_table.fitted_table(stage, model.local, training, model.layout)
        return replace(table, views=next(p.views for p in model.parts if p.name == model.name))

    def outside(self, model: FarmModel) -> OutsideForecast | None:
        """The forecast that the farm buys or makes elsewhere, if its model was fitted with one."""
        return getattr(self._stage(model), "outside", None)

    def _stage(self, model: FarmModel) -> Stage:
        return fitted_stage(self.farm, self.stage, model.local)

    def _joint_blocks(
        self, model: FarmModel, series: Series, answers: Sequence[Answer]
    ) -> Iterator[Block]:
        times = np.unique(np.concatenate([answer.times for answer in answers]))
        current, scores = self.current(model, times), gives_scores(self._stage(model))
        for view in sorted({answer.view for answer in answers}):
            own, shares = self._own_block(model, series, times, view, answers)
            for answer in (each for each in answers if each.view == view):
                places = np.searchsorted(times, answer.times)
                mixture = denoised(model, answer, current[places])
                mixture = at_all_horizons(mixture, model.local, own.horizons, scores=scores)
                block = Block(
                    answer.times,
                    own.horizons,
                    stale.diluted(mixture, shares[places]),
                    own.scale.take(places),
                    answer.missing,
                    None if own.capacities is None else own.capacities[places],
                )
                # At a fixed limit, a liar could place the verdict between two of the farm's values.
                leeway = np.array([[SystemRandom().uniform(1, 2)] for _ in answer.times])
                known = block.scale.known
                for each in filter(None, [mixture, answer.level]):
                    means, variances = each.moments()
                    known &= is_possible(means, np.sqrt(variances), leeway)
                if known.any():
                    yield block if known.all() else block.take(known)

    def _with_stand_in(
        self, forecast: Forecast, model: FarmModel, answers: Sequence[Answer]
    ) -> Forecast:
        """Where an answer was impossible, one that owes nothing to the answer's numbers."""
        blocks = []
        for answer in answers if is_trained(model.local) else ():
            if len(times := np.setdiff1d(answer.times, forecast.issue_times)):
                own = self._own_block(model, self.series(model), times, answer.view, [])[0]
                blocks.append(own._replace(missing=answer.missing).take(own.scale.known))
        if blocks := [each for each in blocks if len(each.times)]:
            forecast.stand_in = _forecast(blocks, self.series(model), model.layout)
        return forecast

    def _own_answers(self, model: FarmModel, times: Integers) -> Iterator[Answer]:
        """A plain stage has no forecast of its own, so the model is given this farm's values."""
        current, views = self.current(model, times), layouts.views_at(model.layout, times)
        others = tuple(part.name for part in model.parts if part.name != model.name)
        for view in np.unique(views).tolist():
            given, targets = model.view(model.name, view)
            values = current[:, np.array(given) - model.columns(model.name).start]
            if (here := (views == view) & ~np.isnan(values).any(axis=1)).any():
                mixture = model.mixture.condition(given, values[here], targets)
                yield Answer(times[here], view, others, mixture)

    def _own_block(
        self,
        model: FarmModel,
        series: Series,
        times: Integers,
        view: int,
        answers: Sequence[Answer],
    ) -> tuple[Block, Floats]:
        """Standard normal columns on the stage's scale, whose knots are NaN where it has none.

        With it come the `fresh_shares`, which are 1 where the farm has a current value.
        """
        stage, horizons = self._stage(model), layouts.horizons_of(model.layout, view)
        scale = stage.scale(model.local, series, times, horizons)
        shares = np.ones(scale.knots.shape[:2])
        # A plain stage's scale is fixed. It cannot be widened.
        lost = ~scale.known | (series.is_capped(times) & gives_scores(stage))
        if series.bridge and lost.any():
            signs = list(_signs(stage, model, series, times[lost], answers))
            now = stale.present(model.local, series, times[lost], signs)
            estimated = replace(series, stale=True, estimates=(times[lost], now.means))
            held = stage.scale(model.local, estimated, times[lost], horizons)
            wide = stale.widened(held, model.local, now, horizons)
            scale.knots[lost], shares[lost] = wide.knots, stale.fresh_shares(held, wide)
        capacities = series.capacity_ahead(times, horizons)
        return Block(times, horizons, _standard(scale), scale, (), capacities), shares


def _signs(
    stage: Stage, model: FarmModel, series: Series, times: Integers, answers: Sequence[Answer]
) -> Iterator[stale.Sign]:
    """What the farm's weather and its neighbours say of its present output."""
    local = model.local
    if stale.IMPLIED_LINE in local:
        yield stale.Sign.by_line(local[stale.IMPLIED_LINE], stage.implied_now(local, series, times))
    means, variances = levels = np.full((2, len(times)), np.nan)
    for answer in answers:
        if answer.level and (asked := np.isin(answer.times, times)).any():
            places = np.searchsorted(times, answer.times[asked])
            levels[:, places] = np.array(answer.level.moments())[:, asked, 0]
    if stale.LEVEL_LINE in local:
        whole = overall(model.mixture.marginal(model.view(model.name, 0).given[0])).covariances
        yield stale.Sign.by_line(local[stale.LEVEL_LINE], means, whole.item() - variances)


def _of_first_release(model: FarmModel) -> bool:
    """Such a model forecasts as it did then: untracked, at one capacity, with no gap bridged."""
    return int(model.local.get("stage_version", 1)) == 1


def _standard(scale: Scale) -> ConditionalMixture:
    times, targets, _ = scale.knots.shape
    return ConditionalMixture(np.ones((times, 1)), np.zeros((times, 1, targets)), np.eye(targets))


def _forecast(blocks: Sequence[Block], series: Series, layout: LayoutSettings) -> Forecast:
    if layout.day_ahead is not None:
        blocks = [each for block in blocks for each in _next_days(block, layout)]
    forecast = Forecast(blocks, series.farm.step, series.capacity, series.farm.unit)
    forecast.restrict(*Restriction.ahead(series.farm, forecast.issue_times, forecast.target_times))
    return forecast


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
