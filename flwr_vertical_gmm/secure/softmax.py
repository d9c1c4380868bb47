"""The softmax of shared log-odds, which opens nothing.

Components merge in pairs, up a tree. For log-odds a and b and `d = b - a`, the second has the part
`sigmoid(d)` of the pair, and the pair has the log-odds `a + d step(d) + remainder(d)`. A
component's weight is the product of the parts on its path, and the root is the row's log-density.

The stages take `odds`, (J - 1, n) against the first component. `base` is that component's sum
over the rows.

A *hard* softmax, for k-means, needs no series: beyond the edge, the folds leave only the sign.
"""

from dataclasses import dataclass, replace
from functools import partial
from math import frexp

import numpy as np

from flwr_vertical_gmm.secure import series
from flwr_vertical_gmm.secure.cut import ring_for
from flwr_vertical_gmm.secure.exchange import Held, Requests, Stage, ToCut, ToOpen
from flwr_vertical_gmm.secure.ring import Ring
from flwr_vertical_gmm.secure.shared import Shared

# The fraction bits of log-odds. A weight has more, since its noise on far rows widens a component.
BITS, WEIGHT_BITS = 32, 38
# The step multiplies log-odds that may be in the billions, so it keeps more.
STEP_BITS = 60
TOTAL = "total"


