"""A forecast from an old reading.

The local stage forecasts as if the last reading still held. The farm's own record says how far
output drifts in that time, and how much of a drift lasts to each horizon. The knots move and
widen by that much. What the neighbours know applies only to the rest of the width.
"""

from dataclasses import replace

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.farm_columns import Arrays
from flwr_vertical_gmm.forecasting.scale import Scale, angle
from flwr_vertical_gmm.forecasting.series import Series
from flwr_vertical_gmm.mixture.conditional import ConditionalMixture

_SPANS = np.array([0, 1, 2, 3, 4, 6, 8, 12, 18, 24, 36, 48, 72, 144, 288, 576, 2016])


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


def widened(
    scale: Scale, fitted: Arrays, series: Series, times: Integers, horizons: Integers
) -> Scale:
    """`scale` was made with the last reading in place of the value at each of `times`."""
    mean, spread = fitted["drift_moments"]
    read = series.last_reading(times)
    so_far, lasting = (
        np.interp(steps, fitted["drift_spans"], fitted["drift_correlations"])
        for steps in ((times - read)[:, None] / series.farm.step, horizons)
    )
    drift = lasting * (1 - so_far) * (mean - angle(series.output(read, [0])))
    doubt = lasting * spread * np.sqrt(1 - np.square(so_far))
    medians = scale.medians[..., None]
    offsets = np.hypot(scale.knots - medians, doubt[..., None] * scale.scores)
    return replace(scale, knots=medians + drift[..., None] + np.sign(scale.scores) * offsets)


def fresh_shares(held: Scale, wide: Scale) -> Floats:
    """(n, K) the part of the widened spread that a current reading would have left."""
    ends = np.array([-1.0, 1.0])[:, None, None] * np.ones(held.knots.shape[:2])
    narrow, whole = (np.diff(each.heights(ends), axis=0)[0] for each in (held, wide))
    return np.asarray(np.minimum(narrow / whole, 1.0))


def diluted(mixture: ConditionalMixture, shares: Floats) -> ConditionalMixture:
    """The scores on the widened scale. The drift is one unknown, which all horizons share."""
    if (shares == 1).all():
        return mixture
    kept, drift = shares[:, None, :, None], np.sqrt(1 - np.square(shares))[:, None, :, None]
    covariances = kept * mixture.covariances * kept.mT + drift * drift.mT
    return ConditionalMixture(mixture.weights, shares[:, None] * mixture.means, covariances)
