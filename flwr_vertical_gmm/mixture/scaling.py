"""Bringing columns to a common size, for k-means and for fixed-point arithmetic."""

from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.mixture.gaussian import Mixture


class Scaling(NamedTuple):
    """A centre and a scale for each column."""

    centres: Floats
    scales: Floats

    @classmethod
    def of(cls, rows: Floats, reg_covar: float) -> "Scaling":
        """After it, a column's mean square plus its `reg_covar` is at most 1.

        Both figures are rounded to a few bits, since other nodes get to see them.
        """
        spreads = np.sqrt(rows.var(axis=0) + reg_covar)
        # A spread within the mean's last digits would leave the centre many scales off.
        spreads = np.maximum(spreads, (spreads > 0) * 2.0**-40 * np.abs(rows.mean(axis=0)))
        # The 1 % leaves room for the rounded centre, which is off by a sixteenth at most.
        mantissas, exponents = np.frexp(np.where(spreads > 0, 1.01 * spreads, 1.0))
        scales = np.ldexp(np.ceil(16 * mantissas), exponents - 4)
        return cls(np.rint(8 * rows.mean(axis=0) / scales) * scales / 8, scales)

    def apply(self, rows: Floats) -> Floats:
        return (rows - self.centres) / self.scales

    def apply_to(self, mixture: Mixture) -> Mixture:
        areas = np.outer(self.scales, self.scales)
        return Mixture(mixture.weights, self.apply(mixture.means), mixture.covariances / areas)

    def undo(self, mixture: Mixture) -> Mixture:
        areas = np.outer(self.scales, self.scales)
        means = mixture.means * self.scales + self.centres
        return Mixture(mixture.weights, means, mixture.covariances * areas)
