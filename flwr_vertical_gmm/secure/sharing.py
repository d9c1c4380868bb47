"""Shamir's secret sharing. Any t shares are uniform; t + 1 give the secret.

The holder in place k has the value at k + 1 of a polynomial of degree t whose value at 0 is the
secret. Shares can be added and multiplied as they are, and a product adds their degrees.
"""

from collections.abc import Sequence
from functools import cache
from math import prod
from typing import Any

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.secure.randomness import KEY_BYTES, Stream, new_key
from flwr_vertical_gmm.secure.ring import Ring, centred


def deal(ring: Ring, secret: Floats, threshold: int, holders: int, turn: int = 0) -> list[bytes]:
    """A share for each holder, ready to send.

    t shares are random anyway, so they travel as the keys that they are drawn from. `turn`
    says whose they are, so that the saving can go round.
    """
    keys = {(turn * threshold + k) % holders: new_key() for k in range(threshold)}
    drawn = [Stream(key).elements(ring, (secret[0].size,)) for key in keys.values()]
    known = np.stack([secret.reshape(ring.size, -1), *drawn], axis=1)
    points = (0, *(place + 1 for place in keys))
    return [
        keys.get(place)
        or ring.pack(ring.reduce(_lagrange(ring.primes, points, place + 1)[:, None] @ known))
        for place in range(holders)
    ]


def receive(ring: Ring, share: Any, shape: tuple[int, ...]) -> Floats:
    """The elements of a share that `deal` made. No packed share is as long as a key."""
    if isinstance(share, bytes) and len(share) == KEY_BYTES:
        return Stream(share).elements(ring, shape)
    return ring.unpack(share, shape)


def summand(ring: Ring, share: Floats, place: int, places: Sequence[int]) -> Floats:
    """A share times its Lagrange coefficient, not yet reduced. Those of `places` sum to the secret.

    There must be more places than the degree of the shares.
    """
    points = tuple(each + 1 for each in places)
    coefficients = _lagrange(ring.primes, points, 0)[:, list(places).index(place)]
    return share * coefficients.reshape(-1, *[1] * (share.ndim - 1))


@cache
def _lagrange(primes: tuple[int, ...], points: tuple[int, ...], at: int) -> Floats:
    """(primes, points) weights that take a polynomial's values at `points` to its value `at`."""

    def weight(point: int, prime: int) -> int:
        others = [other for other in points if other != point]
        above, below = prod(at - each for each in others), prod(point - each for each in others)
        return centred(above * pow(below, -1, prime), prime)

    return np.array([[weight(point, prime) for point in points] for prime in primes], np.float64)
