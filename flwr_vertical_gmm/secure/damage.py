"""Telling damaged numbers from sound ones, without telling anything of the sound ones.

A node that lies can provoke a rejection, and repeat its question for free. So whether a check fails
must depend on the damage alone, or the verdicts would be a binary search for a farm's value.
"""

from math import comb
from secrets import SystemRandom
from typing import Any
from zlib import crc32

import numpy as np

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.secure.shared import Shared
from flwr_vertical_gmm.wire import Fields

CHECKSUM = "checksum"
# A small number is encoded shorter, and the length of a sealed payload would then test a guess.
_FULL_LENGTH = 1 << 32


def stamped(fields: Fields) -> Fields:
    """With a checksum. A seal is made last, and so vouches for whatever the node's memory held."""
    return {**fields, CHECKSUM: _FULL_LENGTH + _checksum(fields, 0)}


def if_sound(fields: Fields) -> Fields | None:
    """The fields that were `stamped`, or None if they have changed since."""
    content = {key: value for key, value in fields.items() if key != CHECKSUM}
    stamp = fields.get(CHECKSUM)
    return content if type(stamp) is int and stamp == _FULL_LENGTH + _checksum(content, 0) else None


def exceeds(values: Floats, bits: int) -> bool:
    """Whether any lies beyond a limit that is drawn between 2^bits and twice that.

    A change in one residue moves a number by a multiple of all the other primes. So in a ring with
    a prime to spare, there is no small damage. The limit is new each time, so a sum that a liar
    has pushed near it shows its value x in only one verdict in 2^bits / x.
    """
    return bool(np.abs(values).max(initial=0) > 2.0**bits * SystemRandom().uniform(1, 2))


def parity(share: Shared) -> Floats:
    """(primes,) a node's part of a sum that is zero if the committee's shares fit together.

    It is their highest finite difference, which no polynomial of a lower degree has.
    """
    seat = share.seat
    if seat is None or share.degree + 1 >= seat.size:
        raise ArithmeticError("These shares have none to spare.")
    weight = share.ring.constant((-1) ** seat.place * comb(seat.size - 1, seat.place), 1)
    return share.ring.reduce(share.reshape(-1).sum(0).residues * weight)


def _checksum(value: Any, running: int) -> int:
    """The same before and after the journey. It copies no share."""
    if isinstance(value, bytes):
        return crc32(value, running)
    if isinstance(value, dict):
        value = [*value, *value.values()]
    if not isinstance(value, list | tuple):
        return crc32(wire.encode({"": value}), running)
    for each in value:
        running = _checksum(each, running)
    return running
