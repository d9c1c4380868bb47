"""Shamir's secret sharing. Any t shares are uniform; t + 1 give the secret.

The holder in place k has the value at k + 1 of a polynomial of degree t whose value at 0 is the
secret. Shares can be added and multiplied as they are, and a product adds their degrees.
"""

from collections.abc import Sequence
from functools import cache
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.secure.randomness import KEY_BYTES, Stream, new_key
from flwr_vertical_gmm.secure.ring import Ring, centred, reduce

_BLOCK = 4096


def deal(ring: Ring, secret: Floats, threshold: int, holders: int, turn: int = 0) -> list[bytes]:
    """A share for each holder, ready to send.

    t shares are random anyway, so they travel as the keys that they are drawn from. `turn`
    says whose they are, so that the saving can go round.
    """
    keys = {(turn * threshold + k) % holders: new_key() for k in range(threshold)}
    streams, others = map(Stream, keys.values()), [k for k in range(holders) if k not in keys]
    points = (0, *(place + 1 for place in keys))
    weights = np.stack([_lagrange(ring.primes, points, place + 1) for place in others], axis=1)
    shares = _interpolated(ring, secret.reshape(ring.size, -1), list(streams), weights)
    dealt = keys | dict(zip(others, map(ring.pack, shares), strict=True))
    return [dealt[place] for place in range(holders)]


def receive(ring: Ring, share: Any, shape: tuple[int, ...]) -> Floats:
    """The elements of a share that `deal` made."""
    return Stream(share).elements(ring, shape) if _is_key(share) else ring.unpack(share, shape)


def subtract(ring: Ring, share: Any, elements: Floats) -> None:
    """Take what `receive` would give off (primes, size) elements, in place and unreduced."""
    if not _is_key(share):
        elements -= ring.unpack_whole(share, elements.shape[1:])
        return
    stream = Stream(share)
    for residues, prime in zip(elements, ring.primes, strict=True):
        residues -= stream.unreduced(prime, len(residues))


def summand(ring: Ring, share: Floats, place: int, places: Sequence[int]) -> Floats:
    """A share times its Lagrange coefficient, not yet reduced. Those of `places` sum to the secret.

    There must be more places than the degree of the shares.
    """
    points = tuple(each + 1 for each in places)
    coefficients = _lagrange(ring.primes, points, 0)[:, list(places).index(place)]
    return share * coefficients.reshape(-1, *[1] * (share.ndim - 1))


def _is_key(share: Any) -> bool:
    """No packed share is as long as one."""
    return isinstance(share, bytes) and len(share) == KEY_BYTES


def _interpolated(
    ring: Ring, secret: Floats, streams: Sequence[Stream], weights: Floats
) -> NDArray[np.int32]:
    """(holders, primes, size) from the secret and the drawn shares, in blocks for the cache."""
    size = secret.shape[1]
    shares = np.empty((weights.shape[1], ring.size, size), dtype=np.int32)
    for number, prime in enumerate(ring.primes):
        rows = [secret[number], *(stream.unreduced(prime, size) for stream in streams)]
        for first in range(0, size, _BLOCK):
            known = np.array([row[first : first + _BLOCK] for row in rows], dtype=np.float64)
            found = weights[number] @ reduce(known, prime)
            shares[:, number, first : first + _BLOCK] = reduce(found, prime)
    return shares


@cache
def _lagrange(primes: tuple[int, ...], points: tuple[int, ...], at: int) -> Floats:
    """(primes, points) weights that take a polynomial's values at `points` to its value `at`."""

    def weight(point: int, prime: int) -> int:
        others = [other for other in points if other != point]
        above, below = prod(at - each for each in others), prod(point - each for each in others)
        return centred(above * pow(below, -1, prime), prime)

    return np.array([[weight(point, prime) for point in points] for prime in primes], np.float64)
