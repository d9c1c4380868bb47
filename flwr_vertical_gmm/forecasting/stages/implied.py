"""A farm's implied output around each issue time, and its departure from it."""

from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.farm_columns import Arrays
from flwr_vertical_gmm.forecasting.scale import angle
from flwr_vertical_gmm.forecasting.series import Series
from flwr_vertical_gmm.forecasting.stages.network import stored
from flwr_vertical_gmm.forecasting.stages.outside import OutsideForecast, outlook
from flwr_vertical_gmm.forecasting.stages.power_curve import FEWEST_CASES, PowerCurve, fit_curve
from flwr_vertical_gmm.forecasting.stages.predictors import WEATHER, Predictors

_CURVE = "curve"
# Marks a curve whose speeds are in m/s. Before release 0.3 they kept the unit of their file.
_CONVERTED = "speeds_converted"
_PAST = np.arange(-5, 1)
# From three hours ahead, no real forecast leaves so small a share of the output's variance.
_FAR_ENOUGH, _LEAST_ERROR, _TRIED_ROWS = 3 * 3600, 0.02, 2_000


class Implied(NamedTuple):
    """For n issue times and K horizons, in angles.

    Attributes:
        ahead: (n, K) the implied output at the target times, NaN where it is lacking.
        departures: (n, 3) output less implied output: now, a step ago, and over the last few
            steps. Where that is unknown it counts as none.
        setting: (m, S) what else bears on the error, for each case of `Predictors`.
        cases: (n, K) each target's place in `setting`.
        now: (n,) the implied output at the issue times.
    """

    ahead: Floats
    departures: Floats
    setting: Floats
    cases: Integers
    now: Floats


def fit_implied(
    source: OutsideForecast | None, training: Series, times: Integers, horizons: Integers
) -> Arrays:
    """The power curve, or nothing if too few rows have a predictor."""
    extra_names, bought = sorted(training.farm.extras), _bought(source, training, times, horizons)
    curve = fit_curve(Predictors.at(training, extra_names, times, np.r_[0, horizons], bought)[0])
    if curve is None:
        return {}
    names = np.array(extra_names, dtype=np.str_)
    return {"extra_names": names, _CONVERTED: np.array(True), **stored(_CURVE, curve)}


def has_curve(fitted: Arrays) -> bool:
    return f"{_CURVE}.weights" in fitted


def uses_weather(fitted: Arrays) -> bool:
    return any(name.startswith(WEATHER) for name in fitted.get(f"{_CURVE}.names", ()))


def implied_output(
    fitted: Arrays, source: OutsideForecast | None, series: Series, times: Integers, now: Floats
) -> Implied:
    """At all of the model's horizons. `now` (n,) is the present angle."""
    curve = PowerCurve(*(fitted[f"{_CURVE}.{key}"] for key in PowerCurve._fields))
    horizons = fitted["horizons"]
    if (bought := _bought(source, series, times, horizons)) is not None:
        bought = np.hstack([np.full((len(times), len(_PAST) - 1), np.nan), bought])
    steps, extra_names = np.r_[_PAST, horizons], fitted["extra_names"].tolist()
    as_written = _CONVERTED not in fitted
    predictors, cases = Predictors.at(series, extra_names, times, steps, bought, as_written)
    implied, setting = curve.read(predictors)
    past = np.column_stack([angle(series.output(times, _PAST[:-1])), now])
    past -= implied[cases[:, : len(_PAST)]]
    present = np.nan_to_num(past[:, -1])
    past = np.where(np.isnan(past), present[:, None], past)
    departures = np.column_stack([present, past[:, -2], past.mean(axis=1)])
    ahead = cases[:, len(_PAST) :]
    return Implied(implied[ahead], departures, setting, ahead, implied[cases[:, len(_PAST) - 1]])


def is_too_good(
    fitted: Arrays, source: OutsideForecast | None, training: Series, times: Integers
) -> bool:
    """Whether the implied output at the last horizon is nearer the outcome than forecasts come."""
    if (last := fitted["horizons"][-1]) * training.farm.step < _FAR_ENOUGH:
        return False
    times = times[:: len(times) // _TRIED_ROWS + 1]
    outcomes = angle(training.output(times, [last])[:, 0])
    errors = outcomes - implied_output(fitted, source, training, times, outcomes).ahead[:, -1]
    known = ~np.isnan(errors)
    return bool(
        known.sum() >= FEWEST_CASES and errors[known].var() < _LEAST_ERROR * outcomes[known].var()
    )


def _bought(
    source: OutsideForecast | None, series: Series, times: Integers, horizons: Integers
) -> Floats | None:
    """(n, 1 + K) the bought median's angle for each issue time itself, then at the horizons."""
    if source is None:
        return None
    # No forecast is for its own issue time, so take the one that had it as its first target.
    earlier, present = times - horizons[0] * series.farm.step, np.full(len(times), np.nan)
    if len(series.farm.times) and (asked := earlier >= series.farm.times[0]).any():
        present[asked] = outlook(source, series, earlier[asked], horizons).medians[:, 0]
    return angle(np.column_stack([present, outlook(source, series, times, horizons).medians]))
