"""Getting the most from an answer that the nodes have blurred.

The noise on each mean is independent, while the true means of all horizons and components move
together and are partly known from the farm's own columns. A Wiener filter uses both. It works on
what the farm already holds, so it discloses nothing further.
"""

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.mixture.conditional import ConditionalMixture
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.tables import Answer

_NO_NOISE = 1e-7


def denoised(model: FarmModel, answer: Answer, current: Floats) -> ConditionalMixture:
    """The targets given the noisy means and the farm's own `current` (n, width) values.

    An exact answer comes back as it is.
    """
    present = [part.name for part in model.parts if part.name not in answer.missing]
    given = [column for name in present for column in model.view(name, answer.view).given]
    noisy, count = answer.mixture, len(given)
    if not count or not len(noisy):
        return noisy
    joint = model.mixture.marginal([*given, *model.view(model.name, answer.view).targets])
    inputs, cross = joint.covariances[:, :count, :count], joint.covariances[:, :count, count:]
    slopes = np.linalg.solve(inputs, cross)
    exact = joint.covariances[:, count:, count:] - cross.mT @ slopes
    variances = np.diagonal(exact, axis1=1, axis2=2)
    # The protocol widens each variance by exactly the noise on its mean.
    noise = np.square(noisy.scales[0]) - variances
    if not (noise > _NO_NOISE * variances).all():
        return noisy

    # Each reading is `given @ readers + noise`: first the farm's own columns, then the means.
    columns = model.columns(model.name)
    own = [place for place, column in enumerate(given) if column in columns]
    readers = np.hstack([np.eye(count)[:, own], *slopes])
    offsets = joint.means[:, count:] - np.einsum("jg,jgk->jk", joint.means[:, :count], slopes)
    own_values = current[:, [given[place] - columns.start for place in own]]
    readings = np.hstack([own_values, (noisy.means - offsets).reshape(len(noisy), -1)])
    spread = readers.T @ inputs @ readers + np.diag(np.pad(noise.ravel(), (len(own), 0)))
    gains = np.linalg.solve(spread, readers.T @ cross)
    surprises = readings[:, None] - joint.means[:, :count] @ readers
    return ConditionalMixture(
        noisy.weights,
        joint.means[:, count:] + np.einsum("njr,jrk->njk", surprises, gains),
        joint.covariances[:, count:, count:] - cross.mT @ readers @ gains,
    )
