"""What a party knows without any message: its own columns, and the final model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.mixture.gaussian import Mixture, softmax


@dataclass(frozen=True, eq=False)
class Guess:
    """The mixture's expectation of the other columns, in each of n rows.

    Attributes:
        known: The party's own columns.
        own: (n, len(known)) its values in them.
    """

    mixture: Mixture
    known: list[int]
    own: Floats

    @property
    def width(self) -> int:
        return int(self.mixture.means.shape[1])

    @cached_property
    def unknown(self) -> list[int]:
        return [column for column in range(self.width) if column not in self.known]

    @cached_property
    def rows(self) -> Floats:
        """(n, D) the own values, and the expectations beside them."""
        rows = np.tile(self.centre, (len(self.own), 1))
        if self.known:
            marginal = self.mixture.marginal(self.known)
            weights = softmax(marginal.log_joint(self.own))[0]
            slopes = np.linalg.solve(marginal.covariances, self.mixture.covariances[:, self.known])
            rows[:] = sum(
                weight[:, None] * (mean + (self.own - mean[self.known]) @ slope)
                for weight, mean, slope in zip(weights.T, self.mixture.means, slopes, strict=True)
            )
            rows[:, self.known] = self.own
        return rows

    @cached_property
    def centre(self) -> Floats:
        """(D,) the mixture's overall mean."""
        return self.mixture.weights @ self.mixture.means

    @cached_property
    def covariance(self) -> Floats:
        """(D, D) the mixture's overall covariance."""
        offsets = self.mixture.means - self.centre
        each = self.mixture.covariances + offsets[:, :, None] * offsets[:, None]
        return np.tensordot(self.mixture.weights, each, 1)

    @cached_property
    def doubt(self) -> Floats:
        """A Cholesky factor of the unknown columns' covariance, given the known."""
        order, count = [*self.known, *self.unknown], len(self.known)
        factor = np.linalg.cholesky(self.covariance[np.ix_(order, order)])
        return np.asarray(factor[count:, count:], dtype=np.float64)

    def blank(self) -> Floats:
        """(n, D) NaN, for a method to fill in where it has something to say."""
        return np.full((len(self.own), self.width), np.nan)
