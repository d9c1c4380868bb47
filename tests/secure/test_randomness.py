from hashlib import sha256

import numpy as np
import pytest
from scipy import stats

from flwr_vertical_gmm.secure import rotation
from flwr_vertical_gmm.secure.randomness import Stream, derive, dither, words_at
from flwr_vertical_gmm.secure.ring import Ring

KEY = bytes(range(32))


def test_words_are_uniform_modulo_a_number_that_would_show_bias():
    modulus = 3 * 2**30
    residues = Stream(KEY).unreduced(modulus, 20_000) % modulus
    assert stats.kstest(residues / modulus, "uniform").pvalue > 0.001


def test_a_stream_is_the_same_however_it_is_cut():
    stream = Stream(KEY)
    pieces = np.concatenate([stream.words(count) for count in (1, 0, 300_001, 6)])
    np.testing.assert_array_equal(pieces, Stream(KEY).words(300_008))


def test_purposes_give_different_keys():
    purposes = [("a", 1), ("a", "1"), ("a1",), ("a", 2), (1, "a")]
    assert len({derive(KEY, *purpose) for purpose in purposes}) == len(purposes)


def test_permutations_are_uniform():
    stream = Stream(KEY)
    for drawn in (stream.permutations(6000, 4).T, [stream.permutation(4) for _ in range(6000)]):
        kinds, counts = np.unique(drawn, axis=0, return_counts=True)
        assert (np.sort(kinds) == np.arange(4)).all()
        assert len(kinds) == 24
        assert stats.chisquare(counts).pvalue > 0.001


def test_normals_are_normal():
    assert stats.kstest(Stream(KEY).normals(50_001), "norm").pvalue > 0.001


def test_words_at_a_place_do_not_depend_on_the_batch():
    batch = words_at(KEY, np.array([5, 6, -7]), 9)
    np.testing.assert_array_equal(batch[2:], words_at(KEY, np.array([-7]), 9))
    assert len(np.unique(batch)) == batch.size


@pytest.mark.parametrize("bits", [10, 24, 25, 86])
def test_dither_fills_its_bits(bits):
    ring, stream = Ring(5), Stream(KEY)
    numbers = dither(ring, bits, lambda count: stream.words(count * 2000).reshape(count, 2000))
    assert stats.kstest(ring.decode(numbers, bits) + 0.5, "uniform").pvalue > 0.001


def test_rotations_are_haar_distributed():
    found, expected = rotation.haar(KEY, 600, 4), stats.ortho_group.rvs(4, 3000, random_state=0)
    for measure in (
        np.linalg.trace,
        lambda r: r[:, 0, 0],
        lambda r: r[:, 3, 1],
        lambda r: r[:, 3, 3],
    ):
        assert stats.ks_2samp(measure(found), measure(expected)).pvalue > 0.001
    assert abs(np.linalg.det(found).mean()) < 0.15


@pytest.mark.parametrize("size", [1, 2, 33, 130])
def test_the_rounded_rotation_is_undone_and_polished_to_full_precision(size):
    turns, identity = rotation.haar(KEY, 2, size), np.eye(size)
    polished = rotation.polished(turns)
    assert np.abs(turns @ turns.mT - identity).max() < 1e-5
    assert np.abs(rotation.inverse(turns) @ turns - identity).max() < 1e-14
    assert np.abs(polished @ polished.mT - identity).max() < 1e-14


def test_every_machine_derives_the_same_bits():
    """Nodes on different machines rely on it. A new digest needs a new WIRE_VERSION."""
    turns = rotation.haar(KEY, 2, 70)
    derived = np.stack([turns, rotation.inverse(turns), rotation.polished(turns)]) + 0.0
    assert sha256(derived.tobytes()).hexdigest()[:16] == "77f553c0e7337f3a"
