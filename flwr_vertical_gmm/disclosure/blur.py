"""Blur: the noise that a farm adds to every cell of its training table.

Any two fits then differ by the noise of all their rows, which drowns the few rows that may lie
between them. The noise's variances are known to all nodes, so they can be taken off the model.
"""

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.secure import reproducible
from flwr_vertical_gmm.secure.randomness import Stream

BLUR = 0.2


def variances(spreads: Floats, blur: float) -> Floats:
    """(c,) from the columns' spreads. Other nodes are told them, so they keep only a few bits."""
    return np.square(blur * rounded_up(spreads))


def rounded_up(sizes: Floats) -> Floats:
    mantissas, exponents = np.frexp(sizes)
    rounded: Floats = np.ldexp(np.ceil(32 * mantissas), exponents - 5)
    return rounded


def blurred(values: Floats, variances: Floats, key: bytes) -> Floats:
    """`values` (n, c) with independent noise on each."""
    if not (variances.any() and values.size):
        return values
    return values + np.sqrt(variances) * Stream(key).normals(values.size).reshape(values.shape)


def taken_off(mixture: Mixture, variances: Floats, rows: int, reg_covar: float) -> Mixture:
    """The model of the exact rows, as far as that of the blurred ones tells it.

    What is left of the noise is chance, of about `sqrt(D / n)` times its variance in any
    direction. So negative eigenvalues become zero, and that much is added as a ridge.
    """
    if not variances.any():
        return mixture
    width, covariances = len(variances), []
    for weight, covariance in zip(mixture.weights, mixture.covariances, strict=True):
        scales = np.sqrt(covariance.diagonal())
        areas = np.outer(scales, scales)
        exact = reproducible.positive_part((covariance - np.diag(variances + reg_covar)) / areas)
        chance = np.sqrt(min(width / (weight * rows), 1.0))
        covariances.append(exact * areas + np.diag(reg_covar + chance * variances))
    return Mixture(mixture.weights, mixture.means, np.stack(covariances))


def put_on(mixture: Mixture, variances: Floats) -> Mixture:
    """The model of rows that have this noise, from which a warm start begins."""
    return Mixture(mixture.weights, mixture.means, mixture.covariances + np.diag(variances))
