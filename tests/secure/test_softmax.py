import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from flwr_vertical_gmm.secure import series
from flwr_vertical_gmm.secure.ring import Ring
from flwr_vertical_gmm.secure.softmax import BITS, TOTAL, Softmax
from tests.secure.committee import Committee

ROWS = 150


def log_odds(components, largest, seed):
    """Of every size, with ties, and with close pairs beside a component that is far off."""
    generator = np.random.default_rng(seed)
    shape = components, ROWS
    far = np.geomspace(1e-3, largest / 2, ROWS) * generator.integers(-1, 2, shape)
    odds = far + 4 * generator.normal(size=shape) * (generator.random(ROWS) < 0.9)
    return np.ldexp(np.rint(np.ldexp(odds - odds[0], 16)), -16)


@pytest.mark.parametrize(
    ("components", "threshold", "largest"),
    [(2, 1, 30), (2, 3, 1e4), (3, 1, 1e9), (4, 2, 100), (5, 1, 1e6), (8, 1, 1e3), (11, 1, 100)],
)
def test_weights_and_likelihood_are_those_of_plain_floats(components, threshold, largest):
    odds = log_odds(components, largest, seed=components)
    folds = series.folds_for(np.ptp(odds, axis=0).max() + components)
    stages, committee = Softmax(components, folds, threshold, 45, Ring(5)), Committee(threshold)
    committee.share("odds", odds[1:], stages.odds_ring, BITS)
    committee.share("base", [-7.0], stages.odds_ring, BITS)
    (total,) = committee.run(*stages.stages())[TOTAL]
    weights = committee.read(stages.weights)
    np.testing.assert_allclose(weights, softmax(odds, axis=0)[1:], rtol=0, atol=1e-8)
    assert total == pytest.approx(logsumexp(odds, axis=0).sum() - 7, rel=1e-15, abs=2e-7)


@pytest.mark.parametrize("components", [2, 5])
def test_a_hard_one_finds_the_largest_and_opens_nothing(components):
    ranks = np.random.default_rng(0).permuted(np.tile(np.arange(components), (ROWS, 1)), axis=1).T
    odds = (ranks - ranks[0]) * np.rint(np.geomspace(26, 3e8, ROWS))
    stages, committee = Softmax(components, 22, 1, None, Ring(5)), Committee(1)
    committee.share("odds", odds[1:], stages.odds_ring, BITS)
    assert not any(committee.run(stage) for stage in stages.stages())
    largest = ranks[1:] == components - 1
    np.testing.assert_allclose(committee.read(stages.weights), largest, rtol=0, atol=2e-9)
