"""A secure sum that the relay adds up, but can neither read nor alter.

The parties share a key that the relay lacks. Each appends tags to its part, which are secret linear
combinations of it, so the tags of the parts add up to the tags of the total. One party also adds a
one-time pad. A relay that changes the total must guess the change of each tag: one chance in 2^110.
A key must serve for one sum only.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.secure import masking
from flwr_vertical_gmm.secure.channels import BrokenSealError
from flwr_vertical_gmm.secure.randomness import Stream, derive
from flwr_vertical_gmm.secure.ring import RESIDUE_BYTES, TERMS, Ring
from flwr_vertical_gmm.wire import Fields, wrong_shape

# For each prime. A tag is worth 22 bits, since it is made in two steps.
TAGS = 5


def sealed(ring: Ring, part: Floats, key: bytes, *, pads: bool) -> Floats:
    """(primes, size + TAGS) one party's part, ready for its masks. Exactly one party `pads`."""
    flat = ring.reduce(part.reshape(ring.size, -1).copy())
    tagged = np.hstack([flat, _tags(ring, flat, key)])
    return tagged + _pad(ring, tagged.shape[1], key) if pads else tagged


def added_up(replies: Sequence[Fields]) -> Fields:
    """The relay's part: the `total` of the replies that name their ring's `primes`, if any do."""
    if not (parts := [reply for reply in replies if "primes" in reply]):
        return {}
    size, first = parts[0]["primes"], parts[0].get("sum")
    if type(size) is not int or not isinstance(first, bytes):
        raise wrong_shape()
    ring = Ring(size)
    shape = (len(first) // (RESIDUE_BYTES * size),)
    return {"total": ring.pack(masking.total(ring, (each.get("sum") for each in parts), shape))}


def opened(ring: Ring, total: Any, size: int, key: bytes) -> Floats:
    """(primes, size) the sum of the parts, from the packed total that the relay handed back."""
    tagged = ring.reduce(ring.unpack(total, (size + TAGS,)) - _pad(ring, size + TAGS, key))
    flat = tagged[:, :size]
    if ring.reduce(tagged[:, size:] - _tags(ring, flat, key)).any():
        raise BrokenSealError
    return flat


def _tags(ring: Ring, flat: Floats, key: bytes) -> Floats:
    """Secret combinations of each block, and then of the blocks. A change cancels in each of the
    two with one chance in the prime, and few secret numbers serve a long part.
    """
    stream, length = Stream(derive(key, "tags")), max(min(TERMS, flat.shape[1]), 1)
    whole = flat.shape[1] // length * length
    within = stream.elements(ring, (length, TAGS))
    blocks = flat[:, :whole].reshape(ring.size, -1, length) @ within
    rest = flat[:, None, whole:] @ within[:, : flat.shape[1] - whole]
    sums = ring.reduce(np.hstack([blocks, rest]))
    return ring.reduce(ring.reduce(sums * stream.elements(ring, sums.shape[1:])).sum(axis=1))


def _pad(ring: Ring, size: int, key: bytes) -> Floats:
    return Stream(derive(key, "pad")).elements(ring, (size,))
