"""Formulas on shares give what they give on floats, or are refused."""

import numpy as np
import pytest

from flwr_vertical_gmm.secure import products, rotation, sharing
from flwr_vertical_gmm.secure.ring import Ring
from flwr_vertical_gmm.secure.shared import Seat, Shared

RING, BITS = Ring(6), 10
GENERATOR = np.random.default_rng(0)
Z, Q = (np.rint(GENERATOR.normal(size=(rows, 700)) * 2**BITS) / 2**BITS for rows in (3, 2))
FORMS = np.rint(GENERATOR.normal(size=(2, 6)) * 8) / 8
TURNS = rotation.haar(bytes(32), 2, 3)


def dealt(values, threshold, size, ring=RING):
    payloads = sharing.deal(ring, ring.encode(values, BITS), threshold, size)
    return [
        Shared.received(each, ring, BITS, values.shape, Seat(threshold, size, place))
        for place, each in enumerate(payloads)
    ]


def opened(shares):
    ring, bits = shares[0].ring, shares[0].bits
    return ring.decode(ring.reduce(sum(each.summand() for each in shares)), bits)


def weighted():
    return np.einsum("ji,ai,bi->jab", Q, Z, Z)


FORMULAS = {
    "cubic": (lambda z, q: (z * q[0]) @ z.T, 3, (Z * Q[0]) @ Z.T),
    "compact": (lambda z, q: z.compact() @ q.compact().T, 2, Z @ Q.T),
    "sums": (
        lambda z, q: z.sum(0) - q[1] + Shared.public(RING, 0.5, BITS),
        1,
        Z.sum(0) - Q[1] + 0.5,
    ),
    "rescaled": (lambda z, q: z[0].with_bits(2 * BITS) + q[0] * q[1], 2, Z[0] + Q[0] * Q[1]),
    "smaller ring": (lambda z, q: z.within(Ring(2)) * q[0].within(Ring(2)), 2, Z * Q[0]),
    "joined": (
        lambda z, q: Shared.joined([z, q]).plus_at(0, q[0]),
        1,
        np.vstack([Z[0] + Q[0], Z[1:], Q]),
    ),
    "moments": (lambda z, q: z.moments(), 2, products.fold(Z @ Z.T)),
    "rotated": (
        lambda z, q: z.moments(q).rotated(TURNS, rotation.ROTATION_BITS),
        3,
        products.fold(TURNS @ weighted() @ TURNS.mT),
    ),
    "quadratic": (
        lambda z, q: z.quadratic(Shared.public(RING, FORMS, 3)),
        2,
        np.einsum("ai,jab,bi->ji", Z, products.unfold(FORMS, 3), Z),
    ),
}


@pytest.mark.parametrize("threshold", [1, 2])
@pytest.mark.parametrize(("formula", "factors", "expected"), FORMULAS.values(), ids=FORMULAS)
def test_a_formula_opens_in_the_least_committee_and_is_refused_in_a_smaller(
    formula, factors, expected, threshold
):
    def among(size):
        return list(map(formula, dealt(Z, threshold, size), dealt(Q, threshold, size)))

    results = among(factors * threshold + 1)
    assert results[0].degree == factors * threshold
    np.testing.assert_allclose(opened(results), expected, rtol=0, atol=1e-9)
    if factors > 1:
        with pytest.raises(ArithmeticError, match=f"needs {factors * threshold + 1} nodes"):
            among(factors * threshold)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda z, _: z + z * z, "different fraction bits"),
        (lambda z, _: z + z.within(Ring(2)), "different rings"),
        (lambda z, other: z + other, "committees"),
        (lambda z, _: z.within(Ring(7)), "larger ring"),
        (lambda z, _: z.with_bits(1), "drop fraction bits"),
        (lambda z, _: z.within(Ring(1)).with_bits(30), "cannot hold 30"),
        (lambda z, _: Shared.public(RING, 1).summand(), "no committee"),
    ],
)
def test_a_mismatch_is_refused(mistake, words):
    with pytest.raises(ArithmeticError, match=words):
        mistake(*dealt(Z, 1, 4)[:2])
