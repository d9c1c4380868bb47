"""A farm scores its own forecasts against its own outcomes and baselines."""

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats
from flwr_vertical_gmm.forecasting import baselines, scores
from flwr_vertical_gmm.forecasting.forecast_file import LEVELS, Quantiles
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.forecasting.scorecard import Comparison, Excerpt, Gain, Scorecard, Skill
from flwr_vertical_gmm.forecasting.series import Series, usable
from flwr_vertical_gmm.model import FarmModel

_EXCERPT_STEPS = 120


def assess(forecaster: Forecaster, model: FarmModel, rows: Quantiles) -> Scorecard:
    """Score the rows that have an outcome and both baselines. An excluded outcome is none."""
    series = forecaster.series(model)
    outcomes = Series(usable(series.farm), series.capacity).output(rows.target_times, [0])[:, 0]
    methods = [
        rows.values / series.capacity,
        baselines.alone(forecaster, model, rows.issue_times, rows.horizons),
        baselines.persistence(forecaster, model, rows.issue_times, rows.horizons),
    ]
    scored: Flags = ~np.isnan(outcomes + sum(each.sum(axis=1) for each in methods))
    losses = [scores.pinball(each, outcomes, LEVELS) for each in methods]

    def compared(kept: Flags) -> Comparison:
        joint, alone, persistence = (_skill(each[kept], outcomes[kept]) for each in methods)
        over_alone, over_persistence = (
            Gain(*scores.gain(losses[0][kept], reference[kept], rows.target_times[kept]))
            for reference in losses[1:]
        )
        return Comparison(int(kept.sum()), joint, alone, persistence, over_alone, over_persistence)

    times, horizons = rows.target_times[scored], np.unique(rows.horizons[scored]).tolist()
    return Scorecard(
        name=model.name,
        stage=str(model.local["stage"]).partition(":")[0],
        capacity=series.capacity,
        unit=series.farm.unit,
        step=series.farm.step,
        forecasts=len(scored),
        in_training=int((times < model.layout.end_time).sum()),
        period=(int(times.min()), int(times.max())) if horizons else None,
        overall=compared(scored) if horizons else None,
        horizons={each: compared(scored & (rows.horizons == each)) for each in horizons},
        # The second horizon, because one step ahead the fan only hugs the last value.
        excerpt=_excerpt(series, rows, horizons[:2][-1], int(times.max())) if horizons else None,
    )


def _skill(quantiles: Floats, outcomes: Floats) -> Skill:
    return Skill(
        float(scores.pinball(quantiles, outcomes, LEVELS).mean()),
        float(scores.crps(quantiles, outcomes, LEVELS).mean()),
        scores.coverage(quantiles, outcomes, LEVELS),
        scores.reliability(quantiles, outcomes, LEVELS).round(5).tolist(),
    )


def _excerpt(series: Series, rows: Quantiles, horizon: int, last: int) -> Excerpt:
    step = series.farm.step
    start = max(last - (_EXCERPT_STEPS - 1) * step, int(rows.target_times.min()))
    rows = rows.take(
        (rows.horizons == horizon) & (start <= rows.target_times) & (rows.target_times <= last)
    )
    steps = np.arange((last - start) // step + 1)
    quantiles = np.full((len(steps), len(LEVELS)), np.nan)
    quantiles[(rows.target_times - start) // step] = rows.values
    outcomes = series.capacity * series.output(np.array([start]), steps)[0]
    return Excerpt(horizon, start, _listed(outcomes), [_listed(each) for each in quantiles])


def _listed(values: Floats) -> list[float | None]:
    return [None if np.isnan(value) else float(f"{value:.5g}") for value in values.tolist()]
