"""Cutting: a product on shares becomes a share of degree t again, with fewer fraction bits.

Each of t + 1 dealers adds `high * 2^g + low` to the value before it is opened, and deals shares of
`high`. The opened number over 2^g, less those shares, is the value with g fraction bits dropped.
One honest dealer hides the value, but only while that keeps within the bound it was cut with.
"""

from dataclasses import dataclass
from functools import cache
from math import prod

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.secure.randomness import Stream, dither, new_key
from flwr_vertical_gmm.secure.ring import Ring, centred

# A mask is so many bits wider than its value, which then shows in one opened number in 2^40.
MASK_BITS = 40
# Times a residue, and summed over the primes, such a fraction is still exact in a float.
_FRACTION_BITS = 26


class BeyondBoundError(Exception):
    """An opened number lies outside the range of its masks."""


def ring_for(bits: int, threshold: int) -> Ring:
    """The ring in which whole numbers up to 2^bits can be cut."""
    return Ring.holding(bits + MASK_BITS + threshold.bit_length())


@dataclass(frozen=True)
class Cut:
    """What all nodes know of a cut.

    Attributes:
        bound: No value exceeds 2^bound.
        bits: The value's fraction bits, of which the result has `kept`.
        ring: That of the result. It may be larger or smaller than the value's.
    """

    bound: int
    bits: int
    kept: int
    ring: Ring
    threshold: int

    @property
    def opened_in(self) -> Ring:
        return ring_for(self.bound + self.bits, self.threshold)

    def mask(self, size: int) -> tuple[Floats, Floats]:
        """One dealer's masks for so many values, and their high parts."""
        opened, dropped = self.opened_in, self.bits - self.kept
        larger = Ring(max(opened.size, self.ring.size))
        high = noise(larger, self.bound + self.kept + MASK_BITS + 1, size)
        masks = high[: opened.size] * opened.constant(1 << dropped, 2)
        masks += noise(opened, dropped, size)
        return masks, high[: self.ring.size]

    def rounded(self, opened: Floats) -> Floats:
        """(primes, size) the opened numbers over 2^g, as whole numbers in the result's ring.

        By the Chinese remainder theorem a number is `sum_p y_p N / p - w N`, where N is the product
        of the primes p, and w is the whole number nearest to `sum_p y_p / p`. That is linear in y
        and w, so the division is one matrix product.
        """
        ring = self.opened_in
        inverses, table = _division(ring, self.bits - self.kept, self.ring)
        terms = np.empty((ring.size + 1, opened.shape[1]))
        ring.reduce(np.multiply(opened, inverses, out=terms[:-1]))
        turns = (1 / np.array(ring.primes)) @ terms[:-1]
        np.rint(turns, out=terms[-1])
        reach = ((self.threshold + 1) << (self.bound + self.bits + MASK_BITS)) / prod(ring.primes)
        if np.abs(turns - terms[-1]).max(initial=0) > 1.001 * reach:
            raise BeyondBoundError
        sums = table @ terms
        sums[:-1] += np.rint(np.ldexp(sums[-1], -_FRACTION_BITS))
        return sums[:-1]


def noise(ring: Ring, bits: int, size: int) -> Floats:
    """(primes, size) secret whole numbers of so many bits, uniform around zero."""
    stream = Stream(new_key())
    return dither(ring, bits, lambda count: stream.words(count * size).reshape(count, size))


@cache
def _division(ring: Ring, dropped: int, into: Ring) -> tuple[Floats, Floats]:
    """The factors that make y of the residues, and each term over 2^g.

    A term's column has its whole part modulo each prime of `into`, and then its fraction.
    """
    whole = prod(ring.primes)
    inverses = [[centred(pow(whole // prime, -1, prime), prime)] for prime in ring.primes]
    columns = []
    for term in [*(whole // prime for prime in ring.primes), -whole]:
        fine = ((term << (_FRACTION_BITS + 1) >> dropped) + 1) >> 1
        quotient, fraction = divmod(fine, 1 << _FRACTION_BITS)
        columns.append([*(centred(quotient, prime) for prime in into.primes), fraction])
    return np.array(inverses, dtype=np.float64), np.array(columns, dtype=np.float64).T
