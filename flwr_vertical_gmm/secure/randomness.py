"""Secret random numbers: keys from the operating system, stretched by AES-256 in counter mode."""

import os
from collections.abc import Callable
from math import prod

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from numpy.typing import NDArray

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.secure import reproducible
from flwr_vertical_gmm.secure.ring import Ring

KEY_BYTES = 32
Words = NDArray[np.uint32]

_ZEROS = memoryview(bytes(1 << 20))
_LIMB_BITS = 24


def new_key() -> bytes:
    return os.urandom(KEY_BYTES)


def derive(secret: bytes, *purpose: str | int | float | bytes) -> bytes:
    """A key for one purpose. Different purposes give independent keys."""
    return HKDF(SHA256(), KEY_BYTES, salt=None, info=wire.encode({"vgmm": purpose})).derive(secret)


class Stream:
    """Random numbers that everyone with the key draws alike, on any machine."""

    def __init__(self, key: bytes) -> None:
        self._cipher = Cipher(algorithms.AES256(key), modes.CTR(bytes(16))).encryptor()

    def words(self, count: int) -> Words:
        output = np.empty(4 * count + 16, dtype=np.uint8)
        for first in range(0, 4 * count, len(_ZEROS)):
            self._cipher.update_into(_ZEROS[: 4 * count - first], output[first:].data)
        return output[: 4 * count].view("<u4")

    def unreduced(self, prime: int, count: int) -> Words:
        """Words that are uniform modulo `prime`: those past its last multiple are drawn again."""
        limit = 2**32 // prime * prime
        words = self.words(count)
        if words.max(initial=0) >= limit:
            rejected = np.flatnonzero(words >= limit)
            words[rejected] = self.unreduced(prime, len(rejected))
        return words

    def elements(self, ring: Ring, shape: tuple[int, ...]) -> Floats:
        """Uniform ring elements."""
        elements = np.empty((ring.size, prod(shape)))
        for residues, prime in zip(elements, ring.primes, strict=True):
            residues[:] = self.unreduced(prime, len(residues))
        return ring.reduce(elements).reshape(ring.size, *shape)

    def permutation(self, size: int) -> Integers:
        """The order of `size` random keys. Their low bits carry their places through the sort."""
        places = np.uint64((1 << size.bit_length()) - 1)
        keys = self.words(2 * size).view("<u8") & ~places | np.arange(size, dtype=np.uint64)
        return np.asarray(np.sort(keys) & places, dtype=np.int64)

    def permutations(self, count: int, size: int) -> Integers:
        """(size, count): each column is a permutation of its own."""
        keys = self.words(2 * size * count).view("<u8").reshape(size, count)
        ranks = np.zeros((size, count), dtype=np.int64)
        for later in range(1, size):
            ahead = keys[:later] <= keys[later]
            ranks[later] += ahead.sum(axis=0)
            ranks[:later] += ~ahead
        return ranks

    def normals(self, count: int) -> Floats:
        """Standard normal numbers, good to 30 bits, by Marsaglia's polar method."""
        batches, found = [], 0
        while found < count:
            pairs = min(1 << 13, (count - found) * 2 // 3 + 8)
            points = (self.words(2 * pairs).view("<i4").reshape(2, pairs) + 0.5) * 2.0**-31
            squares = points[0] * points[0] + points[1] * points[1]
            inside = np.flatnonzero(squares < 1)
            squares = squares.take(inside)
            lengths = np.sqrt(-2 * reproducible.log(squares, terms=6) / squares)
            batches.append((points.take(inside, axis=1) * lengths).ravel())
            found += len(batches[-1])
        return np.concatenate(batches)[:count]


def words_at(key: bytes, places: Integers, count: int) -> Words:
    """(len(places), count) words that depend on the key and on each place alone."""
    counters = np.empty((len(places), -(-count // 4), 2), dtype="<i8")
    counters[..., 0], counters[..., 1] = places[:, None], np.arange(counters.shape[1])
    # Counter mode with chosen counters: no block is enciphered twice.
    blocks = Cipher(algorithms.AES256(key), modes.ECB()).encryptor().update(counters.tobytes())
    return np.frombuffer(blocks, "<u4").reshape(len(places), 4 * counters.shape[1])[:, :count]


def dither(ring: Ring, bits: int, draw: Callable[[int], Words]) -> Floats:
    """Uniform whole numbers of `bits` bits around zero. `draw(n)` gives n arrays of words."""
    count = -(-bits // _LIMB_BITS)
    words = draw(count)
    limbs = (words.reshape(count, -1) >> (32 - _LIMB_BITS)).astype(np.float64)
    limbs[-1] = np.floor(np.ldexp(limbs[-1], bits - count * _LIMB_BITS))
    radices = np.hstack([ring.constant(1 << (_LIMB_BITS * place), 2) for place in range(count)])
    numbers = ring.reduce(radices @ limbs - ring.constant(1 << (bits - 1), 2))
    return numbers.reshape(ring.size, *words.shape[1:])
