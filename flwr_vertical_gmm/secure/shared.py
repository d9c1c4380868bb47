"""An array of fixed-point numbers, as one member of a committee holds it.

It knows its ring, its fraction bits and the degree of its shares, and works them out for every
result. So formulas on shares read as they do on floats, and one that could not be opened is
refused where it is written.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.secure import products, sharing
from flwr_vertical_gmm.secure.ring import Ring, multiply


class Seat(NamedTuple):
    """A place in a committee of `size` nodes, of which `threshold` may collude."""

    threshold: int
    size: int
    place: int


@dataclass(frozen=True, eq=False, repr=False)
class Shared:
    """One node's share of an array. A public array is a share of degree 0, and needs no seat.

    Attributes:
        residues: (primes, *shape). float32 holds them exactly, in half the room.
        bits: Each number is held times 2^bits. A product adds these, since nothing is truncated.

    Raises:
        ArithmeticError: The committee could not open the result, or the operands do not match.
    """

    residues: NDArray[Any]
    ring: Ring
    bits: int
    degree: int = 0
    seat: Seat | None = None

    @classmethod
    def public(cls, ring: Ring, values: ArrayLike, bits: int = 0) -> "Shared":
        return cls(ring.encode(np.asarray(values, dtype=np.float64), bits), ring, bits)

    @classmethod
    def received(
        cls, payload: Any, ring: Ring, bits: int, shape: tuple[int, ...], seat: Seat
    ) -> "Shared":
        """The share that `sharing.deal` made for this seat."""
        return cls(sharing.receive(ring, payload, shape), ring, bits, seat.threshold, seat)

    @staticmethod
    def joined(parts: Sequence["Shared"], dtype: type = np.float64) -> "Shared":
        """The arrays one after another, along their first axis."""
        widest = _sum_of(*parts)
        return widest._holding(np.concatenate([e.residues for e in parts], axis=1, dtype=dtype))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.residues.shape[1:]

    @property
    def T(self) -> "Shared":  # noqa: N802
        return self._holding(self.residues.mT)

    def __getitem__(self, index: Any) -> "Shared":
        return self._holding(self.residues[_behind_primes(index)])

    def take(self, places: Integers) -> "Shared":
        """`self[places]`, but several times as fast."""
        return self._holding(self.residues.take(places, axis=1))

    def reshape(self, *shape: int) -> "Shared":
        return self._holding(self.residues.reshape(self.ring.size, *shape))

    def swapped(self, one: int, other: int) -> "Shared":
        return self._holding(self.residues.swapaxes(one + 1, other + 1))

    def zeros(self, shape: tuple[int, ...]) -> "Shared":
        """Shares like these, of zeros."""
        return self._holding(np.zeros((self.ring.size, *shape)))

    def compact(self) -> "Shared":
        return self._holding(self.residues.astype(np.float32))

    def within(self, ring: Ring) -> "Shared":
        """The same numbers in a smaller ring, whose primes are the first of this one's."""
        if ring.size > self.ring.size:
            raise ArithmeticError("A share cannot move to a larger ring.")
        return replace(self, residues=self.residues[: ring.size], ring=ring)

    def with_bits(self, bits: int) -> "Shared":
        """The same numbers with more fraction bits."""
        if bits < self.bits:
            raise ArithmeticError("A share cannot drop fraction bits without an exchange.")
        return self * Shared.public(self.ring, 1.0, bits - self.bits) if bits > self.bits else self

    def __add__(self, other: "Shared") -> "Shared":
        return _sum_of(self, other)._elementwise(np.add, self, other)

    def __sub__(self, other: "Shared") -> "Shared":
        return _sum_of(self, other)._elementwise(np.subtract, self, other)

    def __mul__(self, other: "Shared") -> "Shared":
        return _product_of(self, other)._elementwise(np.multiply, self, other)

    def __matmul__(self, other: "Shared") -> "Shared":
        def product(left: NDArray[Any], right: NDArray[Any], prime: int) -> Floats:
            return multiply(left.astype(np.float64, copy=False), right, prime)

        return _product_of(self, other)._by_prime(product, self, other)

    def sum(self, axis: int) -> "Shared":
        return self._holding(self.ring.reduce(self.residues.sum(axis + 1, dtype=np.float64)))

    def weighted_sum(self, weights: "Shared") -> "Shared":
        """`(self * weights).sum(1)`, for (J, K, n) and weights (K, n) with K of at most 512."""
        sums = np.einsum("pjkn,pkn->pjn", self.residues, weights.residues, dtype=np.float64)
        return _product_of(self, weights)._holding(self.ring.reduce(sums))

    def plus_at(self, index: Any, other: "Shared") -> "Shared":
        """With `other` added to the entries `index` alone."""
        residues = self.residues.copy()
        residues[_behind_primes(index)] = (self[index] + other).residues
        return _sum_of(self, other)._holding(residues)

    def moments(self, weights: "Shared | None" = None) -> "Shared":
        """The triangles of `(z * weights[j]) @ z.T` for z (W, I), or that of `z @ z.T`."""
        if weights is None:
            return self.moments(Shared.public(self.ring, np.ones((1, self.shape[1]))))[0]
        return _product_of(self, self, weights)._by_prime(products.weighted_moments, self, weights)

    def quadratic(self, forms: "Shared") -> "Shared":
        """(J, I) `z_i' H_j z_i`, for z (W, I) and the triangles of J symmetric forms."""
        return _product_of(self, self, forms)._by_prime(products.quadratic_values, self, forms)

    def rotated(self, rotations: Floats, bits: int) -> "Shared":
        """The triangles of `R_j S_j R_j'`, for public rotations (J, W, W) of so many bits."""
        whole, unit = np.ldexp(rotations, bits), Shared.public(self.ring, 1.0, bits)
        return _product_of(self, unit, unit)._by_prime(
            lambda triangles, prime: products.congruent(whole, triangles, prime), self
        )

    def congruent(self, triangles: "Shared") -> "Shared":
        """The triangles of `A_j S_j A_j'`, for these matrices A (J, W, W)."""
        return _product_of(self, self, triangles)._by_prime(products.sandwiched, self, triangles)

    def gram(self, factors: "Shared") -> "Shared":
        """The triangles of `(L_j A_j)' (L_j A_j)`, for these A (J, W, W) and lower triangular L."""
        return _product_of(factors, self, factors, self)._by_prime(products.gram, factors, self)

    def summand(self) -> Floats:
        """(primes, *shape) this node's part. Those of the whole committee add up to the array."""
        if self.seat is None:
            raise ArithmeticError("A public array has no committee to open it.")
        return sharing.summand(self.ring, self.residues, self.seat.place, range(self.seat.size))

    def _holding(self, residues: NDArray[Any]) -> "Shared":
        return Shared(residues, self.ring, self.bits, self.degree, self.seat)

    def _elementwise(self, operation: np.ufunc, *operands: "Shared") -> "Shared":
        most = max(len(each.shape) for each in operands)
        arrays = (each[(None,) * (most - len(each.shape))].residues for each in operands)
        return self._holding(self.ring.reduce(operation(*arrays, dtype=np.float64)))

    def _by_prime(self, kernel: Callable[..., Floats], *operands: "Shared") -> "Shared":
        results = map(kernel, *(each.residues for each in operands), self.ring.primes)
        first = next(results)
        residues = np.empty((self.ring.size, *first.shape))
        for row, result in zip(residues, chain([first], results), strict=True):
            row[...] = result
        return self._holding(residues)


