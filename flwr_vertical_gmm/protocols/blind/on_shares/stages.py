"""The M-step and the E-step as stages on shares, by the ordinary formulas.

With `S_j = sum_i Q_ij z_i z_i'` and `M = S_j / S_j[0, 0]`, `z' M^-1 z` is 1 plus a row's
Mahalanobis distance from the component, and `det M` is the determinant of its covariance.
"""

from collections.abc import Mapping
from functools import cache, partial
from logging import getLogger
from math import sqrt

import numpy as np

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.mixture.moments import one_hot
from flwr_vertical_gmm.protocols import start
from flwr_vertical_gmm.protocols.base import Estimate
from flwr_vertical_gmm.protocols.blind.dealing import Dealing
from flwr_vertical_gmm.protocols.blind.iteration import Storing
from flwr_vertical_gmm.protocols.blind.on_shares.sizes import (
    COUNT_BITS,
    FACTOR_BITS,
    FACTOR_PART,
    FORM_BITS,
    KMEANS_FOLDS,
    LEAST_COUNT,
    SUM_BITS,
    WARM_BITS,
)
from flwr_vertical_gmm.protocols.blind.phase import Secrets
from flwr_vertical_gmm.protocols.blind.plain_forms import LOG_2_PI
from flwr_vertical_gmm.protocols.blind.precision import RESOLUTION
from flwr_vertical_gmm.protocols.owner import Training
from flwr_vertical_gmm.protocols.session import Pass
from flwr_vertical_gmm.protocols.steps import Node, State
from flwr_vertical_gmm.secure import inverse, products, reproducible, series
from flwr_vertical_gmm.secure.exchange import Held, Requests, Stage, ToCut, ToDeal, ToOpen
from flwr_vertical_gmm.secure.randomness import Stream, new_key
from flwr_vertical_gmm.secure.shared import Shared
from flwr_vertical_gmm.secure.softmax import BITS, TOTAL, WEIGHT_BITS, Softmax

COUNTS, HIDDEN, SPREAD, SUMS = "counts", "hidden", "spread", "sums"
_TOO_STEEP = (
    "A component is too narrow for its distance from the other rows, and an E-step widened it. The "
    "likelihood is then rough, and EM may not settle. A larger reg_covar (--reg-covar) avoids it."
)
_LOG = getLogger(__name__)


