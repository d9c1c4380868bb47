"""The distribution of a weighted sum of farms, from its first three moments.

Each farm gives six numbers for a target time, its *part*: the five of `Curves.moments`, and its
capacity. With R the correlation of the farms' scores, and each part times its weight:

    mean     = sum a0
    variance = sum v + sum over m != n of (a1_m a1_n R_mn + 2 a2_m a2_n R_mn^2)
    third    = sum k + 6 sum a2_m ((sum_n R_mn a1_n)^2 - a1_m^2)

These are polynomials, so they can be formed on shares.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from math import prod

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.forecasting.sums.dependence import Dependence
from flwr_vertical_gmm.secure.ring import Ring
from flwr_vertical_gmm.secure.shared import Shared

PART_SIZE = 6
# The third moment has 168 fraction bits, and the rest of the ring holds 2^19 MW cubed.
RING, PART_BITS, _WEIGHT_BITS = Ring(10), 32, 24
_AT_ONCE = 1 << 17
# Beyond this skew the quantiles of 5 to 95 % would soon cross.
_MOST_SKEW = 1.5
# The power of the weights in the capacity, the mean, the variance and the third moment.
_POWERS = (1, 1, 2, 3)


def moments_of_sum(
    parts: Shared,
    weights: Mapping[str, float],
    cases: Iterable[tuple[Integers, Dependence]],
    third: bool,
) -> list[Shared]:
    """(K, n) each: the capacity, the mean, the variance and, if asked for, the third moment.

    `parts` are (F, 6, K, n) in the order of the weights. The largest weight counts as 1. The
    `cases` hold the places of the times that share a dependence, and the other times get zeros.
    """
    relative, found = np.array(list(weights.values())) / max(weights.values()), list[Shared]()
    for places, dependence in cases:
        correlations = dependence.among(list(weights)).across_farms
        ahead, batches = slice(len(correlations)), len(places) * prod(parts.shape[:3]) // _AT_ONCE
        for some in np.array_split(places, min(batches + 1, len(places))):
            moments = _moments(parts[:, :, ahead, some], relative, correlations, third)
            found = found or [each.zeros(parts.shape[2:]) for each in moments]
            for whole, each in zip(found, moments, strict=True):
                whole.residues[:, ahead, some] = each.residues
    return found


def _moments(parts: Shared, weights: Floats, correlations: Floats, third: bool) -> list[Shared]:
    public = partial(Shared.public, RING, bits=_WEIGHT_BITS)
    mean, slope, bend, variance, cube, capacity = (
        parts[:, number].swapped(0, 1) for number in range(PART_SIZE)
    )
    row, column = weights[None], weights[:, None]
    others = correlations * (1 - np.eye(len(weights)))
    pairs = column * row * others
    ties = slope * (public(pairs) @ slope) + bend * (public(2 * pairs * others) @ bend)
    own = (public(row * row) @ variance)[:, 0].with_bits(ties.bits)
    found = [(public(row) @ capacity)[:, 0], (public(row) @ mean)[:, 0], own + ties.sum(1)]
    if third:
        pull, alone = public(correlations * row) @ slope, public(column) * slope
        skews = (public(6 * column) * bend * (pull * pull - alone * alone)).sum(1)
        found.append((public(row * row * row) @ cube)[:, 0].with_bits(skews.bits) + skews)
    return found


@dataclass(frozen=True, eq=False)
class Total:
    """(n, K) each, in MW. The ceiling is NaN where there is no forecast."""

    ceilings: Floats = field(repr=False)
    means: Floats = field(repr=False)
    spreads: Floats = field(repr=False)
    skews: Floats = field(repr=False)

    @classmethod
    def of(cls, moments: list[Floats], weights: Mapping[str, float]) -> "Total":
        """From what `moments_of_sum` gives, once it is opened."""
        largest = max(weights.values())
        scaled = (each.T * largest**power for each, power in zip(moments, _POWERS, strict=False))
        ceilings, means, variances, *third = scaled
        spreads = np.sqrt(np.maximum(variances, 0))
        skews = sum(third, np.zeros(means.shape)) / np.maximum(spreads, 1e-9) ** 3
        return cls(ceilings.clip(0), means, spreads, skews.clip(-_MOST_SKEW, _MOST_SKEW))

    def at(self, scores: Floats) -> Floats:
        """(n, K, S) the outputs at standard normal scores, (S,) or (n, K, S)."""
        skews = self.skews[..., None]
        # Cornish and Fisher's parabola turns back at -3 / skew, so it stays there.
        turned = scores * skews < -3
        scores = np.where(turned, -3 / np.where(turned, skews, 1), scores)
        bent = scores + skews * (np.square(scores) - 1) / 6
        outputs = self.means[..., None] + self.spreads[..., None] * bent
        return np.asarray(np.minimum(outputs.clip(0), self.ceilings[..., None]))
