"""The secure sum: pairs of nodes add and subtract the same mask, so only the total shows."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.secure.channels import Channels
from flwr_vertical_gmm.secure.randomness import Stream
from flwr_vertical_gmm.secure.ring import Ring, reduce


def partners(node: int, group: Sequence[int], threshold: int) -> list[int]:
    """The nodes that `node` shares masks with: its nearest on both sides of a circle.

    With at least t + 1 of them the circle stays connected when any t nodes are taken out
    (Harary), which hides each part as well as masks between all pairs would.
    """
    place, reach = group.index(node), threshold // 2 + 1
    near = {group[(place + shift) % len(group)] for shift in range(-reach, reach + 1)}
    return sorted(near - {node})


def masked(
    ring: Ring, part: Floats, channels: Channels, peers: Sequence[int], *purpose: str | int
) -> bytes:
    """`part` under a mask for each peer, packed. A purpose must never serve twice."""
    flat = part.reshape(ring.size, -1)
    masks = [
        (np.add if channels.index < peer else np.subtract, Stream(channels.key(peer, *purpose)))
        for peer in peers
    ]
    whole = np.empty(flat.shape, dtype=np.int32)
    for row, result, prime in zip(flat, whole, ring.primes, strict=True):
        residues = row.copy()
        for combine, stream in masks:
            combine(residues, stream.unreduced(prime, len(residues)), out=residues)
        result[:] = reduce(residues, prime)
    return ring.pack(whole)


def total(ring: Ring, parts: Iterable[Any], shape: tuple[int, ...]) -> Floats:
    """The sum of everyone's masked parts, in which the masks cancel."""
    elements = np.zeros((ring.size, *shape))
    for part in parts:
        elements += ring.unpack_whole(part, shape)
    return ring.reduce(elements)
