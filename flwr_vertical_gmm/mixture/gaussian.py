"""A Gaussian mixture with full covariances: J components over D columns."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.mixture.conditional import ConditionalMixture, mapped_moments


@dataclass(frozen=True, eq=False)
class Mixture:
    """A Gaussian mixture of J components over D columns, which are numbered from 0.

    Attributes:
        weights: (J,) each component's probability.
        means: (J, D) each component's mean.
        covariances: (J, D, D) each component's covariance matrix.

    Examples:
        Two columns with a correlation of 0.8. If the first is 2, the second is about 1.6:

        >>> import numpy as np
        >>> from flwr_vertical_gmm import Mixture
        >>> mixture = Mixture(np.ones(1), np.zeros((1, 2)), np.array([[[1, 0.8], [0.8, 1]]]))
        >>> mixture.condition(given=[0], values=2.0, targets=[1]).quantile(0.5)
        array([[1.6]])
    """

    weights: Floats
    means: Floats
    covariances: Floats

    def marginal(self, columns: ArrayLike) -> "Mixture":
        """The mixture over `columns` alone, in the order given."""
        return self._over(self._columns("columns", columns))

    def linear(self, matrix: ArrayLike, offset: ArrayLike = 0.0) -> "Mixture":
        """The distribution of `matrix @ row + offset`, which is again a mixture.

        Args:
            matrix: (K, D) the weights of K sums of the columns, or (D,) those of one.
            offset: One number, or one for each sum.
        """
        return Mixture(self.weights, *mapped_moments(self.means, self.covariances, matrix, offset))

    def cdf(self, values: ArrayLike, weights: ArrayLike | None = None) -> Floats:
        """The probability that a weighted sum of the columns is at most each of `values`.

        Args:
            values: Numbers in any shape, which the result has too.
            weights: (D,) each column's. None is the plain sum.
        """
        return self._sum(weights).cdf(np.asarray(values)[..., None, None])[..., 0, 0]

    def quantile(self, levels: ArrayLike, weights: ArrayLike | None = None) -> Floats:
        """The quantiles of a weighted sum of the columns: the inverse of `cdf`.

        Examples:
            >>> import numpy as np
            >>> from flwr_vertical_gmm import Mixture
            >>> mixture = Mixture(np.ones(1), np.ones((1, 2)), np.array([[[1, 0.8], [0.8, 1]]]))
            >>> mixture.quantile([0.5, 0.99], weights=[1, 2]).round(2)
            array([3.  , 9.66])
        """
        return self._sum(weights).quantile(levels)[..., 0, 0]

    def sample(self, count: int, seed: int | np.random.Generator | None = None) -> Floats:
        """(count, D) rows drawn from the mixture."""
        return self._as_one_case().sample(count, seed)[:, 0]

    def log_joint(self, rows: ArrayLike) -> Floats:
        """(I, J) `log w_j + log N(y_i; mu_j, Sigma_j)` for rows (I, D)."""
        points = _rows("rows", rows, self.means.shape[1])
        whiteners, log_peaks = self.whitened()
        distances = [
            np.square((points - mean) @ whitener.T).sum(axis=1)
            for mean, whitener in zip(self.means, whiteners, strict=True)
        ]
        log_joint: Floats = log_peaks - 0.5 * np.stack(distances, axis=1)
        return log_joint

    def log_pdf(self, rows: ArrayLike) -> Floats:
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
                "Use fewer components or a larger reg_covar (--reg-covar)."
            ) from None
        log_roots = np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
        log_peaks = np.log(self.weights) - log_roots - self.means.shape[1] * np.log(2 * np.pi) / 2
        return np.stack([dtrtri(factor, lower=1)[0] for factor in factors]), log_peaks

    def condition(
        self, given: ArrayLike, values: ArrayLike, targets: ArrayLike
    ) -> ConditionalMixture:
        """The distribution of some columns, in each of n cases where others are known.

        Args:
            given: The numbers of the columns that are known.
            values: (n, len(given)) their values, in the order of `given`: an array, nested lists or
                a DataFrame, whose labels are not read. A flat list is one case, or, if only one
                column is given, a case for each number. A lone number is one case of one column.
            targets: The numbers of the columns to predict.

        Raises:
            InputError: A column does not exist, or `values` has the wrong width.
        """
        columns = self._columns("given", given)
        count = len(columns)
        if len(set(columns.tolist())) < count:
            raise InputError("given holds a column twice. Give each once.")
        cases = _rows("values", values, count)
        known = self._over(columns)
        joint = self._over(np.concatenate([columns, self._columns("targets", targets)]))
        cross = joint.covariances[:, :count, count:]
        slopes = np.linalg.solve(known.covariances, cross)
        shifts = np.einsum("njg,jgk->njk", cases[:, None] - known.means, slopes)
        return ConditionalMixture(
            softmax(known.log_joint(cases))[0],
            joint.means[:, count:] + shifts,
            joint.covariances[:, count:, count:] - cross.mT @ slopes,
        )

    def _sum(self, weights: ArrayLike | None) -> ConditionalMixture:
        total = self.linear(np.ones(self.means.shape[1]) if weights is None else weights)
        if total.means.shape[1] != 1:
            raise InputError("weights has several rows. Give one weight for each column.")
        return total._as_one_case()

    def _as_one_case(self) -> ConditionalMixture:
        return ConditionalMixture(self.weights[None], self.means[None], self.covariances)

    def _over(self, kept: Integers) -> "Mixture":
        return Mixture(self.weights, self.means[:, kept], self.covariances[:, kept][:, :, kept])

    def _columns(self, name: str, columns: ArrayLike) -> Integers:
        numbers, width = np.atleast_1d(columns), self.means.shape[1]
        whole = numbers.ndim == 1 and numbers.dtype.kind in "iuf" and not (numbers % 1).any()
        if not whole or ((numbers < -width) | (numbers >= width)).any():
            raise InputError(
                f"{name} cannot be {columns!r}. Give the numbers of columns, from 0 to {width - 1}."
            )
        return numbers.astype(np.int64) % max(width, 1)


def _rows(name: str, values: ArrayLike, width: int) -> Floats:
    """(n, width). NumPy would spread a single column over all of them."""
    try:
        rows = real_numbers(values)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not a table of real numbers. Convert it.") from None
    shape = rows.shape
    if rows.ndim < 2:
        rows = rows.reshape(-1, 1) if width == 1 else np.atleast_2d(rows)
    if rows.shape[1:] != (width,):
        raise InputError(
            f"{name} has the shape {shape}, and needs a value for each of {width} column(s). "
            f"Give it the shape (n, {width}), with a row for each case."
        )
    return rows


def real_numbers(values: ArrayLike) -> Floats:
    """Raises a TypeError or a ValueError where a plain cast would take times or complex numbers."""
    array = np.asarray(values)
    if array.dtype == object:
        return array.astype(np.float64)
    return array.astype(np.float64, casting="same_kind", copy=False)


def bic(mean_log_likelihood: float, rows: int, components: int, columns: int) -> float:
    penalty = _free_parameters(components, columns) * np.log(rows)
    return float(penalty - 2 * rows * mean_log_likelihood)


def aic(mean_log_likelihood: float, rows: int, components: int, columns: int) -> float:
    return 2 * _free_parameters(components, columns) - 2 * rows * mean_log_likelihood


def _free_parameters(components: int, columns: int) -> int:
    return components * (columns + 1) * (columns + 2) // 2 - 1


def softmax(log_odds: Floats) -> tuple[Floats, Floats]:
    """Probabilities along the last axis, and the log of the total that normalised them."""
    largest = log_odds.max(axis=-1, keepdims=True)
    odds = np.exp(log_odds - largest)
    total = odds.sum(axis=-1, keepdims=True)
    return odds / total, (largest + np.log(total))[..., 0]
