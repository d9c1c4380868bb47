from itertools import count
from zlib import crc32

import numpy as np

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.errors import DamageError
from flwr_vertical_gmm.secure import damage, sharing
from flwr_vertical_gmm.secure.ring import Ring
from flwr_vertical_gmm.secure.shared import Seat, Shared
from tests.protocols.blind.damage import flipped, numbers

RING, BITS = Ring(6), Ring(5).bits


def is_rejected(packed):
    try:
        return damage.exceeds(RING.decode(RING.reduce(RING.unpack(packed, (3,))), 0), BITS)
    except DamageError:
        return True


def test_with_a_spare_prime_every_flipped_bit_shows_even_in_the_largest_honest_numbers():
    packed = RING.pack(RING.encode(np.array([-1.0, 0.0, 1.0]), BITS))
    assert not any(is_rejected(packed) for _ in range(100))
    assert all(is_rejected(flipped(packed, (), bit)) for bit in range(8 * len(packed)))


def test_the_limit_is_no_edge_that_a_liar_could_search_for():
    verdicts = [damage.exceeds(np.array([1.5 * 2.0**BITS]), BITS) for _ in range(200)]
    assert any(verdicts) and not all(verdicts)


def test_a_checksum_survives_the_journey_and_no_flipped_bit():
    fields = {"a": (np.int64(3), b"share"), "b": {"c": np.eye(2)[::-1], "d": [True, 0.5, "text"]}}
    arrived = wire.decode(wire.encode(damage.stamped(fields)))
    assert damage.if_sound(arrived).keys() == fields.keys()
    for path, bits in numbers(arrived):
        assert not any(damage.if_sound(flipped(arrived, path, bit)) for bit in range(bits))


def test_the_parities_cancel_unless_one_share_is_damaged():
    def total(shares):
        held = (Shared.received(e, RING, 0, (4,), Seat(2, 5, k)) for k, e in enumerate(shares))
        return RING.reduce(sum(map(damage.parity, held)))

    shares = sharing.deal(RING, RING.encode(np.arange(4.0), 0), 2, 5)
    assert not total(shares).any()
    assert all(total(flipped(shares, (place,), 3)).any() for place in range(5))


def test_a_checksums_length_tells_nothing_of_the_payload():
    """One CRC in 65,536 is small enough for a shorter encoding."""
    small = next(k for k in count() if crc32(k.to_bytes(4), crc32(wire.encode({"": "a"}))) < 2**16)
    stamped = [damage.stamped({"a": k.to_bytes(4)}) for k in (small, small + 1)]
    assert stamped[0][damage.CHECKSUM] % 2**32 < 2**16
    assert len(wire.encode(stamped[0])) == len(wire.encode(stamped[1]))
