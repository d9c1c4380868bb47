"""The bounds behind the masks, and the rings that follow. They rest on public facts alone.

After scaling, a column's squares sum to at most I, so `sum_i |z_i|^2 <= I W`. Weights lie between 0
and 1, and `inverse.whiteners` holds each component's form to its `steepness`.
"""

from math import ceil, log2
from typing import NamedTuple

from flwr_vertical_gmm.protocols.blind.precision import DATA_BITS
from flwr_vertical_gmm.protocols.session import Session
from flwr_vertical_gmm.secure import inverse, series
from flwr_vertical_gmm.secure.cut import ring_for
from flwr_vertical_gmm.secure.ring import Ring
from flwr_vertical_gmm.secure.softmax import BITS, WEIGHT_BITS, Softmax

# Fraction bits: of the M-step's sums, of the forms, and of the secret factor on the odds' size.
SUM_BITS, FORM_BITS, FACTOR_BITS = 46, 34, 24
# k-means divides by the square of a count.
COUNT_BITS = 90
# A component with less is empty, whatever the policies allow.
LEAST_COUNT = 0.5
# Each dealer adds up to this much to a factor of 1.
FACTOR_PART = 3
# A warm start's moments may be 2^this times as large as the data's.
WARM_BITS = 12
# With so many folds, a row is split between two centres only if it lies within 1e-7 of the
# distances' root sum of squares from their border.
KMEANS_FOLDS = 22


class Sizes(NamedTuple):
    """For I rows, D columns and up to J components. A bound is the logarithm of one, to base 2."""

    rows: int
    width: int
    components: int
    threshold: int
    sharp: bool

    @classmethod
    def of(cls, session: Session, *, sharp: bool) -> "Sizes":
        components = session.settings.model.n_components
        return cls(session.rows, session.width, components, session.threshold, sharp)

    @property
    def sum_bound(self) -> int:
        """Of one weighted sum of products. The 1 % covers rounding."""
        return ceil(log2(1.01 * self.rows))

    @property
    def trace_bound(self) -> int:
        """Of `sum_i |z_i|^2`."""
        return ceil(log2(1.01 * self.rows * (self.width + 1)))

    @property
    def mask_bound(self) -> int:
        """Of the product of all dealers' matrices."""
        return inverse.STRETCH_BITS * (self.threshold + 1)

    @property
    def whitener_bound(self) -> int:
        return self.steepness - 2 * self.mask_bound

    @property
    def steepness(self) -> int:
        """Of a form's eigenvalues. They reach `(1 + |mean|^2) / ridge`, in scaled units.

        Each dealer's matrix takes three bits of the room, and the rings are sized for four dealers.
        """
        return (46 if self.sharp else 30) + 3 * max(self.threshold + 1, 4)

    @property
    def odds_bound(self) -> int:
        """Of any log-odds, and of their sum over the rows."""
        return self.steepness + self.trace_bound

    def ring_for(self, bits: int) -> Ring:
        return ring_for(bits, self.threshold)

    @property
    def moments_ring(self) -> Ring:
        return self.ring_for(WEIGHT_BITS + 2 * DATA_BITS + self.sum_bound)

    @property
    def centres_ring(self) -> Ring:
        return self.ring_for(2 * SUM_BITS + COUNT_BITS + self.trace_bound + 1)

    @property
    def factors_ring(self) -> Ring:
        """For three dealers' matrices, or for a product so far and up to two more."""
        more = min(max(self.threshold - 2, 0), 2)
        first = min(self.threshold + 1, 3) * inverse.FACTOR_BITS
        return self.ring_for(
            max(first, inverse.MASK_BITS + more * inverse.FACTOR_BITS) + self.mask_bound
        )

    @property
    def hidden_ring(self) -> Ring:
        bound = self.trace_bound + 1 + WARM_BITS + 2 * self.mask_bound
        return Ring.holding(2 * inverse.MASK_BITS + SUM_BITS + bound)

    @property
    def inverse_ring(self) -> Ring:
        return self.ring_for(2 * (inverse.MASK_BITS + inverse.WHITENER_BITS) + 1 + self.steepness)

    @property
    def data_ring(self) -> Ring:
        """That of z and of the forms."""
        return self.ring_for(FORM_BITS + 2 * DATA_BITS + self.odds_bound)

    @property
    def spread_ring(self) -> Ring:
        """For the log-odds' sum of squares, times its secret factor."""
        factor = self.components * (1 + FACTOR_PART * (self.threshold + 1))
        return Ring.holding(2 * (BITS + self.odds_bound) + FACTOR_BITS + factor.bit_length())

    @property
    def odds_ring(self) -> Ring:
        """The log-odds are cut before their size is known, so it must suit the most folds."""
        most = self.softmax(self.components, self.most_folds, kmeans=False)
        return max(self.spread_ring, most.odds_ring)

    @property
    def most_folds(self) -> int:
        return series.folds_for(2.0**self.odds_bound)

    def softmax(self, components: int, folds: int, *, kmeans: bool) -> Softmax:
        total_bound = None if kmeans else self.odds_bound
        return Softmax(components, folds, self.threshold, total_bound, self.moments_ring)
