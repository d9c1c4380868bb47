from math import isqrt, prod

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.secure import products
from flwr_vertical_gmm.secure.ring import PRIMES, TERMS, Ring, centred, multiply, reduce

seeded = settings(derandomize=True, max_examples=60, deadline=None, database=None)


def whole(array):
    return np.asarray(array).astype(np.int64).astype(object)


def extreme(prime, shape, seed):
    """Residues at the edge of their range: all of one sign, or mixed."""
    generator = np.random.default_rng(seed)
    signs = generator.choice([-1, 1], shape) if seed else 1
    return (signs * (prime // 2 - generator.integers(0, 2, shape))).astype(float)


def assert_congruent(found, expected, prime):
    assert not ((whole(found) - expected) % prime).any()
    assert np.abs(found).max() <= prime // 2 + 3


def test_the_moduli_are_distinct_primes():
    assert len(set(PRIMES)) == len(PRIMES)
    assert all(prime % k for prime in PRIMES for k in range(2, isqrt(prime) + 1))


@seeded
@given(st.sampled_from(PRIMES), st.integers(-(2**53) + 2**23, 2**53 - 2**23))
def test_reduce_agrees_with_python(prime, number):
    assert_congruent(reduce(np.array([float(number)]), prime), number, prime)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("inner", [1, TERMS - 1, TERMS, TERMS + 1, 4 * TERMS + 3])
@pytest.mark.parametrize("prime", [PRIMES[0], PRIMES[-1]])
def test_products_of_extreme_residues_are_exact(prime, inner, seed):
    left, right = extreme(prime, (3, inner), seed), extreme(prime, (inner, 2), 2 * seed)
    assert_congruent(multiply(left, right, prime), whole(left) @ whole(right), prime)


@seeded
@given(st.integers(1, len(PRIMES)), st.data())
def test_decoding_agrees_with_python_up_to_the_bound(size, data):
    ring = Ring(size)
    edge = 2**ring.bits
    number = data.draw(st.sampled_from([-edge, edge, 0, 1, -1]) | st.integers(-edge, edge))
    assert 2 * edge < prod(ring.primes)
    assert ring.decode(ring.constant(number, 2), 0)[0] == pytest.approx(number, rel=1e-14, abs=0)


@seeded
@given(st.floats(-1e12, 1e12), st.integers(0, 120))
def test_encoding_agrees_with_python(value, bits):
    ring = Ring(8)
    expected = [centred(round(value * 2**bits), prime) for prime in ring.primes]
    found = ring.encode(np.array([value]), bits)[:, 0]
    assert not ((whole(found) - expected) % np.array(ring.primes)).any()


@pytest.mark.parametrize("bits", range(1, 270, 7))
def test_the_ring_for_a_bound_is_the_smallest_that_holds_it(bits):
    ring = Ring.holding(bits)
    assert ring.bits >= bits
    assert ring.size == 1 or Ring(ring.size - 1).bits < bits


def test_packing_keeps_extreme_residues():
    ring = Ring(3)
    elements = np.stack([[-(p // 2), -65536, -1, 0, 65535, p // 2] for p in ring.primes]) * 1.0
    assert len(ring.pack(elements)) == 3 * elements.size
    np.testing.assert_array_equal(ring.unpack(ring.pack(elements), (6,)), elements)


@pytest.mark.parametrize("packed", [bytes(5), bytes(7), b"\0\0\0\0\x7f\0", None, "abcdef"])
def test_unpacking_refuses_other_sizes_and_residues_out_of_range(packed):
    with pytest.raises(RefusalError, match=r"wrong shape|larger than its prime"):
        Ring(1).unpack(packed, (2,))


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(
    ("width", "rows"), [(1, 1), (5, 7 * TERMS + 1), (1, 1100 * TERMS), (101, 9), (TERMS + 30, 2)]
)
def test_the_kernels_agree_with_python(width, rows, seed):
    prime = PRIMES[0]
    z, weights = extreme(prime, (width, rows), seed), extreme(prime, (2, rows), 2 * seed)
    forms = extreme(prime, (2, products.triangle_size(width)), 3 * seed)
    moments = np.stack([(whole(z) * weight) @ whole(z).T for weight in whole(weights)])
    found = products.weighted_moments(z.astype(np.float32), weights, prime)
    assert_congruent(found, products.fold(moments), prime)
    values = np.stack(
        [(form @ whole(z) * whole(z)).sum(axis=0) for form in whole(products.unfold(forms, width))]
    )
    assert_congruent(products.quadratic_values(z.astype(np.float32), forms, prime), values, prime)


@pytest.mark.parametrize("width", [1, 7, 53])
def test_congruence_agrees_with_python(width):
    prime = PRIMES[0]
    factors = np.random.default_rng(0).integers(-(2**20), 2**20, (2, width, width)) * 1.0
    triangles = extreme(prime, (2, products.triangle_size(width)), 1)
    expected = whole(factors) @ whole(products.unfold(triangles, width)) @ whole(factors).mT
    assert_congruent(products.congruent(factors, triangles, prime), products.fold(expected), prime)
