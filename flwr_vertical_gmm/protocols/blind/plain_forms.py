"""Coefficients of a model that the nodes hold. Each node works them out, to the same bits."""

from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.secure import reproducible

LOG_2_PI = 1.8378770664093453


class Coefficients(NamedTuple):
    """A mixture conditioned on G columns, as polynomials in z, their values with a leading 1.

    Attributes:
        forms: (J, G + 1, G + 1) `H_j` with `z' H_j z = log w_j + log N(given; mu_j, Sigma_j)`.
        lines: (J, K, G + 1) the conditional means of the K other columns are `lines @ z`.
        spreads: (J, K) their conditional standard deviations.
    """

    forms: Floats
    lines: Floats
    spreads: Floats


def coefficients(mixture: Mixture, given: int) -> Coefficients:
    """Condition on the first `given` columns."""
    means, cross = mixture.means[:, :given, None], mixture.covariances[:, :given, given:]
    identity = np.tile(np.eye(given), (len(means), 1, 1))
    solved, log_determinants = reproducible.solve(
        mixture.covariances[:, :given, :given], np.concatenate([identity, means, cross], axis=2)
    )
    precisions, pulls, slopes = np.split(solved, [given, given + 1], axis=2)
    distances, shifts = np.split(_dot(means, solved[:, :, given:]), [1], axis=1)

    forms = np.empty((len(means), given + 1, given + 1))
    normalisers = log_determinants + given * LOG_2_PI + distances[:, 0]
    forms[:, 0, 0] = reproducible.log(mixture.weights) - normalisers / 2
    forms[:, 1:, 0] = forms[:, 0, 1:] = pulls[:, :, 0] / 2
    forms[:, 1:, 1:] = (precisions + precisions.mT) / -4

    intercepts = mixture.means[:, given:] - shifts
    variances = np.diagonal(mixture.covariances, axis1=1, axis2=2)[:, given:] - _dot(cross, slopes)
    lines = np.concatenate([intercepts[:, :, None], slopes.mT], axis=2)
    return Coefficients(forms, lines, np.sqrt(np.maximum(variances, 0)))


def _dot(left: Floats, right: Floats) -> Floats:
    """Sums of products along the second axis. A running sum has only one order."""
    return np.cumsum(left * right, axis=1)[:, -1]
