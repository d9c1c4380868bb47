"""From the noisy numbers that a receiver opens to the distribution of its farms' targets."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.forecasting.denoising import filtered
from flwr_vertical_gmm.mixture.conditional import ConditionalMixture
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.mixture.moments import overall
from flwr_vertical_gmm.mixture.scaling import Scaling
from flwr_vertical_gmm.protocols.blind.forecast_noise import noise_units


@dataclass(frozen=True, eq=False)
class Opening:
    """One receiver's numbers for n times, in the model's scale.

    Attributes:
        joint: The model over the given columns, and then the receiver's K targets.
        weights: (n, A). A is the model's number of components, or 1 under a guard.
        means: (n, A, K).
        level: That of the committee's noise.
        guards: (K, K) the covariance of each guard's noise.
    """

    joint: Mixture
    weights: Floats
    means: Floats
    level: float
    guards: Sequence[Floats]

    def told(self) -> ConditionalMixture:
        """The means as they are. The variances are plain, and widen with the noise."""
        return ConditionalMixture(self.weights, self.means, self._covariances + self._noise)

    def filtered(self, own: list[int], values: Floats) -> ConditionalMixture:
        """Under a guard: the model, given the means and the `values` of the `own` given columns.

        The receiver thus weighs the components itself, by how well each explains what it holds.
        """
        count, (slopes,), (centres,) = len(self._slopes[0]), self._slopes, self._answering.means
        readings = self.means[:, 0] - centres[count:] + centres[:count] @ slopes
        readers = np.hstack([np.eye(count)[:, own], slopes])
        noise = np.pad(self._noise[0], (len(own), 0))
        return filtered(self.joint, readers, np.hstack([values, readings]), noise)

    @cached_property
    def _answering(self) -> Mixture:
        return overall(self.joint) if self.means.shape[1] == 1 else self.joint

    @cached_property
    def _slopes(self) -> Floats:
        """(A, G, K)."""
        given, count = self._answering.covariances[:, : -self.means.shape[2]], self.means.shape[2]
        return np.asarray(np.linalg.solve(given[..., :-count], given[..., -count:]), np.float64)

    @cached_property
    def _covariances(self) -> Floats:
        """(A, K, K) of the targets, given all the given columns."""
        count = self.means.shape[2]
        targets = self._answering.covariances[:, -count:]
        return targets[..., -count:] - targets[..., :-count] @ self._slopes

    @cached_property
    def _noise(self) -> Floats:
        """(A, K, K)."""
        units = noise_units(np.sqrt(self._covariances.diagonal(axis1=1, axis2=2).clip(0)), 1.0)
        noise: Floats = np.square(self.level * units)[:, None] * np.eye(units.shape[1])
        return noise + sum(self.guards)


def unscaled(mixture: ConditionalMixture, own: slice, scaling: Scaling) -> ConditionalMixture:
    """One farm's targets, in the units of its columns."""
    centres, scales = scaling
    covariances = mixture.covariances[0, :, own, own] * np.outer(scales, scales)
    return ConditionalMixture(
        mixture.weights, mixture.means[..., own] * scales + centres, covariances
    )
