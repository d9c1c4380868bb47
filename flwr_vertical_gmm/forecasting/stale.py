"""A forecast with no current reading, as in a gap or at the restart after a stop.

The farm first estimates what it would be producing now. Its last reading counts for as long as its
own record says, and its neighbours and its weather take over from there. The local stage forecasts
from that estimate, and the knots widen by as much of its error as lasts to each horizon. What the
neighbours know of the forecast's error applies only to the rest of the width.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.farm_columns import Arrays
from flwr_vertical_gmm.forecasting.outages import is_stopped
from flwr_vertical_gmm.forecasting.scale import FULL_ANGLE, Scale, angle
from flwr_vertical_gmm.forecasting.series import Series
from flwr_vertical_gmm.forecasting.stages.history import OLDEST_READING_SECONDS
from flwr_vertical_gmm.mixture.conditional import ConditionalMixture

# Among a model's local arrays: how the present angle follows from the farm's first shared column,
# and from its implied output.
LEVEL_LINE, IMPLIED_LINE = "level_line", "implied_line"
_SPANS = np.array([0, 1, 2, 3, 4, 6, 8, 12, 18, 24, 36, 48, 72, 144, 288, 576, 2016])
_FEWEST_PAIRS = 30
# No sign of the present counts as leaving less than this part of its variance.
_LEAST_LEFT = 0.1


class Estimate(NamedTuple):
    """(n,) means and variances. A NaN is no estimate."""

    means: Floats
    variances: Floats


class Sign(NamedTuple):
    """What one source says of the present angle.

    Attributes:
        shifts: (n,) from its mean in training. NaN where the source says nothing.
        explained: The variance of such shifts.
    """

    shifts: Floats
    explained: Floats | float

    @classmethod
    def by_line(cls, line: Floats, values: Floats, variance: Floats | None = None) -> "Sign":
        """`variance` is that of the `values`, if they vary less than those that made the line."""
        centre, usual, slope = line
        return cls(slope * (values - centre), slope**2 * (usual if variance is None else variance))


def fit_drift(training: Series) -> Arrays:
    """The mean and spread of the output's angle, and its correlation over each of `_SPANS`."""
    angles = angle(training.output(training.farm.times, _SPANS))
    squares = np.square(angles - angles[:, :1])
    mean, spread = np.nanmean(angles[:, 0]), np.nanstd(angles[:, 0]) + 1e-6
    pairs = (~np.isnan(squares)).sum(axis=0)
    kept = np.where(pairs, 1 - np.nansum(squares, axis=0) / np.maximum(pairs, 1) / 2 / spread**2, 0)
    return {
        "drift_moments": np.array([mean, spread]),
        "drift_spans": _SPANS,
        "drift_correlations": np.minimum.accumulate(np.maximum(kept, 0.0)),
    }


def fit_line(name: str, values: Floats, angles: Floats) -> Arrays:
    """The mean and variance of `values` (n,), and the slope of the `angles` on them."""
    known = ~np.isnan(values + angles)
    if known.sum() < _FEWEST_PAIRS or not np.ptp(values[known]):
        return {}
    (variance, cross), _ = np.cov(values[known], angles[known])
    return {name: np.array([values[known].mean(), variance, cross / variance])}


def present(fitted: Arrays, series: Series, times: Integers, signs: list[Sign]) -> Estimate:
    """The angle at each of `times`. There is none long after the last reading, but in a stop."""
    mean, spread = fitted["drift_moments"]
    read = series.last_reading(times)
    kept = _lasting(fitted, (times - read) / series.farm.step)
    output = series.output(read, [0])[:, 0]
    last = np.nan_to_num(angle(output) - mean)
    # Under an export limit, a reading is the middle of a range that ends at full output.
    hidden = np.where(series.is_capped(read), FULL_ANGLE - angle(2 * output - 1), 0.0)
    left = 1 - np.square(kept) + np.square(kept * hidden / spread) / 24
    precision = 1 / np.clip(left, 1e-6, 1)
    pull = kept * last * precision
    # A fresh reading already has what the signs say, and the signs have much in common.
    weights = (1 - kept) / np.sqrt(np.maximum(sum(~np.isnan(each.shifts) for each in signs), 1))
    for shifts, explained in signs:
        sharpness = 1 / np.clip(1 - np.nan_to_num(explained) / spread**2, _LEAST_LEFT, 1)
        counts = weights * ~np.isnan(shifts)
        precision += counts * (sharpness - 1)
        pull += counts * sharpness * np.nan_to_num(shifts)
    lately = (times - read <= OLDEST_READING_SECONDS) | is_stopped(series.farm, times)
    means = np.where(lately, np.clip(mean + pull / precision, 0, FULL_ANGLE), np.nan)
    return Estimate(means, spread**2 / precision)


def widened(scale: Scale, fitted: Arrays, now: Estimate, horizons: Integers) -> Scale:
    """`scale` was made with the estimate's means in place of readings."""
    doubt = _lasting(fitted, horizons) * np.sqrt(now.variances)[:, None]
    medians = scale.medians[..., None]
    offsets = np.hypot(scale.knots - medians, doubt[..., None] * scale.scores)
    return replace(scale, knots=medians + np.sign(scale.scores) * offsets)


def _lasting(fitted: Arrays, steps: Floats | Integers) -> Floats:
    return np.interp(steps, fitted["drift_spans"], fitted["drift_correlations"])


def fresh_shares(held: Scale, wide: Scale) -> Floats:
    """(n, K) the part of the widened spread that a current reading would have left."""
    ends = np.array([-1.0, 1.0])[:, None, None] * np.ones(held.knots.shape[:2])
    narrow, whole = (np.diff(each.heights(ends), axis=0)[0] for each in (held, wide))
    return np.asarray(np.minimum(narrow / whole, 1.0))


def diluted(mixture: ConditionalMixture, shares: Floats) -> ConditionalMixture:
    """The scores on the widened scale. The present is one unknown, which all horizons share."""
    if (shares == 1).all():
        return mixture
    kept, drift = shares[:, None, :, None], np.sqrt(1 - np.square(shares))[:, None, :, None]
    covariances = kept * mixture.covariances * kept.mT + drift * drift.mT
    return ConditionalMixture(mixture.weights, shares[:, None] * mixture.means, covariances)