def _sum_of(*terms: Shared) -> Shared:
    """What a sum is like, before it is worked out."""
    if len({each.bits for each in terms}) > 1:
        raise ArithmeticError("Shares with different fraction bits cannot be added.")
    return _result(terms, terms[0].bits, max(each.degree for each in terms))


def _product_of(*factors: Shared) -> Shared:
    return _result(factors, sum(e.bits for e in factors), sum(e.degree for e in factors))


def _result(operands: Sequence[Shared], bits: int, degree: int) -> Shared:
    ring, seats = operands[0].ring, {each.seat for each in operands} - {None}
    if len(seats) > 1 or any(each.ring != ring for each in operands):
        raise ArithmeticError("Shares of different rings or committees cannot be combined.")
    seat = next(iter(seats), None)
    if seat and degree >= seat.size:
        raise ArithmeticError(
            f"A product of degree {degree} needs {degree + 1} nodes to open it, and its committee "
            f"has {seat.size}."
        )
    if bits > ring.bits:
        raise ArithmeticError(f"A ring of {ring.bits} bits cannot hold {bits} fraction bits.")
    return Shared(np.empty(0), ring, bits, degree, seat)


def _behind_primes(index: Any) -> tuple[Any, ...]:
    return (slice(None), *(index if isinstance(index, tuple) else (index,)))
