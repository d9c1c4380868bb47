"""Getting the most from an answer that has noise on it.

The true means of all horizons and components move together, and are partly known from the farm's
own columns. A Wiener filter uses both. It works on what the farm already holds, so it discloses
nothing further.

Where an owner guards its values, an answer has one mean for each target and no weights, whatever
the model. The farm then weighs the components itself, by how well each explains what it holds.
"""

from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.farm_columns import Answer
from flwr_vertical_gmm.mixture.conditional import ConditionalMixture
from flwr_vertical_gmm.mixture.gaussian import Mixture, softmax
from flwr_vertical_gmm.mixture.moments import overall
from flwr_vertical_gmm.model import FarmModel

_NO_NOISE = 1e-7


class _Means(NamedTuple):
    """How an answer's A x K means came about: as `offsets + values @ slopes`, plus noise.

    Attributes:
        given: The model's columns that those values are of.
        joint: The model over them and the farm's targets.
        noise: (A, K, K) the covariances of the noise, or None if there is none.
    """

    given: list[int]
    joint: Mixture
    offsets: Floats
    slopes: Floats
    noise: Floats | None


def is_noisy(model: FarmModel, answer: Answer) -> bool:
    return _means(model, answer).noise is not None


def denoised(model: FarmModel, answer: Answer, current: Floats) -> ConditionalMixture:
    """The targets given the noisy means and the farm's own `current` (n, width) values.

    An exact answer comes back as it is.
    """
    from scipy.linalg import block_diag  # Slow to import, and most messages never need it.

    given, joint, offsets, slopes, noise = _means(model, answer)
    noisy, count = answer.mixture, len(given)
    if noise is None:
        return noisy
    inputs, cross = joint.covariances[:, :count, :count], joint.covariances[:, :count, count:]

    # Each reading is `given @ readers + noise`: first the farm's own columns, then the means.
    columns = model.columns(model.name)
    own = [place for place, column in enumerate(given) if column in columns]
    readers = np.hstack([np.eye(count)[:, own], *slopes])
    own_values = current[:, [given[place] - columns.start for place in own]]
    readings = np.hstack([own_values, (noisy.means - offsets).reshape(len(noisy), -1)])
    spread = readers.T @ inputs @ readers + np.pad(block_diag(*noise), (len(own), 0))
    gains, expected = np.linalg.solve(spread, readers.T @ cross), joint.means[:, :count] @ readers
    weights = noisy.weights
    if len(noise) < len(joint.weights):
        weights = softmax(Mixture(joint.weights, expected, spread).log_joint(readings))[0]
    return ConditionalMixture(
        weights,
        joint.means[:, count:] + np.einsum("njr,jrk->njk", readings[:, None] - expected, gains),
        joint.covariances[:, count:, count:] - cross.mT @ readers @ gains,
    )


def _means(model: FarmModel, answer: Answer) -> _Means:
    present = [part.name for part in model.parts if part.name not in answer.missing]
    given = [column for name in present for column in model.view(name, answer.view).given]
    joint = model.mixture.marginal([*given, *model.view(model.name, answer.view).targets])
    count, answering = len(given), overall(joint) if answer.mixture.means.shape[1] == 1 else joint
    cross = answering.covariances[:, :count, count:]
    slopes = np.asarray(
        np.linalg.solve(answering.covariances[:, :count, :count], cross), np.float64
    )
    centres = answering.means
    offsets = centres[:, count:] - np.einsum("jg,jgk->jk", centres[:, :count], slopes)
    if not count or not len(answer.mixture):
        return _Means(given, joint, offsets, slopes, None)
    exact = answering.covariances[:, count:, count:] - cross.mT @ slopes
    # The protocol widens each covariance by exactly that of the noise on its means.
    noise = answer.mixture.covariances[0] - exact
    noisy = (np.diagonal(noise - _NO_NOISE * exact, axis1=1, axis2=2) > 0).all()
    return _Means(given, joint, offsets, slopes, noise if noisy else None)
