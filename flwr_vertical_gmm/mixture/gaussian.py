"""A Gaussian mixture with full covariances: J components over D columns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.mixture.conditional import ConditionalMixture
from flwr_vertical_gmm.mixture.softmax import softmax


@dataclass(frozen=True, eq=False)
class Mixture:
    """Weights (J,), means (J, D) and covariances (J, D, D)."""

    weights: Floats
    means: Floats
    covariances: Floats

    def marginal(self, columns: Sequence[int]) -> "Mixture":
        kept = np.asarray(columns, dtype=np.intp)
        return Mixture(self.weights, self.means[:, kept], self.covariances[:, kept][:, :, kept])

    def log_joint(self, rows: Floats) -> Floats:
        """(I, J) `log w_j + log N(y_i; mu_j, Sigma_j)` for rows (I, D)."""
        whiteners, log_peaks = self.whitened()
        distances = [
            np.square((rows - mean) @ whitener.T).sum(axis=1)
            for mean, whitener in zip(self.means, whiteners, strict=True)
        ]
        log_joint: Floats = log_peaks - 0.5 * np.stack(distances, axis=1)
        return log_joint

    def log_pdf(self, rows: Floats) -> Floats:
        """(I,) log-density of each row."""
        return softmax(self.log_joint(rows))[1]

    def whitened(self) -> tuple[Floats, Floats]:
        """(J, D, D) inverse Cholesky factors, and (J,) each component's `log_joint` at its mean."""
        from scipy.linalg.lapack import dtrtri  # Slow to import, and most messages never need it.

        try:
            factors = np.linalg.cholesky(self.covariances)
        except np.linalg.LinAlgError:
            raise InputError(
                "A component has collapsed: its covariance is not positive definite. "
                "Use fewer components or a larger reg_covar."
            ) from None
        log_roots = np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
        log_peaks = np.log(self.weights) - log_roots - self.means.shape[1] * np.log(2 * np.pi) / 2
        return np.stack([dtrtri(factor, lower=1)[0] for factor in factors]), log_peaks

    def condition(
        self, given: Sequence[int], values: Floats, targets: Sequence[int]
    ) -> ConditionalMixture:
        """The distribution of the `targets` columns for each row of `values` (n, len(given))."""
        known, count = self.marginal(given), len(given)
        joint = self.marginal([*given, *targets])
        cross = joint.covariances[:, :count, count:]
        slopes = np.linalg.solve(known.covariances, cross)
        shifts = np.einsum("njg,jgk->njk", values[:, None] - known.means, slopes)
        return ConditionalMixture(
            softmax(known.log_joint(values))[0],
            joint.means[:, count:] + shifts,
            joint.covariances[:, count:, count:] - cross.mT @ slopes,
        )


def bic(mean_log_likelihood: float, rows: int, components: int, columns: int) -> float:
    penalty = _free_parameters(components, columns) * np.log(rows)
    return float(penalty - 2 * rows * mean_log_likelihood)


def aic(mean_log_likelihood: float, rows: int, components: int, columns: int) -> float:
    return 2 * _free_parameters(components, columns) - 2 * rows * mean_log_likelihood


def _free_parameters(components: int, columns: int) -> int:
    return components * (columns + 1) * (columns + 2) // 2 - 1
