"""An owner's check of a fitted model against its own sums, before it stores that model."""

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.errors import DamageError, Kind
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.mixture.moments import overall

# In spreads. The protocol's rounding is a hundred times smaller.
_TOLERANCE = 1e-4


def require_sound(mixture: Mixture, blurs: Floats, columns: Integers, dealt: Mixture) -> None:
    """Whatever its components, an M-step keeps the mean and the covariance of the rows.

    Args:
        blurs: (D,) the variances that the owners say they have added.
        columns: The owner's own, whose mean and covariance as it dealt them are `dealt`.
    """
    possible = _is_mixture(mixture) and ((blurs >= 0) & (blurs < np.inf)).all()
    if not (possible and _agree(overall(mixture.marginal(columns)), dealt)):
        raise DamageError(
            "The model does not agree with its own columns, so it will not use it. A number was "
            "damaged, or a node or the coordinator has departed from the protocol.",
            Kind.IMPOSSIBLE,
        )


def _is_mixture(mixture: Mixture) -> bool:
    variances = np.diagonal(mixture.covariances, axis1=1, axis2=2)
    finite = all(np.isfinite(each).all() for each in vars(mixture).values())
    total = abs(mixture.weights.sum() - 1) <= _TOLERANCE
    if not (finite and total and mixture.weights.min() > 0 and variances.min() > 0):
        return False
    # Taking the blur off would turn impossible covariances into variance, which a guard counts on.
    correlations = mixture.covariances / np.sqrt(variances[:, :, None] * variances[:, None])
    return bool(np.linalg.eigvalsh(correlations).min() > -_TOLERANCE)


def _agree(found: Mixture, dealt: Mixture) -> bool:
    (mean,), (covariance,) = dealt.means, dealt.covariances
    # A constant column is dealt with the scale 1, and only rounding is left of it.
    variances = covariance.diagonal()
    spreads = np.sqrt(np.where(variances > np.square(1e-9 * mean), variances, 1 + mean * mean))
    misses = (
        (found.means[0] - mean) / spreads,
        (found.covariances[0] - covariance) / np.outer(spreads, spreads),
    )
    return all(np.abs(each).max() <= _TOLERANCE for each in misses)
