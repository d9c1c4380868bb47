"""A fit of one component, which needs no trust in the strategy.

Every row belongs to that component, so the model is one secure product. The strategy adds up parts
that it cannot read, and hands back a total that it cannot alter. It supplies no number.
"""

from logging import getLogger

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.errors import ImpossibleSumError
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.protocols.blind.dealing import Dealing
from flwr_vertical_gmm.protocols.blind.phase import BlindPhase
from flwr_vertical_gmm.protocols.blind.precision import DATA_BITS, RESOLUTION, WIDENED, is_resolved
from flwr_vertical_gmm.protocols.owner import Training
from flwr_vertical_gmm.protocols.steps import step
from flwr_vertical_gmm.secure import products, reproducible
from flwr_vertical_gmm.secure.ring import Ring
from flwr_vertical_gmm.secure.shared import Shared
from flwr_vertical_gmm.wire import Fields

_LOG = getLogger(__name__)


class OneComponent(BlindPhase[Training]):
    def is_due(self) -> bool:
        return Dealing(self.node).digest is not None and self.session.needs_one_product

    @step
    def product(self) -> Fields:
        """Put `z z'` into a sealed sum, and after it the sum of all its entries as a check."""
        dealing = Dealing(self.node)
        z = dealing.receive()
        self.owner.note_round("one product", 1)
        if not z:
            return {}
        sums = Shared.joined([z.moments(), z.sum(0)[None].moments()])
        return self.sealed(z.ring, sums.summand(), dealing.committees.computing)

    @step
    def open(self) -> Fields:
        """Read the model from the total. A strategy that is trusted is told its likelihood."""
        dealing = Dealing(self.node)
        width = self.session.width + 1
        model = self.session.settings.model
        ring, scaling = dealing.ring, dealing.scaling
        total = _verified(ring, self.unsealed(ring, products.triangle_size(width) + 1), width)
        moments = products.unfold(ring.decode(total, 2 * DATA_BITS), width) / self.session.rows
        mean, scales = moments[0, 1:], scaling.scales
        scatter = moments[1:, 1:] - np.outer(mean, mean)
        covariance = scatter + np.diag(dealing.ridges)
        if widened := not is_resolved(covariance):
            covariance += RESOLUTION * np.eye(len(mean))
        fitted = Mixture(np.ones(1), mean[None], covariance[None])
        earlier = [dealing.warm_start()] if model.warm_start else []
        log_volume = np.log(scales).sum()
        # A forged covariance has no likelihood, and must reach the owner's check in `keep`.
        forged = widened and not reproducible.is_positive_definite(covariance)
        scored = [] if forged else [*earlier, fitted]
        likelihoods = [_likelihood(each, mean, scatter) - log_volume for each in scored]
        # A further iteration would change nothing.
        dealing.keep(fitted, likelihoods[-1:] * 2)
        if self.session.trusted:
            return {"likelihoods": likelihoods, "widened": widened}
        if widened:
            _LOG.warning(WIDENED)
        return {}


def check_of(ring: Ring, triangle: Floats, width: int) -> Floats:
    """(primes, 1) the sum of a matrix's entries. It covers those that no owner can check."""
    return ring.reduce(triangle @ products.multiplicities(width)[:, None])


def _verified(ring: Ring, opened: Floats, width: int) -> Floats:
    triangle, check = opened[:, :-1], opened[:, -1:]
    if ring.reduce(check - check_of(ring, triangle, width)).any():
        raise ImpossibleSumError("The sums of products")
    return triangle


def _likelihood(mixture: Mixture, mean: Floats, scatter: Floats) -> float:
    """The mean log-density of rows with this mean and scatter, under one component."""
    (whitener,), (log_peak,) = mixture.whitened()
    shift = whitener @ (mean - mixture.means[0])
    return float(log_peak - (np.sum(whitener @ scatter * whitener) + shift @ shift) / 2)
