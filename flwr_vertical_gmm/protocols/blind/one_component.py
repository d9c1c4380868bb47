"""A fit of one component, which needs no trust in the strategy.

Every row belongs to that component, so the model is one secure product. The strategy adds up parts
that it cannot read, and hands back a total that it cannot alter. It supplies no number.
"""

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.protocols.blind.precision import DATA_BITS, RESOLUTION
from flwr_vertical_gmm.protocols.blind.setup import SetUp
from flwr_vertical_gmm.secure import products, reproducible
from flwr_vertical_gmm.wire import Fields


class OneComponent(SetUp):
    def product(self, fields: Fields) -> Fields:
        """`sum_i z_i z_i'`, into a sum that only the nodes can read."""
        self.require_next("product")
        shares, ring, committees = self.received_shares(), self.ring, self.committees
        self.context.limits.note_round("one product", 1)
        if self.context.index not in committees.computing:
            return {}
        ones, each_prime = np.ones((1, shares.shape[2])), zip(shares, ring.primes, strict=True)
        sums = np.vstack([products.weighted_moments(z, ones, prime) for z, prime in each_prime])
        return self.sealed_part(ring, self.summand(ring, sums, committees), committees.computing)

    def open(self, fields: Fields) -> Fields:
        """Read the model from the total. A strategy that is trusted is told its likelihood."""
        width, model = self.session.width + 1, self.session.settings.model
        total = self.unsealed(self.ring, fields["total"], products.triangle_size(width))
        moments = products.unfold(self.ring.decode(total, 2 * DATA_BITS), width)
        moments /= self.memory["rows"]
        mean, scales = moments[0, 1:], self.scaling.scales
        scatter = moments[1:, 1:] - np.outer(mean, mean)
        covariance = scatter + np.diag(model.reg_covar / scales / scales)
        if widened := not _is_resolved(covariance):
            covariance += RESOLUTION * np.eye(len(mean))
        fitted = Mixture(np.ones(1), mean[None], covariance[None])
        earlier = [self.scaling.apply_to(self.context.model().mixture)] if model.warm_start else []
        self.context.keep(self.scaling.undo(fitted))
        if not self.context.limits.trusts_coordinator:
            return {}
        log_volume = np.log(scales).sum()
        likelihoods = [_likelihood(each, mean, scatter) - log_volume for each in [*earlier, fitted]]
        return {"likelihoods": likelihoods, "widened": widened}


def _is_resolved(covariance: Floats) -> bool:
    """Whether it is wider than the arithmetic's noise. Every node must decide alike."""
    narrowed = covariance - RESOLUTION * np.eye(len(covariance))
    return reproducible.is_positive_definite(narrowed)


def _likelihood(mixture: Mixture, mean: Floats, scatter: Floats) -> float:
    """The mean log-density of rows with this mean and scatter, under one component."""
    (whitener,), (log_peak,) = mixture.whitened()
    shift = whitener @ (mean - mixture.means[0])
    return float(log_peak - (np.sum(whitener @ scatter * whitener) + shift @ shift) / 2)
