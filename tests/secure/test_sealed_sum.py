import numpy as np
import pytest

from flwr_vertical_gmm.secure import sealed_sum
from flwr_vertical_gmm.secure.channels import BrokenSealError
from flwr_vertical_gmm.secure.randomness import new_key
from flwr_vertical_gmm.secure.ring import Ring

RING, SIZE = Ring(2), 5
PARTS = np.random.default_rng(0).normal(size=(3, SIZE))


def total(key):
    parts = [
        sealed_sum.sealed(RING, RING.encode(p, 30), key, pads=k == 0) for k, p in enumerate(PARTS)
    ]
    return RING.reduce(sum(parts))


def test_the_total_opens_with_its_own_key_only():
    packed = RING.pack(total(key := new_key()))
    found = RING.decode(sealed_sum.opened(RING, packed, SIZE, key), 30)
    np.testing.assert_allclose(found, PARTS.sum(axis=0), atol=1e-8)
    with pytest.raises(BrokenSealError):
        sealed_sum.opened(RING, packed, SIZE, new_key())


def test_a_change_to_any_residue_is_noticed():
    honest = total(key := new_key())
    for place in np.ndindex(honest.shape):
        altered = honest.copy()
        altered[place] += 1
        with pytest.raises(BrokenSealError):
            sealed_sum.opened(RING, RING.pack(RING.reduce(altered)), SIZE, key)
