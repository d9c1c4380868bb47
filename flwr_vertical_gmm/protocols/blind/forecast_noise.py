"""One node's part of the noise on one receiver's forecasts.

It derives from the node's own secret, the question and the issue time. So the receiver cannot know
it, and asking again gives the same answer where fresh noise could be averaged away.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from math import prod, sqrt

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.protocols.blind.precision import NOISE_BITS
from flwr_vertical_gmm.secure.randomness import Words, derive, dither, words_at
from flwr_vertical_gmm.secure.shared import Shared

LOG_WEIGHT_FACTOR = 4
# An overfitted model has next to no conditional spread, and must not get next to no noise.
SPREAD_FLOOR = 0.5


def noise_units(conditional: Floats, whole: Floats | float) -> Floats:
    """What the level of noise is relative to, from a target's standard deviations."""
    units: Floats = np.maximum(conditional, SPREAD_FLOOR * whole)
    return units


def noise_question(receiver: str, adders: Sequence[str], missing: Sequence[str]) -> tuple[str, ...]:
    """It names who adds noise: a part that served in two sums could be taken out of both."""
    return (receiver, str(len(adders)), *adders, *missing)


@dataclass(frozen=True, eq=False)
class NoisePart:
    key: bytes = field(repr=False)
    times: Integers
    scale: float

    @classmethod
    def of(
        cls, secret: bytes, question: tuple[str, ...], times: Integers, noise: float, portion: float
    ) -> "NoisePart":
        """`portion` is this node's part of the variance.

        Another question or another level gets other noise: the same noise would cancel between
        two answers.
        """
        return cls(derive(secret, float(noise), *question), times, noise * sqrt(portion))

    def normals(self, label: str, shape: tuple[int, ...]) -> Floats:
        """(*shape, n) by the Box-Muller transform."""
        radius, angle = (self._words(label, 2, shape) + 0.5) * 2.0**-32
        normals: Floats = np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * angle)
        return self.scale * normals

    def added_to(self, values: Shared, noise: Floats, label: str) -> Floats:
        """This node's summand of `values` (*shape, n), with its part of their noise.

        The lowest bits get noise too, so that the receiver never holds an exact product.
        """
        ring, bits, shape = values.ring, values.bits, values.shape[:-1]
        words = partial(self._words, f"{label} dither", shape=shape)
        low_bits = dither(ring, max(1, bits - NOISE_BITS), words)
        return values.summand() + ring.encode(noise, bits) + low_bits

    def _words(self, label: str, count: int, shape: tuple[int, ...]) -> Words:
        words = words_at(derive(self.key, label), self.times, count * prod(shape))
        return words.T.reshape(count, *shape, len(self.times))
