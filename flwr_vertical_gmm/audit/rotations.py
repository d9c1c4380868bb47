"""Undoing a secret rotation, for a strategy that has come by the model."""

import numpy as np

from flwr_vertical_gmm.arrays import Floats


def rotation_between(
    mean: Floats, covariance: Floats, turned_mean: Floats, turned_covariance: Floats
) -> Floats:
    """R with `turned_mean = R mean` and `turned_covariance = R covariance R'`.

    The principal axes give it up to their signs, and the means give the signs.
    """
    axes, turned_axes = (np.linalg.eigh(each)[1] for each in (covariance, turned_covariance))
    signs = np.where((mean @ axes) * (turned_mean @ turned_axes) < 0, -1.0, 1.0)
    return np.asarray((turned_axes * signs) @ axes.T, dtype=np.float64)
