"""Exact arithmetic on large whole numbers, held as their residues modulo a few primes.

An array of ring elements has the primes along its first axis. Residues are centred on zero and
held in float64. They are below 2^22, so a sum of `TERMS` products stays below 2^53 and is exact:
a modular matrix product is an ordinary BLAS call.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.errors import ImpossibleSumError, RefusalError
from flwr_vertical_gmm.wire import wrong_shape

_GAPS: tuple[int, ...] = (15, 21, 27, 37, 61, 69, 135, 147, 157, 159, 169, 181)
_GAPS += (187, 199, 231, 237, 289, 307, 321, 325, 331, 369, 399, 421)
PRIMES = tuple(2**23 - gap for gap in _GAPS)
TERMS = 512
RESIDUE_BYTES = 3
_CACHED_ELEMENTS = 1 << 16
_LIMB_BITS = 50


def reduce(values: Floats, prime: int | Floats, scratch: Floats | None = None) -> Floats:
    """Centre whole numbers below 2^53 modulo `prime`, in place."""
    quotients = np.multiply(values, 1 / prime, out=scratch)
    np.rint(quotients, out=quotients)
    quotients *= prime
    values -= quotients
    return values


def multiply(left: Floats, right: Floats, prime: int) -> Floats:
    """`left @ right` modulo `prime`, for any inner dimension."""
    total = reduce(left[..., :TERMS] @ right[..., :TERMS, :], prime)
    for first in range(TERMS, left.shape[-1], TERMS):
        total += left[..., first : first + TERMS] @ right[..., first : first + TERMS, :]
        reduce(total, prime)
    return total


@cache
def _column_of_primes(count: int) -> Floats:
    return np.array(PRIMES[:count], dtype=np.float64)[:, None]


def centred(number: int, prime: int) -> int:
    return (number + prime // 2) % prime - prime // 2


@dataclass(frozen=True, order=True)
class Ring:
    """The whole numbers modulo the product of the first `size` primes."""

    size: int

    def __post_init__(self) -> None:
        if not 1 <= self.size <= len(PRIMES):
            raise RefusalError("The job needs a larger ring than there is. Use fewer rows.")

    @property
    def primes(self) -> tuple[int, ...]:
        return PRIMES[: self.size]

    @property
    def bits(self) -> int:
        """Magnitudes up to 2^bits decode exactly, with room to spare for centring."""
        return 23 * self.size - 2

    @staticmethod
    @cache
    def holding(bits: int) -> "Ring":
        """The smallest ring that holds magnitudes up to 2^bits."""
        return Ring(-(-(bits + 2) // 23))

    def constant(self, number: int, dimensions: int) -> Floats:
        """One element, shaped to broadcast against ring arrays of so many dimensions."""
        residues = np.array([centred(number, prime) for prime in self.primes], dtype=np.float64)
        return residues.reshape(-1, *[1] * (dimensions - 1))

    def encode(self, values: Floats, fraction_bits: int) -> Floats:
        """`values * 2^fraction_bits`, rounded to whole numbers."""
        whole = np.rint(np.ldexp(values, fraction_bits))
        if np.abs(whole).max(initial=0) < 2.0**52:
            return self.reduce(np.repeat(whole[None], self.size, axis=0))
        if not np.isfinite(whole).all():
            raise OverflowError("Only finite numbers can be encoded.")
        low = whole - np.ldexp(np.rint(np.ldexp(whole, -_LIMB_BITS)), _LIMB_BITS)
        high = self.encode(whole - low, -_LIMB_BITS)
        return self.reduce(high * self.constant(1 << _LIMB_BITS, high.ndim) + low)

    def decode(self, elements: Floats, fraction_bits: int) -> Floats:
        """The centred numbers over 2^fraction_bits, by Garner's mixed radix."""
        digits = elements.reshape(self.size, -1).copy()
        for place in range(1, self.size):
            digits[place] = reduce(self._garner[place] @ digits[: place + 1], self.primes[place])
        values = digits[-1]
        for place in reversed(range(self.size - 1)):
            values = values * self.primes[place] + digits[place]
        scaled: Floats = np.ldexp(values, -fraction_bits)
        return scaled.reshape(elements.shape[1:])

    def reduce(self, elements: Floats) -> Floats:
        """Centre every residue. A contiguous array is changed in place."""
        elements = np.ascontiguousarray(elements)
        if elements.size <= _CACHED_ELEMENTS:
            reduce(elements.reshape(self.size, -1), _column_of_primes(self.size))
            return elements
        scratch = np.empty(_CACHED_ELEMENTS)
        for residues, prime in zip(elements.reshape(self.size, -1), self.primes, strict=True):
            for first in range(0, len(residues), _CACHED_ELEMENTS):
                block = residues[first : first + _CACHED_ELEMENTS]
                reduce(block, prime, scratch[: len(block)])
        return elements

    def matmul(self, left: Floats, right: Floats) -> Floats:
        return np.stack([multiply(*each) for each in zip(left, right, self.primes, strict=True)])

    def pack(self, elements: NDArray[Any]) -> bytes:
        """Three bytes a residue: all the low 16 bits, then all the high 8."""
        whole = np.ascontiguousarray(elements, "<i4").ravel()
        return b"".join([whole.astype("<u2").data, (whole >> 16).astype(np.int8).data])

    def unpack(self, packed: Any, shape: tuple[int, ...]) -> Floats:
        """Elements of the given shape. Its size is checked before any memory is taken."""
        return self.unpack_whole(packed, shape).astype(np.float64)

    def unpack_whole(self, packed: Any, shape: tuple[int, ...]) -> NDArray[np.int32]:
        count = self.size * prod(shape)
        if not isinstance(packed, bytes) or len(packed) != RESIDUE_BYTES * count:
            raise wrong_shape()
        high = np.frombuffer(packed, np.int8, offset=2 * count)
        if count and not (high.min() >= -64 and high.max() < 64):
            raise ImpossibleSumError("A residue that is larger than its prime")
        whole = np.left_shift(high, 16, dtype=np.int32)
        whole |= np.frombuffer(packed, "<u2", count)
        return whole.reshape(self.size, *shape)

    @cached_property
    def _garner(self) -> list[Floats]:
        """For each prime, the factors that turn the lower digits and its residue into its digit."""
        rows = []
        for place, prime in enumerate(self.primes):
            radices = [prod(self.primes[:lower]) for lower in range(place + 1)]
            inverse = pow(radices.pop(), -1, prime)
            factors = [-radix * inverse for radix in radices] + [inverse]
            rows.append(np.array([centred(each, prime) for each in factors], dtype=np.float64))
        return rows
