"""What a committee can do in one exchange: cut values, open values, and deal secrets.

A computation on shares is a list of *stages*. A stage works on the shares that a node holds, and
asks for some of these three by name. The next stage finds the results under the same names.
What that stage removes again is never written to disk.
"""

from collections.abc import Callable, Mapping, MutableMapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.secure import sharing
from flwr_vertical_gmm.secure.cut import Cut, noise
from flwr_vertical_gmm.secure.ring import Ring
from flwr_vertical_gmm.secure.shared import Seat, Shared


class ToCut(NamedTuple):
    """A value of at most 2^bound, to be held with so many fraction bits in that ring."""

    value: Shared
    bound: int
    bits: int
    ring: Ring


class ToOpen(NamedTuple):
    """A value for the nodes to read. Noise covers all but so many of its fraction bits."""

    value: Shared
    bits: int


class ToDeal(NamedTuple):
    """Secrets that each dealer draws for itself. They are held as (dealers, *shape)."""

    draw: Callable[[], Floats]
    shape: tuple[int, ...]
    bits: int
    ring: Ring


Requests = dict[str, ToCut | ToOpen | ToDeal]
Held = MutableMapping[str, Shared]
Stage = Callable[[Held], Requests]


@dataclass(frozen=True)
class Awaited:
    """What a node must remember of a request until the results arrive.

    Attributes:
        summed_in: The ring of its secure sum, if it has one.
        dealt_in: That of its dealers' shares, if it has any.
    """

    shape: tuple[int, ...]
    bits: int
    summed_in: Ring | None = None
    dealt_in: Ring | None = None
    cut: Cut | None = None

    @property
    def size(self) -> int:
        return prod(self.shape)


class Sent(NamedTuple):
    """A node's part of a request's secure sum, and as a dealer its share for each seat."""

    awaited: Awaited
    part: Floats | None
    shares: Sequence[bytes]


def send(request: ToCut | ToOpen | ToDeal, seat: Seat, *, deals: bool) -> Sent:
    def dealt(ring: Ring, secret: Floats) -> list[bytes]:
        return sharing.deal(ring, secret, seat.threshold, seat.size, seat.place)

    if isinstance(request, ToDeal):
        draw, shape, bits, ring = request
        shares = dealt(ring, ring.encode(draw(), bits)) if deals else []
        return Sent(Awaited(shape, bits, dealt_in=ring), None, shares)
    value, size = request.value, prod(request.value.shape)
    if isinstance(request, ToOpen):
        part = value.summand().reshape(value.ring.size, size)
        if deals and value.bits > request.bits:
            part += noise(value.ring, value.bits - request.bits, size)
        return Sent(Awaited(value.shape, value.bits, value.ring), part, [])
    cut = Cut(request.bound, value.bits, request.bits, request.ring, seat.threshold)
    part, shares = value.within(cut.opened_in).summand().reshape(-1, size), []
    if deals:
        masks, high = cut.mask(size)
        part += masks
        shares = dealt(cut.ring, high)
    return Sent(Awaited(value.shape, cut.kept, cut.opened_in, cut.ring, cut), part, shares)


def receive(awaited: Awaited, total: Any, shares: Sequence[Any], seat: Seat) -> Shared | Floats:
    """The result, from the sum's total and from each dealer's share for this seat."""
    shape, bits, ring = awaited.shape, awaited.bits, awaited.dealt_in
    if ring is None:
        assert awaited.summed_in is not None
        return awaited.summed_in.decode(total, bits).reshape(shape)
    if awaited.cut is None:
        residues = np.empty((ring.size, len(shares), awaited.size), dtype=np.float32)
        for dealer, share in enumerate(shares):
            residues[:, dealer] = sharing.receive(ring, share, (awaited.size,))
        shape = len(shares), *shape
    else:
        result = awaited.cut.rounded(total)
        for share in shares:
            sharing.subtract(ring, share, result)
        residues = ring.reduce(result).astype(np.float32)
    return Shared(residues.reshape(ring.size, *shape), ring, bits, seat.threshold, seat)


def store(results: Mapping[str, Shared | Floats], held: Held) -> dict[str, Floats]:
    """Keep the shares among the results, and return the values that were opened."""
    held.update({name: each for name, each in results.items() if isinstance(each, Shared)})
    return {name: each for name, each in results.items() if not isinstance(each, Shared)}
