"""EM as two products with z, a row that has a leading 1.

The M-step needs only the moments `S_j = sum_i Q_ij z_i z_i'`, and the E-step only the quadratic
forms `z_i' H_j z_i`. Both are polynomials in the data, so they can be computed on shares.
"""

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.mixture.gaussian import Mixture

# As in scikit-learn, so that a component with no rows divides by something.
EMPTY_COUNT = 10 * np.finfo(np.float64).eps


def estimate(rows: Floats, responsibilities: Floats, reg_covar: float) -> Mixture:
    """The M-step on plain rows (I, D) and responsibilities (I, J)."""
    counts = responsibilities.sum(axis=0) + EMPTY_COUNT
    means = responsibilities.T @ rows / counts[:, None]
    scatters = [
        (weights * (rows - mean).T) @ (rows - mean)
        for weights, mean in zip(responsibilities.T, means, strict=True)
    ]
    covariances = np.stack(scatters) / counts[:, None, None] + reg_covar * np.eye(rows.shape[1])
    return Mixture(counts / counts.sum(), means, covariances)


def from_moments(moments: Floats) -> Mixture:
    """The M-step from moments (J, D + 1, D + 1)."""
    counts = moments[:, 0, 0] + EMPTY_COUNT
    means = moments[:, 0, 1:] / counts[:, None]
    covariances = moments[:, 1:, 1:] / counts[:, None, None] - means[:, :, None] * means[:, None]
    return Mixture(counts / counts.sum(), means, covariances)


def overall(mixture: Mixture) -> Mixture:
    """One component with the mixture's mean and covariance. Every CPU gets the same bits."""
    weights, means, covariances = vars(mixture).values()
    if len(weights) == 1:
        return mixture
    centre = np.cumsum(weights[:, None] * means, axis=0)[-1]
    squares = covariances + (means - centre)[:, :, None] * (means - centre)[:, None]
    return Mixture(np.ones(1), centre[None], np.cumsum(weights[:, None, None] * squares, 0)[-1:])


def quadratic_forms(mixture: Mixture) -> Floats:
    """(J, D + 1, D + 1) `H_j` with `z' H_j z = log w_j + log N(y; mu_j, Sigma_j)`."""
    whiteners, log_peaks = mixture.whitened()
    residuals = np.concatenate([-whiteners @ mixture.means[:, :, None], whiteners], axis=2)
    forms: Floats = -0.5 * residuals.mT @ residuals
    forms[:, 0, 0] += log_peaks
    return forms


def nearness_forms(centres: Floats) -> Floats:
    """(J, D + 1) `h_j` with `h_j' z` largest for the centre (J, D) that is nearest to the row."""
    return np.column_stack([-0.5 * np.square(centres).sum(axis=1), centres])


def one_hot(labels: Integers, components: int) -> Floats:
    return np.eye(components)[labels]
