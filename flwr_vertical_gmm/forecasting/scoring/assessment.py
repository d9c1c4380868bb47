"""An owner scores its farms' forecasts against its own outcomes and baselines."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats
from flwr_vertical_gmm.data.columns.names import listed
from flwr_vertical_gmm.forecasting.forecast_file import LEVELS, Quantiles, read_forecast
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.forecasting.scoring import baselines, scores
from flwr_vertical_gmm.forecasting.scoring.own_fleet import OwnFleet
from flwr_vertical_gmm.forecasting.scoring.scorecard import (
    FILE_NAME,
    Comparison,
    Excerpt,
    Gain,
    Scorecard,
    Skill,
)
from flwr_vertical_gmm.forecasting.series import Series, usable
from flwr_vertical_gmm.forecasting.tracking import TRACKING_FILE, load_tracks
from flwr_vertical_gmm.forecasting.training_table import is_trained
from flwr_vertical_gmm.model import FarmModel

_EXCERPT_STEPS = 120


class FarmFiles(NamedTuple):
    """One farm. Its forecaster has its output, and any weather, from the start of training."""

    forecaster: Forecaster
    model: FarmModel
    forecast_file: Path


def assess_owner(
    farms: Sequence[FarmFiles], read: Callable[[Path], Quantiles] = read_forecast
) -> list[Scorecard]:
    """The scores of each of one owner's farms that has a forecast file.

    The baselines are tracked exactly if the forecasts were, so joining takes no credit for that.
    """
    cards = []
    for fit in dict.fromkeys(farm.model.fingerprint for farm in farms):
        sisters = [farm for farm in farms if farm.model.fingerprint == fit]
        fleet = OwnFleet([farm[:2] for farm in sisters]) if len(sisters) > 1 else None
        idle = [farm.model.name for farm in sisters if not is_trained(farm.model.local)]
        for forecaster, model, file in (farm for farm in sisters if farm.forecast_file.exists()):
            rows = read(file)
            tracked = _was_tracked(file, rows)
            rival = Forecaster(forecaster.farm, forecaster.stage, bool(tracked))
            card = assess(rival, model, rows, fleet)
            unsure = tracked is None and card.overall and forecaster.can_track(model)
            doubts = _doubts(card, model, idle, unsure=bool(unsure))
            cards.append(replace(card, notes=card.notes + doubts))
    return cards


def _was_tracked(forecast_file: Path, rows: Quantiles) -> bool | None:
    """Whether most of the rows were. None if the files beside them do not tell."""
    if (tracks := load_tracks(forecast_file)) is not None:
        return bool((rows.issue_times <= tracks.joint.latest).sum() >= len(rows.issue_times) / 2)
    scores = forecast_file.with_name(FILE_NAME)
    return Scorecard.load(scores).tracked if scores.exists() else None


def _doubts(card: Scorecard, model: FarmModel, idle: Sequence[str], *, unsure: bool) -> list[str]:
    """Why the gain may be overstated. `idle` are the owner's farms that had no training rows."""
    counted, doubts = {card.name, *card.sisters, *idle}, []
    lacking = [k for k, owner in model.owners.items() if owner == card.owner and k not in counted]
    if lacking and card.overall:
        doubts.append(
            f"Farm {card.name!r} is scored without its owner's {listed(lacking)}, so its gain "
            "includes what the owner could have had by itself. `vgmm node report` takes all of a "
            "node's farms, whose data must cover the training period."
        )
    if unsure:
        doubts.append(
            f"Farm {card.name!r} has no {TRACKING_FILE} beside its forecasts, so they "
            "count as untracked. If they were tracked, put that file there: the gain is overstated."
        )
    return doubts


