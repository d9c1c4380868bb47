"""Getting the most from an answer that has noise on it.

The noise on each mean is independent, while the true means of all horizons and components move
together and are partly known from the farm's own columns. A Wiener filter uses both. It works on
what the farm already holds, so it discloses nothing further.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.farm_columns import Answer
from flwr_vertical_gmm.mixture.conditional import ConditionalMixture
from flwr_vertical_gmm.mixture.gaussian import Mixture, softmax
from flwr_vertical_gmm.model import FarmModel

_NO_NOISE = 1e-7


class _Exact(NamedTuple):
    """The model over the `given` columns and the farm's targets, and its regression slopes."""

    given: list[int]
    joint: Mixture
    slopes: Floats
    noise: Floats | None


def is_noisy(model: FarmModel, answer: Answer) -> bool:
    return answer.told is not None or _exact(model, answer).noise is not None


def denoised(model: FarmModel, answer: Answer, current: Floats) -> ConditionalMixture:
    """The targets given the noisy means and the farm's own `current` (n, width) values.

    An answer that is exact, or that the node has filtered already, comes back as it is.
    """
    if answer.told is not None:
        return answer.mixture
    given, joint, slopes, noise = _exact(model, answer)
    noisy, count = answer.mixture, len(given)
    if noise is None:
        return noisy
    # Each reading is `given @ readers + noise`: first the farm's own columns, then the means.
    columns = model.columns(model.name)
    own = [place for place, column in enumerate(given) if column in columns]
    readers = np.hstack([np.eye(count)[:, own], *slopes])
    offsets = joint.means[:, count:] - np.einsum("jg,jgk->jk", joint.means[:, :count], slopes)
    own_values = current[:, [given[place] - columns.start for place in own]]
    readings = np.hstack([own_values, (noisy.means - offsets).reshape(len(noisy), -1)])
    errors = np.diag(np.pad(noise.ravel(), (len(own), 0)))
    return replace(filtered(joint, readers, readings, errors), weights=noisy.weights)


def filtered(
    joint: Mixture, readers: Floats, readings: Floats, noise: Floats
) -> ConditionalMixture:
    """The mixture's last columns, given `readings` (n, R) of its first G.

    Those are `values @ readers`, plus noise of the covariance `noise` (R, R).
    """
    count = len(readers)
    inputs, cross = joint.covariances[:, :count, :count], joint.covariances[:, :count, count:]
    spread, expected = readers.T @ inputs @ readers + noise, joint.means[:, :count] @ readers
    gains = np.linalg.solve(spread, readers.T @ cross)
    return ConditionalMixture(
        softmax(Mixture(joint.weights, expected, spread).log_joint(readings))[0],
        joint.means[:, count:] + np.einsum("njr,jrk->njk", readings[:, None] - expected, gains),
        joint.covariances[:, count:, count:] - cross.mT @ readers @ gains,
    )


def _exact(model: FarmModel, answer: Answer) -> _Exact:
    """With the variances (J, K) of the noise on the answer's means, or None if it has none."""
    present = [part.name for part in model.parts if part.name not in answer.missing]
    given = [column for name in present for column in model.view(name, answer.view).given]
    joint = model.mixture.marginal([*given, *model.view(model.name, answer.view).targets])
    count = len(given)
    cross = joint.covariances[:, :count, count:]
    slopes = np.asarray(np.linalg.solve(joint.covariances[:, :count, :count], cross), np.float64)
    if not count or not len(answer.mixture):
        return _Exact(given, joint, slopes, None)
    exact = joint.covariances[:, count:, count:] - cross.mT @ slopes
    variances = np.diagonal(exact, axis1=1, axis2=2)
    # The protocol widens each variance by exactly the noise on its mean.
    noise = np.diagonal(answer.mixture.covariances[0], axis1=1, axis2=2) - variances
    return _Exact(given, joint, slopes, noise if (noise > _NO_NOISE * variances).all() else None)