@dataclass(frozen=True)
class Softmax:
    """The stages for J components, none of whose log-odds differ by more than the folds reach.

    Attributes:
        total_bound: No sum of log-densities exceeds 2^total_bound. None makes it hard,
            with no such sum and no `base`.
        weights_ring: The ring in which the weights are wanted.
    """

    components: int
    folds: int
    threshold: int
    total_bound: int | None
    weights_ring: Ring

    def stages(self) -> list[Stage]:
        stages: list[Stage] = []
        for level in range(self.levels):
            stages += [partial(self._fold, number) for number in range(self.folds)]
            if self.hard:
                stages.append(self._sign)
            else:
                stages += [partial(self._powers, number) for number in range(len(series.POWERS))]
                stages.append(self._series)
            if level or self._merges(level):
                stages.append(partial(self._weigh, level))
            if self._merges(level):
                stages.append(self._merge)
        return stages

    def weights(self, held: Held) -> Shared:
        """(J - 1, n) after the stages. The first component has what the others leave."""
        weights = held["series"][:1] if self.components == 2 else held["weights"]
        return weights.within(self.weights_ring)

    @property
    def hard(self) -> bool:
        return self.total_bound is None

    @property
    def levels(self) -> int:
        return (self.components - 1).bit_length()

    @property
    def bound(self) -> int:
        """Of any log-odds in the tree."""
        return frexp(series.folds(self.folds)[0].reach)[1]

    def ring_for(self, bits: int) -> Ring:
        return ring_for(bits, self.threshold)

    def fold_ring(self, number: int) -> Ring:
        """That in which this fold is worked out. After the last comes the series."""
        if number == self.folds:
            return self.cubic_ring if self.hard else self.series_ring
        fold = series.folds(self.folds)[number]
        return self.ring_for(3 * BITS + fold.bits + fold.bound)

    @property
    def cubic_ring(self) -> Ring:
        """For a cubic of numbers up to 1, whose result is no larger."""
        return self.ring_for(3 * WEIGHT_BITS + 1)

    @property
    def series_ring(self) -> Ring:
        return self.ring_for(3 * WEIGHT_BITS + series.COEFFICIENT_BITS + 1)

    @property
    def merging_ring(self) -> Ring:
        cut = self.ring_for(self.bound + BITS + STEP_BITS)
        return max(cut, Ring.holding((self.total_bound or 0) + BITS + STEP_BITS))

    @property
    def sigmoid_ring(self) -> Ring:
        return max(self.cubic_ring, self.merging_ring, self.weights_ring)

    @property
    def odds_ring(self) -> Ring:
        """The least in which the stages take their `odds`."""
        return max(self.fold_ring(0), self.merging_ring)

    def _merges(self, level: int) -> bool:
        return level < self.levels - 1 or not self.hard

    def _fold(self, number: int, held: Held) -> Requests:
        fold, ring = series.folds(self.folds)[number], self.fold_ring(number)
        if number:
            folded = fold(held.pop("folded"))
        else:
            first, second, _ = _pairs(held["odds"].within(ring))
            folded = fold((second - first).reshape(-1))
        # The series takes it in units of the range that the folds end in.
        last = number == self.folds - 1
        shift, bits = series.TOP_BITS * last, WEIGHT_BITS if last and not self.hard else BITS
        scaled = replace(folded, bits=folded.bits + shift)
        return {"folded": ToCut(scaled, fold.bound - shift, bits, self.fold_ring(number + 1))}

    def _powers(self, number: int, held: Held) -> Requests:
        known = {k: each.within(self.cubic_ring) for k, each in _known(held, number).items()}
        powers = series.powers(known, series.POWERS[number])
        return {f"powers {number}": ToCut(powers, 1, WEIGHT_BITS, self.series_ring)}

    def _series(self, held: Held) -> Requests:
        values = series.evaluate(_known(held, len(series.POWERS)), self.folds)
        return {"series": ToCut(values, 1, WEIGHT_BITS, self.sigmoid_ring)}

    def _sign(self, held: Held) -> Requests:
        sign = held["folded"][None]
        half = replace(sign + Shared.public(sign.ring, 1.0, BITS), bits=BITS + 1)
        return {"series": ToCut(series.step(half), 1, WEIGHT_BITS, self.sigmoid_ring)}

    def _weigh(self, level: int, held: Held) -> Requests:
        """Multiply each component's weight by its side's part of its pair."""
        sigmoid, requests = held["series"][0], Requests()
        if self._merges(level):
            step = series.step(sigmoid.within(self.cubic_ring))
            requests["step"] = ToCut(step, 1, STEP_BITS, self.merging_ring)
        seconds = sigmoid.reshape(-1, held["odds"].shape[1])
        (pairs, rows), groups = seconds.shape, np.arange(1, self.components) >> level
        whole = Shared.public(sigmoid.ring, np.ones((1, rows)), WEIGHT_BITS)
        places = np.where(groups < 2 * pairs, groups % 2 * pairs + groups // 2, 2 * pairs)
        parts = Shared.joined([whole - seconds, seconds, whole]).take(places)
        if level:
            requests["weights"] = ToCut(held["weights"] * parts, 1, WEIGHT_BITS, self.sigmoid_ring)
        elif self.components > 2:
            held["weights"] = parts.compact()
        return requests

    def _merge(self, held: Held) -> Requests:
        """The next level's `odds`, or at the root the sum of the rows' log-densities."""
        ring, bits = self.merging_ring, BITS + STEP_BITS
        first, second, unpaired = _pairs(held["odds"].within(ring))
        merged = first.with_bits(bits) + (second - first) * held["step"].reshape(*first.shape)
        if not self.hard:
            merged += held["series"][1].within(ring).reshape(*first.shape).with_bits(bits)
        merged = Shared.joined([merged, unpaired.with_bits(bits)])
        if not self.hard:  # The first group is the new reference.
            held["base"] = held["base"].within(ring).with_bits(bits) + merged[:1].sum(1)
        if merged.shape[0] == 1:
            return {TOTAL: ToOpen(held["base"], BITS)}
        return {"odds": ToCut(merged[1:] - merged[:1], self.bound, BITS, self.odds_ring)}


def _pairs(odds: Shared) -> tuple[Shared, Shared, Shared]:
    """The first and the second of each pair, and the last group if it has no partner."""
    zeros = Shared.public(odds.ring, np.zeros((1, odds.shape[1])), odds.bits)
    groups = Shared.joined([zeros, odds])
    paired = groups.shape[0] // 2 * 2
    return groups[0:paired:2], groups[1:paired:2], groups[paired:]


def _known(held: Held, count: int) -> dict[int, Shared]:
    """The Chebyshev polynomials by their degrees, after so many entries of `POWERS`."""
    known = {1: held["folded"]}
    for number, sums in enumerate(series.POWERS[:count]):
        powers = held[f"powers {number}"]
        known |= {degree: powers[place] for place, degree in enumerate(sums)}
    return known