def assess(
    forecaster: Forecaster, model: FarmModel, rows: Quantiles, fleet: OwnFleet | None = None
) -> Scorecard:
    """Score the rows that have an outcome and all baselines. An excluded outcome is none."""
    series = forecaster.series(model)
    capacities = series.capacity_ahead(rows.target_times, [0])
    outcomes = (Series(usable(series.farm), 1.0).output(rows.target_times, [0]) / capacities)[:, 0]
    asked = forecaster, model, rows.issue_times, rows.horizons
    persistence, alone = baselines.persistence(*asked), baselines.alone(*asked)
    together = baselines.own_fleet(fleet, alone, *asked) if fleet else alone
    methods = [rows.values / capacities, together, alone, persistence]
    scored: Flags = ~np.isnan(outcomes + sum(each.sum(axis=1) for each in methods))
    times, horizons = rows.target_times[scored], np.unique(rows.horizons[scored]).tolist()
    losses, figures = np.zeros((len(methods), len(scored))), {}
    places = {each: np.flatnonzero(scored & (rows.horizons == each)) for each in horizons}
    for horizon, kept in places.items():
        found = [_figures(each[kept], outcomes[kept]) for each in methods]
        losses[:, kept], figures[horizon] = [f[0] for f in found], np.array([f[1] for f in found])

    def compared(some: list[int]) -> Comparison:
        kept = np.concatenate([places[each] for each in some])
        means = sum(figures[each] * len(places[each]) for each in some) / len(kept)
        joint, own_fleet, by_itself, last_value = map(_skill, np.asarray(means))
        gains = (
            Gain(*scores.gain(losses[0, kept], reference[kept], rows.target_times[kept]))
            for reference in losses[1:]
        )
        return Comparison(len(kept), joint, own_fleet, by_itself, last_value, *gains)

    return Scorecard(
        name=model.name,
        owner=model.owners[model.name],
        sisters=fleet.sisters_of(model.name) if fleet else [],
        tracked=forecaster.can_track(model),
        stage=str(model.local["stage"]).partition(":")[0],
        capacity=float(capacities.max()) if len(capacities) else series.capacity,
        unit=series.farm.unit,
        step=series.farm.step,
        forecasts=len(scored),
        in_training=int((times < model.layout.end_time).sum()),
        period=(int(times.min()), int(times.max())) if horizons else None,
        overall=compared(horizons) if horizons else None,
        horizons={each: compared([each]) for each in horizons},
        # The second horizon, because one step ahead the fan only hugs the last value.
        excerpt=_excerpt(series, rows, horizons[:2][-1], int(times.max())) if horizons else None,
        training_rows=int(model.local["training_rows"]) if "training_rows" in model.local else None,
        notes=forecaster.notes(model, np.unique(rows.issue_times)),
    )


def _figures(quantiles: Floats, outcomes: Floats) -> tuple[Floats, Floats]:
    """Each row's loss, and the means over the rows: of that, the CRPS and the reliability."""
    losses = scores.pinball(quantiles, outcomes, LEVELS)
    means = losses.mean(), scores.crps(quantiles, outcomes, LEVELS).mean()
    return losses, np.append(means, scores.reliability(quantiles, outcomes, LEVELS))


def _skill(figures: Floats) -> Skill:
    pinball, crps, *below = figures.tolist()
    return Skill(pinball, crps, below[-1] - below[0], np.round(below, 5).tolist())


def _excerpt(series: Series, rows: Quantiles, horizon: int, last: int) -> Excerpt:
    step = series.farm.step
    start = max(last - (_EXCERPT_STEPS - 1) * step, int(rows.target_times.min()))
    rows = rows.take(
        (rows.horizons == horizon) & (start <= rows.target_times) & (rows.target_times <= last)
    )
    steps = np.arange((last - start) // step + 1)
    quantiles = np.full((len(steps), len(LEVELS)), np.nan)
    quantiles[(rows.target_times - start) // step] = rows.values
    outcomes = Series(series.farm, 1.0).output(np.array([start]), steps)[0]
    return Excerpt(horizon, start, _listed(outcomes), [_listed(each) for each in quantiles])


def _listed(values: Floats) -> list[float | None]:
    return [None if np.isnan(value) else float(f"{value:.5g}") for value in values.tolist()]
