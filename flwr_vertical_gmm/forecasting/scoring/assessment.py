"""A farm scores its own forecasts against its own outcomes and baselines."""

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats
from flwr_vertical_gmm.forecasting.forecast_file import LEVELS, Quantiles
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.forecasting.scoring import baselines, scores
from flwr_vertical_gmm.forecasting.scoring.scorecard import (
    Comparison,
    Excerpt,
    Gain,
    Scorecard,
    Skill,
)
from flwr_vertical_gmm.forecasting.series import Series, usable
from flwr_vertical_gmm.model import FarmModel

_EXCERPT_STEPS = 120


def assess(forecaster: Forecaster, model: FarmModel, rows: Quantiles) -> Scorecard:
    """Score the rows that have an outcome and both baselines. An excluded outcome is none."""
    series = forecaster.series(model)
    capacities = series.capacity_ahead(rows.target_times, [0])
    outcomes = (Series(usable(series.farm), 1.0).output(rows.target_times, [0]) / capacities)[:, 0]
    methods = [
        rows.values / capacities,
        baselines.alone(forecaster, model, rows.issue_times, rows.horizons),
        baselines.persistence(forecaster, model, rows.issue_times, rows.horizons),
    ]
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
        joint, alone, persistence = map(_skill, np.asarray(means))
        over_alone, over_persistence = (
            Gain(*scores.gain(losses[0, kept], reference[kept], rows.target_times[kept]))
            for reference in losses[1:]
        )
        return Comparison(len(kept), joint, alone, persistence, over_alone, over_persistence)

    return Scorecard(
        name=model.name,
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
