"""What the nodes draw from their group secret to hide a result from the strategy."""

from dataclasses import dataclass, field

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.protocols.session import Pass
from flwr_vertical_gmm.secure import rotation
from flwr_vertical_gmm.secure.randomness import Stream, derive, dither
from flwr_vertical_gmm.secure.ring import Ring


def rotations(key: bytes, components: int, width: int) -> Floats:
    """(J, D, D) a rounded Haar rotation for each component."""
    return rotation.haar(key, components, width)


def bordered(matrices: Floats) -> Floats:
    """(J, D + 1, D + 1) the same maps for z. They leave its leading 1 alone."""
    whole = np.pad(matrices, ((0, 0), (1, 0), (1, 0)))
    whole[:, 0, 0] = 1
    return whole


@dataclass(frozen=True)
class Blinding:
    """The draws of one step. Each step has its own."""

    group_secret: bytes = field(repr=False)
    step: int

    @property
    def rotation_key(self) -> bytes:
        return derive(self.group_secret, "rotation", self.step)

    def shuffle(self, plan: Pass) -> Integers:
        """(J, I) for each shuffled entry, its place in the flat unshuffled (J, I) array."""
        stream = self._stream("shuffle")
        rows = stream.permutation(plan.rows)
        return stream.permutations(plan.rows, plan.components) * plan.rows + rows

    def offsets(self, ring: Ring, rows: int) -> Floats:
        """A uniform element for each row. They sum to zero, which leaves the likelihood."""
        offsets = self._stream("offsets").elements(ring, (rows,))
        offsets[:, -1] -= offsets.sum(axis=1)
        return ring.reduce(offsets)

    def noise(self, ring: Ring, bits: int, shape: tuple[int, ...]) -> Floats:
        stream, size = self._stream("noise"), int(np.prod(shape))
        return dither(ring, bits, lambda count: stream.words(count * size).reshape(count, *shape))

    def _stream(self, purpose: str) -> Stream:
        return Stream(derive(self.group_secret, purpose, self.step))