class Stages(State):
    """Those of one pass. `folds` is their number in the latest E-step.

    Args:
        opened: What the last exchange opened.
        estimate: The last M-step's, with the shares of its sums. None is the model that is held.
    """

    folds: int = 1

    def __init__(
        self,
        node: Node[Training],
        plan: Pass,
        opened: Mapping[str, Floats],
        estimate: Estimate | None,
    ) -> None:
        super().__init__(node.memory)
        self._node, self._plan, self._opened, self._estimate = node, plan, opened, estimate
        self._dealing = Dealing(node)
        self._sizes = self._dealing.sizes
        self._width = self._sizes.width + 1

    def m_step(self, start_number: int | None) -> list[Stage]:
        """From the last E-step's weights, or from that start. The second stage finds the counts."""
        return [partial(self._sums, start_number), self._towards_forms()[0]]

    def e_step(self, *, follows_m_step: bool) -> list[Stage]:
        first = self._towards_forms()
        if follows_m_step:
            return [*first[1:], *self.scoring()]
        return [*([] if self._plan.kmeans else [self._draw_factors]), *first, *self.scoring()]

    def scoring(self) -> list[Stage]:
        """From the forms to the weights and the likelihood. It is complete once `folds` is set."""
        if self._plan.components == 1:
            return [lambda held: {TOTAL: ToOpen(self._base(held["forms"]), BITS)}]
        return [self._odds, self._spread, *self._softmax.stages()]

    def choose_folds(self, held: Held) -> None:
        """As many as the opened size of the log-odds asks for."""
        (squares,) = self._opened[SPREAD]
        # |a - b| <= sqrt(2 (a^2 + b^2)), and a merged group exceeds its best by less than J.
        bound = sqrt(2 * (max(squares, 0) + self._sizes.threshold + 1)) + self._plan.components
        self.folds = series.folds_for(min(bound, 2.0**self._sizes.odds_bound))
        if self._plan.kmeans:
            self.folds = max(self.folds, KMEANS_FOLDS)
            gain = max(series.folds(self.folds)[0].reach // bound, 1)
            odds = held["odds"].within(self._softmax.odds_ring)
            held["odds"] = (odds * Shared.public(odds.ring, gain)).compact()

    @property
    def _softmax(self) -> Softmax:
        return self._sizes.softmax(self._plan.components, self.folds, kmeans=self._plan.kmeans)

    def _towards_forms(self) -> list[Stage]:
        if self._plan.kmeans:
            return [self._centres]
        mixing = [partial(self._mix, done) for done in range(1, self._sizes.threshold + 1, 2)]
        return [*mixing, self._hide, self._forms]

    def _sums(self, start_number: int | None, held: Held) -> Requests:
        """Cut each `S_j`, or in k-means its first row. Only the counts are opened."""
        plan, sizes, ring = self._plan, self._sizes, self._sizes.moments_ring
        z = self._z.within(ring)
        if start_number is None and plan.components > 1:
            weights = self._softmax.weights(held)
        else:
            labels = start.partition(Secrets(self.memory).start, plan, start_number or 0)
            weights = Shared.public(ring, one_hot(labels, plan.components).T[1:], WEIGHT_BITS)
        whole = z.sum(1) if plan.kmeans else Storing(self._node).total_moments(plan).within(ring)
        others = weights @ z.T if plan.kmeans else z.moments(weights)
        sums = Shared.joined([(whole.with_bits(others.bits) - others.sum(0))[None], others])
        kept_in = sizes.centres_ring if plan.kmeans else sizes.hidden_ring
        requests: Requests = {
            SUMS: ToCut(sums, sizes.sum_bound, SUM_BITS, kept_in),
            COUNTS: ToOpen(sums[:, 0], WEIGHT_BITS),
        }
        return requests if plan.kmeans else requests | self._draw_factors(held)

    def _centres(self, held: Held) -> Requests:
        """k-means' forms `(-|c|^2 / 2, c)`, which are largest for the nearest centre c."""
        sums, counts = self._sums_and_counts()
        # As on the trusted path, an empty cluster moves to the middle.
        sums, inverses = sums[:, 1:], 1 / np.where(counts < LEAST_COUNT, np.inf, counts)[:, None]
        halves = Shared.public(sums.ring, inverses * inverses / -2, COUNT_BITS)
        lengths = (sums * sums).sum(1)[:, None] * halves
        centres = (sums * Shared.public(sums.ring, inverses, COUNT_BITS)).with_bits(lengths.bits)
        forms, sizes = Shared.joined([lengths.T, centres.T]).T, self._sizes
        return {"forms": ToCut(forms, sizes.trace_bound + 1, FORM_BITS, sizes.data_ring)}

    def _draw_factors(self, held: Held) -> Requests:
        count, width, sizes = self._plan.components, self._width, self._sizes
        factors = cache(lambda: inverse.draw_factors(count, width))
        return {
            "factors": ToDeal(
                factors, (count, width, width), inverse.FACTOR_BITS, sizes.factors_ring
            ),
            "volumes": ToDeal(
                lambda: np.linalg.slogdet(factors())[1], (count,), SUM_BITS, sizes.inverse_ring
            ),
        }

    def _mix(self, done: int, held: Held) -> Requests:
        """Multiply the mask, which has so many dealers' matrices in it, by up to two more."""
        sizes, factors = self._sizes, held["factors"]
        mask, factors = (held.pop("mask"), factors) if done > 1 else (factors[0], factors[1:])
        for dealer in range(min(2, factors.shape[0])):
            mask = mask @ factors[dealer]
        held["factors"] = factors[2:]
        ring = sizes.factors_ring if done + 2 <= sizes.threshold else sizes.inverse_ring
        return {"mask": ToCut(mask, sizes.mask_bound, inverse.MASK_BITS, ring)}

    def _hide(self, held: Held) -> Requests:
        sums, _ = self._sums_and_counts()
        return {HIDDEN: ToOpen(held["mask"].within(sums.ring).congruent(sums), SUM_BITS)}

    def _forms(self, held: Held) -> Requests:
        """The triangles of `H_j`, with `z' H_j z = log w_j + log N(y; mu_j, Sigma_j)`."""
        sizes, ring, counts = self._sizes, self._sizes.inverse_ring, self._counts
        hidden = products.unfold(self._opened[HIDDEN], self._width) / counts[:, None, None]
        whiteners, log_determinants, widened = inverse.whiteners(hidden, sizes.whitener_bound)
        if widened:
            _LOG.warning(_TOO_STEEP)
        forms = inverse.inverted(whiteners, held["mask"]) * Shared.public(ring, -0.5, 1)
        parts = counts if self._estimate else self._dealing.warm_start().weights.clip(1e-300)
        log_weights = reproducible.log(parts / np.cumsum(parts)[-1])
        peaks = log_weights + (1 - log_determinants - sizes.width * LOG_2_PI) / 2
        constants = held["volumes"].sum(0) + Shared.public(ring, peaks, SUM_BITS)
        forms = forms.plus_at(np.s_[:, 0], constants.with_bits(forms.bits))
        return {"forms": ToCut(forms, sizes.steepness, FORM_BITS, sizes.data_ring)}

    def _odds(self, held: Held) -> Requests:
        sizes, forms, kmeans = self._sizes, held["forms"], self._plan.kmeans
        differences = forms[1:] - forms[0]
        odds = differences @ self._z if kmeans else self._z.quadratic(differences)
        requests: Requests = {
            "odds": ToCut(odds, sizes.odds_bound, BITS, sizes.odds_ring),
            "factor": ToDeal(_part_of_factor, (1,), FACTOR_BITS, sizes.spread_ring),
        }
        if not kmeans:
            requests["base"] = ToCut(self._base(forms), sizes.odds_bound, BITS, sizes.odds_ring)
        return requests

    def _spread(self, held: Held) -> Requests:
        """Open the log-odds' sum of squares, times a secret factor. It bounds each of them."""
        ring = self._sizes.spread_ring
        odds = held["odds"].within(ring).reshape(1, -1)
        factor = held["factor"].sum(0) + Shared.public(ring, 1.0, FACTOR_BITS)
        return {SPREAD: ToOpen((odds * odds).sum(1) * factor, 0)}

    def _base(self, forms: Shared) -> Shared:
        """(1,) the first component's `z' H z`, summed over the rows."""
        repeats = Shared.public(forms.ring, products.multiplicities(self._width))
        return (forms[:1] * repeats * Storing(self._node).total_moments(self._plan)).sum(1)

    @property
    def _z(self) -> Shared:
        return Storing(self._node).z[:, self._plan.first : self._plan.last]

    @property
    def _counts(self) -> Floats:
        """A warm start's sums are those of all rows, so that a light component keeps its digits."""
        if self._estimate is None:
            return np.full(self._plan.components, float(self._plan.rows))
        return self._estimate.counts

    def _sums_and_counts(self) -> tuple[Shared, Floats]:
        """With the ridge, except in k-means."""
        counts = self._counts
        if self._estimate is None:
            sums = self._warm_sums(counts)
        else:
            sums = wire.restored(Shared, self._estimate.fields[SUMS])
        if self._plan.kmeans or self._estimate is None:
            return sums, counts
        least = np.maximum(self._dealing.ridges, RESOLUTION)
        ridges = Shared.public(sums.ring, counts[:, None] * least, SUM_BITS)
        return sums.plus_at(np.s_[:, products.diagonal(self._width)[1:]], ridges), counts

    def _warm_sums(self, counts: Floats) -> Shared:
        """Those from which an M-step would have made the model that the nodes hold."""
        mixture = self._dealing.warm_start()
        means = np.insert(mixture.means, 0, 1.0, axis=1)
        moments = means[:, :, None] * means[:, None]
        moments[:, 1:, 1:] += mixture.covariances
        sums = products.fold(moments * counts[:, None, None])
        if not np.abs(sums).max() <= 2.0 ** (self._sizes.sum_bound + WARM_BITS):
            raise RefusalError(
                "The model that it holds lies sixty spreads or more from the rows, which is "
                "too far for a warm start on shares. Fit from the start."
            )
        return Shared.public(self._sizes.hidden_ring, sums, SUM_BITS)


def _part_of_factor() -> Floats:
    return Stream(new_key()).words(1).astype(np.float64) * (FACTOR_PART / 2**32)
