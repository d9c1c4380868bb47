"""Predictive distributions: one Gaussian mixture over K targets for each of n cases."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.errors import InputError

_MOST_STEPS = 200


@dataclass(frozen=True, eq=False)
class ConditionalMixture:
    """For each of n cases, a mixture of J Gaussians over K targets.

    `Mixture.condition` makes one. `pdf`, `cdf` and `quantile` treat each target alone, and `sample`
    draws them jointly.

    Attributes:
        weights: (n, J) each component's probability in each case.
        means: (n, J, K) each component's mean in each case.
        covariances: (n, J, K, K). One set (J, K, K) may be given for all cases.

    Examples:
        One case and one target, which lies near 0 or near 10 with equal chances:

        >>> import numpy as np
        >>> from flwr_vertical_gmm import ConditionalMixture
        >>> weights, means = np.array([[0.5, 0.5]]), np.array([[[0.0], [10.0]]])
        >>> target = ConditionalMixture(weights, means, covariances=np.ones((2, 1, 1)))
        >>> target.cdf(5.0), target.quantile(0.75)
        (array([[0.5]]), array([[10.]]))
        >>> target.sample(100, seed=0).shape
        (100, 1, 1)
    """

    weights: Floats
    means: Floats
    covariances: Floats

    def __post_init__(self) -> None:
        shape = (*self.means.shape, self.means.shape[2])
        object.__setattr__(self, "covariances", np.broadcast_to(self.covariances, shape))

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def scales(self) -> Floats:
        """(n, J, K) standard deviations."""
        return np.sqrt(np.diagonal(self.covariances, axis1=2, axis2=3))

    @property
    def compact_covariances(self) -> Floats:
        """One set (J, K, K) if all cases share it, so that many targets take little memory."""
        covariances = self.covariances
        return covariances[0] if len(covariances) and not covariances.strides[0] else covariances

    def moments(self) -> tuple[Floats, Floats]:
        """(n, K) each target's mean, and (n, K) its variance."""
        means = self._averaged(self.means)
        squares = np.square(self.scales) + np.square(self.means - means[:, None])
        return means, self._averaged(squares)

    def marginal(self, targets: slice) -> "ConditionalMixture":
        """The mixtures over a range of the targets."""
        covariances = self.compact_covariances[..., targets, targets]
        return ConditionalMixture(self.weights, self.means[..., targets], covariances)

    def linear(self, matrix: ArrayLike, offset: ArrayLike = 0.0) -> "ConditionalMixture":
        """The distribution of `matrix @ targets + offset`, as `Mixture.linear` has it."""
        mapped = mapped_moments(self.means, self.compact_covariances, matrix, offset)
        return ConditionalMixture(self.weights, *mapped)

    def pdf(self, values: ArrayLike) -> Floats:
        """Densities at `values`, which broadcast against (..., n, K)."""
        scales = self.scales
        heights = np.exp(-0.5 * np.square(self._scores(values))) / (scales * np.sqrt(2 * np.pi))
        return self._averaged(heights)

    def cdf(self, values: ArrayLike) -> Floats:
        """Probabilities up to `values`, which broadcast against (..., n, K)."""
        from scipy.special import ndtr  # Slow to import, and most messages never need it.

        return np.minimum(self._averaged(ndtr(self._scores(values))), 1.0)

    def quantile(self, levels: ArrayLike) -> Floats:
        """(L, n, K) quantiles for L levels, or (n, K) for one level."""
        wanted = np.asarray(levels, dtype=np.float64)
        if not ((wanted > 0) & (wanted < 1)).all():
            raise InputError("A quantile's level lies between 0 and 1. Write 5 % as 0.05.")
        found = np.stack([self._quantile(level) for level in wanted.ravel()])
        return found.reshape(*wanted.shape, *found.shape[1:])

    def sample(self, count: int, seed: int | np.random.Generator | None = None) -> Floats:
        """(count, n, K) draws that keep the dependence between the targets."""
        generator, cases = np.random.default_rng(seed), np.arange(len(self))
        edges = self.weights.cumsum(axis=1)[:, :-1]
        chosen = (generator.random((count, len(self), 1)) > edges).sum(axis=2)
        normals = generator.standard_normal((count, len(self), self.means.shape[2]))
        draws: Floats = self.means[cases, chosen]
        for component, factors in enumerate(self._factors().swapaxes(0, 1)):
            spread = np.einsum("nkl,cnl->cnk", factors, normals)
            draws += (chosen == component)[..., None] * spread
        return draws

    def _factors(self) -> Floats:
        """(n, J, K, K) square roots. A linear map can leave none of Cholesky's kind."""
        try:
            factors = np.linalg.cholesky(self.compact_covariances)
        except np.linalg.LinAlgError:
            variances, axes = np.linalg.eigh(self.compact_covariances)
            factors = axes * np.sqrt(variances.clip(0))[..., None, :]
        return np.broadcast_to(factors, self.covariances.shape)

    def _scores(self, values: ArrayLike) -> Floats:
        points = np.atleast_2d(np.asarray(values, dtype=np.float64))
        return (points[..., None, :] - self.means) / self.scales

    def _averaged(self, per_component: Floats) -> Floats:
        average: Floats = np.einsum("nj,...njk->...nk", self.weights, per_component)
        return average

    def _quantile(self, level: float) -> Floats:
        """Newton's method, kept inside a bracket that starts at the components' own quantiles."""
        from scipy.special import ndtri

        own = self.means + self.scales * ndtri(level)
        low, high, point = own.min(axis=1), own.max(axis=1), self._averaged(own)
        close_enough = 1e-11 * self.scales.min(axis=1) + 1e-15 * np.abs(point)
        last_move = high - low
        for _ in range(_MOST_STEPS):
            excess = self.cdf(point) - level
            low, high = np.where(excess < 0, point, low), np.where(excess < 0, high, point)
            newton = point - excess / np.maximum(self.pdf(point), 1e-300)
            gaining = np.abs(newton - point) <= np.maximum(last_move / 2, close_enough)
            better = np.where(
                (low <= newton) & (newton <= high) & gaining, newton, (low + high) / 2
            )
            point, last_move = better, np.abs(better - point)
            if (last_move <= close_enough).all():
                break
        return point


def mapped_moments(
    means: Floats, covariances: Floats, matrix: ArrayLike, offset: ArrayLike
) -> tuple[Floats, Floats]:
    """Means (..., D) and covariances (..., D, D) under a map (K, D), or (D,) for one sum."""
    width = means.shape[-1]
    try:
        rows = np.atleast_2d(np.asarray(matrix, np.float64))
        shifts = np.broadcast_to(np.asarray(offset, np.float64), rows.shape[:1])
    except (TypeError, ValueError):
        rows = shifts = np.full(1, np.nan)
    if rows.shape[1:] != (width,) or not np.isfinite(rows.sum() + shifts.sum()):
        raise InputError(
            f"A weighted sum needs a finite weight for each of {width} column(s). Give the shape "
            f"({width},), or (K, {width}) for K sums, and one offset or K."
        )
    if not rows.any(axis=1).all():
        raise InputError("A weighted sum has only weights of 0. Give some column a weight.")
    return means @ rows.T + shifts, rows @ covariances @ rows.T
