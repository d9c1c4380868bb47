from math import prod

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import kstest

from flwr_vertical_gmm.secure.cut import MASK_BITS, BeyondBoundError, Cut, ring_for
from flwr_vertical_gmm.secure.exchange import ToCut, ToOpen
from flwr_vertical_gmm.secure.ring import Ring, centred
from tests.secure.committee import Committee


def cubes(values, threshold, into, bound=3):
    committee = Committee(threshold)
    committee.share("x", values, ring_for(3 * 16 + bound, threshold), 16)
    committee.run(lambda held: {"y": ToCut(held["x"] * held["x"] * held["x"], bound, 20, into)})
    return committee


@pytest.mark.parametrize("threshold", [1, 2, 3])
@pytest.mark.parametrize("into", [Ring(2), Ring(9)])
def test_a_cubic_comes_back_rounded_without_bias_in_any_ring(threshold, into):
    values = np.append(np.random.default_rng(0).integers(-(2**17), 2**17, 20_000) / 2**16, [-2, 2])
    committee = cubes(values, threshold, into)
    errors = np.ldexp(committee.read(lambda held: held["y"]) - values**3, 20)
    assert np.abs(errors).max() <= threshold / 2 + 1.25
    assert abs(errors.mean()) < 0.03
    # Were its degree higher than t, its own cube could not be opened.
    committee.share("one", [1.0], into, 0)
    again = committee.read(lambda held: held["y"] * held["one"] * held["one"])
    np.testing.assert_array_equal(again, committee.read(lambda held: held["y"]))


@given(st.integers(1, 300), st.integers(0, 100), st.integers(1, 24), st.data())
def test_the_division_is_that_of_whole_numbers(dropped, kept, primes, data):
    cut = Cut(5, dropped + kept, kept, Ring(primes), threshold=3)
    most = 4 << (5 + cut.bits + MASK_BITS)
    number = data.draw(st.integers(-most, most) | st.sampled_from([-most, most]))
    residues = np.array([[centred(number, prime)] for prime in cut.opened_in.primes], float)
    found = cut.ring.reduce(cut.rounded(residues))[:, 0].tolist()
    nearest = (number + (1 << dropped - 1)) >> dropped
    assert found in [[centred(nearest + k, p) for p in cut.ring.primes] for k in (-1, 0, 1)]


@pytest.mark.parametrize("value", [0.0, 8.0])
def test_one_dealers_mask_is_uniform_and_far_wider_than_the_value(value):
    cut = Cut(3, 48, 20, Ring(3), threshold=1)
    ring = cut.opened_in
    opened = ring.reduce(cut.mask(20_000)[0] + ring.encode(np.array([value]), 48))
    assert kstest(ring.decode(opened, 48 + 3 + MASK_BITS), "uniform", (-1, 2)).pvalue > 1e-9
    # The last digits too, which a float of the whole number does not show.
    assert kstest(opened[0] / ring.primes[0], "uniform", (-0.5, 1)).pvalue > 1e-9


def test_a_number_beyond_its_masks_is_noticed():
    cut = Cut(3, 48, 20, Ring(3), threshold=1)
    beyond = cut.opened_in.constant(prod(cut.opened_in.primes) // 3, 2)
    with pytest.raises(BeyondBoundError):
        cut.rounded(beyond)


def test_noise_covers_the_last_digits_of_what_is_opened():
    committee = Committee(1)
    committee.share("x", np.full(2000, 3.0), Ring(4), 30)
    opened = committee.run(lambda held: {"y": ToOpen(held["x"] * held["x"], 10)})["y"]
    assert 0.35 < np.ldexp(opened - 9, 10).std() < 0.47
    assert np.abs(opened - 9).max() <= 2.0**-10
