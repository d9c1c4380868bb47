"""From the few horizons that have a column in the mixture to all of them.

A farm knows from its own rows how its target columns at all horizons move together. Given the
anchors, the others follow by regression, so scenarios keep their dependence in time.
"""

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.farm_columns import Arrays
from flwr_vertical_gmm.mixture.conditional import ConditionalMixture

_LEAST_VARIANCE = 1e-4


def fit_anchors(anchors: Integers, targets: Floats) -> Arrays:
    """The moments of `targets` (n, K) at all horizons, each from the rows that have it."""
    known = (~np.isnan(targets)).astype(np.float64)
    means = np.nansum(targets, axis=0) / np.maximum(known.sum(axis=0), 1)
    centred = np.nan_to_num(targets - means)
    values, axes = np.linalg.eigh(centred.T @ centred / np.maximum(known.T @ known, 1))
    return {
        "anchors": anchors,
        "horizon_means": means,
        "horizon_covariance": axes * np.maximum(values, _LEAST_VARIANCE) @ axes.T,
    }


def at_all_horizons(
    mixture: ConditionalMixture, fitted: Arrays, horizons: Integers, *, scores: bool
) -> ConditionalMixture:
    """The mixture over every horizon. At the anchors it stays as it is.

    Errors of forecast are only loosely tied across horizons, while what the neighbours know of
    them changes smoothly. So where the columns are `scores`, their mean is interpolated.
    """
    if "anchors" not in fitted:
        return mixture
    anchors, centre, joint = (fitted[k] for k in ("anchors", "horizon_means", "horizon_covariance"))
    places = np.searchsorted(horizons, anchors)
    slopes = np.linalg.solve(joint[np.ix_(places, places)], joint[places])
    departures = mixture.means - centre[places]
    means = centre + departures @ slopes
    if scores:
        lines = np.array([np.interp(horizons, anchors, each) for each in np.eye(len(anchors))])
        means += (np.einsum("nj,nja->na", mixture.weights, departures) @ (lines - slopes))[:, None]
    left = joint - joint[:, places] @ slopes
    return ConditionalMixture(
        mixture.weights, means, slopes.T @ mixture.compact_covariances @ slopes + left
    )
