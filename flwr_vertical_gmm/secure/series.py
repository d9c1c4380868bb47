"""The sigmoid of a shared number of any size, from cubics alone.

Beyond an *edge* of about 25 the sigmoid is constant to 2e-11. A *fold*, `x - c x^3`, leaves small
numbers nearly as they are, and bends large ones back without letting them fall below what the edge
has become. Folds thus bring any range into [-8, 8], where a Chebyshev series undoes them and
applies the sigmoid. They are the domain extension polynomials of Cheon, Kim and Park, each made as
steep as a cubic can be.

Every node works the coefficients out to the same bits, so only IEEE 754's own operations serve.
"""

from collections.abc import Callable, Mapping
from functools import cache
from math import ceil, frexp, ldexp, sqrt
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.secure import reproducible
from flwr_vertical_gmm.secure.shared import Shared

# The folds end in [-2^TOP_BITS, 2^TOP_BITS], with all that lay beyond the edge this near its ends.
TOP_BITS, _NEAR = 3, 2.0**-22
COEFFICIENT_BITS = 46
# The Chebyshev polynomials that each exchange adds, as `T_(a + b) = 2 T_a T_b - T_(b - a)`.
POWERS = (
    {2: (1, 1), 3: (1, 2)},
    {4: (2, 2), 5: (2, 3), 6: (3, 3), 7: (1, 6), 8: (2, 6), 9: (3, 6)},
    {18: (9, 9), 27: (9, 18)},
)
_BABY, _GIANTS = 9, 7
_HALVINGS = 60
# With fewer, the edge would lie too near.
_LEAST_FOLDS = 4


class Fold(NamedTuple):
    """`x - c x^3`, for |x| up to `reach`.

    Attributes:
        bits: The fraction bits that hold c exactly.
        bound: No result exceeds 2^bound.
        edge: Where the edge lies before this fold.
    """

    c: float
    bits: int
    bound: int
    edge: float
    reach: float

    def __call__(self, x: Shared) -> Shared:
        bend = x * x * Shared.public(x.ring, self.c, self.bits)
        return x * (Shared.public(x.ring, 1.0, bend.bits) - bend)


@cache
def folds(count: int) -> tuple[Fold, ...]:
    """So many folds, in the order of their use. Each further one reaches up to 2.6 times as far."""
    if not count:
        return ()
    later, top = folds(count - 1), 2.0**TOP_BITS
    edge, top = (later[0].edge, later[0].reach) if later else (top * (1 - _NEAR), top)
    # A fold peaks at 2 / sqrt(27 c). Fewer bits of c lower that, and need a smaller ring.
    exact = 4 / (27 * top * top)
    bits = 5 + frexp(top / (top - edge))[1] - frexp(exact)[1]
    c = ldexp(ceil(ldexp(exact, bits)), -bits)
    turn = 1 / sqrt(3 * c)
    first, last = (
        float(_where(lambda x: x - c * x * x * x, np.array(edge), under, over))
        for under, over in ((edge, min(1.5 * edge, turn)), (2 * turn, turn))
    )
    return Fold(c, bits, frexp(top)[1], first, last * (1 - 2.0**-40)), *later


def folds_for(bound: float) -> int:
    """How many folds take numbers up to `bound`."""
    count = _LEAST_FOLDS
    while folds(count)[0].reach < bound:
        count += 1
    return count


def powers(known: Mapping[int, Shared], sums: Mapping[int, tuple[int, int]]) -> Shared:
    """(len(sums), n) the polynomials of one entry of `POWERS`, from those that are `known`."""
    ring = known[1].ring
    found = {0: Shared.public(ring, 1.0), **known}
    for degree, (a, b) in sums.items():
        product = found[a] * found[b]
        found[degree] = product + product - found[b - a].with_bits(product.bits)
    bits = max(found[degree].bits for degree in sums)
    return Shared.joined([found[degree].with_bits(bits)[None] for degree in sums])


def evaluate(known: Mapping[int, Shared], count: int) -> Shared:
    """(2, n) the sigmoid and the remainder of what so many folds began with, as one cubic."""
    ring, bits, (size,) = known[1].ring, known[1].bits, known[1].shape
    one = Shared.public(ring, np.ones(size), bits)
    babies = Shared.joined([each[None] for each in (one, *map(known.__getitem__, range(1, _BABY)))])
    giants = Shared.joined([each[None] for each in (one, known[9], known[18], known[27])])
    table = Shared.public(ring, coefficients(count).reshape(-1, _BABY), COEFFICIENT_BITS)
    sums = (table @ babies).reshape(2, _GIANTS, size)
    high = sums[:, 4:].weighted_sum(giants[1:]) * known[27]
    return sums[:, :4].weighted_sum(giants).with_bits(high.bits) + high


def step(sigmoid: Shared) -> Shared:
    """`3 s^2 - 2 s^3`. Near 0 and 1 it has the square of the sigmoid's error."""
    three = Shared.public(sigmoid.ring, 3.0, sigmoid.bits)
    return sigmoid * sigmoid * (three - sigmoid - sigmoid)


@cache
def coefficients(count: int) -> Floats:
    """(2, 7, 9) of `T_a` times 1, T9, T18, T27, T9 T27, T18 T27 and T27 T27.

    The first series is the sigmoid of d. The second is the remainder `log(1 + e^d) - d step(d)`.
    """
    nodes = np.zeros(1)
    for _ in range(8):  # Halving the angles gives the 256 zeros of T256.
        nodes = np.outer([1, -1], np.sqrt((1 + nodes) / 2)).ravel()
    size = np.ldexp(np.abs(nodes), TOP_BITS)
    for fold in reversed(folds(count)):
        turn = np.minimum(1.5 * size, 1 / sqrt(3 * fold.c))
        size = _where(lambda x, c=fold.c: x - c * x * x * x, size, size, turn)  # type: ignore[misc]
    odds = reproducible.exp(-size)
    tail = odds / (1 + odds)
    remainder = reproducible.log(1 + odds) + size * tail * tail * (3 - 2 * tail)
    values = np.stack([np.where(nodes < 0, tail, 1 - tail), remainder])

    basis = [np.ones_like(nodes), nodes]
    while len(basis) < _BABY * _GIANTS:
        basis.append(2 * nodes * basis[-1] - basis[-2])
    series = np.cumsum(values[:, None] * basis, axis=2)[:, :, -1] * (2 / len(nodes))
    series[:, 0] /= 2
    # All that lies beyond the edge ends at -1 or 1, so the sigmoid is made exact there.
    series[0, 1] += 1 - np.cumsum(series[0])[-1]
    table: Floats = series.reshape(2, _GIANTS, _BABY)
    for giant in reversed(range(1, _GIANTS)):  # T_(9k + a) = 2 T_a T_9k - T_(9k - a)
        table[:, giant - 1, :0:-1] -= table[:, giant, 1:]
        table[:, giant, 1:] *= 2
    table[:, 2::-1] -= table[:, 4:]  # T_(27 + 9k) = 2 T_9k T27 - T_(27 - 9k)
    table[:, 4:] *= 2
    return table


def _where(
    curve: Callable[[Floats], Floats], level: Floats, under: Floats | float, over: Floats | float
) -> Floats:
    """Where the curve passes `level`, between places at which it lies under and over that."""
    for _ in range(_HALVINGS):
        middle = np.add(under, over) / 2
        reached = curve(middle) >= level
        under, over = np.where(reached, under, middle), np.where(reached, middle, over)
    return np.asarray(over)
